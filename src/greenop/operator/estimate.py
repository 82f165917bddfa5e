"""An estimate of each answer's error, from the posterior and from the held-out error.

The posterior says how far the coefficients leave an answer open. To that comes the model's discrepancy: the held-out
error, scaled by how much harder the input is than those were. An input is harder if it is larger, if the nodes
resolve it less well, or if more of it lies outside the span of the training inputs. docs/method.md gives the formula.
"""

from __future__ import annotations

from collections.abc import Mapping
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np
import torch

from greenop.complexes import as_pairs
from greenop.mesh.loads import NODAL
from greenop.operator.arguments import Given
from greenop.operator.curvature import curvatures
from greenop.operator.nodal import folded, held_at, usual_level
from greenop.operator.solving import Solving

Arrays = Mapping[str, np.ndarray]  # for each input, (samples, its nodes, c)
# These, and the exponents below, are empirical. docs/results/trust.md says how well they hold.
_CAUTION = {"equation": 1.2, "networks": 1.5}
_HARDEST = 7.0
_ROUNDING = 4.0  # units in the last place that an answer loses
_UNRESOLVED, _JAGGED = 10.0, 63.0


class Hardness(NamedTuple):
    """Each is (samples,).

    Attributes:
        size: the norm of the responses to the inputs, taken one by one so that none cancels another.
        rough: the same for the inputs' curvature between the nodes.
        novel: the same for their parts outside the training span.
        strange: the largest share of an input, in norm, that lies outside that span.
        ridge: what ridge regression adds.
        jagged: `rough`, for the curvature of that curvature.
        unseen: the part of the response that the samples did not determine.
    """

    size: np.ndarray
    rough: np.ndarray
    novel: np.ndarray
    strange: np.ndarray
    unseen: np.ndarray
    ridge: np.ndarray
    jagged: np.ndarray


