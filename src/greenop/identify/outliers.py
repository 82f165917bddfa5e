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


def explained_by_mesh(errors: np.ndarray, roughness: np.ndarray) -> np.ndarray:
    """For each sample, the error that its inputs' `roughness` can cause. A very rough one is further off still."""
    usual = np.clip(np.median(errors / (roughness + 1e-300)), 0.1, 1.0)
    sharpness = (roughness / (3 * np.median(roughness) + 1e-300)).clip(1.0, 4.0)
    return np.maximum(roughness * np.maximum(_TAIL * usual, 3 * sharpness), HARMLESS)
