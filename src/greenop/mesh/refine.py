"""Uniform refinement. Every edge is halved, so the finer mesh fills the same polyhedron."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from greenop.mesh.domain import Domain
from greenop.mesh.mesh import Mesh, local_edges, rows_in

# The children of a simplex of 1 to 4 vertices. Its vertices are followed by its midpoints, as in `local_edges`.
_CHILDREN = {
    1: [[0]],
    2: [[0, 2], [2, 1]],
    3: [[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 5, 4]],
    4: [[0, 4, 5, 6], [4, 1, 7, 8], [5, 7, 2, 9], [6, 8, 9, 3]],
}
# Those of a tetrahedron leave an octahedron. Here are its diagonals, and the ring of midpoints around each.
_DIAGONALS = np.array([[4, 9], [5, 8], [6, 7]])
_RINGS = np.array([[5, 6, 8, 7], [4, 6, 9, 7], [4, 5, 9, 8]])


def _children(nodes: np.ndarray, vertices: int, points: np.ndarray) -> np.ndarray:
    """(m, children, vertices), from the vertices and midpoints `nodes` of m simplices."""
    children = nodes[:, _CHILDREN[vertices]]
    if vertices < 4:
        return children
    ends = points[nodes[:, _DIAGONALS]]
    shortest = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2).argmin(axis=1)  # keeps cells from going flat
    cuts = np.stack(np.broadcast_arrays(_DIAGONALS[:, :1], _DIAGONALS[:, 1:], _RINGS, np.roll(_RINGS, 1, 1)), axis=2)
    return np.concatenate([children, nodes[np.arange(len(nodes))[:, None, None], cuts[shortest]]], axis=1)


def _halved(domain: Domain) -> tuple[Domain, sparse.csr_array]:
    mesh, n = domain.mesh, len(domain.mesh.points)

    def keys(simplices: np.ndarray) -> np.ndarray:
        return np.sort(simplices[:, local_edges(simplices.shape[1])], axis=2) @ np.array([n, 1])

    edges = np.unique(keys(mesh.cells))
    ends = np.concatenate([np.tile(np.arange(n), (2, 1)), np.divmod(edges, n)], axis=1)
    spread = sparse.csr_array((np.full(ends.size, 0.5), (np.tile(np.arange(ends.shape[1]), 2), ends.ravel())))
    points = spread @ mesh.points

    def split(simplices: np.ndarray) -> np.ndarray:
        nodes, k = np.c_[simplices, n + np.searchsorted(edges, keys(simplices))], simplices.shape[1]
        return _children(nodes, k, points).reshape(-1, k)

    family = np.arange(len(mesh.cells) * 2**mesh.dim).reshape(len(mesh.cells), -1)
    groups = {name: split(facets) for name, facets in mesh.boundary_groups.items()}
    fine = Mesh(points, split(mesh.cells), groups, {name: family[own].ravel() for name, own in mesh.regions.items()})
    held, constraints = rows_in(fine.boundary_facets, split(domain.facets["g"])), domain.constraints
    if constraints.facets is not None:
        each = [rows_in(fine.boundary_facets, split(mesh.boundary_facets[mask])) for mask in constraints.facets.T]
        constraints = replace(constraints, facets=np.stack(each, axis=1))
    if constraints.pins is not None:
        constraints = replace(constraints, pins=np.pad(constraints.pins, ((0, len(edges)), (0, 0))))
    return Domain.of(fine, held, constraints), spread


def refined(domain: Domain, times: int = 1) -> tuple[Domain, sparse.csr_array]:
    """The finer domain, and the matrix (its nodes, the coarse nodes) that interpolates linearly onto it.

    The coarse nodes come first and keep their numbers. Regions, groups and Dirichlet facets carry over.
    """
    onto = sparse.eye_array(len(domain.mesh.points), format="csr")
    for _ in range(times):
        domain, step = _halved(domain)
        onto = step @ onto
    return domain, onto
