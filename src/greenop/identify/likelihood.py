"""How probable the samples are under a fit.

A residual has two parts. *Noise* is independent from value to value, so it averages out. The *discrepancy* is the
mesh's error or a missing term: it is smooth and alike in all samples, so however many values there are, it is worth
only a few independent ones. Samples are Student-t about the fit, so a bad one is discounted.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from greenop.identify.observations import Observations, nearest_pairs

_TOLERATED = 16.0  # a sample whose squared error is this many times the median's counts half
ROUNDING = 1e-13  # a squared relative error that nothing but rounding explains
MESH_ERROR = 1e-3  # what another mesh or other elements may explain, even where the inputs are exact
MOST_NOISE = 0.4  # of u's variation. Samples that are rougher are more likely shuffled than measured.
_NOISY = 0.4  # neighbours differ in a smooth error too, but by less than this share of its square
_ALIASED = 10.0  # times the floor, the error of inputs that the nodes barely resolve, which is as white as noise
# The independent values that a discrepancy is worth: fewer where it may be the mesh's own, which terms can mimic.
_VALUES, _VALUES_OF_MESH = 16.0, 6.0


def typical(squares: np.ndarray) -> float:
    """A mean that one bad sample cannot dominate."""
    return float(np.minimum(squares, _TOLERATED * np.median(squares)).mean()) + ROUNDING


def student_weights(squares: np.ndarray) -> np.ndarray:
    return 1 / (1 + squares / (_TOLERATED * np.median(squares) + ROUNDING))


def prior_precisions(theta: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Of Student-t priors with two degrees of freedom, as the Gaussians that touch them at `theta`."""
    return 3 / (2 * spreads**2 + theta**2)


def prior_penalty(theta: np.ndarray, spreads: np.ndarray) -> float:
    """Minus twice the logarithm of those priors."""
    return float(3 * np.log1p(theta**2 / (2 * spreads**2)).sum())


def _uncorrelated(errors: np.ndarray, pairs: tuple[np.ndarray, np.ndarray]) -> float:
    """The share of the squared `errors` (s, points, c) that the `pairs` of neighbours do not have in common."""
    squares = (np.abs(errors) ** 2).sum(axis=(1, 2), keepdims=True)
    evened = (errors / np.sqrt(np.maximum(squares, np.median(squares)) + 1e-300)).reshape(-1, errors.shape[2])
    a, b = (evened[numbers] for numbers in pairs)
    correlation = abs(np.vdot(a, b).real) / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-300)
    # A correlation within two deviations of zero is none.
    return float(1 - np.clip(correlation - 2 * np.sqrt(2 / max(int(np.count_nonzero(a)), 1)), 0, 1))


def white_share(points: np.ndarray, errors: np.ndarray) -> float:
    """The same for `errors` with gaps, at `points`."""
    return _uncorrelated(np.nan_to_num(errors), nearest_pairs(points, errors))


def _full_rank_share(residual: np.ndarray) -> float:
    """Noise is independent from sample to sample too, so it has a flat spectrum. A missing term has a few shapes."""
    unit = residual / (np.linalg.norm(residual, axis=0) + 1e-300)
    energies = (np.abs(unit) ** 2).sum(axis=1)
    aspect = unit.shape[1] * (energies @ energies) / (energies.sum() ** 2 + 1e-300)  # samples for each row that counts
    if unit.shape[1] < 4 or aspect > 0.5:
        return 1.0
    return float(np.median(np.linalg.eigvalsh(unit.conj().T @ unit)) * (1 + 2 * np.sqrt(aspect)))


def _widespread_share(residual: np.ndarray) -> float:
    """Noise may be larger where u is, but it is not confined to a few places."""
    counts = np.count_nonzero(residual, axis=1)
    energies = (np.abs(residual) ** 2).sum(axis=1)[counts > 0] / counts[counts > 0]
    return float(5 * np.median(energies) / energies.mean()) if len(energies) else 1.0


def _unrepeatable_share(observations: Observations, residual: np.ndarray) -> float:
    """Where runs are combinations of others, no more is noise than what those combinations leave."""
    present, count = np.isfinite(observations.values).all(axis=(0, 2)), observations.repeats.shape[1]
    if not count or present.mean() <= 0.5:
        return 1.0
    values, size = observations.values[:, present].reshape(len(observations), -1), np.median(observations.sizes)
    variance = np.mean((observations.repeats.T @ values) ** 2) * (1 + 3 * np.sqrt(2 / (count * values.shape[1])))
    squares = (np.abs(residual) ** 2).sum(axis=0) * (observations.sizes / size) ** 2
    return float(variance * np.isfinite(observations.values[0]).sum() / (typical(squares) * size**2))


def _noise_share(observations: Observations, residual: np.ndarray) -> float:
    """Of the squared `residual` (rows, s). Each test gives a bound: far sensors, say, have little in common anyway."""
    errors = residual.T.reshape(len(observations), len(observations.points), -1)
    return min(
        _uncorrelated(errors, observations.neighbours),
        _full_rank_share(residual),
        _widespread_share(residual),
        _unrepeatable_share(observations, residual),
    )


@dataclass(frozen=True)
class Misfit:
    """Squared errors of a typical sample, relative to its variation.

    Attributes:
        held: when it is held out, and `fitted` when it is not.
        noise: the part of `fitted` that is noise.
        floor: the effect of the inputs' curvature between the nodes.
        values: how many a sample has, and `samples` how many of those there are.
    """

    held: float
    fitted: float
    noise: float
    floor: float
    values: float
    samples: int

    @classmethod
    def of(cls, observations: Observations, residual: np.ndarray, floor: float) -> Misfit:
        """Before anything is held out. Errors on the scale of the cells are rough too, but they are no noise."""
        fitted, share = typical((np.abs(residual) ** 2).sum(axis=0)), _noise_share(observations, residual)
        rough = (_ALIASED * floor) ** 2 + (floor / 4 if share > 0.95 else floor + (5 * MESH_ERROR) ** 2)
        noise = share * fitted if share > _NOISY and rough < share * fitted < MOST_NOISE**2 else 0.0
        values = np.isfinite(observations.values).sum() / len(observations)
        return cls(fitted, fitted, noise, floor, float(values), len(observations))

    @property
    def discrepancy(self) -> float:
        """The part of `held` that is not noise."""
        return self.held * (1 - self.noise / self.fitted)

    @property
    def variance(self) -> float:
        """What a sum of squares over the samples is divided by, to weigh it against the prior in a fit."""
        return (self.fitted - self.noise) / (2 * _VALUES) + self.noise / self.values

    def evidence(self, held: np.ndarray, paired: bool = True) -> np.ndarray:
        """The cross-validated log evidence, up to a constant, of rivals that have these held-out errors.

        Noise only averages out between rivals that are `paired`: fitted to the same values, with the same weights.
        """
        noise = min(self.held - self.discrepancy, held.min()) if paired else 0.0
        left = held - noise + noise * _VALUES / (self.values * self.samples) + ROUNDING
        beyond_mesh = left + self.floor + MESH_ERROR**2
        return -(_VALUES_OF_MESH * np.log(left) + (_VALUES - _VALUES_OF_MESH) * np.log(beyond_mesh)) / 2

    def gain_on(self, other: Misfit, paired: bool = True) -> float:
        """The logarithm of its Bayes factor. The better of the two tells what is noise."""
        better = min(self, other, key=lambda misfit: misfit.held)
        own, others = better.evidence(np.array([self.held, other.held]), paired)
        return float(own - others)
