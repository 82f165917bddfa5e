"""The Laplace posterior about a fit, averaged over the blocks that the search left out.

A block that the samples exclude adds nothing. One that they do not feel keeps its prior odds of being there, and
then its prior spread. So a material that no run has heated is reported as unknown, and not as its neighbour's.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, exprel

from greenop.identify.fitting import Fit
from greenop.identify.forward import ForwardModel, Linearisation
from greenop.identify.hypothesis import SMOOTHING, Block, Hypothesis
from greenop.identify.likelihood import ROUNDING, prior_precisions, student_weights
from greenop.pde.family import Coefficients, Fields

_LEAST_ODDS = 0.01


def _root(precision: np.ndarray) -> np.ndarray:
    """R with R Rᵀ the inverse of `precision`."""
    scales = np.sqrt(np.abs(precision.diagonal()))
    values, vectors = np.linalg.eigh(precision / np.outer(scales, scales))
    return vectors / np.sqrt(values.clip(min=1e-13)) / scales[:, None]


def _alternatives(model: ForwardModel, fit: Fit) -> list[list[Block]]:
    """Each block that the fit lacks. A field's modes go together, since only their sum can be local."""
    groups: dict[object, list[Block]] = {}
    for block in (block for block in model.slices if block not in fit.hypothesis.blocks):
        groups.setdefault(block.field if block.kind == "modes" else block, []).append(block)
    return list(groups.values())


def _possible(root: np.ndarray, spreads: np.ndarray, block: Block, hypothesis: Hypothesis) -> np.ndarray:
    """`root`, with each direction weighted by the odds that an answer must reckon with.

    Those are even for a direction that no sample feels, since the list of blocks and their prior odds are no more
    than a guess. They fall with the share of the prior's width that the samples leave it.
    """
    axes, widths, _ = np.linalg.svd(root / spreads[:, None])
    root = spreads[:, None] * axes * widths
    # An answer moves with a material's coefficient, and not its logarithm. A support can get no more than rigid.
    if (field := hypothesis.field(block.field)).logarithmic and field.over != "supports":
        root = root * exprel(np.abs(root).max())
    return root * np.sqrt(np.maximum(widths / (1 + widths), _LEAST_ODDS))


def _gauge(model: ForwardModel) -> np.ndarray:
    """(p, p): each change of θ, with that of the common factor which keeps the largest region's `scale` as it is."""
    space, gauge = model.system.space, np.eye(len(model.spreads))
    region = max(model.bases.parts(space, "cells"), key=np.count_nonzero, default=np.ones(len(space.cells), bool))
    for block in (block for block in model.slices if block.field == "scale"):
        gauge[model.slices[Block("scale")], model.slices[block]] -= model.basis(block)[region].mean(axis=(0, 1))
    return gauge


