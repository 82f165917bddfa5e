"""Put the trained terms together: keep those that the held-out error calls for, and add ridge and an offset."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch

from greenop.identify.evidence import variations
from greenop.io.samples import Samples
from greenop.neural.model import Setting, Units
from greenop.operator.contents import Contents
from greenop.operator.networks import Networks
from greenop.operator.term import Term
from greenop.operator.terms import EquationTerm, Offset
from greenop.pde.green import Green
from greenop.training.job import Job
from greenop.training.lesson import Lesson
from greenop.training.plan import LEVEL, Plan, level_of, ridge_on
from greenop.training.ridge import Regression, Ridge

_WORTH = 0.9  # of the held-out error without them, which the networks must get below
_RIVAL = 0.15  # a backbone with a larger error is no account of the physics, whatever ridge makes of it
_NEGLIGIBLE = 3e-3  # an offset this small, relative to u's variation, is the discretisation's
_PLAIN = 0.05  # and one this large is real, though ridge regression could hide it in an input that never varies


@dataclass(frozen=True, eq=False)
class Assembled:
    """Errors are arrays (samples, predicted nodes, c).

    Attributes:
        errors: on every sample. None for a model whose every solve is a training.
        held: the samples that can be judged fairly, as numbers, and `held_errors` their errors when held out.
        sizes: each sample's variation.
        without_ridge: the held-out error before ridge regression, relative to that variation; 0 if there is none.
    """

    contents: Contents
    errors: np.ndarray | None
    held: np.ndarray
    held_errors: np.ndarray
    sizes: np.ndarray
    without_ridge: float = 0.0

    @property
    def terms(self) -> list[str]:
        return self.contents.names


class Assembler:
    def __init__(self, job: Job, dtype: torch.dtype, samples: Samples, plan: Plan, device: torch.device) -> None:
        self.job, self.domain, self.samples, self.plan, self.device = job, job.domain, samples, plan, device
        self.inputs, self.u = samples.inputs(job.domain), samples.u[:, job.domain.free]
        self.sizes = variations(self.u)
        level = max(level_of(samples), np.median(np.linalg.norm(self.u, axis=(1, 2)) / self.sizes) / 10)
        lifted = level > LEVEL and bool(job.terms.offset) and device.type != "mps"
        self.dtype = torch.float64 if lifted else dtype

    def _answers(self, contents: Contents, inputs: dict[str, np.ndarray]) -> np.ndarray:
        return contents.to(self.dtype, self.device).apply(inputs, self.domain.free)

    def _regression(self, ridge: Ridge, left: np.ndarray) -> tuple[Regression, bool]:
        """Ridge regression on `left`, and whether it has an intercept."""
        slopes, offset = self.job.terms.ridge, self.job.terms.offset
        if offset != "auto" or len(left) < 3:
            return ridge.fit(left, offset is True, slopes), offset is True
        linear, size = ridge.fit(left, False, slopes), np.linalg.norm(left.mean(axis=0)) / np.median(self.sizes)
        if size < _NEGLIGIBLE:
            return linear, False
        affine = ridge.fit(left, True, slopes)
        needed = linear.error > 2 * affine.error or (self.plan.centred and size > _PLAIN)
        return (affine, True) if needed else (linear, False)

    def _error(self, errors: np.ndarray, which: np.ndarray) -> float:
        return float(np.mean(np.linalg.norm(errors, axis=(1, 2)) / self.sizes[which]))

    def _offset(self, contents: Contents, offset: np.ndarray) -> Offset:
        g = self.inputs["g"]
        level = np.median(g, axis=(0, 1)) if g.size else np.zeros(g.shape[2])
        term = Offset(self.domain, level, np.tile(level, (len(self.domain.points), 1)))
        lifted = self._answers(contents, {"g": np.broadcast_to(level, g[:1].shape)})[0] if level.any() else 0.0
        term.response[self.domain.free] = offset + lifted
        return term

    def _finished(self, setting: Setting, terms: list[Term], held: np.ndarray) -> Assembled:
        """`held` are the samples that `terms` were not fitted to; or all, if there are only a backbone's numbers."""
        contents = Contents(self.job.recipe, setting, terms, fields=self.job.fields).to(self.dtype)
        if contents.scored:
            return Assembled(contents, None, held[:0], self.u[:0], self.sizes)
        left, networks = self.u - self._answers(contents, self.inputs), "networks" in contents.names
        ridge = ridge_on(self.job, self.samples, self.plan.learned, contents.green)
        regression, intercept = self._regression(ridge, left)
        if networks and len(held) and regression.term and self.job.terms.ridge == "auto":
            # The networks leave less of their own samples than of new ones, so only those can judge ridge.
            plain = ridge.fit(left, intercept, False)
            regression = min(plain, regression, key=lambda found: self._error(found.left_out[held], held))
        without_ridge = (
            self._error(left[held] - intercept * left.mean(axis=0), held) if regression.term and len(held) else 0.0
        )
        if regression.term:
            contents = replace(contents, terms=[*contents.terms, replace(regression.term, complex=self.job.complex)])
            left = left - regression.term.apply(self.inputs, self.domain.free)
        if intercept:
            offset = np.average(left, axis=0, weights=regression.weights**2)
            contents, left = replace(contents, terms=[*contents.terms, self._offset(contents, offset)]), left - offset
        optimism = self.plan.learned.optimism if self.plan.learned and not networks else 1.0
        return Assembled(contents, -left, held, -optimism * regression.left_out[held], self.sizes, without_ridge)

    def best(self, backbone: Green | None, lesson: Lesson | None) -> Assembled:
        job, plain = self.job, None
        rival = self.plan.learned and (self.plan.networks == "remainder" or self.plan.learned.coherent < _RIVAL)
        if backbone is not None and (lesson is None or (rival and job.terms.networks is not True)):
            setting = Setting(
                self.domain, Units.of(self.samples, self.domain), job.quadrature, job.net, job.equation, job.complex
            )
            if job.complex:  # a real and an imaginary part must share their unit
                setting = replace(
                    setting, units=Units(*([max(unit)] * len(unit) for unit in vars(setting.units).values()))
                )
            plain = self._finished(setting, [EquationTerm(backbone)], np.arange(len(self.samples)))
        if lesson is None:
            assert plain is not None
            return plain
        model = lesson.data.model.cpu()
        terms: list[Term] = [EquationTerm(backbone)] if backbone and self.plan.networks == "remainder" else []
        terms.append(Networks(model, job.recipe, lesson.share))
        whole, held = self._finished(model.setting, terms, lesson.held), lesson.held
        if plain is None or not len(held):
            return whole
        needed = _WORTH if self.plan.networks == "remainder" else 1.0
        return (
            whole
            if self._error(whole.held_errors, held) < needed * self._error(plain.held_errors[held], held)
            else plain
        )
