"""A smooth distance to (part of) the boundary.

    d(x) = (π / ∮ |x - ξ|^(2 - 2 dim) dS) ^ (1 / (dim - 1))

It equals the plain distance in a half-space and near any smooth wall. Unlike the plain distance it has no
kinks inside the domain, and it makes the method of images exact in a ball, where d = (R² - |x|²) / 2R.
In 1D the same holds of d = 1 / Σ |x - ξ|^-1, summed over the ends.
"""

import numpy as np
import torch

from greenop.geometry.mesh import area_vectors, measures

_NEAR = 4.03  # facets within this many of their radii are integrated exactly; not round, to avoid ties on grids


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


def smooth_distance(points: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """d at `points` (p, d), which lie off the `facets` (k, d, d)."""
    dim = points.shape[1]
    if dim == 1:
        return 1 / (1 / np.abs(points - facets[:, 0, 0])).sum(axis=1)
    centres = facets.mean(axis=1)
    radii = np.linalg.norm(facets - centres[:, None], axis=2).max(axis=1)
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
    return (np.pi / total) ** (1 / (dim - 1))
