"""Choose a solver by the matrix, and apply it under the constraints."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import combinations
from typing import Protocol

import numpy as np
from scipy import sparse

from greenop.errors import InputError
from greenop.fem.aggregation import Aggregation
from greenop.fem.frontal import Factors
from greenop.fem.multigrid import Multigrid, Saddle
from greenop.fem.system import System
from greenop.limits import GB, available_memory

COMPRESSIBILITY = 1e-8  # a trace of it fixes a pressure's free constant, and keeps every front regular
_DIRECT_FLOPS = 6e11  # about 20 s on one core. Past that multigrid takes over, whose cost is linear in the mesh.


class Solver(Protocol):
    @property
    def nbytes(self) -> int: ...

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        """For columns (unknowns, s)."""


class Constrained:
    """x = T (Tᵀ K T)⁻¹ Tᵀ b. Fixed rows of b are ignored, and are zero in x."""

    def __init__(self, basis: sparse.csr_array, inner: Solver) -> None:
        self.basis, self.transpose, self.inner, self.nbytes = basis, sparse.csr_array(basis.T), inner, inner.nbytes

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        return self.basis @ self.inner.solve(self.transpose @ right, transposed)


class ZeroMean:
    """For a matrix that leaves a constant free: the solution of zero mean, for the loads less their mean."""

    def __init__(self, system: System, inner: Solver) -> None:
        masses, fields = system.mass("cells").sum(axis=1), np.eye(system.unknowns.fields, system.unknowns.components)
        self.means = np.kron(masses[:, None] / masses.sum(), fields)
        self.constants = np.kron((np.arange(len(masses)) < system.space.nodes)[:, None], fields)
        self.inner, self.nbytes = inner, inner.nbytes

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        x = self.inner.solve(right - self.means @ (self.constants.T @ right), transposed)
        return x - self.constants @ (self.means.T @ x)


class Stalled(InputError, np.linalg.LinAlgError):
    """Multigrid stalls, and the factors do not fit. It is this matrix's fault: one with other values may be solved."""


class Fallback:
    """Multigrid, until it stalls, as it may on rubber or near a resonance. From then on the matrix's factors."""

    def __init__(self, inner: Solver, factorised: Callable[[], Solver]) -> None:
        self.inner, self.nbytes = inner, inner.nbytes
        self._factorised: Callable[[], Solver] | None = factorised

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        if self._factorised:
            with suppress(np.linalg.LinAlgError):
                return self.inner.solve(right, transposed)
            try:
                self.inner, self._factorised = self._factorised(), None
            except InputError as refusal:
                raise Stalled(f"Multigrid did not converge. {refusal}") from None
        return self.inner.solve(right, transposed)


def _floats(system: System, matrix: sparse.csr_array) -> bool:
    """Whether this is a periodic problem with no support and no reaction."""
    if not any(system.space.domain.constraints.periods) or system.reduction.fixed.any():
        return False
    dofs, fields = np.divmod(np.arange(system.size), system.unknowns.fields)
    constant = 1.0 * ((fields == 0) & (dofs < system.space.nodes))
    forces = system.reduction.basis.T @ (matrix @ constant)
    return bool(np.abs(forces).max() < 1e-13 * np.abs(matrix.diagonal()).max())


def _rigid_motions(system: System, unknowns: np.ndarray) -> np.ndarray:
    dofs, components = np.divmod(unknowns, system.unknowns.fields)
    x, along = system.space.domain.points[dofs], np.eye(system.space.mesh.dim)[components]
    turns = [x[:, a] * along[:, b] - x[:, b] * along[:, a] for a, b in combinations(range(x.shape[1]), 2)]
    return np.column_stack([along, *turns])


def _iterative(system: System, matrix: sparse.csr_array, symmetric: bool) -> Solver:
    space, unknowns, basis, free = system.space, system.unknowns, system.reduction.basis, system.reduction.free
    matrix, pressures = sparse.csr_array(basis.T @ matrix @ basis), np.isin(free % unknowns.fields, unknowns.linear)
    corners, coarse = free[~pressures & (free < len(space.mesh.points) * unknowns.fields)], None
    if space.size > len(space.mesh.points):
        coarse = sparse.csr_array(sparse.kron(space.lift, sparse.eye_array(unknowns.fields)))[free[~pressures]][
            :, corners
        ]
    if pressures.any():
        return Constrained(basis, Saddle(matrix, coarse, pressures, COMPRESSIBILITY))
    if unknowns.solid and symmetric:
        nodes = np.unique(corners // unknowns.fields, return_inverse=True)[1]
        return Constrained(basis, Aggregation(matrix, coarse, nodes, _rigid_motions(system, corners)))
    return Constrained(basis, Multigrid(matrix, coarse, symmetric))


def _direct(system: System, matrix: sparse.csr_array, symmetric: bool) -> Solver:
    needed, free = 2.5 * matrix.dtype.itemsize * system.plan.entries, np.inf
    if system.plan.entries > 1e7 and needed > (free := available_memory()):
        nodes, growth = len(system.space.mesh.points), (1, 1.1, 4 / 3)[system.space.mesh.dim - 1]
        raise InputError(
            f"The sparse factors need about {needed / GB:,.1f} GB, but {free / GB:.1f} GB is free. Coarsen the mesh "
            f"from {nodes:,} nodes to about {int(0.9 * nodes * (free / needed) ** (1 / growth)):,}."
        )
    basis = system.ordered_basis
    return Constrained(basis, Factors(system.plan, sparse.csr_array(basis.T.tocsr() @ matrix @ basis), symmetric))


def is_iterative(system: System, complex_: bool) -> bool:
    """Whether multigrid is tried first. It serves large real problems with no hidden fields."""
    if complex_ or system.unknowns.fields > system.unknowns.components or len(system.reduction.free) < 20_000:
        return False
    return system.plan.flops > _DIRECT_FLOPS or 24 * system.plan.entries > available_memory()


def solver(system: System, matrix: sparse.csr_array, symmetric: bool, direct: bool | None = None) -> Solver:
    """Raises LinAlgError if the matrix is singular, and InputError if its factors would not fit in memory."""
    if _floats(system, matrix):
        held = np.isin(np.arange(system.size), system.reduction.free[: system.unknowns.components])
        springs = sparse.diags_array(held * matrix.diagonal())
        return ZeroMean(system, solver(system, sparse.csr_array(matrix + springs), symmetric, direct))
    if direct is False:
        return _iterative(system, matrix, symmetric)
    if direct is None and is_iterative(system, np.iscomplexobj(matrix)):
        with suppress(np.linalg.LinAlgError):  # an indefinite matrix is factorised, whatever that costs
            return Fallback(_iterative(system, matrix, symmetric), partial(_direct, system, matrix, symmetric))
    return _direct(system, matrix, symmetric)
