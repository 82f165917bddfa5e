"""Partitions of the x points into blocks (the paper's section 3.5)."""

import numpy as np

from greenop.errors import InputError


def bisect(points: np.ndarray, parts: int) -> list[np.ndarray]:
    """Split `points` into compact parts of nearly equal size, halving the longest side each time."""

    def split(index: np.ndarray, parts: int) -> list[np.ndarray]:
        if parts == 1 or not len(index):
            return [index] * parts
        # Rounding settles the ties of a regular grid in the same way in any units.
        axis = np.ptp(points[index], axis=0).round(9).argmax()
        order = index[np.argsort(points[index, axis].round(9), kind="stable")]
        cut = len(index) * (parts // 2) // parts
        return split(order[:cut], parts // 2) + split(order[cut:], parts - parts // 2)

    return split(np.arange(len(points)), parts)


def partition(points: np.ndarray, block_size: int, by: str) -> list[np.ndarray]:
    """Blocks of at most `block_size` point numbers: subdomains (`spatial`) or every k-th point (`index`)."""
    count = -(-len(points) // block_size)
    if by == "spatial":
        return bisect(points, count)
    if by == "index":
        return [np.arange(k, len(points), count) for k in range(count)]
    raise InputError(f"partition must be index or spatial, not {by!r}.")
