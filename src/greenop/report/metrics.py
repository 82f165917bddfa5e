"""Errors of predicted solutions, in the user's units. A true value that is NaN was not observed, and does not count."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from greenop.complexes import as_pairs
from greenop.identify.observations import variations
from greenop.io.samples import Readings, Samples
from greenop.mesh.loads import FIELDS
from greenop.mesh.mesh import Mesh
from greenop.report.solver import Solver, parts_of

Errors = dict[str, float]


def _norms(values: np.ndarray) -> np.ndarray:
    return np.linalg.norm(values.reshape(len(values), -1), axis=1)


def _ratios(sizes: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """A sample of norm zero has no relative error. If all are like that, any error counts as 100%."""
    return sizes[norms > 0] / norms[norms > 0] if norms.any() else np.array([float(sizes.any())])


def _known(values: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(truth), 0, values)


def _against_variation(sizes: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The `sizes` of the samples' errors, each over that sample's distance from the median one."""
    if np.iscomplexobj(truth):
        truth = as_pairs(np.where(np.isnan(truth), complex(np.nan, np.nan), truth))
    return sizes / variations(truth)


def deviations(prediction: np.ndarray, truth: np.ndarray) -> Errors:
    """From real or complex values (samples, points, c), at any points.

    rel_l2 is the mean over the samples of |error| / |u|, and worst_rel_l2 the largest. rel_variation is like rel_l2,
    but against u's variation. rms_error is the root of mse. Component k of a system has these in its own scale, as
    rel_l2_k, rel_variation_k and rms_error_k.
    """
    truth = truth.astype(np.result_type(truth, np.float64), copy=False)  # small units underflow in single precision

    def figures(part: slice) -> Errors:
        own = truth[..., part]
        sizes = _norms(_known(prediction[..., part] - own, own))
        mse, relative = np.sum(sizes**2) / max(np.sum(~np.isnan(own)), 1), _ratios(sizes, _norms(_known(own, own)))
        return {
            "mse": float(mse),
            "rel_l2": float(relative.mean()),
            "worst_rel_l2": float(relative.max()),
            "rel_variation": float(np.mean(_against_variation(sizes, own))),
            "rms_error": float(np.sqrt(mse)),
        }

    found = figures(slice(None))
    if truth.shape[2] > 1:
        for k in np.flatnonzero(~np.isnan(truth).all(axis=(0, 1))):
            own = figures(slice(k, k + 1))
            found |= {f"{key}_{k}": own[key] for key in ("rel_l2", "rel_variation", "rms_error")}
    return found | {"samples": len(truth)}


def _gradient_norms(mesh: Mesh, values: np.ndarray) -> list[float]:
    """√∫|∇v|² for each of `values` (samples, n, c)."""
    weights = mesh.basis_gradients.transpose(0, 2, 1) * np.sqrt(mesh.cell_measures)[:, None, None]
    columns, starts = np.repeat(mesh.cells, mesh.dim, axis=0).ravel(), np.arange(0, weights.size + 1, mesh.dim + 1)
    gradient = sparse.csr_array((weights.ravel(), columns, starts), shape=(len(starts) - 1, len(mesh.points)))
    return [float(np.linalg.norm(gradient @ sample)) for sample in values]


def errors(mesh: Mesh, free: np.ndarray, prediction: np.ndarray, u: np.ndarray) -> Errors:
    """The `deviations` of fields (samples, n, c) at the predicted nodes `free`, and two more.

    mse_all_nodes is over all nodes, as in the paper. h1 is the mean of √∫|∇error|², and needs u at every node.
    """
    u = u.astype(np.result_type(u, np.float64), copy=False)
    error, seen = _known(prediction - u, u), ~np.isnan(u)
    found = deviations(prediction[:, free], u[:, free])
    found["mse_all_nodes"] = float(np.sum(_norms(error) ** 2) / max(seen.sum(), 1))
    if seen.all():
        found["h1"] = float(np.mean(_gradient_norms(mesh, error)))
    return found


class Observed(NamedTuple):
    """True and predicted values (samples, p, c) at `points` (p, d)."""

    points: np.ndarray
    truth: np.ndarray
    prediction: np.ndarray


