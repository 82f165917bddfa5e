"""A smooth distance to (part of) the boundary.

    d(x) = (π / ∮ |x - ξ|^(2 - 2 dim) dS) ^ (1 / (dim - 1))

It equals the plain distance in a half-space and near any smooth wall. Unlike the plain distance it has no
kinks inside the domain, and it makes the method of images exact in a ball, where d = (R² - |x|²) / 2R.
In 1D the same holds of d = 1 / Σ |x - ξ|^-1, summed over the ends.
"""

from functools import reduce

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebpts1, chebvander

from greenop.mesh.mesh import area_vectors, measures

_NEAR = 4.03  # facets within this many of their radii are integrated exactly; not round, to avoid ties on grids
_ALL_PAIRS = 1_000_000_000  # of points and facets; beyond it a tree is used, which gives d to a few parts in a million
_LEAF = 1500  # points
_APART = 2.0  # a facet this many of a box's half-widths away from it is interpolated
_CHEBYSHEV = chebpts1(9)
_TO_SERIES = np.linalg.inv(chebvander(_CHEBYSHEV, len(_CHEBYSHEV) - 1))


def _segment_integral(x: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """∫ |x - ξ|^-2 along the segments from a to b: the angle they subtend, over the distance to their line."""
    length = np.linalg.norm(b - a, axis=1)
    along = (b - a) / length[:, None]
    offset = a - x - np.einsum("pd,pd->p", a - x, along)[:, None] * along
    height = np.maximum(np.linalg.norm(offset, axis=1), 1e-12 * length)
    return np.arctan2(height * length, np.einsum("pd,pd->p", a - x, b - x)) / height


def _triangle_integral(x: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """∫ |x - ξ|^-4 over triangles, turned into integrals along their edges by the divergence theorem."""
    normal = area_vectors(corners)
    area = np.linalg.norm(normal, axis=1)
    normal /= area[:, None]
    height = np.einsum("pd,pd->p", x - corners[:, 0], normal)
    # The formula is 0/0 in the triangle's own plane, so step just off it.
    lifted = np.maximum(np.abs(height), 1e-4 * np.sqrt(area))
    x = x + (lifted - height)[:, None] * normal
    total = np.zeros(len(x))
    for k in range(3):
        a, b = corners[:, k], corners[:, (k + 1) % 3]
        outward = np.cross(b - a, normal) / np.linalg.norm(b - a, axis=1, keepdims=True)
        total += np.einsum("pd,pd->p", a - x, outward) * _segment_integral(x, a, b)
    return total / (2 * lifted**2)


def _balls(facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centres = facets.mean(axis=1)
    return centres, np.linalg.norm(facets - centres[:, None], axis=2).max(axis=1)


def _integral(points: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """∮ |x - ξ|^(2 - 2 dim) dS, over every pair of a point and a facet."""
    dim, (centres, radii) = points.shape[1], _balls(facets)
    sizes, reach = torch.from_numpy(measures(facets)), torch.from_numpy((_NEAR * radii) ** 2)
    # |x - c|² as one matmul: (x, |x|², 1) · (-2c, 1, |c|²).
    left = torch.from_numpy(np.c_[points, (points**2).sum(axis=1), np.ones(len(points))])
    right = torch.from_numpy(np.c_[-2 * centres, np.ones(len(centres)), (centres**2).sum(axis=1)].T.copy())
    total, tile = np.zeros(len(points)), max(1, 250_000 // len(facets))
    pending = []
    for start in range(0, len(points), tile):
        r2 = left[start : start + tile] @ right
        close = np.flatnonzero((r2 < reach).numpy())
        far = r2.reciprocal_().pow_(dim - 1)
        far.numpy().flat[close] = 0
        total[start : start + tile] = (far @ sizes).numpy()
        pending.append(start * len(facets) + close)
        # On a large mesh a tile has few near pairs, too few for a call of their own.
        if len(pending) * tile >= 1000 or start + tile >= len(points):
            i, j = np.divmod(np.concatenate(pending), len(facets))
            x, near, pending = points[i], facets[j], []
            exact = _triangle_integral(x, near) if dim == 3 else _segment_integral(x, near[:, 0], near[:, 1])
            np.add.at(total, i, exact)
    return total


class _Field:
    """A smooth function on the box around some points, by its values on a grid of Chebyshev nodes."""

    def __init__(self, points: np.ndarray, outer: "_Field | None") -> None:
        low, high = points.min(axis=0), points.max(axis=0)
        self.centre, self.half = (low + high) / 2, np.maximum((high - low) / 2, 1e-9)
        self.axes = self.centre[:, None] + self.half[:, None] * _CHEBYSHEV
        self.values: np.ndarray = np.zeros((len(_CHEBYSHEV),) * len(low)) if outer is None else outer.values
        if outer is not None:
            for axis, nodes in enumerate(self.axes):
                self.values = np.tensordot(self.values, outer.basis(axis, nodes), axes=(0, 1))

    def basis(self, axis: int, x: np.ndarray) -> np.ndarray:
        """Lagrange's polynomials (len(x), nodes) along one axis."""
        return chebvander((x - self.centre[axis]) / self.half[axis], len(_CHEBYSHEV) - 1) @ _TO_SERIES

    def add(self, centres: np.ndarray, sizes: np.ndarray) -> None:
        """Add the share of the integral of facets that are far from the box."""
        for start in range(0, len(centres), 256):
            squares = torch.from_numpy((self.axes[:, :, None] - centres[start : start + 256].T[:, None]) ** 2)
            r2 = reduce(lambda total, square: total[..., None, :] + square, squares)
            far = r2.reciprocal_().pow_(len(self.axes) - 1)
            self.values = self.values + (far @ torch.from_numpy(sizes[start : start + 256])).numpy()

    def at(self, points: np.ndarray) -> np.ndarray:
        values = np.tensordot(self.basis(0, points[:, 0]), self.values, axes=1)
        for axis in range(1, points.shape[1]):
            values = np.einsum("pk,pk...->p...", self.basis(axis, points[:, axis]), values)
        return values


def _integral_by_tree(points: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """`_integral` in nearly linear time. Boxes of points are halved, and each interpolates the facets far from it."""
    (centres, radii), sizes, total = _balls(facets), measures(facets), np.zeros(len(points))

    def descend(index: np.ndarray, left: np.ndarray, outer: _Field | None) -> None:
        x = points[index]
        field = _Field(x, outer)
        gap = np.linalg.norm((np.abs(centres[left] - field.centre) - field.half).clip(min=0), axis=1)
        far = gap > np.maximum(_APART * field.half.max(), _NEAR * radii[left])
        field.add(centres[left[far]], sizes[left[far]])
        left = left[~far]
        if len(index) <= _LEAF:
            total[index] = field.at(x) + (_integral(x, facets[left]) if len(left) else 0)
            return
        for half in np.array_split(np.argpartition(x[:, field.half.argmax()], len(x) // 2), 2):
            descend(index[half], left, field)

    descend(np.arange(len(points)), np.arange(len(facets)), None)
    return total


def smooth_distance(points: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """d at `points` (p, d), which lie off the `facets` (k, d, d)."""
    dim = points.shape[1]
    if dim == 1:
        return 1 / (1 / np.abs(points - facets[:, 0, 0])).sum(axis=1)
    integral = _integral if len(points) * len(facets) <= _ALL_PAIRS else _integral_by_tree
    return (np.pi / integral(points, facets)) ** (1 / (dim - 1))