class Estimator:
    def __init__(self, solving: Solving) -> None:
        self.solving, self.contents, self.domain = solving, solving.contents, solving.domain
        assessment = self.contents.assessment
        # Each component is measured in its own scale.
        self.shares = np.array(assessment.calibration["shares"]) if assessment else np.ones(1)
        self._latest: tuple[object, tuple[np.ndarray, np.ndarray]] | None = None

    def _rough(self, name: str, values: np.ndarray) -> np.ndarray:
        matrix = curvatures(self.domain, self.contents.green)[name]
        flat = matrix @ values.transpose(1, 0, 2).reshape(values.shape[1], -1)
        return flat.reshape(len(flat), len(values), -1).transpose(1, 0, 2)

    def _squares(self, name: str, values: np.ndarray) -> np.ndarray:
        """Of the linear part's response to one input."""
        u = self.solving.response({name: torch.tensor(values)})
        return ((u.cpu().double().numpy() / self.shares) ** 2).sum(axis=(1, 2))

    def _unseen(self, name: str, values: np.ndarray, novel: np.ndarray, calibration: Mapping[str, Any]) -> np.ndarray:
        """The squares of what the samples could not show. `novel` are those of the response outside their span."""
        squares, span = (
            novel * (1.0 if name in calibration["blind"] else calibration["doubt"] ** 2),
            self.contents.spans.get(name),
        )
        if name in calibration["fixed"] and span:
            return squares + self._squares(name, values - calibration["fixed"][name] * span.basis[0])
        if name == "f" and span and (doubt := calibration["doubt_elsewhere"]):
            elsewhere = values * (np.abs(span.basis).sum(axis=(0, 2)) == 0)[:, None]
            return squares + doubt**2 * self._squares(name, elsewhere) if elsewhere.any() else squares
        return squares

    def _about(self, level: np.ndarray, g: np.ndarray) -> np.ndarray:
        """A large offset is no harder than none. Without a fixed load, g = 0 is as easy as g = `level`."""
        usual = held_at(self.domain, level)
        nearer = np.linalg.norm(g - usual, axis=(1, 2)) < np.linalg.norm(g, axis=(1, 2))
        return g - usual * np.reshape(nearer | (self.contents.level is not None), (-1, 1, 1))

    def hardness(self, inputs: Arrays, level: np.ndarray, calibration: Mapping[str, Any] | None = None) -> Hardness:
        """`level` is that of g in the training samples."""
        squares, spans = np.zeros((len(Hardness._fields), len(inputs["g"]))), self.contents.spans
        for name, whole in inputs.items():
            values = self._about(level, whole) if name == "g" else whole
            if values.any() or (calibration and name in calibration["fixed"]):
                masses = self.domain.masses[name]
                outside = spans[name].outside(whole, masses) if name in spans else values
                weights = spans[name].weights(masses) if name in spans else masses[:, None]
                rough = self._rough(name, values)
                own = [self._squares(name, part) for part in (values, rough, outside)]
                squares[6] += self._squares(name, self._rough(name, rough))
                energies = [(part**2 * weights).sum(axis=(1, 2)) for part in (outside, values)]
                squares[:3] += own
                squares[3] = np.maximum(squares[3], np.minimum(energies[0] / (energies[1] + 1e-300), 1))
                squares[4] += self._unseen(name, values, own[2], calibration) if calibration else 0
        for ridge in (term for term in self.contents.terms if term.name == "ridge"):
            squares[5] = ((ridge.apply(inputs, self.domain.free) / self.shares) ** 2).sum(axis=(1, 2))
        return Hardness(*np.sqrt(squares))

    def calibrated(
        self, inputs: Arrays, held: np.ndarray, errors: np.ndarray, outside: float, shares: np.ndarray, averaged: bool
    ) -> dict[str, Any]:
        """The constants, from the `held` samples and the norms of their `errors`.

        `outside` is the relative error to expect where the terms that are fitted within the span do nothing.
        `shares` are the components' scales, and `averaged` says that the offset is a mean over the samples.
        """
        self.shares = shares
        level = usual_level(self.domain, inputs["g"])
        some = np.flatnonzero(errors > 0)[:40] if errors.any() else np.arange(1)
        found = self.hardness({name: values[held[some]] for name, values in inputs.items()}, level)
        size = np.maximum(found.size, errors[some]) + 1e-300
        usual = {name: float(np.median(getattr(found, name) / size)) for name in ("rough", "jagged", "novel")}
        calibration = usual | {"strange": float(np.median(found.strange)), "level": level.tolist(), "outside": outside}
        # Samples that are rough and yet exact came from these very elements, and so will the user's next ones.
        calibration["resolved"] = min(
            4.0, 50 * float(np.mean(errors[some] / size) / (np.mean(found.rough / size) + 1e-9))
        )
        # Few held-out samples say less, and the best step was chosen on them.
        caution = _CAUTION["equation"] if self.contents.green else _CAUTION["networks"] + 1 / len(held)
        shape = self._shape(found._replace(size=size), calibration)
        # An offset is a mean over the samples, and has its error whatever the inputs are.
        calibration["offset"] = caution * float(errors.mean()) / len(inputs["g"]) ** 0.5 if averaged else 0.0
        calibration |= {"shares": shares.tolist(), "size": float(np.median(size)), "unresolved": caution / 2}
        calibration |= {"doubt": 0.0, "doubt_elsewhere": 0.0}  # which only operators without a posterior have
        return calibration | {"factor": caution * float(np.mean(errors[some] / shape))}

    def _shape(self, found: Hardness, calibration: Mapping[str, Any]) -> np.ndarray:
        """What the error is in proportion to."""
        if self.contents.green:
            return np.sqrt(found.size * np.maximum(found.rough, found.size * (calibration["rough"] / 3 + 1e-9)))
        novel = np.maximum(found.novel / (found.size + 1e-300) / (calibration["novel"] + 1e-9), 1)
        strange = np.maximum(found.strange / (calibration["strange"] + 1e-9), 1)
        return found.size * np.minimum(novel**0.45 * strange**0.3, _HARDEST)

    def _absolute(self, found: Hardness, nodal: Hardness, calibration: Mapping[str, Any]) -> np.ndarray:
        """`nodal` is of the inputs that the operator knows at the nodes alone."""
        # Held-out samples may all be smooth. But what the nodes barely resolve is wrong by about its curvature.
        rough, jagged = (
            np.maximum(getattr(nodal, name) / (found.size + 1e-300) - calibration[name], 0)
            for name in ("rough", "jagged")
        )
        unresolved = np.hypot(nodal.rough * _UNRESOLVED * rough, found.size * _JAGGED * jagged**1.4)
        unresolved = calibration["unresolved"] * np.minimum(unresolved, calibration["resolved"] * nodal.rough)
        if not self.contents.green:  # the networks were fitted to the samples, however rough those are
            unresolved = np.minimum(unresolved, found.novel)
        # Outside the span, ridge neither removes the other terms' error nor can be believed itself.
        doubt = np.clip(found.strange - calibration["strange"], 0, 0.1) * 10
        outside = np.hypot(calibration["outside"] * found.strange * found.size, doubt * found.ridge)
        parts = [calibration["factor"] * self._shape(found, calibration), unresolved, outside, found.unseen]
        return np.maximum(np.linalg.norm(parts, axis=0), calibration["offset"])

    def changes(self, inputs: Arrays, fixed_load: bool = True, nonlinear: bool = True) -> list[np.ndarray]:
        """What each of the posterior's draws adds to the answers: (samples, predicted nodes, c). None without one."""
        if (posterior := self.contents.posterior) is None:
            return []
        changes = [np.moveaxis(v, 2, 0) for v in posterior.changes(posterior.columns(inputs), fixed_load, nonlinear)]
        return [as_pairs(change) for change in changes] if posterior.green.complex else changes

    def variances(
        self, inputs: Arrays, fixed_load: bool = True, nonlinear: bool = True, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """(samples, c): the posterior's, summed over the predicted nodes. `weights` (samples,) scale its draws."""
        count, step = len(next(iter(inputs.values()))), max(1, 2_000_000 // len(self.domain.points))
        variances, posterior = np.zeros((count, self.contents.setting.components)), self.contents.posterior
        for part in (slice(start, start + step) for start in range(0, count, step)):
            changes = self.changes({name: values[part] for name, values in inputs.items()}, fixed_load, nonlinear)
            for number, change in enumerate(changes):
                if weights is not None and posterior is not None and number < len(posterior.draws):
                    change = change * weights[part, None, None]
                variances[part] += (change**2).sum(axis=1)
        return variances

    def _norms(self, given: Given) -> tuple[np.ndarray, np.ndarray]:
        """Those of the latest inputs are kept, since all three measures of their error are often asked for."""
        arrays = {name: values.detach().cpu().double().contiguous().numpy() for name, values in given.inputs.items()}
        digests = [(name, values.shape, blake2b(values.reshape(-1).data).digest()) for name, values in arrays.items()]
        key = digests, given.stacked, self.solving.at_free_nodes().tolerance
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._measured(given)
        return self._latest[1]

    def _measured(self, given: Given) -> tuple[np.ndarray, np.ndarray]:
        """(batch, c) each: the norms of the errors and of the answers, over the predicted nodes."""
        assessment = self.contents.assessment
        assert assessment is not None
        tensors, calibration = {k: v.detach().cpu().double() for k, v in given.inputs.items()}, assessment.calibration
        inputs = {name: values.numpy() for name, values in folded(self.contents.setting, tensors).items()}
        found = nodal = self.hardness(inputs, level := np.array(calibration["level"]), calibration)
        if self.contents.green and not set(tensors) <= set(NODAL):  # an equation takes the others exactly
            nodal = self.hardness({name: tensors[name].numpy() for name in NODAL if name in tensors}, level)
        answers = self.solving.predicted(tensors).cpu().double()
        # The components share the discrepancy partly as the held-out errors did, and partly as this answer does.
        own = (answers.numpy() / self.shares).var(axis=1) + 1e-300
        profile = (np.square(calibration["profile"]) + own / own.sum(axis=1, keepdims=True)) / 2
        compression = self.solving.at_free_nodes().tolerance * found.size
        squares = (self._absolute(found, nodal, calibration) ** 2 + compression**2)[:, None] * profile * self.shares**2
        exact = {name: values.numpy() for name, values in tensors.items() if values.shape[1] or name == "g"}
        # Within the samples' span, ridge makes up for whatever the coefficients are.
        open_ = found.strange if "ridge" in self.contents.names else np.ones(len(found.strange))
        # An offset that is a mean over the samples does so too, for inputs at their usual levels.
        averaged = calibration["offset"] > 0
        usual = {"g": held_at(self.domain, level), **calibration.get("levels", {})} if averaged else {}
        exact = {name: values - usual.get(name, 0.0) for name, values in exact.items()}
        squares += self.variances(exact, fixed_load=not averaged, weights=open_)
        squares += (_ROUNDING * torch.finfo(self.contents.dtype).eps) ** 2 * answers.square().sum(dim=1).numpy()
        if given.pairs:
            squares = squares.reshape(len(squares), -1, 2).sum(axis=2)
        elif given.stacked:
            squares = squares[:-1].reshape(2, -1, squares.shape[1]).sum(axis=0)
        errors, norms = np.sqrt(squares), given.joined(answers).norm(dim=1).numpy()
        if not self.contents.has_kernel:
            # A baseline need not respond to what it has not seen, so its responses do not show what it misses.
            errors = np.maximum(errors, norms * np.maximum(found.strange[: len(errors), None], assessment.error or 0.0))
        shares = self.shares[:: 1 + given.pairs]
        # An answer that is all error tells nothing of the truth's size, so the estimate ends at 200%.
        error, norm = (np.linalg.norm(values / shares, axis=1, keepdims=True) for values in (errors, norms))
        return errors * np.divide(
            2 * norm, error, out=np.ones(error.shape), where=(error > 2 * norm) & (norm > 0)
        ), norms

    def relative(self, given: Given) -> np.ndarray:
        """(batch,): |error| / |u|."""
        if not len(given.inputs["g"]):
            return np.zeros(0)
        errors, norms = (np.linalg.norm(values, axis=1) for values in self._norms(given))
        return np.divide(errors, norms, out=1.0 * (errors > 0), where=norms > 0)

    def absolute(self, given: Given) -> np.ndarray:
        """(batch, c): the root mean square error in u's units."""
        if not len(given.inputs["g"]):
            return np.zeros((0, self.contents.setting.components // (1 + given.pairs)))
        return self._norms(given)[0] / np.sqrt(len(self.domain.free))
