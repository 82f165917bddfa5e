"""The verdict on a trained operator, its warnings, and the constants of its error estimate."""

from dataclasses import replace
from typing import Any

import numpy as np

from greenop.analysis.metrics import errors
from greenop.complexes import as_complex
from greenop.io.samples import Samples
from greenop.kernels.model import Kernel
from greenop.kernels.sum import backbone_of
from greenop.limits import GB
from greenop.operator.contents import Assessment, Contents, verdict_on
from greenop.operator.coverage import Span, identifiability_warnings, is_narrow
from greenop.operator.estimate import Estimator
from greenop.operator.solving import Solving
from greenop.training.assembly import Assembled
from greenop.training.diagnosis import floating, poor_fit_warning
from greenop.training.job import Job
from greenop.training.outliers import outlier_warning
from greenop.training.plan import Plan

_TRUSTED = 0.02  # a backbone this good determines the kernels, whatever few shapes the inputs had
_NAMES = {"networks": "BsNN kernels", "ridge": "ridge regression", "offset": "an offset for a fixed load"}


def _trusted(plan: Plan) -> bool:
    return plan.learned is not None and plan.learned.coherent <= max(_TRUSTED, min(plan.learned.floor, 0.1))


def _in_words(job: Job, plan: Plan, result: Assembled) -> str:
    green, others = backbone_of(result.contents.model), [_NAMES[name] for name in result.terms if name in _NAMES]
    if green:
        alone = plan.learned.coherent if plan.learned else 0.0
        rough = f". That equation is only a rough fit, {alone:.0%} off" * (not _trusted(plan))
        return green.backbone.equation + rough + (f". Added to that: {' and '.join(others)}." if others else ".")
    others[0] = others[0] if job.recipe.name == "structured" else f"model={job.recipe.name}"
    tried = f"No second-order equation fits (the best is {plan.learned.error:.0%} off). " if plan.learned else ""
    return f"{tried}The operator is {' and '.join(others)}."


def _metrics(job: Job, samples: Samples, differences: np.ndarray) -> dict[str, float]:
    prediction = samples.u.copy()
    prediction[:, job.domain.free] += differences
    fields = (as_complex(values) if job.complex else values for values in (prediction, samples.u))
    return errors(job.domain.mesh, job.domain.free, *fields)


class _Assessor:
    def __init__(self, job: Job, plan: Plan, result: Assembled, samples: Samples) -> None:
        self.job, self.domain, self.plan, self.result, self.samples = job, job.domain, plan, result, samples
        everyone, self.green = np.arange(len(samples)), backbone_of(result.contents.model)
        self.fitted = everyone if len(result.held) == len(samples) else np.setdiff1d(everyone, result.held)
        inputs = samples[self.fitted].read_at(self.domain.nodes)
        self.spans = {name: Span.of(values, self.domain.masses[name]) for name, values in inputs.items()}
        self.contents, self.trusted = (
            replace(result.contents, spans=self.spans),
            self.green is not None and _trusted(plan),
        )

    def unseen(self) -> list[str]:
        """A backbone gives the response to g from that to f, and those to f and to the flux from each other."""
        names = [name for name, nodes in self.domain.nodes.items() if len(nodes)]
        zero = [name for name in names if name not in self.spans or not self.spans[name].directions]
        loaded = any(name not in zero for name in names if name != "g")
        return [name for name in zero if not self.trusted or (name != "g" and not loaded)]

    def _unidentified(self) -> list[str]:
        if not self.trusted:
            return identifiability_warnings(self.spans)
        loads = [values for values in (self.samples.f, self.samples.flux) if values is not None and values.any()]
        if not loads:
            return identifiability_warnings({"f": self.spans["f"]})
        if self.contents.load and not any(np.ptp(v, axis=0).max() > 1e-6 * np.abs(v).max() for v in loads):
            return [
                "f is the same in every training sample, so the Green's function G cannot be identified apart from the "
                "fixed load. Results hold only for that f. Add samples in which it varies."
            ]
        return []

    def warnings(self, error: float, fitted_error: float) -> list[str]:
        backbone = self.green.backbone if self.green and self.trusted else None
        messages = self._unidentified() + floating(self.domain, self.samples, backbone)
        if isinstance(self.contents.model, Kernel) and not len(self.result.held):
            messages.append("No sample was held out, so the verdict and the error estimate rest on the training error.")
        if isinstance(self.contents.model, Kernel) and verdict_on(error) == "poor":
            messages.append(poor_fit_warning(self.domain, self.samples, error, fitted_error, self.job.options))
        return messages

    def calibration(self, held: np.ndarray, norms: np.ndarray) -> dict[str, Any]:
        learned, outside = self.plan.learned, self.result.without_ridge
        # Noise on the samples is in their errors, but not in the operator's.
        clean = max(learned.coherent / learned.error, 0.1) if learned and self.trusted else 1.0
        outside = (
            learned.coherent
            if learned and self.green and len(self.result.terms) > 1 + bool(self.contents.load)
            else outside
        )
        estimator = Estimator(Solving(self.contents, GB))
        found = estimator.calibrated(self.samples.read_at(self.domain.nodes), held, clean * norms, outside)
        narrow = [name for name, span in self.spans.items() if not self.trusted and is_narrow(name, span)]
        return found | {"blind": sorted({*self.unseen(), *narrow})}

    def assessment(self, all_errors: np.ndarray, more_warnings: list[str]) -> Assessment:
        job, result, samples, fitted = self.job, self.result, self.samples, self.fitted
        held, differences = (result.held, result.held_errors) if len(result.held) else (fitted, all_errors)
        metrics = {"train": _metrics(job, samples[fitted], all_errors[fitted])}
        metrics |= {"validation": _metrics(job, samples[held], differences)} if len(result.held) else {}
        norms = np.linalg.norm(differences, axis=(1, 2))
        error = float(np.mean(norms / result.sizes[held]))
        own = float(np.mean(np.linalg.norm(all_errors[fitted], axis=(1, 2)) / result.sizes[fitted]))
        messages, words = more_warnings + self.warnings(error, own), _in_words(job, self.plan, result)
        return Assessment(error, words, messages, metrics, self.unseen(), self.calibration(held, norms))


def assessed(job: Job, plan: Plan, result: Assembled, kept: np.ndarray, outliers: np.ndarray) -> Contents:
    assessor = _Assessor(job, plan, result, job.real_samples()[kept])
    if result.errors is None:
        return assessor.contents
    named = [outlier_warning(job.samples, outliers, len(kept) < len(job.samples))] if len(outliers) else []
    return replace(assessor.contents, assessment=assessor.assessment(result.errors, named))
