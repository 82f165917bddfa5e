"""Conjugate gradients with smoothed aggregation, for solids that are too large to factorise.

pyamg groups the nodes. Its cycles take one load at a time, and reading the matrix is most of their cost. The cycle
here is made of matrix products alone, so it takes many loads at once, in single precision and on all cores.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from pyamg.aggregation import fit_candidates, standard_aggregation
from scipy import sparse
from torch import Tensor

from greenop.fem.multigrid import compact, require_definite
from greenop.mesh.mesh import incidence

_COARSEST = 1000  # unknowns, which still resolve the lowest modes
_COLUMNS = 16  # at once: more no longer stay in cache
_TOLERANCE = 1e-6  # of the error's energy norm, over the solution's
_ITERATIONS = 300
_POWER_STEPS = 15
# Two steps of Jacobi with these weights are Chebyshev's polynomial for the upper seven eighths of the spectrum.
_WEIGHTS = [16 / (9 + sign * 7 * 0.5**0.5) for sign in (1, -1)]


def _tensor(matrix: sparse.csr_array, dtype: type = np.float32) -> Tensor:
    rows = compact(matrix)
    starts, columns, values = map(torch.from_numpy, (rows.indptr, rows.indices, rows.data.astype(dtype, copy=False)))
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # that this layout is in beta
        return torch.sparse_csr_tensor(starts, columns, values, rows.shape, check_invariants=False)


def _jacobi(matrix: sparse.csr_array) -> np.ndarray:
    """The inverse of the diagonal, scaled so that its product with the matrix has eigenvalues up to about 1."""
    diagonal = matrix.diagonal()
    inverse = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)
    vector = np.random.default_rng(0).standard_normal(len(diagonal))
    for _ in range(_POWER_STEPS):
        vector = inverse * (matrix @ (vector / np.linalg.norm(vector)))
    return inverse / np.linalg.norm(vector)


def _aggregated(
    matrix: sparse.csr_array, nodes: np.ndarray, motions: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """The rigid motions of each group of neighbouring nodes, as columns; and the `nodes` and `motions` of those."""
    owners = incidence(nodes[:, None], nodes.max() + 1)
    groups = standard_aggregation(compact(owners.T.tocsr() @ abs(matrix) @ owners))[0]
    columns, coarse_motions = fit_candidates(compact(owners @ groups), motions)
    return sparse.csr_array(columns), np.repeat(np.arange(groups.shape[1]), motions.shape[1]), coarse_motions


@dataclass(frozen=True, eq=False)
class _Level:
    matrix: Tensor
    jacobi: Tensor
    up: Tensor
    down: Tensor

    def residual(self, b: Tensor, x: Tensor) -> Tensor:
        return torch.addmm(b, self.matrix, x, alpha=-1)

    def smooth(self, b: Tensor, x: Tensor, weights: list[float]) -> Tensor:
        for weight in weights:
            x.addcmul_(self.residual(b, x), self.jacobi, value=weight)
        return x


class Aggregation:
    """Solves with a symmetric, definite matrix. Raises LinAlgError if it is indefinite, or if a solve stalls.

    Args:
        coarse: the linear elements within quadratic ones, which are then the first coarser level.
        nodes, motions: for each unknown of the linear elements, its node and its value in each rigid motion.
    """

    def __init__(
        self, matrix: sparse.csr_array, coarse: sparse.csr_array | None, nodes: np.ndarray, motions: np.ndarray
    ) -> None:
        self._unit = matrix.diagonal().mean()  # single precision has no room for the user's units
        matrix, self._levels = matrix / self._unit, list[_Level]()
        self._matrix, self.nbytes = _tensor(matrix, np.float64), 36 * matrix.nnz
        while matrix.shape[0] > _COARSEST:
            jacobi = _jacobi(matrix)
            if coarse is None:
                coarse, nodes, motions = _aggregated(matrix, nodes, motions)
                coarse = coarse - sparse.diags_array(4 / 3 * jacobi) @ (matrix @ coarse)
            down, weights = coarse.T.tocsr(), torch.tensor(jacobi[:, None] / 1.1).float()
            self._levels.append(_Level(_tensor(matrix), weights, _tensor(coarse), _tensor(down)))
            matrix, coarse = down @ (matrix @ coarse), None
        values, vectors = np.linalg.eigh(matrix.toarray())
        require_definite(values)
        kept = values > 1e-14 * values.max()  # a group of two nodes has fewer motions than columns
        self._coarsest = torch.tensor(vectors[:, kept] / values[kept] @ vectors[:, kept].T)

    def _cycle(self, b: Tensor, depth: int = 0) -> Tensor:
        if depth == len(self._levels):
            return (self._coarsest @ b.double()).float()
        level = self._levels[depth]
        x = level.smooth(b, b * (_WEIGHTS[0] * level.jacobi), _WEIGHTS[1:])
        x.addmm_(level.up, self._cycle(level.down @ level.residual(b, x), depth + 1))
        return level.smooth(b, x, _WEIGHTS)

    def _iterated(self, residual: Tensor) -> Tensor:
        """Each column has conjugate gradients of its own."""
        x, direction = torch.zeros_like(residual), torch.zeros_like(residual)
        energy, previous = residual.new_zeros(residual.shape[1]), residual.new_ones(residual.shape[1])
        for _ in range(_ITERATIONS):
            guess = self._cycle(residual.float()).double()
            left = torch.linalg.vecdot(residual, guess, dim=0)
            if not left.isfinite().all():
                break
            if not (going := left.abs() > _TOLERANCE**2 * energy).any():
                return x
            direction, previous = guess.addcmul_(direction, torch.where(going, left / previous, 0)), left
            force = self._matrix @ direction
            step = torch.where(going, left / torch.linalg.vecdot(direction, force, dim=0), 0)
            if not (step * left)[going].gt(0).all():
                break
            x.addcmul_(direction, step)
            residual.addcmul_(force, -step)
            energy += step * left
        raise np.linalg.LinAlgError("multigrid did not converge")

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        x, sizes = np.zeros(right.shape), np.abs(right).max(axis=0)
        if not np.isfinite(sizes).all():
            raise np.linalg.LinAlgError("a load is not finite")
        loaded = np.flatnonzero(sizes)
        for some in np.array_split(loaded, -(-len(loaded) // _COLUMNS)) if len(loaded) else ():
            columns = torch.from_numpy(np.ascontiguousarray(right[:, some] / sizes[some]))
            with torch.autocast("cpu", enabled=False):  # a step in mixed precision may have asked for this solve
                x[:, some] = self._iterated(columns).numpy() * (sizes[some] / self._unit)
        return x
