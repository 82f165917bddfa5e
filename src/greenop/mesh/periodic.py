"""Periodic sides, and the layer of cells that closes a grid which stops one step short of its period."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from greenop.errors import InputError, require
from greenop.mesh.domain import Domain
from greenop.mesh.locate import Located, locate
from greenop.mesh.mesh import Mesh, row_ids

_TOLERANCE = 1e-7  # of the mesh's size


def side_nodes(points: np.ndarray, axis: int, end: float) -> np.ndarray:
    return np.flatnonzero(np.abs(points[:, axis] - end) < _TOLERANCE * np.ptp(points, axis=0).max())


def across(mesh: Mesh, points: np.ndarray, axis: int, end: float) -> Located:
    """Where `points`, which lie on one periodic side, fall on the other, which is at `end`."""
    moved, letter = np.where(np.arange(mesh.dim) == axis, end, points), "xyz"[axis]
    where = locate(mesh, moved, slack=1e-3)
    if not where.inside.all():
        raise InputError(
            f"periodic={letter} needs its two sides to have the same shape, but the point "
            f"{points[~where.inside][0].tolist()} has nothing opposite it, so it can be neither paired nor "
            f"interpolated. Leave {letter} out of periodic, or mesh one whole period."
        )
    return where


def grid_rows(mesh: Mesh, axis: int) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The first, the second and the last row of nodes along `axis`, in one order. None if the mesh is no grid."""
    x, tree = mesh.points[:, axis], KDTree(mesh.points)
    first, found = side_nodes(mesh.points, axis, x.min()), []
    for end in (np.delete(x, first).min(), x.max()):
        distances, row = tree.query(np.where(np.arange(mesh.dim) == axis, end, mesh.points[first]))
        if distances.max() > _TOLERANCE * mesh.size or len(side_nodes(mesh.points, axis, end)) != len(first):
            return None
        found.append(row)
    return first, found[0], found[1]


def period(mesh: Mesh, axis: int, u: np.ndarray) -> float:
    """The mesh's length along `axis`; or one step more, if the solutions `u` do not repeat on the far side."""
    x, letter = mesh.points[:, axis], "xyz"[axis]
    require(
        {f"{letter}min", f"{letter}max"} <= set(mesh.box_faces),
        f"periodic={letter} needs two flat sides across {letter}, but this mesh has no {letter}min or no {letter}max.",
    )
    for end, other in ((x.min(), x.max()), (x.max(), x.min())):
        across(mesh, mesh.points[side_nodes(mesh.points, axis, end)], axis, other)
    if (rows := grid_rows(mesh, axis)) is None:
        return float(np.ptp(x))
    first, second, last = rows
    jump, step = (np.nansum(np.abs(u[:, row] - u[:, first]) ** 2) for row in (last, second))
    return float(np.ptp(x) + x[second[0]] - x.min()) if jump > 0.5 * step else float(np.ptp(x))


@dataclass(frozen=True, eq=False)
class Cover:
    """A domain that fills its periods. The given mesh's nodes and cells come first in it, and keep their numbers.

    Attributes:
        nodes, cells, facets: for each of its own, the one of the given mesh that it stands for.
    """

    domain: Domain
    nodes: np.ndarray
    cells: np.ndarray
    facets: np.ndarray


def _closed(cover: Cover, axis: int) -> Cover:
    """With a copy of the first layer of cells behind the last row of nodes."""
    domain, mesh, constraints = cover.domain, cover.domain.mesh, cover.domain.constraints
    rows, count = grid_rows(mesh, axis), len(mesh.points)
    require(rows is not None, "This periodic grid stops one step short, so another mesh of it must be such a grid too.")
    assert rows is not None
    first, second, last = rows
    image = np.full(count, -1)
    image[first], image[second] = last, count + np.arange(len(first))

    def layer(cells: np.ndarray) -> np.ndarray:
        return np.flatnonzero((image[cells] >= 0).all(axis=1))

    def grown(cells: np.ndarray) -> np.ndarray:
        return np.concatenate([cells, image[cells[layer(cells)]]])

    points = np.concatenate([mesh.points, mesh.points[first] + constraints.periods[axis] * np.eye(mesh.dim)[axis]])
    whole = Mesh(points, grown(mesh.cells), elements={kind: grown(cells) for kind, cells in mesh.elements.items()})
    sources, known = np.r_[: len(mesh.boundary_facets), layer(mesh.boundary_facets)], grown(mesh.boundary_facets)
    ids = row_ids(np.concatenate([known, whole.boundary_facets]))
    order = np.argsort(ids[: len(known)], kind="stable")
    # The new far side is a copy of no facet. Like any periodic side it is not held, and neither is the first one.
    places, far = np.searchsorted(ids[order], ids[len(known) :]), ~np.isin(ids[len(known) :], ids[: len(known)])
    facets = np.where(
        far, np.argmax(np.isin(mesh.boundary_facets, first).all(axis=1)), sources[order[places % len(known)]]
    )
    nodes = np.r_[:count, first]
    constraints = replace(
        constraints,
        facets=None if constraints.facets is None else constraints.facets[facets],
        pins=None if constraints.pins is None else constraints.pins[nodes],
    )
    return Cover(
        replace(domain, mesh=whole, dirichlet=domain.dirichlet[facets], constraints=constraints),
        cover.nodes[nodes],
        cover.cells[np.r_[: len(mesh.cells), layer(mesh.cells)]],
        cover.facets[facets],
    )


@lru_cache(maxsize=2)
def cover_of(domain: Domain) -> Cover:
    mesh = domain.mesh
    cover = Cover(domain, np.arange(len(mesh.points)), np.arange(len(mesh.cells)), np.arange(len(mesh.boundary_facets)))
    for axis, length in enumerate(domain.constraints.periods):
        if length > np.ptp(mesh.points[:, axis]) + _TOLERANCE * mesh.size:
            cover = _closed(cover, axis)
    return cover
