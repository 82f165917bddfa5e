"""The verdict on a trained operator, its warnings, and the constants of its error estimate."""

from dataclasses import replace

import numpy as np

from greenop.analysis.metrics import errors
from greenop.complexes import as_complex
from greenop.io.samples import Samples
from greenop.kernels.model import Kernel
from greenop.kernels.sum import backbone_of
from greenop.limits import GB
from greenop.operator.contents import Assessment, Contents, verdict_on
from greenop.operator.coverage import Span, identifiability_warnings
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


def _unidentified(spans: dict[str, Span], samples: Samples, trusted: bool, centred: bool) -> list[str]:
    if not trusted:
        return identifiability_warnings(spans)
    loads = [values for values in (samples.f, samples.flux) if values is not None and values.any()]
    if not loads:
        return identifiability_warnings({"f": spans["f"]})
    if centred and not any(np.ptp(values, axis=0).max() > 1e-6 * np.abs(values).max() for values in loads):
        return [
            "f is the same in every training sample, so the Green's function G cannot be identified apart from the "
            "fixed load. Results hold only for that f. Add samples in which it varies."
        ]
    return []


def _unseen(job: Job, spans: dict[str, Span], trusted: bool) -> list[str]:
    """A backbone gives the response to g from that to f, and those to f and to the flux from each other."""
    zero = [
        name
        for name, nodes in job.domain.nodes.items()
        if len(nodes) and not (name in spans and spans[name].directions)
    ]
    if not trusted:
        return zero
    return (
        [name for name in zero if name != "g"]
        if not any(name in spans and spans[name].directions for name in ("f", "flux"))
        else []
    )


def assessed(job: Job, plan: Plan, result: Assembled, kept: np.ndarray, outliers: np.ndarray) -> Contents:
    domain, samples, contents = job.domain, job.real_samples()[kept], result.contents
    everyone, green = np.arange(len(samples)), backbone_of(contents.model)
    fitted = everyone if len(result.held) == len(samples) else np.setdiff1d(everyone, result.held)
    spans = {
        name: Span.of(values, domain.masses[name]) for name, values in samples[fitted].read_at(domain.nodes).items()
    }
    contents = replace(contents, spans=spans)
    if result.errors is None:
        return contents
    held, differences = (result.held, result.held_errors) if len(result.held) else (everyone, result.errors)
    norms, metrics = (
        np.linalg.norm(differences, axis=(1, 2)),
        {"train": _metrics(job, samples[fitted], result.errors[fitted])},
    )
    error, own = (
        float(np.mean(norms / result.sizes[held])),
        np.linalg.norm(result.errors[fitted], axis=(1, 2)) / result.sizes[fitted],
    )
    trusted = green is not None and _trusted(plan)
    messages = _unidentified(spans, samples, trusted, contents.load is not None)
    if len(result.held):
        metrics["validation"] = _metrics(job, samples[held], differences)
    elif isinstance(contents.model, Kernel):
        messages.append("No sample was held out, so the verdict and the error estimate rest on the training error.")
    if len(outliers):
        messages.append(outlier_warning(job.samples, outliers, len(kept) < len(job.samples)))
    messages += floating(domain, samples, green.backbone if green and trusted else None)
    if verdict_on(error) == "poor" and isinstance(contents.model, Kernel):
        messages.append(poor_fit_warning(domain, samples, error, float(own.mean()), job.options))
    estimator = Estimator(Solving(contents, GB))
    calibration = estimator.calibrated(samples.read_at(domain.nodes), held, norms)
    unseen = _unseen(job, spans, trusted)
    return replace(
        contents, assessment=Assessment(error, _in_words(job, plan, result), messages, metrics, unseen, calibration)
    )
