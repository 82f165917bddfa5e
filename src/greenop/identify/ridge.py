"""Ridge regression of a remainder on the inputs, with the penalty that has the least leave-one-out error."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from greenop.complexes import as_complex, as_pairs
from greenop.data.observations import Observations
from greenop.data.runs import Arrays
from greenop.identify.likelihood import typical

_RANK = 256
_SMALL = 1e-3  # a remainder below this is not worth the harm that ridge may do to inputs outside its span
_PAYS = 0.9  # of the error, the most that it may leave: the least of many leave-one-out errors is lower by luck
_PAYS_IF_SMALL = 0.3
_NOTHING = 2e-6  # a remainder below this is the rounding of the files
_PENALTIES = 10.0 ** np.arange(-14, 2.5, 0.5)  # of the largest squared singular value


@dataclass(frozen=True, eq=False)
class Regression:
    """
    Attributes:
        term: the `basis` and the `response` of a `LowRank` term, or None if it is zero.
        left_out: (s, predicted nodes, c) each sample's error when it is left out.
        error: their typical size, relative to the samples'.
        weights: (s,) of the samples in the fit.
    """

    term: tuple[Arrays, np.ndarray] | None
    left_out: np.ndarray
    error: float
    weights: np.ndarray


def _size(errors: np.ndarray, norms: np.ndarray) -> float:
    return typical((np.linalg.norm(errors, axis=1) / norms) ** 2) ** 0.5


class _Path:
    """Rows `y` on rows `x`, for all penalties from one SVD.

    Args:
        spare: 1 less each row's leverage on the intercept.
        norms: what each row's error is measured against.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, spare: np.ndarray, norms: np.ndarray) -> None:
        left, values, axes = np.linalg.svd(x, full_matrices=False)
        kept = np.flatnonzero(values > 1e-9 * values[0])[:_RANK]
        self.left = left[:, kept]
        self.values = values[kept]
        self.axes = axes[kept]
        self.projected = self.left.conj().T @ y
        self.outside = y - self.left @ self.projected
        self.spare = spare - (np.abs(self.left) ** 2).sum(axis=1)
        whole = self.spare < 1e-10  # the inputs span these runs' own directions, and what is left is rounding
        self.outside[whole] = 0
        self.spare[whole] = 0
        some = slice(None, None, 1 + y.shape[1] // 8000)
        self.errors = {penalty: _size(self.left_out(penalty, some), norms) for penalty in _PENALTIES * values[0] ** 2}

    def best(self, probes: np.ndarray, target: float) -> float:
        """The penalty with the least error, of those that keep the mean square of the answers to `probes` below 1.

        If that error is above the `target`, it is the largest penalty that meets it, or comes nearest.
        """
        shares = probes @ self.axes.conj().T
        gram = self.projected @ self.projected.conj().T

        def harmless(penalty: float) -> bool:
            mix = shares * self.values / (self.values**2 + penalty)
            return bool(np.vdot(mix, mix @ gram).real <= len(probes))

        errors = self.errors
        guarded = min([*filter(harmless, errors), max(errors)], key=errors.__getitem__)
        if errors[guarded] <= target:
            return guarded
        return max(penalty for penalty, error in errors.items() if error <= max(target, min(errors.values())))

    def left_out(self, penalty: float, columns: slice = slice(None)) -> np.ndarray:
        lost = penalty / (self.values**2 + penalty)
        unexplained = self.outside[:, columns] + (self.left * lost) @ self.projected[:, columns]
        return unexplained / (self.spare + np.abs(self.left) ** 2 @ lost)[:, None]

    def responses(self, penalty: float) -> np.ndarray:
        return (self.values / (self.values**2 + penalty))[:, None] * self.projected


class RidgeRegression:
    """On the nodal `inputs` of some `observations`. Arrays are real, (runs, nodes, c).

    Args:
        complex_: they are pairs, and the fit is linear over the complex numbers.
        probes: as `Guard.probes`, if there is an equation that ridge must not spoil.
        yardstick: the error of ridge regression on u itself. The guard gives way as far as is needed to match it.
    """

    def __init__(
        self,
        observations: Observations,
        inputs: Arrays,
        complex_: bool,
        probes: Callable[[float], Arrays] | None = None,
        yardstick: float = np.inf,
    ) -> None:
        self.domain = domain = observations.domain
        self.sizes = observations.sizes
        self.shares = shares = observations.shares
        self.complex = complex_
        self.probes = probes
        self.yardstick = yardstick
        self.inputs = {name: as_complex(v) if complex_ else v for name, v in inputs.items() if v.any()}
        self.scales = {}
        for name, values in self.inputs.items():
            root = np.sqrt(domain.masses[name])[:, None]
            if np.ptp(shares):  # unlike components have unlike units
                root = root / np.where(values.any(axis=(0, 1)), np.linalg.norm(values, axis=(0, 1)), 1.0)
            spread, size = (np.linalg.norm(v * root) for v in (values - values.mean(axis=0), values))
            self.scales[name] = root / max(spread, 1e-6 * size) if spread > 1e-9 * size else root / size

    def _centred(self, values: np.ndarray, weights: np.ndarray, intercept: bool) -> np.ndarray:
        flat = values.reshape(len(values), -1)
        return (flat - intercept * (weights**2 @ flat) / (weights @ weights)) * weights[:, None]

    def _probe_rows(self, names: Sequence[str], error: float) -> np.ndarray:
        probes = self.probes(error) if self.probes else {}
        probes = {name: as_complex(values) if self.complex else values for name, values in probes.items()}
        blocks = [probes.get(name, self.inputs[name][:0]) * self.scales[name] for name in names]
        return block_diag(*(block.reshape(len(block), math.prod(block.shape[1:])) for block in blocks))

    def _term(self, names: Sequence[str], axes: np.ndarray, responses: np.ndarray) -> tuple[Arrays, np.ndarray]:
        """From rows over the scaled inputs, and what each of them adds at the predicted nodes."""

        def real(values: np.ndarray) -> np.ndarray:
            whole = as_pairs(np.concatenate([values, 1j * values])) if self.complex else values
            return np.ascontiguousarray(np.moveaxis(whole, 0, 2))

        domain = self.domain
        basis = {}
        for name in names:
            own, axes = np.split(axes, [self.inputs[name][0].size], axis=1)
            own = own.reshape(-1, *self.inputs[name].shape[1:])
            basis[name] = real(own * self.scales[name] / domain.masses[name][:, None])
        response = real(responses.reshape(len(responses), len(domain.free), -1))
        whole = np.zeros((len(domain.points), *response.shape[1:]))
        whole[domain.free] = response * self.shares[:, None]
        return basis, whole

    def fit(self, remainder: np.ndarray, intercept: bool, slopes: bool | str = "auto") -> Regression:
        """`slopes` is whether to regress on the inputs at all. With "auto" that must clearly pay.

        A remainder often comes from one input alone, so each is also tried by itself.
        """
        remainder = remainder / self.shares
        count = len(remainder)
        relative = (np.linalg.norm(remainder, axis=(1, 2)) / self.sizes) ** 2
        weights = 1 / self.sizes / np.sqrt(1 + relative / (16 * np.median(relative) + 1e-300))
        y = self._centred(as_complex(remainder) if self.complex else remainder, weights, intercept)
        spare = 1 - intercept * weights**2 / (weights @ weights)
        norms = weights * self.sizes

        def result(term: tuple[Arrays, np.ndarray] | None, errors: np.ndarray) -> Regression:
            left_out = (errors / weights[:, None]).reshape(count, len(self.domain.free), -1)
            return Regression(
                term, self.shares * (as_pairs(left_out) if self.complex else left_out), _size(errors, norms), weights
            )

        plain = result(None, y / np.maximum(spare, 1e-12)[:, None])
        if not slopes or count < 2 + intercept or (slopes == "auto" and plain.error < _NOTHING):
            return plain
        rows = {k: self._centred(values * self.scales[k], weights, intercept) for k, values in self.inputs.items()}
        rows = {name: values for name, values in rows.items() if np.linalg.norm(values) > 1e-9 * weights.max()}
        choices = dict.fromkeys([tuple(rows), *((name,) for name in rows)] if rows else [])
        paths = {names: _Path(np.hstack([rows[name] for name in names]), y, spare, norms) for names in choices}

        def is_kept(error: float) -> bool:
            pays = error <= plain.error * (_PAYS if plain.error > _SMALL else _PAYS_IF_SMALL)
            return slopes is True or pays or max(error, self.yardstick) <= _PAYS * plain.error

        # The guard takes many solves, and can only raise the error.
        if not any(is_kept(min(path.errors.values())) for path in paths.values()):
            return plain
        fits = [
            (names, path, path.best(self._probe_rows(names, plain.error), self.yardstick))
            for names, path in paths.items()
        ]
        names, path, penalty = min(fits, key=lambda fit: fit[1].errors[fit[2]])
        fitted = result(self._term(names, path.axes, path.responses(penalty)), path.left_out(penalty))
        return fitted if is_kept(fitted.error) else plain
