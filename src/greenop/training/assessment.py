"""The verdict on a trained operator, its warnings, and the constants of its error estimate."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from greenop.complexes import as_complex
from greenop.io.samples import Samples
from greenop.limits import GB
from greenop.mesh.loads import FIELDS
from greenop.operator.contents import Assessment, Contents, verdict_on
from greenop.operator.coverage import Span, identifiability_warnings, is_narrow
from greenop.operator.estimate import Estimator
from greenop.operator.solving import Solving
from greenop.report.metrics import errors
from greenop.training.assembly import Assembled
from greenop.training.diagnosis import floating, poor_fit_warning
from greenop.training.job import Job
from greenop.training.outliers import outlier_warning
from greenop.training.plan import Plan, trusted

_NAMES = {"networks": "BsNN kernels", "ridge": "ridge regression", "offset": "an offset for a fixed load"}


def _in_words(job: Job, plan: Plan, result: Assembled, scaled: bool) -> str:
    green, others = result.contents.green, [_NAMES[name] for name in result.terms if name in _NAMES]
    if green:
        alone = plan.learned.coherent if plan.learned else 0.0
        rough = f". That equation is only a rough fit, {alone:.0%} off" * (not trusted(plan.learned))
        factor = ", all up to a common factor" * (not scaled)
        return (
            green.backbone.equation + factor + rough + (f". Added to that: {' and '.join(others)}." if others else ".")
        )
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
        everyone, self.green = np.arange(len(samples)), result.contents.green
        self.fitted = everyone if len(result.held) == len(samples) else np.setdiff1d(everyone, result.held)
        self.inputs, inputs = samples.inputs(self.domain), samples[self.fitted].inputs(self.domain)
        self.spans = {name: Span.of(values, self.domain.masses[name]) for name, values in inputs.items()}
        self.contents, self.trusted = (
            replace(result.contents, spans=self.spans, given=[k for k in FIELDS if np.any(inputs.get(k, 0))]),
            self.green is not None and trusted(plan.learned),
        )

    def unseen(self) -> list[str]:
        """A backbone gives the response to g from that to f, and those to f and to the flux from each other."""
        names = [name for name, nodes in self.domain.nodes.items() if len(nodes)]
        zero = [name for name in names if name not in self.spans or not self.spans[name].directions]
        loaded = any(name not in zero for name in names if name != "g")
        return [name for name in zero if not self.trusted or (name != "g" and not loaded)]

    @cached_property
    def loads(self) -> dict[str, np.ndarray]:
        return {name: values for name, values in self.inputs.items() if name != "g" and values.any()}

    @cached_property
    def scaled(self) -> bool:
        """Whether some load fixes the size of the coefficients. One that never varies cannot, beside an offset."""
        varied = any(np.ptp(v, axis=0).max() > 1e-6 * np.abs(v).max() for v in self.loads.values())
        return varied or (bool(self.loads) and self.contents.level is None)

    def _doubt(self, name: str) -> float:
        return getattr(self.plan.learned, name) if self.trusted and self.scaled else 0.0

    def _unidentified(self) -> list[str]:
        if not self.trusted:
            return identifiability_warnings(self.spans)
        if not self.loads:
            return identifiability_warnings({"f": self.spans["f"]})
        if not self.scaled:
            return [
                "f is the same in every training sample, so the Green's function G cannot be identified apart from the "
                "fixed load. Results hold only for that f. Add samples in which it varies."
            ]
        if doubt := self._doubt("doubt"):
            return [
                "The equation cannot be identified from these samples: others fit them as well, and differ from it by "
                f"{doubt:.0%} for a local source. Results hold only for inputs like the samples. Add some with sources "
                "of other shapes, in other places."
            ]
        return []

    def warnings(self, error: float, fitted_error: float) -> list[str]:
        backbone = self.green.backbone if self.green and self.trusted else None
        messages = self._unidentified() + floating(self.domain, self.samples, backbone)
        if self.contents.has_kernel and not len(self.result.held):
            messages.append("No sample was held out, so the verdict and the error estimate rest on the training error.")
        if verdict_on(error) == "poor":
            searched = self.plan.learned is not None and not self.trusted
            messages.append(
                poor_fit_warning(self.domain, self.samples, error, fitted_error, self.job.options, searched)
            )
        return messages

    def calibration(self, held: np.ndarray, norms: np.ndarray) -> dict[str, Any]:
        learned, outside = self.plan.learned, self.result.without_ridge
        # Noise on the samples is in their errors, but not in the operator's.
        clean = max(learned.coherent / learned.error, 0.1) if learned and self.trusted else 1.0
        outside = (
            learned.coherent
            if learned and self.green and len(self.result.terms) > 1 + (self.contents.level is not None)
            else outside
        )
        estimator = Estimator(Solving(self.contents, GB))
        found = estimator.calibrated(self.inputs, held, clean * norms, outside)
        narrow = [name for name, span in self.spans.items() if not self.trusted and is_narrow(name, span)]
        found |= {name: self._doubt(name) for name in ("doubt", "doubt_elsewhere")}
        # With an offset, loads that never varied are only known to be answered rightly at that very size.
        found["fixed"] = {
            name: float(np.einsum("nc,nc,n", values[0], self.spans[name].basis[0], self.domain.masses[name]))
            for name, values in self.loads.items()
            if not self.scaled
        }
        return found | {"blind": sorted({*self.unseen(), *narrow})}

    def assessment(self, all_errors: np.ndarray, more_warnings: list[str]) -> Assessment:
        job, result, samples, fitted = self.job, self.result, self.samples, self.fitted
        held, differences = (result.held, result.held_errors) if len(result.held) else (fitted, all_errors)
        metrics = {"train": _metrics(job, samples[fitted], all_errors[fitted])}
        metrics |= {"validation": _metrics(job, samples[held], differences)} if len(result.held) else {}
        norms = np.linalg.norm(differences, axis=(1, 2))
        error = float(np.mean(norms / result.sizes[held]))
        own = float(np.mean(np.linalg.norm(all_errors[fitted], axis=(1, 2)) / result.sizes[fitted]))
        messages, words = more_warnings + self.warnings(error, own), _in_words(job, self.plan, result, self.scaled)
        calibration, material = self.calibration(held, norms), self.trusted and self.scaled
        return Assessment(error, words, messages, metrics, self.unseen(), calibration, material)


def assessed(job: Job, plan: Plan, result: Assembled, kept: np.ndarray, outliers: np.ndarray) -> Contents:
    assessor = _Assessor(job, plan, result, job.real_samples()[kept])
    if result.errors is None:
        return assessor.contents
    named = [outlier_warning(job.samples, outliers, len(kept) < len(job.samples))] if len(outliers) else []
    if job.copies:
        named.append(f"{job.copies} of the {len(job.samples) + job.copies} samples repeat others. Each was used once.")
    return replace(assessor.contents, assessment=assessor.assessment(result.errors, named))
