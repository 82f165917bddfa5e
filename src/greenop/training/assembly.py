"""Put the trained terms together: keep those that the held-out error calls for, and add ridge and an offset."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch

from greenop.identify.evidence import variations
from greenop.io.samples import Samples
from greenop.limits import GB
from greenop.neural.model import Kernel, Model, Setting, Units
from greenop.operator.contents import Contents, FixedLoad, in_precision
from greenop.operator.solving import Solving
from greenop.operator.sum import Sum, backbone_of, network_of
from greenop.operator.terms import LowRank
from greenop.pde.green import Green
from greenop.training.job import Job
from greenop.training.lesson import Lesson
from greenop.training.plan import LEVEL, Plan, level_of, response, ridge_on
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
        model = self.contents.model
        present = backbone_of(model), network_of(model), getattr(model, "ridge", None), self.contents.load
        return [name for name, term in zip(("backbone", "networks", "ridge", "offset"), present, strict=True) if term]


class Assembler:
    def __init__(self, job: Job, dtype: torch.dtype, samples: Samples, plan: Plan, device: torch.device) -> None:
        self.job, self.domain, self.samples, self.plan, self.device = job, job.domain, samples, plan, device
        self.inputs, self.u = samples.inputs(job.domain), samples.u[:, job.domain.free]
        self.sizes = variations(self.u)
        level = max(level_of(samples), np.median(np.linalg.norm(self.u, axis=(1, 2)) / self.sizes) / 10)
        lifted = level > LEVEL and bool(job.terms.offset) and device.type != "mps"
        self.dtype = torch.float64 if lifted else dtype

    def _contents(self, model: Model) -> Contents:
        contents = Contents(self.job.recipe, model, {}, self.job.fields)
        return contents if model.anchor.dtype == self.dtype else in_precision(contents, self.dtype)

    def _answers(self, model: Model, inputs: dict[str, np.ndarray]) -> np.ndarray:
        """Term by term, so that the backbone's answers keep their double precision."""
        answers = np.zeros((len(inputs["g"]), *self.u.shape[1:]))
        for term in model.terms if isinstance(model, Sum) else ():
            answers += response(term, inputs, self.domain.free)
        if network := network_of(model):
            alone = (
                Sum(model.setting, None, model.network, model.share).to(self.dtype)
                if isinstance(model, Sum)
                else network
            )
            solving = Solving(Contents(self.job.recipe, alone.to(self.device), {}), GB)
            answers += solving.predicted({k: torch.tensor(v) for k, v in inputs.items()}).cpu().numpy()
            alone.cpu()
        return answers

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

    def _with_ridge(self, model: Model, ridge: LowRank) -> Sum:
        if isinstance(model, Sum):
            return Sum(model.setting, model.backbone, model.network, model.share, ridge).to(self.dtype)
        assert isinstance(model, Kernel)
        return Sum(model.setting, None, model, 1.0, ridge).to(self.dtype)

    def _load(self, model: Model, offset: np.ndarray) -> FixedLoad:
        g = self.inputs["g"]
        level = np.median(g, axis=(0, 1)) if g.size else np.zeros(g.shape[2])
        load = FixedLoad(level, np.tile(level, (len(self.domain.points), 1)))
        lifted = self._answers(model, {"g": np.broadcast_to(level, g[:1].shape)})[0] if level.any() else 0.0
        load.response[self.domain.free] = offset + lifted
        return load

    def _finished(self, model: Model, held: np.ndarray) -> Assembled:
        """`held` are the samples that `model` was not fitted to; or all, if it has only a backbone's few numbers."""
        contents = self._contents(model)
        if (model := contents.model).scored:
            return Assembled(contents, None, held[:0], self.u[:0], self.sizes)
        left = self.u - self._answers(model, self.inputs)
        ridge = ridge_on(self.job, self.samples, self.plan.learned, backbone_of(model))
        regression, intercept = self._regression(ridge, left)
        if network_of(model) and len(held) and regression.term and self.job.terms.ridge == "auto":
            # The networks leave less of their own samples than of new ones, so only those can judge ridge.
            plain = ridge.fit(left, intercept, False)
            regression = min(plain, regression, key=lambda found: self._error(found.left_out[held], held))
        without_ridge = (
            self._error(left[held] - intercept * left.mean(axis=0), held) if regression.term and len(held) else 0.0
        )
        if regression.term:
            model, left = (
                self._with_ridge(model, regression.term),
                left - response(regression.term, self.inputs, self.domain.free),
            )
        contents = replace(contents, model=model)
        if intercept:
            offset = np.average(left, axis=0, weights=regression.weights**2)
            contents, left = replace(contents, load=self._load(model, offset)), left - offset
        optimism = self.plan.learned.optimism if self.plan.learned and not network_of(model) else 1.0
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
            plain = self._finished(Sum(setting, backbone).to(self.dtype), np.arange(len(self.samples)))
        if lesson is None:
            assert plain is not None
            return plain
        model = lesson.data.model.cpu()
        if isinstance(model, Kernel) and (self.plan.networks == "remainder" or job.complex):
            remainder = self.plan.networks == "remainder"
            model = Sum(model.setting, backbone if remainder else None, model, lesson.share).to(model.anchor.dtype)
        whole, held = self._finished(model, lesson.held), lesson.held
        if plain is None or not len(held):
            return whole
        needed = _WORTH if self.plan.networks == "remainder" else 1.0
        return (
            whole
            if self._error(whole.held_errors, held) < needed * self._error(plain.held_errors[held], held)
            else plain
        )
