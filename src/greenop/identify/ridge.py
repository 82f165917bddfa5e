"""Ridge regression of a remainder on the inputs, with the penalty that has the least leave-one-out error."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from greenop.complexes import as_complex, as_pairs
from greenop.identify.likelihood import typical
from greenop.mesh.domain import Domain

Arrays = Mapping[str, np.ndarray]
_RANK = 256
_SMALL = 1e-3  # a remainder below this is not worth the harm that ridge may do to inputs outside its span
_NOTHING = 2e-6  # and one below this is the rounding of the files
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
    """Rows `y` on rows `x`, for all penalties from one SVD. `spare` is 1 less each row's leverage on the intercept.

    No penalty is taken with which the answers to the rows `probes` have a mean square above 1.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, spare: np.ndarray, norms: np.ndarray, probes: np.ndarray) -> None:
        left, values, axes = np.linalg.svd(x, full_matrices=False)
        kept = np.flatnonzero(values > 1e-9 * values[0])[:_RANK]
        self.left, self.values, self.axes = left[:, kept], values[kept], axes[kept]
        self.projected = self.left.conj().T @ y
        self.outside, self.spare = y - self.left @ self.projected, spare - (np.abs(self.left) ** 2).sum(axis=1)
        whole = self.spare < 1e-10  # the inputs span these samples' own directions, and what is left is rounding
        self.outside[whole], self.spare[whole] = 0, 0
        some = slice(None, None, 1 + y.shape[1] // 8000)
        shares, gram = probes @ self.axes.conj().T, self.projected @ self.projected.conj().T

        def harmless(penalty: float) -> bool:
            mix = shares * self.values / (self.values**2 + penalty)
            return bool(np.vdot(mix, mix @ gram).real <= len(probes))

        penalties = _PENALTIES * values[0] ** 2
        allowed = [*filter(harmless, penalties), penalties[-1]]
        self.error, self.penalty = min((_size(self.left_out(p, some), norms), p) for p in allowed)

    def left_out(self, penalty: float, columns: slice) -> np.ndarray:
        lost = penalty / (self.values**2 + penalty)
        unexplained = self.outside[:, columns] + (self.left * lost) @ self.projected[:, columns]
        return unexplained / (self.spare + np.abs(self.left) ** 2 @ lost)[:, None]

    def responses(self) -> np.ndarray:
        return (self.values / (self.values**2 + self.penalty))[:, None] * self.projected


class Ridge:
    """Arrays are real, (s, nodes, c). If `complex_` they are pairs, and the fit is linear over the complex numbers.

    What fits the samples best can do great harm outside their span. `probes` are inputs from there, each with a
    solution of norm 1, and ridge may change those by no more than the relative error that it is to remove.
    """

    def __init__(
        self, domain: Domain, inputs: Arrays, sizes: np.ndarray, shares: np.ndarray, complex_: bool, probes: Arrays
    ) -> None:
        """`shares` are the scales of u's components, and `sizes` those of the samples in such units."""
        self.domain, self.sizes, self.shares, self.complex = domain, sizes, shares, complex_
        self.inputs, self.probes = (
            {name: as_complex(v) if complex_ else v for name, v in given.items() if v.any()}
            for given in (inputs, probes)
        )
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

    def _probe_rows(self, names: Sequence[str]) -> np.ndarray:
        blocks = [self.probes.get(name, self.inputs[name][:0]) * self.scales[name] for name in names]
        return block_diag(*(block.reshape(len(block), math.prod(block.shape[1:])) for block in blocks))

    def _term(self, names: Sequence[str], axes: np.ndarray, responses: np.ndarray) -> tuple[Arrays, np.ndarray]:
        """From rows over the scaled inputs, and what each of them adds at the predicted nodes."""

        def real(values: np.ndarray) -> np.ndarray:
            whole = as_pairs(np.concatenate([values, 1j * values])) if self.complex else values
            return np.ascontiguousarray(np.moveaxis(whole, 0, 2))

        domain, basis = self.domain, {}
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
        count, relative = len(remainder), (np.linalg.norm(remainder, axis=(1, 2)) / self.sizes) ** 2
        weights = 1 / self.sizes / np.sqrt(1 + relative / (16 * np.median(relative) + 1e-300))
        y = self._centred(as_complex(remainder) if self.complex else remainder, weights, intercept)
        spare, norms = 1 - intercept * weights**2 / (weights @ weights), weights * self.sizes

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
        fits = {
            names: _Path(np.hstack([rows[k] for k in names]), y, spare, norms, self._probe_rows(names) / plain.error)
            for names in choices
        }
        if not fits:
            return plain
        names, path = min(fits.items(), key=lambda fit: fit[1].error)
        fitted = result(self._term(names, path.axes, path.responses()), path.left_out(path.penalty, slice(None)))
        idle = slopes == "auto" and fitted.error > plain.error * (0.9 if plain.error > _SMALL else 0.3)
        return plain if idle else fitted
