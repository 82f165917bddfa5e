"""The ways in which a field may vary: by region, by face of the boundary, or smoothly."""

from collections.abc import Iterable
from functools import cached_property
from itertools import product

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from greenop.fem.space import Space
from greenop.mesh.mesh import Mesh, measures, row_ids, rows_in
from greenop.mesh.seams import cells_beyond, contact_facets
from greenop.pde.places import facets_under

_MOST_PARTS = 48  # regions or faces that may get a value of their own
_CREASE = np.cos(np.radians(40))  # facets that meet at a sharper angle belong to different faces
DEGREES = {1: (4, 14, 34, 64), 2: (2, 5, 8, 11), 3: (2, 4, 6)}  # of the polynomials at each level of detail


def neighbours(simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of cells, or of facets, that share a side."""
    k = simplices.shape[1]
    if k == 1:
        return np.zeros(0, int), np.zeros(0, int)
    ids = row_ids(simplices[:, [np.delete(np.arange(k), v) for v in range(k)]].reshape(-1, k - 1))
    order = np.argsort(ids, kind="stable")
    same = np.flatnonzero(np.diff(ids[order]) == 0)
    return order[same] // k, order[same + 1] // k


def _partition(count: int, labellings: Iterable[np.ndarray], most: int) -> np.ndarray:
    """Split `count` items by each labelling in turn, unless that makes too many parts."""
    labels = np.zeros(count, int)
    for other in labellings:
        finer = np.unique(labels * (int(other.max(initial=0)) + 1) + other, return_inverse=True)[1]
        labels = finer if finer.max(initial=0) < most else labels
    return labels


def _region_masks(mesh: Mesh) -> list[np.ndarray]:
    largest = sorted(mesh.regions.values(), key=len, reverse=True)[: 2 * _MOST_PARTS]
    return [np.isin(np.arange(len(mesh.cells)), members) for members in largest]


def region_labels(mesh: Mesh) -> np.ndarray:
    """A number for each cell, equal where cells belong to the same regions."""
    return _partition(len(mesh.cells), _region_masks(mesh), _MOST_PARTS)


def smooth_faces(mesh: Mesh) -> np.ndarray:
    """A number for each boundary facet, equal on each stretch of the boundary between its creases."""
    (a, b), normals = neighbours(mesh.boundary_facets), mesh.boundary_normals
    smooth = (normals[a] * normals[b]).sum(axis=1) > _CREASE
    links = sparse.coo_array((np.ones(smooth.sum()), (a[smooth], b[smooth])), (len(normals),) * 2)
    return connected_components(links, directed=False)[1]


def _face_masks(mesh: Mesh) -> list[np.ndarray]:
    """By name, by the way that they face, by region, and by all of those and the creases together."""
    named = [
        rows_in(mesh.boundary_facets, group) for group in (*mesh.boundary_groups.values(), *mesh.box_faces.values())
    ]
    facing = [sign * normal > _CREASE for normal in mesh.boundary_normals.T for sign in (1, -1)]
    regions = region_labels(mesh)[mesh.facet_cells]
    pieces = _partition(len(regions), [*named, smooth_faces(mesh), regions], _MOST_PARTS // 2)
    return [*named, *facing, *(labels == k for labels in (pieces, regions) for k in np.unique(labels))]


def _joint_masks(space: Space) -> list[np.ndarray]:
    """For each pair of bodies or regions that touch, both sides of their joint."""
    mesh, facets = space.mesh, facets_under(space, "contacts")
    labels = region_labels(mesh) + _MOST_PARTS * space.domain.pieces[mesh.cells[:, 0]]
    joints = row_ids(np.c_[labels[mesh.facet_cells[facets]], labels[cells_beyond(mesh)[facets]]])
    return [joints == joint for joint in np.unique(joints)]


def _layer_masks(space: Space) -> list[np.ndarray]:
    """The cells beyond each plane across an axis that cuts no cell.

    A mesher keeps such planes where materials meet, though the files may not name them.
    """
    masks, tolerance = [], 1e-7 * space.mesh.size
    for x in space.mesh.points.T:
        low, high = np.sort(x[space.cells].min(axis=1)), np.sort(x[space.cells].max(axis=1))
        planes = np.unique(np.round(low / tolerance))[1:] * tolerance
        planes = planes[np.searchsorted(high, planes + tolerance) == np.searchsorted(low, planes - tolerance)]
        masks += [x[space.cells].mean(axis=1) > plane for plane in planes if len(planes) <= _MOST_PARTS]
    return masks


def _powers(dim: int, level: int) -> np.ndarray:
    """The exponents of all polynomials up to a level, by rising degree."""
    degree = DEGREES[dim][level]
    return np.array(sorted((p for p in product(range(degree + 1), repeat=dim) if sum(p) <= degree), key=sum))


def mode_count(dim: int, level: int) -> int:
    """How many polynomials a level adds."""
    return len(_powers(dim, level)) - (len(_powers(dim, level - 1)) if level else 1)


class Bases:
    """The parts may overlap, so that most materials are a constant and a few parts. Their numbers do not depend on
    the element, and neither do the polynomials. So a fit carries over from one element to another."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self._parts: dict[tuple[str, bool], list[np.ndarray]] = {}
        self._modes: dict[tuple[int, bool, int], np.ndarray] = {}

    @cached_property
    def _masks(self) -> dict[str, list[np.ndarray]]:
        return {"cells": _region_masks(self.mesh), "facets": _face_masks(self.mesh)}

    def whole(self, space: Space, over: str) -> np.ndarray:
        """For each piece, 1 if a field `over` those may act on it. A face in contact gives off no heat."""
        if over in ("cells", "all"):
            return np.ones(len(space.cells) if over == "cells" else 1)
        facets = facets_under(space, over)
        return 1.0 - contact_facets(space.mesh)[facets] if over == "facets" else np.ones(len(facets))

    def sizes(self, space: Space, over: str) -> np.ndarray:
        if over in ("cells", "all"):
            return np.bincount(space.owners, space.mesh.cell_measures) if over == "cells" else np.ones(1)
        return measures(space.mesh.points[space.mesh.boundary_facets[facets_under(space, over)]])

    def parts(self, space: Space, over: str) -> list[np.ndarray]:
        """Masks over the pieces, none of them empty, whole or like another."""
        if (key := (over, space.element.simplex)) not in self._parts:
            if over == "cells":
                masks = [space.cell_means() @ mask > 0.5 for mask in self._masks["cells"]]
            elif over == "contacts":
                masks = _joint_masks(space)
            else:
                masks = [mask[space.cover.facets[facets_under(space, over)]] for mask in self._masks["facets"]]
            whole = self.whole(space, over) > 0
            distinct = {
                (mask & whole).tobytes(): mask & whole for mask in masks if 0 < (mask & whole).sum() < whole.sum()
            }
            self._parts[key] = list(distinct.values())[:_MOST_PARTS]
        return self._parts[key]

    def layers(self, space: Space) -> list[np.ndarray]:
        """Masks over the cells, for materials that have no regions."""
        if (key := ("layers", space.element.simplex)) not in self._parts:
            self._parts[key] = _layer_masks(space)
        return self._parts[key]

    def _legendre(self, points: np.ndarray, level: int) -> np.ndarray:
        low, high, dim = self.mesh.points.min(axis=0), self.mesh.points.max(axis=0), self.mesh.dim
        x = (2 * points - low - high) / (high - low)
        values = legendre.legvander(x, DEGREES[dim][level])
        if dim == 1:  # polynomials of such high degree would spend their detail on the two ends
            values[..., 5:] = np.cos(np.arange(3, values.shape[-1] - 2) * (x[..., None] + 1) * np.pi / 2)
        return np.prod([values[:, axis, powers] for axis, powers in enumerate(_powers(dim, level).T)], axis=0)

    def modes(self, space: Space, level: int) -> np.ndarray:
        """(cells * Q, columns): the polynomials that a level adds, orthonormal over the mesh to all lower ones."""
        count, mesh = self.points_per_cell(space), self.mesh
        if (key := (level, space.element.simplex, count)) not in self._modes:
            centres = mesh.points[mesh.cells[:: -(-len(mesh.cells) // 4000)]].mean(axis=1)
            sampled = self._legendre(np.concatenate([centres, mesh.points[:: -(-len(mesh.points) // 2000)]]), level)
            # The small ridge holds back the polynomials that the mesh cannot tell apart.
            upper = np.linalg.cholesky(sampled.T @ sampled / len(sampled) + 1e-9 * np.eye(sampled.shape[1])).T
            added = np.linalg.inv(upper)[:, -mode_count(mesh.dim, level) :]
            points = space.positions(slice(None), space.element.sample_points(count)[None]).reshape(-1, mesh.dim)
            starts = range(0, len(points), 20_000)
            self._modes[key] = np.concatenate([self._legendre(points[k : k + 20_000], level) @ added for k in starts])
        return self._modes[key]

    @staticmethod
    def points_per_cell(space: Space) -> int:
        """Q for a smooth field. Quadratic elements gain from its slope within each cell."""
        return len(space.element.corners) if space.element.order == 2 else 1
