"""A direct solver for sums of element matrices: nested dissection with dense fronts.

SuperLU, the one sparse LU that installs everywhere, is ten times slower on 3D meshes and solves for one
right-hand side at a time. Here all the work is in dense matrix products. Pivots are chosen within each front.
"""

from dataclasses import dataclass

import numpy as np

from greenop.mesh.mesh import Mesh

_LEAF = 72  # unknowns: smaller fronts spend their time in Python, larger ones on zeros


@dataclass(eq=False)
class _Front:
    """Eliminates the unknowns `own`, which couple to `rest`. A leaf has `cells`, and any other two children."""

    own: np.ndarray
    rest: np.ndarray
    cells: np.ndarray | None
    places: list[np.ndarray]  # where its cells' unknowns, or each child's `rest`, stand in the front
    span: slice


class Dissection:
    """An order of elimination for the unknowns `index` (cells, k). Those that are not `free` are left out."""

    def __init__(self, mesh: Mesh, index: np.ndarray, free: np.ndarray) -> None:
        self.size, self.fronts, self._done = len(free), list[_Front](), 0
        self._cells, self._index, self._free, self._open = mesh.cells, index, free, free.copy()
        self._tops = np.ascontiguousarray(mesh.points[mesh.cells].max(axis=1).T)
        self._stamps, self._stamp, self._slot = np.zeros(len(free), int), 0, np.zeros(len(free), np.int32)
        self._leaf = max(4, int(_LEAF * len(index) / len(free)))
        self._split(np.arange(len(index)))
        self.order = np.concatenate([front.own for front in self.fronts])
        self._slot[self.order] = np.arange(len(self.order))
        for front in self.fronts:
            front.rest = self._slot[front.rest].astype(np.intp)
        own, rest = np.array([(len(front.own), len(front.rest)) for front in self.fronts], float).T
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
        index, leaf = self._index[cells], len(cells) <= self._leaf
        if leaf:
            touched = np.unique(index)
            own, parts = touched[self._open[touched]], [index]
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
        rest = touched[(self._slot[touched] < 0) & self._free[touched]]
        self._slot[touched[~self._free[touched]]] = len(own) + len(rest)  # a row and column that are thrown away
        self._slot[rest] = len(own) + np.arange(len(rest))
        span, self._done = slice(self._done, self._done + len(own)), self._done + len(own)
        self.fronts.append(_Front(own, rest, cells if leaf else None, [self._slot[part] for part in parts], span))
        return rest


def _summed(places: np.ndarray, local: np.ndarray, size: int) -> np.ndarray:
    flat, values = (places[:, :, None] * (size + 1) + places[:, None]).ravel(), local.ravel()
    total = np.bincount(flat, values.real, (size + 1) ** 2)
    if np.iscomplexobj(values):
        total = total + 1j * np.bincount(flat, values.imag, (size + 1) ** 2)
    return total.reshape(size + 1, -1)[:size, :size]


class Factors:
    """The block LU factors of the sum of `local` (cells, k, k). Raises LinAlgError if a front is singular."""

    def __init__(self, plan: Dissection, local: np.ndarray, symmetric: bool) -> None:
        self.plan, self.dtype, self.symmetric = plan, local.dtype, symmetric
        self.blocks, updates = [], list[np.ndarray]()
        for front in plan.fronts:
            k, size = len(front.own), len(front.own) + len(front.rest)
            if front.cells is not None:
                matrix = _summed(front.places[0], local[front.cells], size)
            else:
                matrix = np.zeros((size, size), local.dtype)
                second, first = front.places[1], front.places[0]
                matrix[second[:, None], second] = updates.pop()
                matrix[first[:, None], first] += updates.pop()
            inverse = np.linalg.inv(matrix[:k, :k])
            upper = inverse @ matrix[:k, k:]
            update = matrix[k:, :k] @ upper
            updates.append(np.subtract(matrix[k:, k:], update, out=update))
            if k:
                self.blocks.append((front, inverse, upper.T if symmetric else matrix[k:, :k] @ inverse, upper))

    @property
    def nbytes(self) -> int:
        return int(self.plan.entries * self.dtype.itemsize * (1 if self.symmetric else 1.7))

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        """For columns `right` (size, s). Rows that are not free are ignored, and are zero in the result."""
        x = right[self.plan.order].astype(np.result_type(right, self.dtype), copy=False)
        for front, inverse, lower, upper in self.blocks:
            own = x[front.span]
            x[front.rest] -= (upper.T if transposed else lower) @ own
            x[front.span] = (inverse.T if transposed else inverse) @ own
        for front, _, lower, upper in reversed(self.blocks):
            x[front.span] -= (lower.T if transposed else upper) @ x[front.rest]
        result = np.zeros(right.shape, x.dtype)
        result[self.plan.order] = x
        return result
