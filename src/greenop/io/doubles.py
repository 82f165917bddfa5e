"""Points that lie on one another: doubled by an exporter, or on bodies in contact."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from greenop.mesh.locate import locate
from greenop.mesh.mesh import Mesh, row_ids
from greenop.mesh.seams import cells_beyond, hanging_facets


def _components(count: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For each point, the lowest one that the links a-b join it to."""
    labels = connected_components(
        sparse.coo_array((np.ones(a.size, bool), (a.ravel(), b.ravel())), (count, count)), False
    )[1]
    return np.unique(labels, return_index=True)[1][labels]


def clustered(points: np.ndarray, reach: float) -> np.ndarray:
    """For each point, the first one within `reach` of it."""
    return _components(len(points), *KDTree(points).query_pairs(reach, output_type="ndarray").T)


def coincident(mesh: Mesh) -> np.ndarray:
    """For each point, the first one at the same place."""
    ends = mesh.boundary_facets if mesh.dim > 1 else mesh.cells
    edges = mesh.points[ends[:, 0]] - mesh.points[ends[:, 1]]
    reach = min(1e-7 * mesh.size, 1e-3 * np.linalg.norm(edges, axis=1).min())
    return clustered(mesh.points, reach)


def stitched(mesh: Mesh, place: np.ndarray) -> np.ndarray:
    """For each point, the one that it is merged into. `place` is from `coincident`.

    An exporter's doubles make pairs of equal facets. Bodies that touch at a point or an edge have none, and
    bodies whose faces touch without matching are left apart even if a few of their facets happen to agree.
    """
    doubled = np.bincount(place)[place] > 1
    touching = np.flatnonzero(doubled[mesh.boundary_facets].any(axis=1))
    facets = mesh.boundary_facets[touching]
    facets = np.take_along_axis(facets, np.argsort(place[facets], axis=1), axis=1)
    ids = row_ids(place[facets])
    order = np.argsort(ids, kind="stable")
    equal = np.flatnonzero(np.diff(ids[order]) == 0)
    a, b = facets[order[equal]], facets[order[equal + 1]]
    lone = np.delete(touching, order[np.concatenate([equal, equal + 1])])
    if len(a) and len(lone) and mesh.dim > 1:
        body = _components(len(place), mesh.cells[:, 1:], mesh.cells[:, :-1])
        corners = mesh.points[mesh.boundary_facets[lone]]
        step = 1e-3 * np.linalg.norm(corners[:, 0] - corners[:, 1], axis=1, keepdims=True)
        beyond = locate(mesh, corners.mean(axis=1) + step * mesh.boundary_normals[lone])
        contacts = np.c_[body[mesh.boundary_facets[lone, 0]], body[mesh.cells[beyond.cells, 0]]][beyond.inside]
        ids = row_ids(np.concatenate([np.c_[body[a[:, 0]], body[b[:, 0]]], contacts]))
        apart = np.isin(ids[: len(a)], ids[len(a) :])
        a, b = a[~apart], b[~apart]
    return _components(len(place), a, b)


def with_hanging(mesh: Mesh, place: np.ndarray, target: np.ndarray) -> np.ndarray:
    """`target`, also joining the coarse and the fine side of a local refinement, which have no facet in common.

    That is so only if every facet that then lies against another is at a hanging node.
    """
    if np.array_equal(place, target):
        return target
    kept, number = np.unique(place, return_inverse=True)
    whole = Mesh(mesh.points[kept], number[mesh.cells])
    small, large = hanging_facets(whole)
    if not large.any() or ((cells_beyond(whole) >= 0) & ~small & ~large).any():
        return target
    return np.where(np.isin(number, whole.boundary_facets[small | large]), place, target)


def jumps(values: np.ndarray, target: np.ndarray) -> bool:
    """Whether `values` differ, by more than rounding, between points and the `target` of each."""
    values = np.stack([values.real, values.imag], axis=-1) if values.dtype.kind == "c" else values
    gap, known = np.nan_to_num(np.abs(values - values[target])).max(), values[np.isfinite(values)]
    return bool(known.size and gap > 1e-3 * np.ptp(known) + 1e-12 * np.abs(known).max())
