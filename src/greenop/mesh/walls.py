"""Whether two meshes have the same walls, allowing for how each one cuts across curves."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from greenop.mesh.locate import Balls, Located, locate
from greenop.mesh.mesh import Mesh, incidence

_SMOOTH = 0.25  # facets whose normals have a larger cosine may lie on one curved wall; the others meet at an edge
_BULGE = 0.35  # a circle leaves a chord by 1/8 of its rise, and a fillet that is cut by a single chord by 0.29
_ROUNDING = 1e-3  # of the mesh's size
_PAIRS = 200_000


@dataclass(frozen=True)
class _Walls:
    """Boundary facets, and how far the true wall may lie from each: not at all where it is flat."""

    corners: np.ndarray
    normals: np.ndarray
    play: np.ndarray

    @classmethod
    def of(cls, mesh: Mesh) -> "_Walls":
        facets, normals = mesh.boundary_facets, mesh.boundary_normals
        corners, around = mesh.points[facets], incidence(facets, len(mesh.points))
        own, other = (around @ around.T).nonzero()
        rise = np.ptp(np.einsum("pkd,pd->pk", corners[own], normals[other]), axis=1)
        smooth = np.einsum("pd,pd->p", normals[own], normals[other]) > _SMOOTH
        # By way of the nodes, because the rim of a flat face moves with the curved wall beside it.
        at_nodes = np.zeros(len(mesh.points))
        np.maximum.at(at_nodes, facets[own[smooth]], _BULGE * rise[smooth, None])
        return cls(corners, normals, at_nodes[facets].max(axis=1) + _ROUNDING * mesh.size / 2)

    def near(self, points: np.ndarray, play: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of a point and a facet that are no farther apart than the play of both."""
        centres = self.corners.mean(axis=1)
        reach = np.linalg.norm(self.corners - centres[:, None], axis=2).max(axis=1) + self.play
        found = [Balls(centres, 2 * reach).around(points), Balls(points, 2 * play).around(centres)[::-1]]
        i, j = np.concatenate(found, axis=1)
        close = np.linalg.norm(points[i] - centres[j], axis=1) <= reach[j] + play[i]
        i, j = i[close], j[close]
        parts = [slice(start, start + _PAIRS) for start in range(0, len(i) + 1, _PAIRS)]
        steps = np.concatenate([_steps(points[i[part]], self.corners[j[part]]) for part in parts])
        close = np.linalg.norm(steps, axis=1) <= self.play[j] + play[i]
        return i[close], j[close]


def _shortest(steps: np.ndarray) -> np.ndarray:
    """(choices, p, d) -> (p, d)"""
    return steps[np.linalg.norm(steps, axis=2).argmin(axis=0), np.arange(steps.shape[1])]


def _steps(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """From each point (p, d) to the nearest point of its simplex (p, k, d)."""
    offset, edges, k = points - corners[:, 0], corners[:, 1:] - corners[:, :1], corners.shape[1]
    if k == 1:
        return -offset
    weights = np.linalg.solve(edges @ edges.transpose(0, 2, 1), edges @ offset[..., None])[..., 0]
    steps = np.einsum("pk,pkd->pd", weights, edges) - offset
    beside = (weights.min(axis=1) < 0) | (weights.sum(axis=1) > 1)
    sides = [_steps(points[beside], corners[beside][:, side]) for side in combinations(range(k), k - 1)]
    steps[beside] = _shortest(np.stack(sides))
    return steps


def nearest_points(corners: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of `points`, the nearest of the facets `corners` (m, k, d), and the nearest point of that facet."""
    near = KDTree(corners.mean(axis=1)).query(points, range(1, min(len(corners), 24) + 1))[1]
    steps = np.stack([_steps(points, corners[facets]) for facets in near.T], axis=1)
    best = np.arange(len(points)), np.linalg.norm(steps, axis=2).argmin(axis=1)
    return near[best], points + steps[best]


def wall_play(mesh: Mesh) -> np.ndarray:
    """How far from each boundary facet a point of the true wall may lie, with its coordinates rounded."""
    return _Walls.of(mesh).play + _ROUNDING * mesh.size / 2


def stray_wall(mesh: Mesh, other: Mesh) -> np.ndarray | None:
    """A point on a wall of `mesh` that `other` does not have, or None."""
    own, others = _Walls.of(mesh), _Walls.of(other)
    # Nodes lie on the true wall. Facets need not, but they face as it does, which tells a slit from the wall it cuts.
    nodes, centres = mesh.points[mesh.boundary_nodes], own.corners.mean(axis=1)
    on_wall = others.near(nodes, np.full(len(nodes), _ROUNDING * mesh.size / 2))[0]
    i, j = others.near(centres, own.play)
    facing = i[np.einsum("pd,pd->p", own.normals[i], others.normals[j]) > _SMOOTH]
    stray = np.concatenate([np.delete(nodes, on_wall, axis=0), np.delete(centres, facing, axis=0)])
    return stray[KDTree(others.corners.mean(axis=1)).query(stray)[0].argmax()] if len(stray) else None


def sided_points(mesh: Mesh) -> np.ndarray:
    """The nodes, with those that face each other across a slit of no width moved a hair into their own side."""
    nodes, points = mesh.boundary_nodes, mesh.points.copy()
    doubled = nodes[np.unique(KDTree(points[nodes]).query_pairs(1e-9 * mesh.size, output_type="ndarray"))]
    if len(doubled):
        cell = np.empty(len(points), int)
        cell[mesh.cells] = np.arange(len(mesh.cells))[:, None]
        points[doubled] += 1e-5 * (points[mesh.cells[cell[doubled]]].mean(axis=1) - points[doubled])
    return points


def located_in(old: Mesh, points: np.ndarray) -> Located:
    """A finer mesh of a curved wall bulges out of the coarse one. Its nodes there count as on the wall."""
    where = locate(old, points)
    if (outside := ~where.inside).any():
        moved = locate(old, nearest_points(old.points[old.boundary_facets], points[outside])[1], 1e-3)
        where.cells[outside], where.weights[outside], where.inside[outside] = moved.cells, moved.weights, moved.inside
    return where


def nearest_facets(old: Mesh, new: Mesh, among: np.ndarray) -> np.ndarray:
    """For each boundary facet of `new`, the nearest one of `old` that faces the same way and is `among` a mask."""
    # Points well inside each old facet stand for it, so that facets on either side of an edge are not confused.
    spread = np.random.default_rng(0).dirichlet(np.ones(old.dim), 64)
    points = (spread @ old.points[old.boundary_facets[among]]).reshape(-1, old.dim)
    tagged = np.c_[points, np.repeat(old.boundary_normals[among], len(spread), 0) * old.size / 20]
    asked = np.c_[new.points[new.boundary_facets].mean(1), new.boundary_normals * old.size / 20]
    return np.flatnonzero(among)[KDTree(tagged).query(asked)[1] // len(spread)]
