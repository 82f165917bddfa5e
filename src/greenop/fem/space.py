"""Linear and quadratic Lagrange elements on a mesh of simplices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from greenop.mesh.locate import Located
from greenop.mesh.mesh import Mesh, local_edges, row_ids


def shapes(barycentric: np.ndarray, order: int) -> np.ndarray:
    """The shape functions (..., k) at barycentric points: one for each vertex, then for P2 one for each edge."""
    if order == 1:
        return barycentric
    a, b = local_edges(barycentric.shape[-1]).T
    return np.concatenate([barycentric * (2 * barycentric - 1), 4 * barycentric[..., a] * barycentric[..., b]], axis=-1)


def slopes(barycentric: np.ndarray, order: int) -> np.ndarray:
    """(..., i, k): ∂(shape function k)/∂λ_i. A central difference is exact for a quadratic."""
    at, step = barycentric[..., None, :], np.eye(barycentric.shape[-1])
    return (shapes(at + step, order) - shapes(at - step, order)) / 2


def assemble(index: np.ndarray, local: np.ndarray, size: int) -> sparse.csr_array:
    """The sum of the matrices `local` (m, k, k) over the unknowns `index` (m, k)."""
    k, index = index.shape[1], index.astype(np.int32)
    places = np.repeat(index, k, axis=1).ravel(), np.tile(index, k).ravel()
    return sparse.csr_array((local.ravel(), places), shape=(size, size))


@dataclass(frozen=True, eq=False)
class Space:
    """The degrees of freedom are the mesh's nodes in their order, then for `order` 2 its edges."""

    mesh: Mesh
    order: int

    def _keys(self, simplices: np.ndarray) -> np.ndarray:
        ends = np.sort(simplices[:, local_edges(simplices.shape[1])], axis=2)
        return ends[..., 0] * len(self.mesh.points) + ends[..., 1]

    @cached_property
    def _edge_keys(self) -> np.ndarray:
        return np.unique(self._keys(self.mesh.cells)) if self.order == 2 else np.zeros(0, int)

    @cached_property
    def edges(self) -> np.ndarray:
        """(e, 2): the ends of the edges that carry a degree of freedom."""
        return np.stack(np.divmod(self._edge_keys, len(self.mesh.points)), axis=1)

    @property
    def size(self) -> int:
        return len(self.mesh.points) + len(self.edges)

    @cached_property
    def points(self) -> np.ndarray:
        return np.concatenate([self.mesh.points, self.mesh.points[self.edges].mean(axis=1)])

    def dofs_of(self, simplices: np.ndarray) -> np.ndarray:
        """(m, k) for cells or facets."""
        if self.order == 1:
            return simplices
        return np.c_[simplices, len(self.mesh.points) + np.searchsorted(self._edge_keys, self._keys(simplices))]

    @cached_property
    def dofs(self) -> np.ndarray:
        return self.dofs_of(self.mesh.cells)

    @cached_property
    def parents(self) -> np.ndarray:
        """The cell of each boundary facet."""
        mesh, k = self.mesh, self.mesh.dim + 1
        near = np.flatnonzero(np.isin(mesh.cells, mesh.boundary_nodes).sum(axis=1) >= mesh.dim)
        sides = mesh.cells[near][:, [np.delete(np.arange(k), v) for v in range(k)]].reshape(-1, mesh.dim)
        ids = row_ids(np.concatenate([sides, mesh.boundary_facets]))
        order = np.argsort(ids[: len(sides)])
        return near[order[np.searchsorted(ids[order], ids[len(sides) :])] // k]

    @cached_property
    def lift(self) -> sparse.csr_array:
        """(size, nodes): a field that is linear on each cell, written in this space."""
        n, count = len(self.mesh.points), len(self.edges)
        halves = np.full(2 * count, 0.5), (np.repeat(np.arange(count), 2), self.edges.ravel())
        return sparse.vstack([sparse.eye_array(n), sparse.csr_array(halves, shape=(count, n))]).tocsr()

    def evaluation(self, where: np.ndarray | Located) -> sparse.csr_array:
        """(p, size): a field's values at mesh nodes, or at located points."""
        if isinstance(where, Located):
            values, columns = shapes(where.weights, self.order), self.dofs[where.cells]
        else:
            values, columns = np.ones((len(where), 1)), where[:, None]
        rows = np.repeat(np.arange(len(where)), columns.shape[1])
        return sparse.csr_array((values.ravel(), (rows, columns.ravel())), shape=(len(where), self.size))

    def gradients(self, values: np.ndarray, barycentric: np.ndarray) -> np.ndarray:
        """(cells, points, dim, ...): the gradient of `values` (size, ...) at the same `barycentric` in each cell."""
        by_vertex = np.einsum("qik,mk...->mqi...", slopes(barycentric, self.order), values[self.dofs], optimize=True)
        return np.einsum("mid,mqi...->mqd...", self.mesh.basis_gradients, by_vertex, optimize=True)
