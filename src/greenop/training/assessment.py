"""The verdict on a trained operator, its warnings, and the constants of its error estimate."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from greenop.complexes import as_complex
from greenop.data.directions import span_of_runs
from greenop.data.metrics import deviations, errors
from greenop.data.runs import Runs
from greenop.data.spans import Span, is_narrow
from greenop.errors import listing
from greenop.identify.likelihood import MOST_NOISE, white_share
from greenop.io.checks import contradictory_samples
from greenop.limits import GB
from greenop.mesh.loads import FIELDS, loads_named
from greenop.neural.precision import exactly
from greenop.terms.assessment import Assessment, Calibration, Peak, TrainingInputs, verdict_on
from greenop.terms.contents import Contents
from greenop.terms.equation import EquationTerm
from greenop.terms.nodal import usual_level
from greenop.terms.solving import Solving
from greenop.training.assembly import Assembled
from greenop.training.job import Job
from greenop.training.plan import Plan
from greenop.trust.boundaries import boundary_warnings
from greenop.trust.causes import NONLINEAR, TIME
from greenop.trust.diagnosis import floating, poor_fit_warning
from greenop.trust.estimate import Estimator
from greenop.trust.identifiability import (
    CONSTANT_SOURCE,
    NOT_IDENTIFIED,
    identifiability_warnings,
    open_equation_warnings,
    untaught_warnings,
)
from greenop.trust.outliers import outlier_warning
from greenop.trust.peaks import peak_of, unmeasured_warning

_NAMES = {"ridge": "ridge regression", "offset": "an offset for a fixed load"}
_DIGITS = 3e-4  # of u's variation. Noise below this is the files' rounding, and no answer is claimed to be closer.
_MOST_WHITE = 0.95  # networks that were fitted to noise have errors of their own that are white too
_NOISE = 0.7  # the share of the networks' error that must be white before any of it is taken for noise


def _remarks(job: Job, plan: Plan, result: Assembled) -> list[str]:
    """What the operator is, besides its equation."""
    contents = result.contents
    finding = plan.finding
    words = _NAMES | {"networks": job.net.kernels if job.recipe.name == "structured" else f"model={job.recipe.label}"}
    others = " and ".join(
        words[name] for name in contents.names if name in words and (name != "offset" or result.averaged)
    )
    if plan.powers and contents.has_networks:
        lifted = plan.powers.variables
        others = others.replace(words["networks"], f"{words['networks']} on powers of {listing(lifted)}")
    idle = [
        name for name, (low, _, high) in contents.ranges.items() if name not in (*contents.pending, "u") and low < high
    ]
    if contents.green and finding:
        if idle:
            finding = replace(finding, remarks=[*finding.remarks, f"No coefficient follows {listing(idle)}."])
        rough = [] if finding.trusted else [f"That equation is only a rough fit, {finding.fit.error:.0%} off."]
        return finding.remarks + rough + ([f"Added to that: {others}."] if others else [])
    tried = [f"No equation fits (the best is {finding.fit.error:.0%} off)."] if finding else []
    return [*tried, f"The operator is {others}."]


class _Assessor:
    """
    Attributes:
        fitted: the numbers of the samples that the networks were fitted to, or else of all.
        equation: the operator's, if it is trusted.
        loads: the nodal inputs other than g that are not zero.
    """

    def __init__(self, job: Job, plan: Plan, result: Assembled, samples: Runs) -> None:
        self.job = job
        self.domain = domain = job.domain
        self.plan = plan
        self.result = result
        self.samples = samples
        self.observed = result.observed
        self.finding = plan.finding if result.contents.green else None
        self.equation = result.contents.green if plan.trusted else None
        everyone = np.arange(len(samples))
        self.fitted = everyone if len(result.held) == len(samples) else np.setdiff1d(everyone, result.held)
        self.inputs = job.nodal_inputs(samples)
        self.loads = {name: values for name, values in self.inputs.items() if name != "g" and values.any()}
        self.spans = {
            name: Span.of(values[self.fitted], domain.masses[name], self._scales(name))
            for name, values in self.inputs.items()
        }
        self.contents = replace(
            result.contents,
            spans=self.spans,
            usual_g=np.median(self.inputs["g"], axis=0),
            given=[name for name, values in samples.inputs(domain).items() if name in FIELDS and values.any()],
            columns=[load.name for load in loads_named(domain.mesh, job.columns, job.samples.u.shape[2]).values()],
            posterior=self.finding.posterior if self.finding else None,
        )

    def _scales(self, name: str) -> list[float]:
        """Of an input's components. Where u is a vector they are all alike."""
        unit = self.result.contents.setting.unit(name)
        return (unit / unit.max()).tolist() if np.ptp(self.observed.shares) else [1.0]

    @cached_property
    def varied(self) -> bool:
        """Whether the response to some load was seen. One that never varies cannot be told from a fixed load."""
        varied = any(np.ptp(v, axis=0).max() > 1e-6 * np.abs(v).max() for v in self.loads.values())
        return varied or (bool(self.loads) and not self.result.averaged)

    @property
    def scaled(self) -> bool:
        """Whether a load or a statement fixed the size of the equation's coefficients."""
        return bool((self.loads or self.job.knowledge.stated) and self.finding and self.finding.posterior.scaled)

    def unseen(self) -> list[str]:
        """An equation gives the response to g from that to f, and those to f and to the flux from each other."""
        names = [name for name, nodes in self.domain.nodes.items() if len(nodes)]
        zero = [name for name in names if name not in self.spans or not self.spans[name].directions]
        return [name for name in zero if not self.equation or (name != "g" and not self.scaled)]

    @property
    def linear(self) -> bool:
        """The runs are linear, or else the operator is not either."""
        return self.plan.linear or self.contents.nonlinear

    def _stepped(self, error: float) -> bool:
        return bool(self.job.fields.get("steps")) and verdict_on(error) != "good"

    def misstated(self, error: float) -> list[str]:
        """The tests of the boundary hold for the samples of one linear, steady problem."""
        if self.job.complex or not self.plan.linear or self.plan.has_laws or self._stepped(error):
            return []
        return boundary_warnings(self.domain, self.samples, self.equation)

    @cached_property
    def sensors(self) -> int:
        """How many values a sample has, if those are not at most of the nodes. Else 0."""
        count = int(np.isfinite(self.observed.u).sum(axis=(1, 2)).max())
        return count if not self.observed.dense and count < len(self.domain.free) * self.observed.u.shape[2] else 0

    @property
    def noisy(self) -> bool:
        """Then equal inputs may well have different answers."""
        finding = self.plan.finding
        return finding is not None and finding.fit.misfit.noise > finding.fit.misfit.discrepancy

    def mixed_loads(self, held: np.ndarray) -> int | None:
        """How many loads the samples mix, if they are few, and each `held` one is a mixture of the others."""
        directions, repeats = span_of_runs(self.inputs.values(), len(self.samples))
        narrow = all(is_narrow(name, span) for name, span in self.spans.items() if span.directions)
        mixed = narrow and np.median((repeats[held] ** 2).sum(axis=1)) > 1e-6
        return max(directions.shape[1] - 1, 1) if mixed else None

    def uncorrected_errors(self, held: np.ndarray) -> np.ndarray:
        """The equation's own errors, as they are when a direction of the loads is held out."""
        assert self.finding is not None and self.contents.green is not None
        term = EquationTerm(self.contents.green)
        where = self.observed.where
        left = term.apply(self.samples.inputs(self.domain), where) + term.at_rest(where) - self.observed.u
        if self.finding.fit.model.centred:
            left = left - np.nan_to_num(left).sum(axis=0) / np.isfinite(left).sum(axis=0).clip(1)
        return left[held] * (self.finding.fit.misfit.held / self.finding.fit.misfit.fitted) ** 0.5

    def peak(self, assessment: Assessment) -> Peak | None:
        """That of the sample in which u is largest."""
        if not (self.sensors and self.equation and self.finding) or self.job.complex or self.plan.has_laws:
            return None
        solving = Solving(replace(self.contents, assessment=assessment), 0).in_double
        tensors = {name: torch.tensor(v, dtype=torch.float64) for name, v in self.samples.inputs(self.domain).items()}
        u = solving.completed(solving.predicted(tensors), tensors["g"]).numpy()
        run = int((u[..., 0] if u.shape[2] == 1 else np.linalg.norm(u, axis=2)).max(axis=1).argmax())
        tensors = {name: values[[run]] for name, values in tensors.items()}
        estimator = Estimator(solving, np.array(assessment.inputs.level), self.observed.shares)
        errors = np.zeros(u.shape[1:])
        errors[self.domain.free] = np.sqrt(estimator.errors(tensors, u[[run]][:, self.domain.free]).total()[0])
        name = self.samples.names[run] if self.samples.names else f"sample {run}"
        noise = float(np.hypot(np.max(assessment.noise or 0.0), np.max(assessment.absolute_error or 0.0)))
        inputs = {name: values.numpy() for name, values in tensors.items()}
        return peak_of(self.equation, self.finding.posterior, inputs, u[run], errors, noise, name)

    def unidentified(self, poor: bool, misstated: bool) -> list[str]:
        if not self.linear:
            return [f"{NOT_IDENTIFIED}, since no one linear equation made them."]
        if misstated:
            return [f"{NOT_IDENTIFIED}, until its boundary is stated rightly."]
        sensors = self.sensors
        if not (self.equation and self.finding):
            found = identifiability_warnings(self.spans)
            if not found and poor:
                found = [f"{NOT_IDENTIFIED}, since it misses those too."]
            if not found and not (self.contents.green or self.contents.has_networks):
                found = [f"{NOT_IDENTIFIED}, since it is only a regression on those."]
        elif not self.loads and not self.scaled:
            return identifiability_warnings({"f": self.spans["f"]})
        elif self.loads and not self.varied:
            return [CONSTANT_SOURCE]
        else:
            found = open_equation_warnings(
                self.equation, self.finding.posterior, self.samples.f.shape[2], bool(sensors)
            )
        return (
            [f"Too few sensors ({sensors}) to fix the operator. {found[0]}", *found[1:]] if found and sensors else found
        )

    def causes(self, error: float, fitted_error: float, misstated: list[str]) -> list[str]:
        job = self.job
        plan = self.plan
        messages = list(plan.finding.warnings) if plan.finding else []
        if self.contents.nonlinear:
            messages = [message for message in messages if not message.startswith(NONLINEAR.partition(":")[0])]
        stepped = plan.linear and self._stepped(error)
        nodal = job.folded(self.samples)
        messages += [TIME] * stepped + misstated + floating(self.domain, nodal, self.equation)
        if self.contents.has_kernel and not len(self.result.held):
            messages.append("No sample was held out, so the verdict and the error estimate rest on the training error.")
        if verdict_on(error) == "poor":
            searched = plan.finding is not None and not self.equation
            named = stepped or bool(misstated) or not plan.linear
            messages.append(poor_fit_warning(self.domain, nodal, error, fitted_error, job.options, searched, named))
        return messages

    def noise_share(self, held: np.ndarray, differences: np.ndarray) -> float:
        """Of the squared held-out errors. Noise on the samples is in those, but not in the operator's answers."""
        if self.finding and not self.contents.has_networks:
            return float(self.finding.fit.misfit.noise / self.finding.fit.misfit.fitted)
        share = white_share(self.observed.points, differences / self.observed.shares)
        # `share` passes over a correlation within two deviations of zero, and among a few values any is within that.
        least = share - 2 * np.sqrt(2 / max(int(np.isfinite(differences).any(axis=2).sum()), 1))
        believed = least > _NOISE and np.median(self.observed.relative(differences, held)) < MOST_NOISE
        return min(share, _MOST_WHITE) if believed else 0.0

    def calibration(self, held: np.ndarray, differences: np.ndarray, clean: float) -> tuple[Calibration, float]:
        """With the size of a typical response. `clean` is the share of the `differences` that is not noise."""
        observed = self.observed
        contents = self.contents
        corrected = contents.has_networks or any(term.within_span for term in contents.terms)
        uncorrected = max(self.finding.fit.error if self.finding and corrected else 0.0, self.result.without_ridge)
        # Norms over the sensors stand for those over all predicted nodes.
        widening = np.sqrt((~self.domain.fixed(differences.shape[2])).sum() / np.isfinite(differences).sum(axis=(1, 2)))
        norms = clean * widening * observed.norms(differences)
        profile = np.sqrt(np.nansum((differences / observed.shares) ** 2, axis=(0, 1))) + 1e-300
        profile /= np.linalg.norm(profile)
        estimator = Estimator(Solving(contents, GB / 8), usual_level(self.domain, self.inputs["g"]), observed.shares)
        variations = widening * observed.sizes[held]
        return estimator.calibrated(
            self.inputs, held, norms, profile, variations, uncorrected, self.result.averaged, self.untrained
        )

    @property
    def untrained(self) -> float:
        """The error that the networks began with, if they answer alone. Else 0."""
        if self.contents.green or not (self.contents.has_networks and self.contents.linearised().has_kernel):
            return 0.0
        earlier = self.job.init and self.job.init.assessment
        # Any envelope fits one shape of the loads, so that says nothing of the start.
        untested = max(sum(span.directions for span in self.spans.values()), 1) ** -2.0
        return max(self.result.untrained, earlier.calibration.untrained if earlier else 0.0, untested)

    def training_inputs(self, size: float) -> TrainingInputs:
        spans = self.spans
        fixed = {}
        levels = {}
        for name, values in self.loads.items():
            if not self.varied:
                fixed[name] = float(
                    np.sum(values[0] * spans[name].basis[0] * spans[name].weights(self.domain.masses[name]))
                )
            elif self.contents.level is not None and abs(np.median(values)) > 3 * values.std():
                levels[name] = float(np.median(values))
        narrow = [
            name for name, span in spans.items() if not (self.equation or self.untrained) and is_narrow(name, span)
        ]
        if not (self.contents.green or self.contents.has_networks):
            narrow = list(spans)
        return TrainingInputs(
            level=usual_level(self.domain, self.inputs["g"]).tolist(),
            size=size,
            unseen=sorted({*self.unseen(), *narrow}),
            fixed=fixed,
            levels=levels,
            peaks={name: float(np.abs(values - levels.get(name, 0.0)).max()) for name, values in self.loads.items()},
            values={name: float(np.median(values)) for name, values in self.job.columns.items()},
        )

    def _metrics(self, which: np.ndarray, differences: np.ndarray) -> dict[str, Any]:
        def typed(*arrays: np.ndarray) -> list[np.ndarray]:
            return [as_complex(values) if self.job.complex else values for values in arrays]

        if not self.observed.at_nodes:
            return deviations(*typed(self.observed.u[which] + differences, self.observed.u[which]))
        u = self.samples.u[which]
        prediction = self.samples.u[which].copy()
        prediction[:, self.domain.free] += np.nan_to_num(differences)
        return errors(self.domain.mesh, self.domain.free, *typed(prediction, u))

    def _by_component(self, squares: np.ndarray) -> list[float]:
        return np.sqrt(squares.reshape(-1, 2).sum(axis=1) if self.job.complex else squares).tolist()

    def assessment(self, all_errors: np.ndarray, remarks: list[str], more_warnings: list[str]) -> Assessment:
        result = self.result
        fitted = self.fitted
        observed = self.observed
        held, differences = (result.held, result.held_errors) if len(result.held) else (fitted, all_errors)
        corrected = differences
        mixed = None if self.plan.has_laws else self.mixed_loads(held)
        if mixed and self.finding and set(self.contents.names) & {"ridge", "networks"}:
            differences = self.uncorrected_errors(held)
        metrics = {"train": self._metrics(fitted, all_errors[fitted])}
        metrics |= {"validation": self._metrics(held, differences)} if len(result.held) else {}
        noise = self.noise_share(held, differences)
        squares = np.nan_to_num(np.nanmean(differences**2, axis=(0, 1)))
        rounding = (_DIGITS / max(observed.relative(differences, held).mean(), _DIGITS)) ** 2
        # Noise also moves the coefficients, which adds as much to a held-out error as it takes from a fitted one.
        own = np.sum(observed.norms(all_errors[held]) ** 2) / (np.sum(observed.norms(differences) ** 2) + 1e-300)
        kept = float(np.clip(1 - noise * (1 + min(own, 1)) / 2 + rounding, 1e-4, 1))
        clean = kept**0.5
        systematic = min(1.0, 1 - noise + rounding / 9)  # the posterior has what the noise does to the coefficients
        systematic = max(systematic, self.finding.fit.misfit.hidden if self.finding else 0.0)
        error = clean * float(observed.relative(differences, held).mean())
        misstated = self.misstated(error)
        unidentified = self.unidentified(poor=verdict_on(error) == "poor", misstated=bool(misstated))
        causes = self.causes(error, clean * float(observed.relative(all_errors[fitted], fitted).mean()), misstated)
        calibration, size = self.calibration(held, corrected, systematic**0.5 if self.finding else clean)
        found = Assessment(
            error=error,
            equation=" ".join([*([self.finding.words] if self.finding else []), *remarks]),
            remarks=remarks,
            warnings=more_warnings + causes + unidentified,
            metrics=metrics,
            unseen=self.unseen(),
            inputs=self.training_inputs(size),
            calibration=calibration,
            material=bool(self.equation and (self.varied or not self.loads) and self.scaled),
            identified=not unidentified,
            noise=self._by_component(noise * np.nan_to_num(np.nanmean(all_errors[fitted] ** 2, axis=(0, 1)))),
            # As in the metrics and in op.error, a component that a roller gives counts as exact.
            absolute_error=self._by_component(kept * squares * (~observed.given).mean(axis=0)),
            misstated=misstated,
            mixed=None if self.finding else mixed,
            checked=len(self.samples) > 1 or bool(self.equation and not unidentified),
        )
        if (
            self.untrained
            and not unidentified
            and (untaught := untaught_warnings(replace(self.contents, assessment=found).linearised()))
        ):
            return replace(found, identified=False, warnings=[*found.warnings, *untaught])
        peak = self.peak(found)
        if peak is None or peak.sure or not self.plan.linear or misstated:
            return replace(found, peak=peak)
        warnings = [*more_warnings, *causes, unmeasured_warning(peak), *unidentified]
        return replace(found, peak=peak, identified=False, warnings=warnings)


@exactly
def assessed(job: Job, plan: Plan, result: Assembled, samples: Runs, outliers: np.ndarray) -> Contents:
    """`samples` are the real ones that were kept."""
    assessor = _Assessor(job, plan, result, samples)
    if result.errors is None:
        return assessor.contents
    named = [outlier_warning(job.samples, outliers, len(samples) < len(job.samples))] if len(outliers) else []
    named += plan.warnings
    named += [] if assessor.noisy else contradictory_samples(job.samples, job.domain)[:3]
    if job.copies:
        named.append(f"{job.copies} of the {len(job.samples) + job.copies} samples repeat others. Each was used once.")
    return replace(assessor.contents, assessment=assessor.assessment(result.errors, _remarks(job, plan, result), named))
