"""Ridge regression of a remainder on the inputs, with the penalty that has the least leave-one-out error."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from greenop.backbone.fitting import typical
from greenop.complexes import as_complex, as_pairs
from greenop.geometry.domain import Domain
from greenop.kernels.terms import LowRank

_RANK = 256
_SMALL = 1e-3  # a remainder below this is not worth the harm that ridge may do to inputs outside its span
_PENALTIES = 10.0 ** np.arange(-14, 2.5, 0.5)  # of the largest squared singular value


@dataclass(frozen=True, eq=False)
class Regression:
    """
    Attributes:
        term: None if it is zero.
        left_out: (s, predicted nodes, c) each sample's error when it is left out.
        error: their typical size, relative to the samples'.
        weights: (s,) of the samples in the fit.
    """

    term: LowRank | None
    left_out: np.ndarray
    error: float
    weights: np.ndarray


class Ridge:
    """Arrays are real, (s, nodes, c). If `complex_` they are pairs, and the fit is linear over the complex numbers."""

    def __init__(self, domain: Domain, inputs: Mapping[str, np.ndarray], sizes: np.ndarray, complex_: bool) -> None:
        self.domain, self.sizes, self.complex = domain, sizes, complex_
        self.inputs = {name: as_complex(v) if complex_ else v for name, v in inputs.items() if v.any()}
        self.scales = {}
        for name, values in self.inputs.items():
            root = np.sqrt(domain.masses[name])[:, None]
            spread, size = (np.linalg.norm(v * root) for v in (values - values.mean(axis=0), values))
            self.scales[name] = root / max(spread, 1e-6 * size) if spread > 1e-9 * size else root / size

    def _centred(self, values: np.ndarray, weights: np.ndarray, intercept: bool) -> np.ndarray:
        flat = values.reshape(len(values), -1)
        return (flat - intercept * (weights**2 @ flat) / (weights @ weights)) * weights[:, None]

    def _term(self, axes: np.ndarray, responses: np.ndarray) -> LowRank:
        """From rows over the scaled inputs, and what each of them adds at the predicted nodes."""

        def real(values: np.ndarray) -> np.ndarray:
            whole = as_pairs(np.concatenate([values, 1j * values])) if self.complex else values
            return np.ascontiguousarray(np.moveaxis(whole, 0, 2))

        domain, basis = self.domain, {}
        for name, values in self.inputs.items():
            own, axes = np.split(axes, [values[0].size], axis=1)
            basis[name] = real(own.reshape(-1, *values.shape[1:]) * self.scales[name] / domain.masses[name][:, None])
        response = real(responses.reshape(len(responses), len(domain.free), -1))
        whole = np.zeros((len(domain.points), *response.shape[1:]))
        whole[domain.free] = response
        return LowRank(domain, basis, whole)

    def fit(self, remainder: np.ndarray, intercept: bool, slopes: bool | str = "auto") -> Regression:
        """`slopes` is whether to regress on the inputs at all. With "auto" that must clearly pay."""
        count, relative = len(remainder), (np.linalg.norm(remainder, axis=(1, 2)) / self.sizes) ** 2
        weights = 1 / self.sizes / np.sqrt(1 + relative / (16 * np.median(relative) + 1e-300))
        y = self._centred(as_complex(remainder) if self.complex else remainder, weights, intercept)
        spare, norms = 1 - intercept * weights**2 / (weights @ weights), weights * self.sizes

        def result(term: LowRank | None, errors: np.ndarray) -> Regression:
            left_out = (errors / weights[:, None]).reshape(count, len(self.domain.free), -1)
            error = typical((np.linalg.norm(errors, axis=1) / norms) ** 2) ** 0.5
            return Regression(term, as_pairs(left_out) if self.complex else left_out, error, weights)

        plain = result(None, y / np.maximum(spare, 1e-12)[:, None])
        if not slopes or not self.inputs or count < 2 + intercept:
            return plain
        x = np.concatenate([self._centred(v * self.scales[k], weights, intercept) for k, v in self.inputs.items()], 1)
        left, values, axes = np.linalg.svd(x, full_matrices=False)
        kept = np.flatnonzero(values > 1e-9 * values[0])[:_RANK]
        if not len(kept):
            return plain
        left, values, axes = left[:, kept], values[kept], axes[kept]
        projected = left.conj().T @ y
        outside, spare = y - left @ projected, np.maximum(spare - (np.abs(left) ** 2).sum(axis=1), 0)
        whole = spare < 1e-10  # the inputs span these samples' own directions, and what is left is rounding
        outside[whole], spare[whole] = 0, 0

        def errors(penalty: float, columns: slice) -> np.ndarray:
            lost = penalty / (values**2 + penalty)
            unexplained = outside[:, columns] + (left * lost) @ projected[:, columns]
            return unexplained / (spare + np.abs(left) ** 2 @ lost)[:, None]

        some = slice(None, None, 1 + y.shape[1] // 8000)
        penalty = min(
            _PENALTIES * values[0] ** 2, key=lambda p: typical((np.linalg.norm(errors(p, some), axis=1) / norms) ** 2)
        )
        fitted = result(None, errors(penalty, slice(None)))
        if slopes == "auto" and fitted.error > plain.error * (0.8 if plain.error > _SMALL else 0.3):
            return plain
        term = self._term(axes, (values / (values**2 + penalty))[:, None] * projected)
        return Regression(term, fitted.left_out, fitted.error, weights)
