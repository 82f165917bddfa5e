"""Samples that disagree with the rest: a wrong file, other units, an unconverged solve."""

import numpy as np

from greenop.errors import listing
from greenop.io.samples import Samples

_FEWEST = 5  # samples, below which there is no majority to disagree with
_RATIO = 7.0  # of a sample's error to the one that is expected of it
_OWN_RATIO = 4.5  # networks even out the errors of their own samples, and partly fit a bad one
_HARMLESS = 5e-3
_SPOILS = 0.1  # networks err this much on some sound samples


def disagreeing(errors: np.ndarray, roughness: np.ndarray | None = None, ratio: float = _RATIO) -> np.ndarray:
    """The samples whose relative error is far above the others', and above what their `roughness` explains.

    If more than a quarter are, it is the model that fails, and none is blamed.
    """
    usual = float(np.median(errors))
    expected = np.full(len(errors), usual)
    if roughness is not None:
        expected = np.maximum(expected, roughness * max(np.median(errors / (roughness + 1e-300)).clip(max=1.0), 0.1))
        # Inputs that the mesh barely resolves give sound samples a long tail. A very rough one is further off still.
        tail = min(3.0, 4 * np.quantile(errors / (roughness + 1e-300), 0.9, method="lower"))
        sharpness = (roughness / (3 * np.median(roughness) + 1e-300)).clip(max=10.0)
        expected = np.maximum(expected, np.maximum(tail, sharpness) * roughness / ratio)
    found = np.flatnonzero(errors > np.maximum(ratio * expected, _HARMLESS))
    return found if len(errors) >= _FEWEST and 4 * len(found) <= len(errors) else found[:0]


def spoiling(errors: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The same from the errors of networks, which are larger on the `held` samples than on their own."""
    if len(held) == len(errors):
        return disagreeing(errors)
    own = np.setdiff1d(np.arange(len(errors)), held)
    found = [k for k in own[disagreeing(errors[own], ratio=_OWN_RATIO)] if errors[k] > _SPOILS]
    found += [
        k for k in held if len(held) > 2 and errors[k] > max(_RATIO * np.median(errors[held[held != k]]), _SPOILS)
    ]
    return np.sort(found).astype(int)


def outlier_warning(samples: Samples, outliers: np.ndarray, dropped: bool) -> str:
    names = listing(samples.names[k] if samples.names else f"sample {k}" for k in outliers)
    outcome = (
        'Training left that out. To use it all the same, say data.outliers=keep, or outliers="keep" in Python.'
        if dropped
        else "Training used it all the same, as it was told to."
    )
    return (
        f"{len(outliers)} of the {len(samples)} samples {'disagrees' if len(outliers) == 1 else 'disagree'} with the "
        f"rest: {names}. Is it a wrong file, in other units, or an unconverged solve? {outcome}"
    )
