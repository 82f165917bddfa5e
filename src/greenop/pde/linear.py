"""Which sparse solver makes the reference solutions, and the check that it can be trusted."""

from functools import partial

import numpy as np

from greenop.errors import InputError, require
from greenop.fem.multigrid import Solve
from greenop.fem.saddle import Saddle
from greenop.fem.space import assemble
from greenop.fem.system import Solver, System
from greenop.limits import available_memory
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
    system = form.system
    if form.complex or form.equation.kind == "elasticity":
        require(method != "iterative", "Elasticity and complex coefficients need solver=direct.")
        return True
    if method != "auto":
        return method == "direct"
    if np.count_nonzero(system.free) <= _DIRECT_UNKNOWNS[system.domain.dim]:
        return True
    if not refined:
        return False
    return system.plan.flops < _DIRECT_FLOPS[system.incompressible] and 24 * system.plan.entries < available_memory()


def _polished(solver: Solver, system: System, local: np.ndarray) -> Solve:
    """The factors' solve, with as many steps of iterative refinement as a trial shows that it needs.

    Pivots are chosen within each front only, so a part of the mesh that resonates on its own costs digits.
    """

    def solve(right: np.ndarray, steps: int) -> np.ndarray:
        x = solver.solve(right)
        for _ in range(steps):
            x += solver.solve(right - system.multiply(local, x))
        return x

    u = system.free & (np.arange(system.size) < system.unknowns)
    trial = np.random.default_rng(0).standard_normal((system.size, 1)) * u[:, None]
    errors = []
    for steps in range(3):
        x = solve(trial, steps)
        correction = solver.solve(trial - system.multiply(local, x))
        errors.append(np.linalg.norm(correction[u]) / (np.linalg.norm(x[u]) or 1.0))
        if errors[-1] < 1e-10 and not steps:
            return solver.solve  # which lets go of `local`
        if errors[-1] < 1e-10:
            break
    require(errors[-1] < 1e-4, _FAILED)
    return partial(solve, steps=int(np.argmin(errors)))


class LinearProblem:
    """Solves a weak form for many loads. `method` is direct, iterative, or auto to choose by size."""

    def __init__(self, form: WeakForm, method: str, refined: bool) -> None:
        system, direct, self.complex = form.system, _is_direct(form, method, refined), form.complex
        self._solve: Solve
        if system.incompressible and not direct:
            require(form.symmetric, "Stokes with a velocity needs solver=direct.")
            scalar = System(system.domain, system.space)
            viscous = assemble(scalar.index, scalar.local(form.coefficients, form.references), scalar.size)
            saddle = Saddle(system, viscous, form.viscosity)
            self._coupling, self._solve = saddle.coupling, saddle.solve
            return
        local = form.local()
        try:
            solver = system.solver(local, form.symmetric, direct)
        except np.linalg.LinAlgError:
            raise InputError(_FAILED) from None
        self._coupling = system.coupling(local)
        self._solve = _polished(solver, system, local) if direct else solver.solve

    def solve(self, loads: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """The unknowns (size, s), for columns of loads, and of values that are zero but at the fixed unknowns."""
        right = np.ascontiguousarray(loads - self._coupling @ fixed)
        try:
            if np.iscomplexobj(right) and not self.complex:
                return self._solve(right.view(np.float64)).view(np.complex128) + fixed
            return self._solve(right) + fixed
        except np.linalg.LinAlgError:
            raise InputError(_FAILED) from None
