"""Meshes of segments, triangles or tetrahedra."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from math import factorial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from greenop.errors import InputError, require


def row_ids(rows: np.ndarray) -> np.ndarray:
    """One integer per row of vertex numbers, equal where rows hold the same vertices in any order."""
    rows = np.sort(rows, axis=1).astype(np.int64, copy=False)
    base = int(rows.max(initial=0)) + 1
    ids = rows[:, 0]
    for column in rows.T[1:]:
        if (int(ids.max(initial=0)) + 1) * base >= 2**63:
            ids = np.unique(ids, return_inverse=True)[1]
        ids = ids * base + column
    return ids


def rows_in(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which of `rows` are among `others`, whatever the order of their vertices."""
    ids = row_ids(np.concatenate([rows, others]))
    return np.isin(ids[: len(rows)], ids[len(rows) :])


def area_vectors(corners: np.ndarray) -> np.ndarray:
    """Normals of the facets `corners` (m, d, d), as long as the facets are large. In 1D they are +1."""
    if corners.shape[-1] == 1:
        return np.ones((len(corners), 1))
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[-1] == 2:
        return np.stack([edges[:, 0, 1], -edges[:, 0, 0]], axis=1)
    return np.cross(edges[:, 0], edges[:, 1]) / 2


def signed_measures(corners: np.ndarray) -> np.ndarray:
    """Areas or volumes of the cells `corners` (m, d + 1, d), negative where a cell is inverted."""
    dim = corners.shape[-1]
    return np.einsum("md,md->m", area_vectors(corners[:, 1:]), corners[:, 1] - corners[:, 0]) / dim


def measures(corners: np.ndarray) -> np.ndarray:
    """Sizes of cells or of facets."""
    if corners.shape[1] > corners.shape[2]:
        return np.abs(signed_measures(corners))
    return np.linalg.norm(area_vectors(corners), axis=1)


def node_measures(points: np.ndarray, simplices: np.ndarray) -> np.ndarray:
    """∫ φ_i over `simplices` for each point: its share of them."""
    k = simplices.shape[1]
    return np.bincount(simplices.ravel(), np.repeat(measures(points[simplices]) / k, k), len(points))


def mass_matrix(points: np.ndarray, simplices: np.ndarray) -> sparse.csr_array:
    """M[i, j] = ∫ φ_i φ_j over `simplices`, for the piecewise-linear basis φ."""
    k = simplices.shape[1]
    local = (1 + np.eye(k)) * factorial(k - 1) / factorial(k + 1)
    values = measures(points[simplices])[:, None] * local.ravel()
    index = np.repeat(simplices, k, axis=1).ravel(), np.tile(simplices, k).ravel()
    return sparse.csr_array((values.ravel(), index), shape=(len(points),) * 2)


def incidence(rows: np.ndarray, count: int) -> sparse.csr_array:
    """(rows, count): how often each of the numbers below `count` stands in each of `rows` (m, k)."""
    m, k = rows.shape
    return sparse.csr_array((np.ones(m * k), (np.repeat(np.arange(m), k), rows.ravel())), shape=(m, count))


def local_edges(vertices: int) -> np.ndarray:
    """The edges of one simplex, as pairs of its vertex numbers."""
    return np.array(list(combinations(range(vertices), 2)), int).reshape(-1, 2)


# Row i is the facet opposite vertex i, ordered so that its normal points out of a positive cell.
_FACETS = {1: [[1], [0]], 2: [[1, 2], [2, 0], [0, 1]], 3: [[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]]}


def outer_facets(cells: np.ndarray) -> np.ndarray:
    """The facets that belong to one cell only."""
    dim = cells.shape[1] - 1
    facets = cells[:, _FACETS[dim]].reshape(-1, dim)
    ids = row_ids(facets)
    order = np.argsort(ids)
    differs = np.concatenate([[True], np.diff(ids[order]) != 0, [True]])
    return facets[np.sort(order[differs[:-1] & differs[1:]])]


