"""Which sparse solver makes the reference solutions, and the check that it can be trusted."""

from functools import partial

import numpy as np
from scipy import sparse

from greenop.errors import InputError, require
from greenop.fem.multigrid import Solve
from greenop.fem.solvers import Solver
from greenop.fem.system import System
from greenop.limits import available_memory
from greenop.pde.green import Discrete
from greenop.pde.weak import WeakForm

# On the user's own mesh multigrid takes over at these sizes. They are fixed: a checkpoint knows its data by sums
# that the two solvers do not share to the last digit.
_DIRECT_UNKNOWNS = {1: np.inf, 2: 1_000_000, 3: 45_000}
_DIRECT_FLOPS = {False: 3e12, True: 2e13}  # about what 100 solves by multigrid cost, without and with a pressure
_FAILED = (
    "The reference solver failed: is the PDE singular, as at a resonance with no damping, or too convective for "
    "this mesh? Check pde.a and pde.r."
)


def _is_direct(form: WeakForm, method: str, refined: bool) -> bool:
    require(method in ("auto", "direct", "iterative"), f"solver must be auto, direct or iterative, not {method!r}.")
    system, unknowns = form.system, form.system.unknowns
    flow = bool(unknowns.linear)
    if form.complex or (unknowns.fields > 1 and not (flow and form.family.symmetric(form.coefficients))):
        require(method != "iterative", "Solids, complex coefficients and Stokes with a velocity need solver=direct.")
        return True
    if method != "auto":
        return method == "direct"
    if len(system.reduction.free) <= _DIRECT_UNKNOWNS[form.mesh.dim]:
        return True
    if not refined:
        return False
    return system.plan.flops < _DIRECT_FLOPS[flow] and 24 * system.plan.entries < available_memory()


def _polished(solver: Solver, system: System, matrix: sparse.csr_array) -> Solve:
    """The factors' solve, with as many steps of iterative refinement as a trial shows that it needs.

    Pivots are chosen within each front only, so a part of the mesh that resonates on its own costs digits.
    """

    def solve(right: np.ndarray, steps: int) -> np.ndarray:
        x = solver.solve(right)
        for _ in range(steps):
            x += solver.solve(right - matrix @ x)
        return x

    u = ~system.reduction.fixed & (np.arange(system.size) % system.unknowns.fields < system.unknowns.components)
    trial = np.random.default_rng(0).standard_normal((system.size, 1)) * u[:, None]
    errors = []
    for steps in range(3):
        x = solve(trial, steps)
        correction = solver.solve(trial - matrix @ x)
        errors.append(np.linalg.norm(correction[u]) / (np.linalg.norm(x[u]) or 1.0))
        if errors[-1] < 1e-10 and not steps:
            return solver.solve
        if errors[-1] < 1e-10:
            break
    require(errors[-1] < 1e-4, _FAILED)
    return partial(solve, steps=int(np.argmin(errors)))


class LinearProblem:
    """Solves a weak form for many loads. `method` is direct, iterative, or auto to choose by size."""

    def __init__(self, form: WeakForm, method: str, refined: bool) -> None:
        direct, self.complex = _is_direct(form, method, refined), form.complex
        try:
            try:
                discrete = Discrete(form.family, form.system, form.coefficients, direct)
            except np.linalg.LinAlgError:
                if direct:
                    raise
                direct, discrete = True, Discrete(form.family, form.system, form.coefficients, True)  # it is indefinite
        except np.linalg.LinAlgError:
            raise InputError(_FAILED) from None
        self.matrices = discrete.matrices
        self._solve = _polished(discrete.solver, form.system, self.matrices["u"]) if direct else discrete.solver.solve

    def solve(self, loads: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """The unknowns (size, s), for columns of loads, and of what g gives."""
        right = np.ascontiguousarray(loads - self.matrices["u"] @ fixed)
        try:
            if np.iscomplexobj(right) and not self.complex:
                return self._solve(right.view(np.float64)).view(np.complex128) + fixed
            return self._solve(right) + fixed
        except np.linalg.LinAlgError:
            raise InputError(_FAILED) from None
