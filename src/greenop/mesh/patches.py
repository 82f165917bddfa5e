"""Meshes sewn from structured patches. A patch is an array of points (n1, n2, 2) or (n1, n2, n3, 3)."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.spatial import KDTree


def lattice(*axes: np.ndarray) -> np.ndarray:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def ruled(first: np.ndarray, last: np.ndarray, cells: int) -> np.ndarray:
    """The patch of straight lines from the points `first` to the points `last`."""
    return np.linspace(first, last, cells + 1, axis=-2)


def pierced(patch: np.ndarray, centre: np.ndarray, radius: float, rings: int) -> np.ndarray:
    """A patch in 2D with the same outline, around a round hole."""
    outline = np.concatenate([patch[:-1, 0], patch[-1, :-1], patch[:0:-1, -1], patch[0, ::-1]])
    spokes = outline - centre
    return ruled(centre + radius * spokes / np.linalg.norm(spokes, axis=1, keepdims=True), outline, rings)


def _cones(boxes: np.ndarray) -> np.ndarray:
    """(m, count, d + 1): each of `boxes` (m, 2, ..., 2) as cones from its lowest vertex over its faces' simplices.

    A face is cut by its own vertex numbers alone, so neighbours agree. Cones that repeat a vertex are empty.
    """
    if boxes.ndim == 2:
        return boxes[:, None]
    faces = np.concatenate([_cones(boxes.take(end, axis)) for axis in range(1, boxes.ndim) for end in (0, 1)], axis=1)
    return np.insert(faces, 0, boxes.reshape(len(boxes), -1).min(axis=1, keepdims=True), axis=2)


def sewn(patches: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Points and simplices. Points that coincide become one, so a patch may also taper to an edge."""
    dim = patches[0].shape[-1]
    points = np.concatenate([patch.reshape(-1, dim) for patch in patches])
    twins = KDTree(points).query_ball_point(points, 1e-9 * np.ptp(points))
    kept, numbers = np.unique([min(group) for group in twins], return_inverse=True)
    boxes = []
    for patch, own in zip(patches, np.split(numbers, np.cumsum([p.size // dim for p in patches])), strict=False):
        corners = [own.reshape(patch.shape[:-1])[ends] for ends in product((slice(-1), slice(1, None)), repeat=dim)]
        boxes.append(np.stack(corners, axis=-1).reshape(-1, *[2] * dim))
    cells = _cones(np.concatenate(boxes)).reshape(-1, dim + 1)
    return points[kept], cells[np.diff(np.sort(cells, axis=1), axis=1).all(axis=1)]
