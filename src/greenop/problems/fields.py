"""Gaussian random fields with the anisotropic squared-exponential covariance (the paper's section 3.2)."""

from collections.abc import Sequence

import numpy as np

_REACH = 5.0  # exp(-5²/2) = 4e-6: beyond this, covariance (in length scales) and spectrum (in their inverses) end


def _axis_basis(t: np.ndarray, extent: float, scale: float) -> np.ndarray:
    """B (p, modes) with B Bᵀ = exp(-(t - t')² / 2 scale²): the Fourier series of that kernel on a longer period."""
    period = extent + _REACH * scale
    omega = 2 * np.pi / period * np.arange(int(_REACH * period / (2 * np.pi * scale)) + 2)
    power = np.sqrt(2 * np.pi) * scale / period * np.exp(-((omega * scale) ** 2) / 2) * np.where(omega > 0, 2, 1)
    phase, amplitude = t[:, None] * omega, np.sqrt(power)
    return np.concatenate([amplitude * np.cos(phase), (amplitude * np.sin(phase))[:, 1:]], axis=1)


def random_field(points: np.ndarray, scales: Sequence[float] | np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One draw at `points` (p, d), of mean 0 and covariance exp(-½ Σ ((x_k - x'_k) / scales[k])²).

    The covariance is a product over the axes, so the field is a small random tensor contracted with one
    basis per axis. Memory is linear in the points, and a finer mesh of the same box gets the same field.
    """
    lower, extents = points.min(axis=0), np.ptp(points, axis=0)
    first, *others = [_axis_basis(t, e, s) for t, e, s in zip((points - lower).T, extents, scales, strict=True)]
    weights = rng.standard_normal((first.shape[1], int(np.prod([basis.shape[1] for basis in others]))))
    field, tile = np.empty(len(points)), max(1, 1_000_000 // weights.shape[1])
    for part in (slice(start, start + tile) for start in range(0, len(points), tile)):
        values = first[part] @ weights
        for basis in others:
            values = np.einsum("pk,pkr->pr", basis[part], values.reshape(len(values), basis.shape[1], -1))
        field[part] = values[:, 0]
    return field
