"""Sensors that are stuck, or that have an offset in every run."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from greenop.identify.fitting import Fit
from greenop.identify.forward import ForwardModel
from greenop.identify.likelihood import prior_precisions, student_weights
from greenop.identify.observations import Observations
from greenop.io.samples import Readings, Samples

_SIGNIFICANT = 25.0  # a squared score, which noise alone reaches in one sensor of a million
_SMALLEST = 0.03  # of u's variation, an offset below which is not worth a word


def _named(point: np.ndarray) -> str:
    return "The sensor at (" + ", ".join(f"{x:.5g}" for x in point) + ")"


def without(samples: Samples, sensors: list[int]) -> Samples:
    if samples.readings is None or not sensors:
        return samples
    values = samples.readings.values.copy()
    values[:, sensors] = np.nan
    return replace(samples, readings=Readings(samples.readings.points, values))


def _spreads(values: np.ndarray) -> np.ndarray:
    """(sensors,): over the runs; NaN where there are too few."""
    enough = np.isfinite(values).all(axis=2).sum(axis=0) > 3
    values = np.where(enough[:, None], values, 0)
    changes = values - np.nanmax(values, axis=0)  # exactly zero for a constant, which a rounded mean would not leave
    return np.where(enough, np.linalg.norm(np.nanstd(changes, axis=0), axis=1), np.nan)


def unchanging(samples: Samples) -> list[int]:
    """The sensors that read the same in every run, if they are few. A fit would bend itself to explain them."""
    if samples.readings is None:
        return []
    found = np.flatnonzero(_spreads(samples.readings.values) == 0)
    return found.tolist() if 5 * len(found) <= len(samples.readings.points) else []


def faulty(observations: Observations, fit: Fit, samples: Samples) -> dict[int, str]:
    """Each faulty sensor's number, with a warning. `samples` are those of `observations` with no sensor left out."""
    if samples.readings is None or len(observations) < 4 or fit.hypothesis.family.complex:
        return {}
    whole = Observations(observations.shared, samples)
    model, count = ForwardModel(whole, replace(fit.hypothesis, centred=False)), len(whole.sensors)
    if fit.hypothesis.centred or (state := model.state(model.flat(fit.parameters), fit.cells)) is None:
        return {}
    predicted = np.moveaxis((model.columns.matrix @ state.x).reshape(len(whole.points), -1, len(whole)), 2, 0)[
        :, -count:
    ]
    seen, points = whole.values[:, -count:], whole.points[-count:]
    moves, should = _spreads(seen), _spreads(np.where(np.isfinite(seen), predicted, np.nan))
    if np.isnan(moves).all():
        return {}
    stuck = np.flatnonzero((moves < 0.25 * should) & (should > 0.3 * np.nanmedian(moves))).tolist()
    found = {
        k: f"{_named(points[k])} is stuck: it reads about {np.nanmean(seen[:, k]):.5g} in every run" for k in stuck
    }
    found = _offsets(observations, fit) | (found if 5 * len(stuck) <= count else {})
    return {int(whole.sensors[k]): f"{text}. Training left it out." for k, text in found.items()}


def _offsets(observations: Observations, fit: Fit) -> dict[int, str]:
    """A score test for a constant of each sensor's own, given that the equation's parameters may move too."""
    model, (count, c) = (
        ForwardModel(observations, fit.hypothesis),
        (len(observations.sensors), observations.values.shape[2]),
    )
    if (state := model.state(model.flat(fit.parameters), fit.cells)) is None:
        return {}
    # The weights apply to the residuals, not to their squares, so that a wild run adds nothing to the sums below.
    shares = student_weights((state.residual**2).sum(axis=0))[:, None]
    jacobian = shares[..., None] * model.jacobian(state)[:, -count * c :]
    weights, residual = (shares * rows[-count * c :].T for rows in (model.columns.weights, state.residual))
    flat = jacobian.reshape(-1, jacobian.shape[2])
    charges = fit.misfit.variance * prior_precisions(state.theta, model.spreads) + 1e-12 * (flat**2).sum(axis=0)
    coupling = np.einsum("sr,srp->rp", weights, jacobian)
    alone = (weights**2).sum(axis=0)
    own = alone - (coupling * np.linalg.solve(flat.T @ flat + np.diag(charges + 1e-300), coupling.T).T).sum(axis=1)
    pull = (weights * residual).sum(axis=0)
    offsets, gains = -pull / (own + 1e-300), pull**2 / (own + 1e-300) * (np.count_nonzero(weights, axis=0) > 3)
    variance = np.median((residual**2).sum(axis=0)[alone > 0] / np.count_nonzero(weights, axis=0)[alone > 0])
    size = np.nanmedian(_spreads(observations.values[:, -count:]))
    steady = pull**2 > 0.6 * alone * (residual**2).sum(axis=0)
    suspects = np.flatnonzero((gains > _SIGNIFICANT * variance) & steady & (np.abs(offsets) > _SMALLEST * size))
    suspects = suspects[gains[suspects] > 0.5 * gains.max()]
    # The test is one against noise. A discrepancy has peaks too, so beside one an offset must be much of the error.
    if not fit.misfit.noise and gains[suspects].sum() < 0.3 * (residual**2).sum():
        return {}
    points, found = observations.points[-count:], {}
    for row in suspects:
        # A model's own error is shared by the points around, and a sensor's is not.
        around = KDTree(points).query(points[row // c], k=min(4, count))[1][1:]
        if len(around) and np.median(gains.reshape(count, c)[around, row % c]) < 0.1 * gains[row]:
            found[row // c] = f"{_named(points[row // c])} has an offset of {offsets[row]:+.2g} in every run"
    return found
