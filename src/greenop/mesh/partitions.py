"""Ways to divide a mesh into parts: by its regions, and by the creases of its boundary."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from greenop.mesh.mesh import Mesh, row_ids

MOST_PARTS = 48  # regions or faces that may get a value of their own
CREASE = np.cos(np.radians(40))  # facets that meet at a sharper angle belong to different faces


def region_masks(mesh: Mesh) -> dict[str, np.ndarray]:
    """Over the cells, the largest region first."""
    largest = sorted(mesh.regions, key=lambda name: len(mesh.regions[name]), reverse=True)[: 2 * MOST_PARTS]
    return {name: np.isin(np.arange(len(mesh.cells)), mesh.regions[name]) for name in largest}


def neighbours(simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of cells, or of facets, that share a side."""
    k = simplices.shape[1]
    if k == 1:
        return np.zeros(0, int), np.zeros(0, int)
    ids = row_ids(simplices[:, [np.delete(np.arange(k), v) for v in range(k)]].reshape(-1, k - 1))
    order = np.argsort(ids, kind="stable")
    same = np.flatnonzero(np.diff(ids[order]) == 0)
    return order[same] // k, order[same + 1] // k


def common_partition(count: int, labellings: Iterable[np.ndarray], most: int) -> np.ndarray:
    """Split `count` items by each labelling in turn, unless that makes too many parts."""
    labels = np.zeros(count, int)
    for other in labellings:
        finer = np.unique(labels * (int(other.max(initial=0)) + 1) + other, return_inverse=True)[1]
        labels = finer if finer.max(initial=0) < most else labels
    return labels


def region_labels(mesh: Mesh) -> np.ndarray:
    """A number for each cell, equal where cells belong to the same regions."""
    return common_partition(len(mesh.cells), region_masks(mesh).values(), MOST_PARTS)


def smooth_faces(mesh: Mesh) -> np.ndarray:
    """A number for each boundary facet, equal on each stretch of the boundary between its creases."""
    a, b = neighbours(mesh.boundary_facets)
    normals = mesh.boundary_normals
    smooth = (normals[a] * normals[b]).sum(axis=1) > CREASE
    links = sparse.coo_array((np.ones(smooth.sum()), (a[smooth], b[smooth])), (len(normals),) * 2)
    return connected_components(links, directed=False)[1]


def aligned_planes(mesh: Mesh) -> list[np.ndarray]:
    """For each axis, the coordinates of the planes across it in which two cells share a side."""
    a, b = neighbours(mesh.cells)
    shared = (mesh.cells[a, :, None] == mesh.cells[b, None]).any(axis=2)
    corners = mesh.points[mesh.cells[a][shared]].reshape(len(a), -1, mesh.dim)
    tolerance = 1e-7 * mesh.size
    planes = []
    for x in np.moveaxis(corners, 2, 0):
        levels = np.sort(x[np.ptp(x, axis=1) < tolerance, 0])
        planes.append(levels[np.diff(levels, prepend=-np.inf) > tolerance])
    return planes