class Midsides(NamedTuple):
    """A solver's mid-side nodes: the corners (e, 2) that each lies between, and where it lies (e, d)."""

    edges: np.ndarray
    points: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """A mesh of segments in 1D, triangles in 2D or tetrahedra in 3D. Inverted cells are turned round.

    Attributes:
        points: (n, d) coordinates.
        cells: (m, d + 1) vertex numbers, from 0.
        boundary_groups: name -> (k, d) facets. Facets inside the domain are left out.
        regions: name -> cell numbers.
        elements: kind, such as quad -> (k, corners) vertex numbers of the cells that these were split from, if any.
        midsides: those of quadratic cells, if any. One that is off its edge makes the cell curved.
        node_sets: name -> node numbers. Mid-side node j has the number len(points) + j.
    """

    points: np.ndarray
    cells: np.ndarray
    boundary_groups: Mapping[str, np.ndarray] = field(default_factory=dict)
    regions: Mapping[str, np.ndarray] = field(default_factory=dict)
    elements: Mapping[str, np.ndarray] = field(default_factory=dict)
    midsides: Midsides | None = None
    node_sets: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        points, cells = np.array(self.points, dtype=np.float64), np.array(self.cells)
        _check_arrays(points, cells)
        cells = cells.astype(np.int64)
        corners = points[cells]
        signed = signed_measures(corners)
        reach = np.abs(corners[:, 1:] - corners[:, :1]).reshape(len(cells), -1).max(axis=1)
        flat = np.flatnonzero(np.abs(signed) <= 1e-12 * reach ** points.shape[1])
        if len(flat):
            raise InputError(
                f"{len(flat)} of {len(cells)} cells are degenerate (they have no area or volume), the first near "
                f"{corners[flat[0]].mean(axis=0).tolist()}. Mesh again, or remove them."
            )
        cells[signed < 0, :2] = cells[signed < 0, 1::-1]
        object.__setattr__(self, "points", points)
        object.__setattr__(self, "cells", cells)
        object.__setattr__(self, "boundary_groups", self._exterior(self.boundary_groups))

    def _exterior(self, groups: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        if not groups:
            return {}
        parts = [self.boundary_facets, *(np.reshape(facets, (-1, self.dim)) for facets in groups.values())]
        outer, *ids = np.split(row_ids(np.concatenate(parts)), np.cumsum([len(part) for part in parts])[:-1])
        found = {name: self.boundary_facets[np.isin(outer, own)] for name, own in zip(groups, ids, strict=True)}
        return {name: facets for name, facets in found.items() if len(facets)}

    def named(
        self,
        boundary_groups: Mapping[str, np.ndarray],
        regions: Mapping[str, np.ndarray],
        elements: Mapping[str, np.ndarray] | None = None,
        midsides: Midsides | None = None,
        node_sets: Mapping[str, np.ndarray] | None = None,
    ) -> Mesh:
        """This mesh with other groups and regions. What has been computed of it is kept."""
        mesh = copy(self)
        object.__setattr__(mesh, "boundary_groups", self._exterior(boundary_groups))
        object.__setattr__(mesh, "regions", regions)
        object.__setattr__(mesh, "elements", self.elements if elements is None else elements)
        object.__setattr__(mesh, "midsides", midsides or self.midsides)
        object.__setattr__(mesh, "node_sets", self.node_sets if node_sets is None else node_sets)
        return mesh

    def __repr__(self) -> str:
        return f"Mesh({self.dim}D, {len(self.points)} points, {len(self.cells)} cells)"

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @cached_property
    def size(self) -> float:
        """The longest side of the bounding box."""
        return float(np.ptp(self.points, axis=0).max())

    @cached_property
    def cell_measures(self) -> np.ndarray:
        return measures(self.points[self.cells])

    @property
    def measure(self) -> float:
        """The domain's area or volume."""
        return float(self.cell_measures.sum())

    @cached_property
    def node_measures(self) -> np.ndarray:
        return node_measures(self.points, self.cells)

    @cached_property
    def owners(self) -> np.ndarray:
        """For each cell, the solver's cell that it is part of, counted through `elements`; or else its own number."""
        if not self.elements:
            return np.arange(len(self.cells))
        whole = sparse.vstack([incidence(corners, len(self.points)) for corners in self.elements.values()])
        return (incidence(self.cells, len(self.points)) @ whole.sign().T).argmax(axis=1)

    @cached_property
    def centres(self) -> np.ndarray:
        """(m, d): for each cell, the centroid of the solver's cell that it is part of."""
        moments = np.zeros((self.owners.max() + 1, self.dim))
        np.add.at(moments, self.owners, self.points[self.cells].mean(axis=1) * self.cell_measures[:, None])
        return moments[self.owners] / np.bincount(self.owners, self.cell_measures)[self.owners, None]

    @cached_property
    def boundary_facets(self) -> np.ndarray:
        """(k, d) vertex numbers, ordered so that `area_vectors` points outward."""
        return outer_facets(self.cells)

    @cached_property
    def boundary_nodes(self) -> np.ndarray:
        return np.unique(self.boundary_facets)

    @cached_property
    def facet_cells(self) -> np.ndarray:
        """The cell of each boundary facet."""
        near = np.flatnonzero(np.isin(self.cells, self.boundary_nodes).sum(axis=1) >= self.dim)
        sides = self.cells[near][:, _FACETS[self.dim]].reshape(-1, self.dim)
        ids = row_ids(np.concatenate([sides, self.boundary_facets]))
        order = np.argsort(ids[: len(sides)])
        return near[order[np.searchsorted(ids[order], ids[len(sides) :])] // (self.dim + 1)]

    @cached_property
    def boundary_normals(self) -> np.ndarray:
        """(k, d) outward unit normals of the boundary facets."""
        if self.dim == 1:  # cells run from left to right
            return np.where(np.isin(self.boundary_facets, self.cells[:, 1]), 1.0, -1.0)
        vectors = area_vectors(self.points[self.boundary_facets])
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    @cached_property
    def box_faces(self) -> dict[str, np.ndarray]:
        """The boundary facets on each side of the bounding box, as xmin, xmax, ymin and so on."""
        corners, faces = self.points[self.boundary_facets], {}
        for axis, letter in enumerate("xyz"[: self.dim]):
            for end, value in (("min", self.points[:, axis].min()), ("max", self.points[:, axis].max())):
                on = (np.abs(corners[..., axis] - value) < 1e-7 * self.size).all(axis=1)
                faces[letter + end] = self.boundary_facets[on]
        return {name: facets for name, facets in faces.items() if len(facets)}

    @cached_property
    def basis_gradients(self) -> np.ndarray:
        """(m, d + 1, d): the gradient of each barycentric coordinate in each cell."""
        corners = self.points[self.cells]
        inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
        return np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)

    def cell_to_node(self, values: np.ndarray) -> np.ndarray:
        """Nodal values with the same integral as `values` (m, ...), which are constant on each cell."""
        k = self.dim + 1
        index = self.cells.ravel(), np.repeat(np.arange(len(self.cells)), k)
        shares = sparse.csr_array((np.repeat(self.cell_measures / k, k), index))
        nodal = shares @ values.reshape(len(values), -1) / self.node_measures[:, None]
        return nodal.reshape(-1, *values.shape[1:])


def _check_arrays(points: np.ndarray, cells: np.ndarray) -> None:
    require(
        points.ndim == 2 and points.shape[1] in (1, 2, 3),
        f"points has shape {points.shape}, not (n, 1), (n, 2) or (n, 3).",
    )
    width = points.shape[1] + 1
    require(
        cells.ndim == 2 and cells.shape[1] == width and len(cells) and cells.dtype.kind in "iu",
        f"cells must be integers of shape (m, {width}) for points in {width - 1}D, not {cells.dtype} {cells.shape}.",
    )
    bad = np.flatnonzero(~np.isfinite(points).all(axis=1))
    if len(bad):
        raise InputError(f"point {bad[0]} has a NaN or infinite coordinate.")
    require(
        cells.min() >= 0 and cells.max() < len(points),
        f"cells refer to points {cells.min()} to {cells.max()}, but there are {len(points)}, numbered from 0.",
    )
    unused = np.count_nonzero(np.bincount(cells.ravel().astype(np.int64), minlength=len(points)) == 0)
    require(not unused, f"{unused} points belong to no cell. Remove them, or read the file with greenop.read_mesh.")