@dataclass(frozen=True, eq=False)
class Laplace:
    """`model` has the fit's blocks and more. Each root R (p, k) stands for the covariance R Rᵀ of θ.

    Attributes:
        own: that of the fit's own blocks.
        rivals: what each other block adds to the covariance, weighted by its probability.
    """

    model: ForwardModel
    fit: Fit
    own: np.ndarray
    rivals: list[np.ndarray]

    @classmethod
    def about(cls, fit: Fit, model: ForwardModel, linear: Linearisation, scaled: bool, jointly: bool) -> Laplace:
        """`linear` may be of fewer samples than the fit had. Unless they are `scaled`, it is of the ratios alone.

        The discrepancy may have pulled any one coefficient as far as its whole size allows, but not all at once. So
        where they act `jointly`, as in an answer, they share it.
        """
        misfit, theta, weights = fit.misfit, model.flat(fit.parameters), student_weights(linear.squares)
        # More samples average noise out, and not the discrepancy. Noise may also hide some of the mesh's error.
        variance = misfit.discrepancy + min(misfit.floor / 100, misfit.held) + ROUNDING
        variance /= sum(values.size for values in fit.parameters.values()) if jointly else 1
        variance += misfit.noise / (misfit.values * misfit.samples)
        gauge = np.eye(len(theta)) if scaled else _gauge(model)
        precision = gauge.T @ np.tensordot(weights / weights.sum(), linear.hessians, 1) @ gauge / variance
        precision += np.diag(prior_precisions(theta, model.spreads) / 1.5)
        inside = np.r_[tuple(model.slices[block] for block in fit.hypothesis.blocks)]
        own = np.zeros((len(theta), len(inside)))
        own[inside] = _root(precision[np.ix_(inside, inside)])
        rivals = []
        for blocks in _alternatives(model, fit):
            part = np.r_[tuple(model.slices[block] for block in blocks)]
            # The blocks' own change, with what the fit's blocks then do to make up for it.
            direction = np.eye(len(theta))[:, part] - own @ (own.T @ precision[:, part])
            root, spreads = _root(direction.T @ precision @ direction), model.spreads[part]
            if jointly:
                rivals.append(direction @ _possible(root, spreads, blocks[0], fit.hypothesis))
                continue
            cost = fit.hypothesis.cost([*fit.hypothesis.blocks, *blocks]) - fit.hypothesis.cost()
            occam = np.log(spreads).sum() - np.linalg.slogdet(root)[1]
            rivals.append(np.sqrt(expit(-cost - occam)) * direction @ root)
        return cls(model, fit, gauge @ own, [gauge @ rival for rival in rivals])

    def root(self, own: bool = True) -> np.ndarray:
        """Of the whole covariance, with no more columns than it needs."""
        root = np.hstack([self.own * own, *self.rivals])
        return np.asarray(np.linalg.qr(root.T, mode="r")).T

    def _direction(self, column: np.ndarray) -> Fields:
        return {name: values for name, values in self.model.departures(column).items() if values.any()}

    def draws(self, count: int, own: bool = True) -> list[Coefficients]:
        """Changes of the coefficients along `count` random directions, scaled so that their squares add up."""
        model, root = self.model, self.root(own)
        for block, part in model.slices.items():
            if block.field == SMOOTHING:
                root[part] = 0
        root = root[:, root.any(axis=0)]
        if root.shape[1] > count:
            mixes = np.linalg.qr(np.random.default_rng(0).standard_normal((root.shape[1], count)))[0]
            root = root @ mixes * np.sqrt(root.shape[1] / count)
        fields, found = model.fields(model.flat(self.fit.parameters)), list[Coefficients]()
        for column in root.T:
            size = np.abs(column).max()
            change = model.change(fields, self.fit.cells, self._direction(column / size))
            found.append(
                {k: size * v.mean(axis=1, keepdims=True) for k, v in change.items() if k in model.family.forms}
            )
        return found

    def _physical(self, fields: Fields) -> dict[str, np.ndarray]:
        coefficients = self.model.coefficients(fields, self.fit.cells)
        return self.model.family.physical({name: values.mean(axis=1) for name, values in coefficients.items()})

    def _slopes(self, fields: Fields) -> dict[str, list[tuple[str, int, np.ndarray]]]:
        """For each entry of `physical`: the fields and channels that it depends on, and its derivative in each."""
        slopes: dict[str, list[tuple[str, int, np.ndarray]]] = {}
        for name, values in fields.items():
            for channel, step in enumerate(1e-5 * np.eye(values.shape[2])):
                high, low = (self._physical(fields | {name: values + sign * step}) for sign in (1, -1))
                for key in high:
                    # A difference of rounding errors is no dependence.
                    difference = np.where(
                        np.abs(high[key] - low[key]) > 1e-13 * np.abs(high[key]), high[key] - low[key], 0
                    )
                    if difference.any():
                        slopes.setdefault(key, []).append((name, channel, difference / 2e-5))
        return slopes

    def deviations(self) -> dict[str, np.ndarray]:
        """For each entry of `Family.physical`.

        One that is fitted as a logarithm is further off upwards than its derivative says. It gets a third of the
        way to three deviations above it.
        """
        model = self.model
        fields = {k: v.mean(axis=1, keepdims=True) for k, v in model.fields(model.flat(self.fit.parameters)).items()}
        physical, slopes = self._physical(fields), self._slopes(fields)
        variances = {key: np.zeros(values.shape) for key, values in physical.items()}
        for column in self.root().T:
            direction = {name: values.mean(axis=1) for name, values in self._direction(column).items()}
            for key, parts in slopes.items():
                terms = [
                    (slope.T * direction[name][:, channel]).T for name, channel, slope in parts if name in direction
                ]
                variances[key] += np.abs(sum(terms)) ** 2
        found = {key: np.sqrt(values) for key, values in variances.items()}
        for key, parts in slopes.items():
            size = np.abs(physical[key])
            if any(name in ("scale", "contact") for name, _, _ in parts) and not model.hypothesis.linear_scale:
                relative = np.divide(found[key], size, out=np.zeros(size.shape), where=size > 0)
                leading = np.eye(size.shape[1], dtype=bool) if size.ndim == 3 else True
                found[key] = np.where(
                    leading & (size > 0), size * np.expm1(np.minimum(3 * relative, 20)) / 3, found[key]
                )
            if self.fit.cells is not None and any(name == "scale" for name, _, _ in parts):
                found[key] = np.maximum(found[key], size)  # the samples fix means over many cells, not each one's value
        return found

    def scaled_entries(self) -> list[str]:
        """The entries of `physical` that share the coefficients' common factor."""
        model, fields = self.model, self.model.fields(self.model.flat(self.fit.parameters))
        doubled = replace(
            self, model=ForwardModel(model.observations, replace(model.hypothesis, unit=2 * model.hypothesis.unit))
        )
        own, other = self._physical(fields), doubled._physical(fields)
        return [key for key in own if not np.allclose(own[key], other[key], 1e-6, 0)]