@dataclass(frozen=True, eq=False)
class Solved:
    """Reference solutions and an operator's answers to their inputs, each (samples, n, c).

    Attributes:
        readings: the same at sensors, pixels or cell centres, if there are such.
        inputs: the keywords of `solve` that gave the answers, if they are known.
    """

    operator: Solver
    truth: np.ndarray
    prediction: np.ndarray
    names: tuple[str, ...] = ()
    readings: Observed | None = None
    inputs: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, operator: Solver, inputs: Mapping[str, Any], truth: np.ndarray, readings: Readings | None) -> "Solved":
        def answers(points: np.ndarray | None, count: int) -> np.ndarray:
            u = operator.solve(**inputs, at=points).reshape(-1, count, operator.components)
            return np.broadcast_to(u, (len(truth), *u.shape[1:]))

        observed = readings and Observed(*readings, answers(readings.points, len(readings.points)))
        return cls(operator, truth, answers(None, truth.shape[1]), readings=observed, inputs=inputs)

    @cached_property
    def observed(self) -> Observed:
        """At the predicted nodes at which some sample has a value, and then at the readings."""
        free = parts_of(self.operator).domain.free
        seen = free[~np.isnan(self.truth[:, free]).all(axis=(0, 2))]
        nodal = Observed(self.operator.mesh.points[seen], self.truth[:, seen], self.prediction[:, seen])
        if self.readings is None:
            return nodal
        points, truth, prediction = zip(nodal, self.readings, strict=True)
        return Observed(np.concatenate(points), np.concatenate(truth, axis=1), np.concatenate(prediction, axis=1))

    @property
    def complete(self) -> bool:
        """Whether every sample has u at every node."""
        return not np.isnan(self.truth).any()

    def errors(self) -> Errors:
        if self.readings is not None:
            return deviations(self.observed.prediction, self.observed.truth)
        return errors(self.operator.mesh, parts_of(self.operator).domain.free, self.prediction, self.truth)

    def relative(self) -> np.ndarray:
        """Each sample's |error| / |u|, where it was observed."""
        _, truth, prediction = self.observed
        sizes, norms = _norms(_known(prediction - truth, truth)), _norms(_known(truth, truth))
        return np.divide(sizes, norms, out=1.0 * (sizes > 0), where=norms > 0)

    def against_variation(self) -> np.ndarray:
        """Each sample's share in `rel_variation`."""
        _, truth, prediction = self.observed
        return _against_variation(_norms(_known(prediction - truth, truth)), truth)

    def absolute(self) -> np.ndarray:
        """(samples, c): the root mean square errors."""
        _, truth, prediction = self.observed
        squares = (np.abs(_known(prediction - truth, truth)) ** 2).sum(axis=1)
        return np.sqrt(squares / (~np.isnan(truth)).sum(axis=1).clip(min=1))

    def name(self, k: int) -> str:
        """Without the folder that all the samples share."""
        if not self.names:
            return f"sample {k}"
        # Names are not all paths, and commonpath would rewrite or refuse some.
        folder, slash, _ = os.path.commonprefix(self.names).rpartition(os.sep)  # noqa: RUF071
        return self.names[k].removeprefix(folder + slash)


def keywords(inputs: Mapping[str, np.ndarray | None]) -> dict[str, Any]:
    """Arrays (samples, places, components), named as in `mesh.loads`, as `Operator.solve` takes them."""
    arrays = {name: v if v.shape[2] > 1 else v[..., 0] for name, v in inputs.items() if v is not None}
    nodal: dict[str, Any] = {name: arrays.pop(name) for name in ("f", "g", "flux") if name in arrays}
    loads = {name: values if name in FIELDS else values[:, 0] for name, values in arrays.items()}
    return nodal | {"loads": loads} if loads else nodal


def arguments(samples: Samples) -> dict[str, Any]:
    """The keywords with which `Operator.solve` should reproduce `samples.u`."""
    return keywords({"f": samples.f, "g": samples.u, "flux": samples.flux, **samples.applied})


def solve_splits(operator: Solver, splits: Mapping[str, Samples]) -> dict[str, Solved]:
    return {
        name: replace(Solved.of(operator, arguments(samples), samples.u, samples.readings), names=samples.names)
        for name, samples in splits.items()
    }
