"""Sparse solvers for the reference solutions: LU while it is practical, then multigrid."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyamg
from scipy import sparse
from scipy.sparse import linalg

from greenop.errors import InputError, require

Solve = Callable[[np.ndarray], np.ndarray]
_DIRECT_UNKNOWNS = {2: 1_000_000, 3: 45_000}  # beyond these the LU factors take minutes and gigabytes
_FAILED = "The reference solver failed: is the PDE singular, or too convective for this mesh? Check pde.a and pde.r."


def _is_direct(method: str, unknowns: int, dim: int) -> bool:
    require(method in ("auto", "direct", "iterative"), f"solver must be auto, direct or iterative, not {method!r}.")
    return method == "direct" or (method == "auto" and unknowns <= _DIRECT_UNKNOWNS[dim])


def _lu(matrix: Any, pivoting: float) -> Solve:
    """The pattern is symmetric, and saying so cuts the fill several times."""
    try:
        return linalg.splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", pivoting, options={"SymmetricMode": True}).solve
    except RuntimeError:
        raise InputError(_FAILED) from None


def _compact(matrix: Any) -> sparse.csr_matrix:
    """pyamg takes 32-bit indices only."""
    matrix = sparse.csr_matrix(matrix)
    return sparse.csr_matrix(
        (matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)), matrix.shape
    )


def _multigrid(matrix: Any, coarse: Any) -> Solve:
    """One V-cycle. P2 is first coarsened to P1 by `coarse`, since algebraic multigrid does poorly on P2 itself."""
    if coarse is None:
        return pyamg.ruge_stuben_solver(_compact(matrix)).aspreconditioner().matvec
    matrix, below = _compact(matrix), _multigrid(coarse.T @ matrix @ coarse, None)

    def cycle(b: np.ndarray) -> np.ndarray:
        x = np.zeros_like(b)
        pyamg.relaxation.relaxation.gauss_seidel(matrix, x, b, sweep="forward")
        x += coarse @ below(coarse.T @ (b - matrix @ x))
        pyamg.relaxation.relaxation.gauss_seidel(matrix, x, b, sweep="backward")
        return x

    return cycle


def _krylov(method: Callable[..., Any], matrix: Any, cycle: Solve, tolerance: float) -> Solve:
    preconditioner = linalg.LinearOperator(matrix.shape, cycle, dtype=np.float64)

    def one(b: np.ndarray) -> np.ndarray:
        norm = np.linalg.norm(b) or 1.0  # SciPy's breakdown tests are absolute
        x, status = method(matrix, b / norm, rtol=tolerance, maxiter=3000, M=preconditioner)
        require(status == 0, _FAILED)
        return x * norm

    return lambda right: np.stack([one(b) for b in right.T], axis=1)


def solver(matrix: Any, coarse: Any, dim: int, method: str) -> Solve:
    """Solve `matrix` x = b for columns b."""
    if _is_direct(method, matrix.shape[0], dim):
        return _lu(matrix, pivoting=0.01)
    return _krylov(linalg.bicgstab, _compact(matrix), _multigrid(matrix, coarse), 1e-8)


def saddle_solver(viscous: Any, divergence: Sequence[Any], schur: np.ndarray, coarse: Any, method: str) -> Solve:
    """Solve the Stokes system. `schur` is the diagonal of the pressure mass matrix over the viscosity."""
    dim, size = len(divergence), viscous.shape[0]
    constraint = sparse.hstack(divergence)
    # A trace of compressibility fixes the pressure's free constant, and lets LU run without pivoting.
    blocks = [[sparse.block_diag([viscous] * dim), constraint.T], [constraint, sparse.diags_array(-1e-8 * schur)]]
    matrix = sparse.block_array(blocks, format="csr")
    if _is_direct(method, matrix.shape[0], dim):
        return _lu(matrix, pivoting=0.0)
    require(abs(viscous - viscous.T).max() <= 1e-10 * viscous.max(), "Stokes with a velocity needs solver=direct.")
    cycle = _multigrid(viscous, coarse)

    def precondition(b: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [*(cycle(part.copy()) for part in b[: dim * size].reshape(dim, -1)), b[dim * size :] / schur]
        )

    return _krylov(linalg.minres, matrix, precondition, 1e-11)
