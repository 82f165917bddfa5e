"""The samples that spoil a training of the networks, and the warning for any that disagree with the rest."""

import numpy as np

from greenop.errors import listing
from greenop.identify.outliers import discounted
from greenop.io.samples import Samples

_OWN_TAIL = 4.5  # networks even out the errors of their own samples, and partly fit a bad one
_SPOILS = 0.1  # they err this much on some sound samples


def spoiling(errors: np.ndarray, held: np.ndarray) -> np.ndarray:
    """From the relative errors of networks, which are larger on the `held` samples than on their own."""
    if len(held) == len(errors):
        return discounted(errors)
    own = np.setdiff1d(np.arange(len(errors)), held)
    return np.union1d(
        own[discounted(errors[own], _SPOILS, _OWN_TAIL)], held[discounted(errors[held], _SPOILS, fewest=3)]
    )


def outlier_warning(samples: Samples, outliers: np.ndarray, dropped: bool) -> str:
    names = listing(samples.names[k] if samples.names else f"sample {k}" for k in outliers)
    outcome = (
        'Training left that out. To use it all the same, say data.outliers=keep, or outliers="keep" in Python.'
        if dropped
        else "Training used it all the same, as it was told to."
    )
    return (
        f"{len(outliers)} of the {len(samples)} samples {'disagrees' if len(outliers) == 1 else 'disagree'} with the "
        f"rest: {names}. Is it a wrong file, reading or row of loads, in other units, or an unconverged solve? "
        f"{outcome}"
    )
