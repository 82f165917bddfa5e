"""A direct solver for finite-element matrices: nested dissection with dense fronts.

SuperLU, the one sparse LU that installs everywhere, is ten times slower on 3D meshes and solves for one
right-hand side at a time. Here all the work is in dense matrix products. Pivots are chosen within each front.
"""

from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from threadpoolctl import ThreadpoolController

_BLAS = ThreadpoolController().select(user_api="blas")
_THREADED = 32  # unknowns: a smaller block wakes no threads, and setting their limit would take longer than it does
_LEAF = 72  # unknowns: smaller fronts spend their time in Python, larger ones on zeros


@dataclass(eq=False)
class _Front:
    """Eliminates the unknowns `span`, which couple to `rest`. Both are numbered in the order of elimination."""

    span: slice
    rest: np.ndarray
    places: list[np.ndarray]  # where the `rest` of each of its two children stands in it; a leaf has none


class Dissection:
    """An order of elimination for `count` unknowns, of which two are coupled only if some cell has both.

    `cells` (m, corners) number `points`. `index` (m, k) holds each cell's unknowns, padded with `count`.
    """

    def __init__(self, points: np.ndarray, cells: np.ndarray, index: np.ndarray, count: int) -> None:
        self.fronts, self._order, self._done = list[_Front](), list[np.ndarray](), 0
        self._cells, self._index, self._count, self._open = cells, index, count, np.arange(count + 1) < count
        self._tops = np.ascontiguousarray(points[cells].max(axis=1).T)
        self._stamps, self._stamp = np.zeros(max(count + 1, len(points)), int), 0
        self._slot = np.zeros(count + 1, np.int32)
        self._leaf = max(4, int(_LEAF * len(index) / max(count, 1)))
        self._split(np.arange(len(index)))
        self.order = np.concatenate(self._order)
        self._slot[self.order] = np.arange(len(self.order))
        for front in self.fronts:
            front.rest = self._slot[front.rest].astype(np.intp)
        own, rest = np.array(
            [(len(own), len(f.rest)) for own, f in zip(self._order, self.fronts, strict=True)], float
        ).T
        self.flops = float((2 * own**3 + 2 * own**2 * rest + 2 * own * rest**2).sum())
        self.entries = float((own**2 + own * rest).sum())

    def _shared(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        self._stamp += 1
        self._stamps[left] = self._stamp
        return np.unique(right[self._stamps[right] == self._stamp])

    def _halves(self, cells: np.ndarray) -> np.ndarray:
        """Cut across the axis that severs the fewest nodes. Sorting cells by their top corner keeps cuts thin."""
        tops, cuts = self._tops[:, cells], []
        corners = self._cells[cells]
        for top in tops if len(cells) > 8 * self._leaf else tops[[np.ptp(tops, axis=1).argmax()]]:
            middle = np.partition(top, len(top) // 2)[len(top) // 2]
            left = min(top <= middle, top < middle, key=lambda side: abs(2 * np.count_nonzero(side) - len(top)))
            if 0.2 < (share := np.count_nonzero(left) / len(top)) < 0.8:
                cuts.append((len(self._shared(corners[left], corners[~left])) / (share * (1 - share)), left))
        return min(cuts, key=lambda cut: cut[0])[1] if cuts else np.arange(len(cells)) < len(cells) // 2

    def _split(self, cells: np.ndarray) -> np.ndarray:
        index, parts = self._index[cells], []
        if len(cells) <= self._leaf:
            touched = np.unique(index)
            own = touched[self._open[touched]]
            self._open[own] = False
        else:
            left = self._halves(cells)
            own = self._shared(index[left], index[~left])
            own = own[self._open[own]]
            self._open[own] = False
            del index
            parts = [self._split(cells[left]), self._split(cells[~left])]
            touched = np.union1d(*parts)
        self._slot[touched] = -1
        self._slot[own] = np.arange(len(own))
        rest = touched[(self._slot[touched] < 0) & (touched < self._count)]
        self._slot[rest] = len(own) + np.arange(len(rest))
        span, self._done = slice(self._done, self._done + len(own)), self._done + len(own)
        self.fronts.append(_Front(span, rest, [self._slot[part].astype(np.intp) for part in parts]))
        self._order.append(own)
        return rest


class _Rows:
    """A sparse matrix, from which each front takes the entries in its own rows."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix, self.rows = matrix, np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))

    def add(self, front: np.ndarray, span: slice, first: int, slots: np.ndarray) -> None:
        """Those in the columns from `first` on. `slots` gives each unknown's place in the front."""
        part = slice(self.matrix.indptr[span.start], self.matrix.indptr[span.stop])
        columns = self.matrix.indices[part]
        kept = columns >= first
        front[self.rows[part][kept] - span.start, slots[columns[kept]]] += self.matrix.data[part][kept]


def _inverse(block: np.ndarray, symmetric: bool) -> np.ndarray:
    """By Cholesky's factors if it is positive definite, which takes a third of the time."""
    if symmetric and block.dtype == float and block.size:
        # SciPy has a BLAS of its own. Once woken, its threads spin on the cores that NumPy's products need.
        with _BLAS.limit(limits=1) if len(block) >= _THREADED else nullcontext():
            factor, failed = lapack.dpotrf(block)
            upper = factor if failed else lapack.dpotri(factor, overwrite_c=True)[0]
        if not failed:
            whole = upper + upper.T
            np.fill_diagonal(whole, upper.diagonal())
            return whole
    return np.linalg.inv(block)


class Factors:
    """The block LU factors of a `matrix` that is in the plan's order. Raises LinAlgError if a front is singular."""

    def __init__(self, plan: Dissection, matrix: sparse.csr_array, symmetric: bool) -> None:
        self.plan, self.dtype, self.symmetric = plan, matrix.dtype, symmetric
        self.blocks, updates, slots = [], list[np.ndarray](), np.zeros(matrix.shape[0], np.intp)
        rows = _Rows(matrix)
        columns = rows if symmetric else _Rows(sparse.csr_array(matrix.T))
        for front in plan.fronts:
            span, k = front.span, front.span.stop - front.span.start
            dense = np.zeros((k + len(front.rest),) * 2, self.dtype)
            for places in reversed(front.places):  # a flat index is three times as fast as a pair of them
                np.add.at(dense.reshape(-1), (places[:, None] * len(dense) + places).ravel(), updates.pop().ravel())
            slots[span], slots[front.rest] = np.arange(k), np.arange(k, len(dense))
            rows.add(dense, span, span.start, slots)
            columns.add(dense.T, span, span.stop, slots)
            inverse = _inverse(dense[:k, :k], symmetric)
            upper = inverse @ dense[:k, k:]
            update = dense[k:, :k] @ upper
            updates.append(np.subtract(dense[k:, k:], update, out=update))
            if k:
                self.blocks.append((front, inverse, upper.T if symmetric else dense[k:, :k] @ inverse, upper))

    @property
    def nbytes(self) -> int:
        return int(self.plan.entries * self.dtype.itemsize * (1 if self.symmetric else 1.7))

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        """For columns `right` in the plan's order, which may be overwritten."""
        x = right.astype(np.result_type(right, self.dtype), copy=False)
        for front, inverse, lower, upper in self.blocks:
            if (own := x[front.span]).any():  # a load on a few points reaches few fronts
                x[front.rest] -= (upper.T if transposed else lower) @ own
                x[front.span] = (inverse.T if transposed else inverse) @ own
        for front, _, lower, upper in reversed(self.blocks):
            x[front.span] -= (lower.T if transposed else upper) @ x[front.rest]
        return x
