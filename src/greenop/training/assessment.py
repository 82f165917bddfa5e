"""The verdict on a trained operator, its warnings, and the constants of its error estimate."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from greenop.complexes import as_complex
from greenop.identify.boundaries import boundary_warnings
from greenop.identify.causes import TIME
from greenop.identify.likelihood import MOST_NOISE, white_share
from greenop.identify.posterior import UNIDENTIFIED
from greenop.identify.probes import local_loads
from greenop.io.samples import Samples
from greenop.limits import GB
from greenop.mesh.loads import FIELDS, loads_named
from greenop.operator.contents import Assessment, Contents, verdict_on
from greenop.operator.coverage import Span, identifiability_warnings, is_narrow
from greenop.operator.estimate import Estimator
from greenop.operator.solving import Solving
from greenop.report.metrics import deviations, errors
from greenop.training.assembly import Assembled
from greenop.training.diagnosis import floating, poor_fit_warning
from greenop.training.job import Job
from greenop.training.outliers import outlier_warning
from greenop.training.plan import Plan, trusted

_NAMES = {"networks": "BsNN kernels", "ridge": "ridge regression", "offset": "an offset for a fixed load"}
_NOT_IDENTIFIED = "The operator is not identified for loads unlike the samples'"
_PROBES = 10
_DIGITS = 3e-4  # of u's variation. Noise below this is the files' rounding, and no answer is claimed to be closer.
_MOST_WHITE = 0.95  # networks that were fitted to noise have errors of their own that are white too
_NOISE = 0.7  # the share of the networks' error that must be white before any of it is taken for noise


def _in_words(job: Job, plan: Plan, result: Assembled) -> str:
    contents, learned = result.contents, plan.learned
    words = _NAMES | ({} if job.net.name == "bsnn" else {"networks": "fully connected kernels"})
    others = [words[name] for name in contents.names if name in words and (name != "offset" or result.averaged)]
    if contents.green and learned:
        rough = "" if trusted(learned) else f". That equation is only a rough fit, {learned.error:.0%} off"
        return (
            contents.green.backbone.equation + rough + (f". Added to that: {' and '.join(others)}." if others else ".")
        )
    others[0] = others[0] if job.recipe.name == "structured" else f"model={job.recipe.name}"
    tried = f"No equation fits (the best is {learned.error:.0%} off). " if learned else ""
    return f"{tried}The operator is {' and '.join(others)}."


class _Assessor:
    def __init__(self, job: Job, plan: Plan, result: Assembled, samples: Samples) -> None:
        self.job, self.domain, self.learned, self.result, self.samples = job, job.domain, plan.learned, result, samples
        everyone, self.green, self.observed = np.arange(len(samples)), result.contents.green, result.observed
        self.fitted = everyone if len(result.held) == len(samples) else np.setdiff1d(everyone, result.held)
        self.inputs, self.trusted = (
            job.folded(samples).inputs(self.domain),
            self.green is not None and trusted(plan.learned),
        )
        self.spans = {
            name: Span.of(values[self.fitted], self.domain.masses[name], self._scales(name))
            for name, values in self.inputs.items()
        }
        self.contents = replace(
            result.contents,
            spans=self.spans,
            given=[name for name, values in samples.inputs(self.domain).items() if name in FIELDS and values.any()],
            columns=[load.name for load in loads_named(self.domain.mesh, job.columns, job.samples.u.shape[2]).values()],
            posterior=plan.learned.posterior(self.green) if plan.learned and self.green else None,
        )
        # So few inputs are solved for that a matrix only pays if some term would compute its rows each time.
        matrix_free = all(term.matrix_free for term in self.contents.terms)
        self.estimator = Estimator(Solving(self.contents, 0 if matrix_free else GB / 8))

    def _scales(self, name: str) -> list[float]:
        """Of an input's components. Where u is a vector they are all alike."""
        unit = self.result.contents.setting.unit(name)
        return (unit / unit.max()).tolist() if np.ptp(self.observed.shares) else [1.0]

    @cached_property
    def loads(self) -> dict[str, np.ndarray]:
        return {name: values for name, values in self.inputs.items() if name != "g" and values.any()}

    @cached_property
    def varied(self) -> bool:
        """Whether the response to some load was seen. One that never varies cannot be told from a fixed load."""
        varied = any(np.ptp(v, axis=0).max() > 1e-6 * np.abs(v).max() for v in self.loads.values())
        return varied or (bool(self.loads) and not self.result.averaged)

    @property
    def material(self) -> bool:
        return bool(self.trusted and self.varied and self.learned and self.learned.scaled)

    def unseen(self) -> list[str]:
        """An equation gives the response to g from that to f, and those to f and to the flux from each other."""
        names = [name for name, nodes in self.domain.nodes.items() if len(nodes)]
        zero = [name for name in names if name not in self.spans or not self.spans[name].directions]
        loaded = bool(self.loads and self.learned and self.learned.scaled)
        return [name for name in zero if not self.trusted or (name != "g" and not loaded)]

    def _doubt(self) -> float:
        """How far the posterior leaves the answers to local loads open, relative to their size."""
        f = local_loads(self.domain, self.domain.nodes["f"], self.samples.f.shape[2], _PROBES, clear=True)
        sizes = np.linalg.norm(self.contents.terms[0].apply({"f": f}, self.domain.free), axis=(1, 2))
        spreads = np.sqrt(self.estimator.variances({"f": f}, fixed_load=False, nonlinear=False).sum(axis=1))
        return float(np.quantile(spreads[sizes > 0] / sizes[sizes > 0], 0.7)) if sizes.any() else 0.0

    def _stepped(self, error: float) -> bool:
        return bool(self.job.fields.get("steps")) and verdict_on(error) != "good"

    def misstated(self, error: float) -> list[str]:
        """The tests of the boundary hold for the samples of one linear, steady problem."""
        if self.job.complex or (self.learned and not self.learned.linear) or self._stepped(error):
            return []
        return boundary_warnings(self.domain, self.samples, self.green if self.trusted else None)

    def unidentified(self, poor: bool, misstated: bool) -> list[str]:
        count = int(np.isfinite(self.observed.u).sum(axis=(1, 2)).max())
        sensors = not self.observed.dense and count < len(self.domain.free) * self.observed.u.shape[2]
        few = f"Too few sensors ({count}) to fix the operator. " if sensors else ""
        if self.learned and not self.learned.linear:
            return [f"{_NOT_IDENTIFIED}, since no one linear equation made them."]
        if misstated:
            return [f"{_NOT_IDENTIFIED}, until its boundary is stated rightly."]
        if not self.trusted:
            narrow = identifiability_warnings(self.spans)
            narrow = narrow or ([f"{_NOT_IDENTIFIED}, since it misses those too."] if poor else [])
            return [few + narrow[0], *narrow[1:]] if narrow else []
        if not self.loads:
            return identifiability_warnings({"f": self.spans["f"]})
        if not self.varied:
            return [
                "f is the same in every training sample, so the Green's function G cannot be identified apart from the "
                "fixed load. Results hold only for that f. Add samples in which it varies."
            ]
        if (doubt := self._doubt()) > UNIDENTIFIED:
            remedy = "Add sensors in other places, or runs" if sensors else "Add runs"
            return [
                f"{few}The equation is not identified by these samples: others fit them as well, and differ from it "
                f"by {min(doubt, 1):.0%} for a local source. Results hold only for inputs like the samples. {remedy} "
                "with sources of other shapes, in other places; op.suggest gives the best."
            ]
        return []

    def causes(self, error: float, fitted_error: float, misstated: list[str]) -> list[str]:
        job, learned, green = self.job, self.learned, self.green if self.trusted else None
        messages = list(learned.warnings) if learned else []
        named = bool(learned and not learned.linear)
        if self._stepped(error) and not named:
            messages, named = [*messages, TIME], True
        named = named or bool(misstated)
        messages += misstated + floating(self.domain, job.folded(self.samples), green)
        if self.contents.has_kernel and not len(self.result.held):
            messages.append("No sample was held out, so the verdict and the error estimate rest on the training error.")
        if verdict_on(error) == "poor":
            searched, samples = learned is not None and not self.trusted, job.folded(self.samples)
            messages.append(poor_fit_warning(self.domain, samples, error, fitted_error, job.options, searched, named))
        return messages

    def noise_share(self, held: np.ndarray, differences: np.ndarray) -> float:
        """Of the squared held-out errors. Noise on the samples is in those, but not in the operator's answers."""
        if self.learned and self.green and "networks" not in self.contents.names:
            misfit = self.learned.misfit
            return float(misfit.noise / misfit.fitted)
        share = white_share(self.observed.points, differences / self.observed.shares)
        # `share` passes over a correlation within two deviations of zero, and among a few values any is within that.
        least = share - 2 * np.sqrt(2 / max(int(np.isfinite(differences).any(axis=2).sum()), 1))
        believed = least > _NOISE and np.median(self.observed.relative(differences, held)) < MOST_NOISE
        return min(share, _MOST_WHITE) if believed else 0.0

    def calibration(self, held: np.ndarray, differences: np.ndarray, clean: float) -> dict[str, Any]:
        learned, observed, contents = self.learned, self.observed, self.contents
        corrected = learned and self.green and set(contents.names) & {"networks", "ridge"}
        outside = max(learned.error if learned and corrected else 0.0, self.result.without_ridge)
        # Norms over the sensors stand for those over all predicted nodes.
        widening = np.sqrt((~self.domain.fixed(differences.shape[2])).sum() / np.isfinite(differences).sum(axis=(1, 2)))
        profile = np.sqrt(np.nansum((differences / observed.shares) ** 2, axis=(0, 1))) + 1e-300
        norms = clean * widening * observed.norms(differences)
        found = self.estimator.calibrated(self.inputs, held, norms, outside, observed.shares, self.result.averaged)
        narrow = [name for name, span in self.spans.items() if not self.trusted and is_narrow(name, span)]
        # With an offset, loads that never varied are only known to be answered rightly at that very size.
        fixed = {
            name: float(
                np.sum(values[0] * self.spans[name].basis[0] * self.spans[name].weights(self.domain.masses[name]))
            )
            for name, values in self.loads.items()
            if not self.varied
        }
        # A source that rides on a large level, as a temperature in kelvin does, is varied about that.
        levels = {name: float(np.median(v)) for name, v in self.loads.items() if abs(np.median(v)) > 3 * v.std()}
        levels = levels if self.varied and self.contents.level is not None else {}
        return found | {
            "fixed": fixed,
            "levels": levels,
            "blind": sorted({*self.unseen(), *narrow}),
            "profile": (profile / np.linalg.norm(profile)).tolist(),
            "peaks": {name: float(np.abs(v - levels.get(name, 0.0)).max()) for name, v in self.loads.items()},
            "values": {name: float(np.median(values)) for name, values in self.job.columns.items()},
        }

    def _metrics(self, which: np.ndarray, differences: np.ndarray) -> dict[str, Any]:
        def typed(*arrays: np.ndarray) -> list[np.ndarray]:
            return [as_complex(values) if self.job.complex else values for values in arrays]

        if not self.observed.at_nodes:
            return deviations(*typed(self.observed.u[which] + differences, self.observed.u[which]))
        u, prediction = self.samples.u[which], self.samples.u[which].copy()
        prediction[:, self.domain.free] += np.nan_to_num(differences)
        return errors(self.domain.mesh, self.domain.free, *typed(prediction, u))

    def _by_component(self, squares: np.ndarray) -> list[float]:
        return np.sqrt(squares.reshape(-1, 2).sum(axis=1) if self.job.complex else squares).tolist()

    def assessment(self, all_errors: np.ndarray, equation: str, more_warnings: list[str]) -> Assessment:
        result, fitted, observed = self.result, self.fitted, self.observed
        held, differences = (result.held, result.held_errors) if len(result.held) else (fitted, all_errors)
        metrics = {"train": self._metrics(fitted, all_errors[fitted])}
        metrics |= {"validation": self._metrics(held, differences)} if len(result.held) else {}
        noise, squares = self.noise_share(held, differences), np.nan_to_num(np.nanmean(differences**2, axis=(0, 1)))
        rounding = (_DIGITS / max(observed.relative(differences, held).mean(), _DIGITS)) ** 2
        # Noise also moves the coefficients, which adds as much to a held-out error as it takes from a fitted one.
        own = np.sum(observed.norms(all_errors[held]) ** 2) / (np.sum(observed.norms(differences) ** 2) + 1e-300)
        kept = float(np.clip(1 - noise * (1 + min(own, 1)) / 2 + rounding, 1e-4, 1))
        clean = kept**0.5
        error = clean * float(observed.relative(differences, held).mean())
        misstated = self.misstated(error)
        unidentified = self.unidentified(poor=verdict_on(error) == "poor", misstated=bool(misstated))
        causes = self.causes(error, clean * float(observed.relative(all_errors[fitted], fitted).mean()), misstated)
        return Assessment(
            error=error,
            equation=equation,
            warnings=more_warnings + causes + unidentified,
            metrics=metrics,
            unseen=self.unseen(),
            calibration=self.calibration(held, differences, clean),
            material=self.material,
            identified=not unidentified,
            noise=self._by_component(noise * np.nan_to_num(np.nanmean(all_errors[fitted] ** 2, axis=(0, 1)))),
            # As in the metrics and in op.error, a component that a roller gives counts as exact.
            absolute_error=self._by_component(kept * squares * (~observed.given).mean(axis=0)),
            misstated=misstated,
        )


def assessed(job: Job, plan: Plan, result: Assembled, samples: Samples, outliers: np.ndarray) -> Contents:
    """`samples` are the real ones that were kept."""
    assessor = _Assessor(job, plan, result, samples)
    if result.errors is None:
        return assessor.contents
    named = [outlier_warning(job.samples, outliers, len(samples) < len(job.samples))] if len(outliers) else []
    named += plan.warnings
    if job.copies:
        named.append(f"{job.copies} of the {len(job.samples) + job.copies} samples repeat others. Each was used once.")
    return replace(
        assessor.contents, assessment=assessor.assessment(result.errors, _in_words(job, plan, result), named)
    )
