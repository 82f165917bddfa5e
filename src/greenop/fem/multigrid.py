"""Krylov iterations with algebraic multigrid, for meshes that are too large to factorise."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyamg
from scipy import sparse
from scipy.sparse import linalg

from greenop.fem.space import Space

Solve = Callable[[np.ndarray], np.ndarray]


def compact(matrix: Any) -> sparse.csr_matrix:
    """pyamg takes 32-bit indices only."""
    matrix = sparse.csr_matrix(matrix)
    return sparse.csr_matrix(
        (matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)), matrix.shape
    )


def v_cycle(matrix: Any, coarse: Any) -> Solve:
    """P2 is first coarsened to P1 by `coarse`, since algebraic multigrid does poorly on P2 itself."""
    if coarse is None:
        return pyamg.ruge_stuben_solver(compact(matrix)).aspreconditioner().matvec
    matrix, below = compact(matrix), v_cycle(coarse.T @ matrix @ coarse, None)

    def cycle(b: np.ndarray) -> np.ndarray:
        x = np.zeros_like(b)
        pyamg.relaxation.relaxation.gauss_seidel(matrix, x, b, sweep="forward")
        x += coarse @ below(coarse.T @ (b - matrix @ x))
        pyamg.relaxation.relaxation.gauss_seidel(matrix, x, b, sweep="backward")
        return x

    return cycle


def krylov(method: Callable[..., Any], matrix: Any, cycle: Solve, tolerance: float) -> Solve:
    """Solves for columns. Raises LinAlgError if one does not converge."""
    preconditioner = linalg.LinearOperator(matrix.shape, cycle, dtype=np.float64)

    def one(b: np.ndarray) -> np.ndarray:
        norm = np.linalg.norm(b) or 1.0  # SciPy's breakdown tests are absolute
        x, status = method(matrix, b / norm, rtol=tolerance, maxiter=3000, M=preconditioner)
        if status:
            raise np.linalg.LinAlgError("multigrid did not converge")
        return x * norm

    return lambda right: np.stack([one(b) for b in right.T], axis=1)


class Multigrid:
    """A `Solver` for a real matrix of one component."""

    def __init__(self, matrix: sparse.csr_array, free: np.ndarray, space: Space) -> None:
        self.free, self.matrix = free, compact(matrix[free][:, free])
        self.coarse = space.lift[free][:, free[: len(space.mesh.points)]] if space.order == 2 else None
        self._solves: dict[bool, Solve] = {}

    @property
    def nbytes(self) -> int:
        return 40 * self.matrix.nnz  # with its coarser levels

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        if transposed not in self._solves:
            matrix = compact(self.matrix.T) if transposed else self.matrix
            self._solves[transposed] = krylov(linalg.bicgstab, matrix, v_cycle(matrix, self.coarse), 1e-8)
        result = np.zeros(right.shape)
        result[self.free] = self._solves[transposed](right[self.free])
        return result
