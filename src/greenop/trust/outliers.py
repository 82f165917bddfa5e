"""Runs that disagree with the rest: a wrong file, other units, an unconverged solve.

Every fit discounts a run by its Student-t weight. Here a run is named, once its error is so far out in the tail that
the likelihood would give it almost no weight. Leaving it out does not change the equation's error, but it saves the
verdict and the estimate. With one run spoiled by half in each of eight drawn problems, keeping it made five verdicts
`fair` and six estimates 25 times as large or more.
"""

from collections.abc import Sequence

import numpy as np

from greenop.data.runs import Runs
from greenop.errors import listing
from greenop.identify.simulation import Simulation

TAIL = 7.0  # times the median error
_FEWEST = 5  # runs, below which there is no majority to disagree with
_HARMLESS = 5e-3  # an error that would not change the verdict
_INEXCUSABLE = 0.5
NETWORKS_EXCUSE = 0.1  # networks are this far off on some sound runs


def outliers(
    errors: np.ndarray, excused: np.ndarray | float = 0.0, held: Sequence[int] | np.ndarray = ()
) -> np.ndarray:
    """The numbers of the runs whose relative error is over seven times the median, and more than is `excused`.

    Runs that were `held` out of a fit have larger errors than its own, so each kind has its own median. If more than
    a quarter disagree, it is the model that fails, and none is blamed.
    """
    unseen = np.isin(np.arange(len(errors)), held)
    medians = np.array([np.median(errors[unseen == kind]) for kind in unseen])
    found = np.flatnonzero(errors > np.maximum(TAIL * medians, np.clip(excused, _HARMLESS, _INEXCUSABLE)))
    return found if len(errors) >= _FEWEST and len(found) <= max(1, len(errors) / 4) else found[:0]


def errors_of(simulation: Simulation, centred: bool) -> np.ndarray:
    """(runs,): an equation's relative errors. If it is `centred`, their median stands for its fixed load."""
    residual = simulation.residual
    weights = simulation.targets.weights
    if centred:
        plain = np.divide(residual, weights, out=np.zeros_like(residual), where=weights > 0)
        fixed = np.median(plain.real, axis=1) + 1j * np.median(plain.imag, axis=1)
        residual = (plain - fixed[:, None]) * weights
    return np.linalg.norm(residual, axis=0)


def excused_by_mesh(simulation: Simulation, errors: np.ndarray) -> np.ndarray:
    """(runs,): the error that the curvature of the inputs between the nodes can cause.

    Where a load jumps, the nodes do not even fix its total, though the responses to the two sides of the jump cancel.
    """
    roughness = simulation.roughness() ** 0.5
    jumps = np.zeros(len(errors))
    if parts := simulation.targets.excitation.parts.get("f"):
        jumps = np.linalg.norm(parts[1], axis=0) / (np.linalg.norm(parts[0], axis=0) + 1e-300)
    usual = np.clip(np.median(errors / (roughness + 1e-300)), 0.1, 1.0)
    return np.maximum(roughness * max(TAIL * usual, 2), jumps - 2 * np.median(jumps))


def outlier_warning(runs: Runs, numbers: np.ndarray, dropped: bool) -> str:
    names = listing(runs.names[k] if runs.names else f"sample {k}" for k in numbers)
    outcome = (
        'Training left that out. To use it all the same, say data.outliers=keep, or outliers="keep" in Python.'
        if dropped
        else "Training used it all the same, as it was told to."
    )
    return (
        f"{len(numbers)} of the {len(runs)} samples {'disagrees' if len(numbers) == 1 else 'disagree'} with the "
        f"rest: {names}. Is it a wrong file, reading or row of loads, in other units, or an unconverged solve? "
        f"{outcome}"
    )
