"""Boundary facets that lie against others: on periodic sides, at hanging nodes, and between parts in contact."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from greenop.mesh.locate import locate
from greenop.mesh.mesh import Mesh, measures


@lru_cache(maxsize=4)
def cells_beyond(mesh: Mesh) -> np.ndarray:
    """For each boundary facet, the cell that lies against it from outside, or -1."""
    corners = mesh.points[mesh.boundary_facets]
    near = np.flatnonzero(np.isin(mesh.cells, mesh.boundary_nodes).sum(axis=1) >= mesh.dim)
    nodes, cells = np.unique(mesh.cells[near], return_inverse=True)
    skin = Mesh(mesh.points[nodes], cells.reshape(len(near), -1))
    depths = mesh.dim * mesh.cell_measures[mesh.facet_cells] / measures(corners)
    # The step clears the rounding of coordinates in a file, and is far less than any slit that was meshed.
    where = locate(skin, corners.mean(axis=1) + 1e-4 * depths[:, None] * mesh.boundary_normals)
    return np.where(where.inside, near[where.cells], -1)


def hanging_facets(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Masks over the boundary facets: the small ones at hanging nodes, and the large ones that those lie against.

    The small facets reach the corners of the large one. That tells them from the faces of a crack or of two bodies,
    which have nodes of their own.
    """
    beyond, facets = cells_beyond(mesh), mesh.boundary_facets
    touching = np.flatnonzero(beyond >= 0)
    small, large = np.zeros((2, len(facets)), bool)
    if not len(touching) or mesh.dim == 1:
        return small, large
    normals, sizes = mesh.boundary_normals[touching], measures(mesh.points[facets[touching]])
    # A node is shared by both sides if the normals of its touching facets do not all point the same way.
    total, count = np.zeros(mesh.points.shape), np.bincount(facets[touching].ravel(), minlength=len(mesh.points))
    np.add.at(total, facets[touching], normals[:, None])
    opposed = np.zeros(len(mesh.points), bool)
    for axis_of_facet, nodes in zip(normals, facets[touching], strict=True):
        opposed[nodes] |= total[nodes] @ axis_of_facet < count[nodes] - 1.99
    large[touching] = opposed[facets[touching]].all(axis=1)
    largest = np.zeros(len(mesh.cells))
    np.maximum.at(largest, mesh.facet_cells[large], sizes[large[touching]])
    small[touching] = sizes < 0.9 * largest[beyond[touching]]
    return small, large & ~small & np.isin(mesh.facet_cells, beyond[small])


def seam_facets(mesh: Mesh, periods: Sequence[float], hanging: bool) -> np.ndarray:
    """A mask over the boundary facets."""
    seams = np.logical_or(*hanging_facets(mesh)) if hanging else np.zeros(len(mesh.boundary_facets), bool)
    for axis in np.flatnonzero(periods):
        for end in (np.min, np.max):
            offsets = mesh.points[mesh.boundary_facets, axis] - end(mesh.points[:, axis])
            seams |= (np.abs(offsets) < 1e-7 * mesh.size).all(axis=1)
    return seams


@lru_cache(maxsize=2)
def contact_facets(mesh: Mesh) -> np.ndarray:
    """A mask over the boundary facets: those against another part, with nodes of their own at the same places."""
    nodes = mesh.boundary_nodes
    pairs = KDTree(mesh.points[nodes]).query_pairs(1e-7 * mesh.size, output_type="ndarray")
    doubled = np.asarray(np.isin(mesh.boundary_facets, nodes[pairs]).all(axis=1))
    return doubled & (cells_beyond(mesh) >= 0) if doubled.any() else doubled
