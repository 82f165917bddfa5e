"""Krylov iterations with classical algebraic multigrid, for definite problems that are too large to factorise."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyamg
from scipy import sparse
from scipy.sparse import linalg

Solve = Callable[[np.ndarray], np.ndarray]
_COARSEST = 400  # unknowns, which still resolve the lowest modes


def compact(matrix: Any) -> sparse.csr_matrix:
    """pyamg takes 32-bit indices only."""
    matrix = sparse.csr_matrix(matrix)
    return sparse.csr_matrix(
        (matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)), matrix.shape
    )


def require_definite(values: np.ndarray) -> None:
    """`values` are the eigenvalues of the coarsest level, with the sign of most of them."""
    if not values.min() > -1e-9 * values.max():
        raise np.linalg.LinAlgError("the matrix is indefinite, as for waves, and multigrid is for definite ones")


def _hierarchy(matrix: Any) -> Any:
    levels = pyamg.ruge_stuben_solver(compact(matrix), max_coarse=_COARSEST)
    if levels.levels[-1].A.shape[0] <= 5 * _COARSEST:
        coarsest = levels.levels[-1].A.toarray()
        require_definite(np.linalg.eigvals(coarsest).real * np.sign(np.trace(coarsest)))
    return levels


def v_cycle(matrix: Any, coarse: Any) -> Solve:
    """Quadratic elements are first coarsened to linear ones by `coarse`: algebraic multigrid does poorly on them.

    Raises LinAlgError if the matrix is indefinite.
    """
    if coarse is None:
        return _hierarchy(matrix).aspreconditioner().matvec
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
    """Solves with a real, definite matrix. `coarse` is as for `v_cycle`."""

    def __init__(self, matrix: sparse.csr_array, coarse: Any, symmetric: bool) -> None:
        self.matrix, self.coarse, self.symmetric = compact(matrix), coarse, symmetric
        self.nbytes = 40 * self.matrix.nnz  # with its coarser levels
        self._solves = {False: self._iteration(self.matrix)}

    def _iteration(self, matrix: sparse.csr_matrix) -> Solve:
        return krylov(linalg.bicgstab, matrix, v_cycle(matrix, self.coarse), 1e-8)

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        transposed = transposed and not self.symmetric
        if transposed not in self._solves:
            self._solves[transposed] = self._iteration(compact(self.matrix.T))
        return self._solves[transposed](right)


class Saddle:
    """MINRES for a symmetric incompressible flow. `pressures` masks the unknowns, and `coarse` is for the others.

    The pressures' block must be a small multiple of their mass matrix over the viscosity, which is then also a
    multiple of a good guess at their Schur complement.
    """

    def __init__(self, matrix: sparse.csr_array, coarse: Any, pressures: np.ndarray, compressibility: float) -> None:
        self.pressures, self.nbytes = pressures, 20 * matrix.nnz
        self._schur = -matrix.diagonal()[pressures] / compressibility
        self._cycle = v_cycle(matrix[~pressures][:, ~pressures], coarse)
        self._solve = krylov(linalg.minres, matrix, self._precondition, 1e-11)

    def _precondition(self, b: np.ndarray) -> np.ndarray:
        x = np.empty_like(b)
        x[~self.pressures], x[self.pressures] = self._cycle(b[~self.pressures]), b[self.pressures] / self._schur
        return x

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        return self._solve(right)
