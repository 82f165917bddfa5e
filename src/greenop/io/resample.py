"""Carry a field from the points at which it was stored to other points of the same domain."""

import numpy as np
from scipy.spatial import KDTree

from greenop.errors import InputError, require
from greenop.io.raw import span


def _check_cover(points: np.ndarray, targets: np.ndarray, tree: KDTree, place: str) -> None:
    gaps, nearest = tree.query(targets)
    spacing = tree.query(points[nearest], min(len(points), 2 * points.shape[1] + 1))[0][:, -1]
    require(
        (gaps <= 1.5 * spacing).all() and np.ptp(points, axis=0).max() <= 2 * np.ptp(targets, axis=0).max(),
        f"{place} is given on points that do not cover the domain of u: they span {span(points)}, and u's "
        f"{span(targets)}. Give it on all of the domain, in the same length unit.",
    )


def resampled(points: np.ndarray, values: np.ndarray, targets: np.ndarray, place: str) -> np.ndarray:
    """`values` (p, ...) at `targets`: by a cubic spline in 1D, or else by local cubic radial basis functions."""
    from scipy.interpolate import CubicSpline, RBFInterpolator  # slow to import, and seldom needed

    dim = targets.shape[1]
    require(points.shape[1] >= dim, f"{place} is given on points in {points.shape[1]}D, but u in {dim}D.")
    require((np.abs(points) < 1e100).all() and np.isfinite(values).all(), f"{place} is NaN or infinite somewhere.")
    points, first = np.unique(points[:, :dim], axis=0, return_index=True)
    tree, values = KDTree(points), values[first].astype(np.result_type(values, float))
    _check_cover(points, targets, tree, place)
    gaps, nearest = tree.query(targets)
    if gaps.max() <= 1e-7 * np.ptp(targets, axis=0).max():
        return values[nearest]
    if dim == 1:
        return CubicSpline(points[:, 0], values)(targets[:, 0])
    for degree in (2, 1):  # the neighbours may lie on two lines or planes, which fix no quadratic
        try:
            return RBFInterpolator(points, values, 15 * dim, kernel="cubic", degree=degree)(targets)
        except (np.linalg.LinAlgError, ValueError):
            continue
    raise InputError(f"{place} is given on points too few or too uneven to interpolate from. Give it at u's points.")
