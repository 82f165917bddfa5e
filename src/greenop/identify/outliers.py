"""Samples that disagree with the rest: a wrong file, other units, an unconverged solve.

Every fit discounts a sample by its Student-t weight. Here a sample is named, once its error is so far out in the
tail that the likelihood would give it almost no weight.
"""

import numpy as np

_FEWEST = 5  # samples, below which there is no majority to disagree with
_TAIL = 7.0  # times the error that is expected of a sample
HARMLESS = 5e-3


def discounted(
    errors: np.ndarray, explained: np.ndarray | float = HARMLESS, tail: float = _TAIL, fewest: int = _FEWEST
) -> np.ndarray:
    """The numbers of those among these relative `errors`. Nothing up to `explained` counts against a sample.

    If more than a quarter disagree, it is the model that fails, and none is blamed.
    """
    if not len(errors):
        return np.zeros(0, int)
    found = np.flatnonzero(errors > np.maximum(tail * np.median(errors), explained))
    return found if len(errors) >= fewest and len(found) <= max(1, len(errors) / 4) else found[:0]


def explained_by_mesh(errors: np.ndarray, roughness: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """For each sample, the error that the curvature of its inputs between the nodes can cause.

    `roughness` is the response to that curvature, and `jumps` its size in the load. Where a load jumps, the nodes do
    not even fix its total, though the responses to the two sides of the jump cancel.
    """
    usual = np.clip(np.median(errors / (roughness + 1e-300)), 0.1, 1.0)
    return np.maximum(np.maximum(roughness * max(_TAIL * usual, 2), jumps - 2 * np.median(jumps)), HARMLESS)
