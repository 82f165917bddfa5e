"""Put the trained terms together: keep those that the held-out error calls for, and add ridge and an offset."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch

from greenop.identify.ridge import Regression, Ridge
from greenop.io.samples import Samples
from greenop.neural.model import Setting, Units
from greenop.operator.contents import Contents
from greenop.operator.networks import Networks
from greenop.operator.nodal import held_at, usual_level
from greenop.operator.term import Term
from greenop.operator.terms import EquationTerm, LowRank, Offset
from greenop.pde.green import Green
from greenop.training.job import Job
from greenop.training.plan import LEVEL, Plan, has_narrow_input, level_of, overrules, ridge_on, trusted
from greenop.training.preparation import Prepared
from greenop.training.residuals import Observed

_WORTH = 0.9  # of the held-out error without them, which the networks must get below
_RIVAL = 0.15  # an equation with a larger error is no account of the physics, whatever ridge makes of it
_NEGLIGIBLE = 3e-3  # an offset this small, relative to u's variation, is the discretisation's
_PLAIN = 0.05  # and one this large is real, though ridge regression could hide it in an input that never varies


@dataclass(frozen=True, eq=False)
class Assembled:
    """Errors are arrays like `observed.u`.

    Attributes:
        errors: on every sample. None for a model whose every solve is a training.
        held: the samples that can be judged fairly, as numbers, and `held_errors` their errors when held out.
        without_ridge: the held-out error before ridge regression, relative to the variation; 0 if there is none.
        averaged: the offset is a mean over the samples, and not just the equation's own.
    """

    contents: Contents
    observed: Observed
    errors: np.ndarray | None
    held: np.ndarray
    held_errors: np.ndarray
    without_ridge: float = 0.0
    averaged: bool = False

    def error(self, which: np.ndarray) -> float:
        """The mean over some of the `held` samples."""
        return float(self.observed.relative(self.held_errors[np.isin(self.held, which)], which).mean())


class Assembler:
    def __init__(self, job: Job, dtype: torch.dtype, samples: Samples, plan: Plan, device: torch.device) -> None:
        self.job, self.domain, self.samples, self.plan, self.device = job, job.domain, samples, plan, device
        vector = job.complex or bool(plan.learned and trusted(plan.learned) and plan.learned.backbone.family.vector)
        self.inputs, self.observed = samples.inputs(job.domain), Observed(job.domain, samples, vector)
        level = max(level_of(samples), np.median(self.observed.relative(self.observed.u)) / 10)
        lifted = level > LEVEL and bool(job.terms.offset) and device.type != "mps"
        self.dtype = torch.float64 if lifted else dtype

    def _with_offset(self, contents: Contents, mean: np.ndarray | None) -> Contents:
        """With the equation's fixed loads, if it has any, and the `mean` (predicted nodes, c) of what those leave."""
        domain, level = self.domain, usual_level(self.domain, self.inputs["g"])
        solved = bool(self.job.terms.offset and contents.green and contents.green.has_fixed_load)
        if mean is None and not solved:
            return contents
        response, g = np.zeros((len(domain.points), len(level))), {"g": held_at(domain, level)[None]}
        response[domain.free] = 0.0 if mean is None else mean
        for term in contents.terms:
            if level.any() and not (solved and term.green):
                response[domain.free] += term.apply(g, domain.free)[0]
        response = np.where(domain.fixed(len(level)), 0.0 if solved else level, response)
        return replace(contents, terms=[*contents.terms, Offset(domain, level, response)])

    def _filled(self, contents: Contents, left: np.ndarray) -> np.ndarray:
        """What `contents` leave of u, interpolated to all predicted nodes.

        Networks that were trained about the samples' mean never saw g's level, so their response to it is large and
        rough. It is kept out of the interpolation.
        """
        domain, observed, level = self.domain, self.observed, usual_level(self.domain, self.inputs["g"])
        networks = [term for term in contents.terms if not term.green]
        if not (self.plan.centred and level.any() and networks):
            return observed.at_free_nodes(left)
        g = {"g": held_at(domain, level)[None]}
        seen, nodal = (sum(term.apply(g, where) for term in networks) for where in (observed.where, domain.free))
        return np.where(domain.fixed(len(level))[domain.free], 0.0, observed.at_free_nodes(left + seen) - nodal)

    def _regression(self, ridge: Ridge, left: np.ndarray) -> tuple[Regression, bool]:
        """Ridge regression on `left`, and whether it has an intercept."""
        slopes, offset = self.job.terms.ridge, self.job.terms.offset
        if offset != "auto" or len(left) < 3:
            return ridge.fit(left, offset is True, slopes), offset is True
        linear, size = ridge.fit(left, False, slopes), self.observed.norms(left.mean(axis=0)[None])[0]
        if (size := size / np.median(self.observed.sizes)) < _NEGLIGIBLE:
            return linear, False
        affine = ridge.fit(left, True, slopes)
        needed = linear.error > 2 * affine.error or (self.plan.centred and size > _PLAIN)
        return (affine, True) if needed else (linear, False)

    def _regressed(self, contents: Contents, left: np.ndarray, held: np.ndarray) -> tuple[Assembled, np.ndarray | None]:
        """With ridge regression on what is `left`, if that pays; and the intercept, if there is one."""
        observed, gaps, left = self.observed, np.isnan(left), self._filled(contents, left)
        learned, green = self.plan.learned, contents.green
        posterior = learned.posterior(green) if learned and green and trusted(learned) else None
        ridge = ridge_on(self.job, self.samples, observed, posterior)
        regression, intercept = self._regression(ridge, left)
        if "networks" in contents.names and len(held) and regression.term and self.job.terms.ridge == "auto":
            # The networks leave less of their own samples than of new ones, so only those can judge ridge.
            choices = ridge.fit(left, intercept, False), regression
            regression = min(choices, key=lambda found: observed.relative(found.left_out[held], held).mean())
        without_ridge = 0.0
        if regression.term:
            before = left[held] - left.mean(axis=0) if intercept else left[held]
            without_ridge = float(observed.relative(before, held).mean()) if len(held) else 0.0
            term = LowRank(self.domain, *regression.term, complex=self.job.complex)
            contents, left = (
                replace(contents, terms=[*contents.terms, term]),
                left - term.apply(self.inputs, observed.where),
            )
        mean = np.average(left, axis=0, weights=regression.weights**2) if intercept else None
        errors, left_out = (
            np.where(gaps, np.nan, -v) for v in (left if mean is None else left - mean, regression.left_out)
        )
        return Assembled(contents, observed, errors, held, left_out[held], without_ridge, intercept), mean

    def _averaged(self, contents: Contents, left: np.ndarray, held: np.ndarray) -> tuple[Assembled, np.ndarray | None]:
        """The same for sparse observations, which leave nothing to regress on."""
        if not self.plan.centred:
            return Assembled(contents, self.observed, -left, held, -left[held]), None
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of points that no sample has
            mean = np.nanmean(left if len(held) == len(left) else np.delete(left, held, axis=0), axis=0)
        mean = self._filled(contents, mean[None])[0]
        # The offset is kept at the nodes, so the errors include its way there and back to the sensors.
        errors = self._with_offset(contents, mean).apply(self.inputs, self.observed.where) - self.observed.u
        return Assembled(contents, self.observed, errors, held, errors[held], averaged=True), mean

    def _finished(self, setting: Setting, terms: list[Term], held: np.ndarray) -> Assembled:
        """`held` are the samples that `terms` were not fitted to; or all, if there are only an equation's numbers."""
        job, observed, learned = self.job, self.observed, self.plan.learned
        contents = Contents(job.recipe, setting, terms, fields=job.fields).to(self.dtype, self.device)
        if contents.scored:
            return Assembled(contents.to(self.dtype, "cpu"), observed, None, held[:0], observed.u[:0])
        left = observed.u - self._with_offset(contents, None).apply(self.inputs, observed.where)
        result, mean = (self._regressed if observed.dense else self._averaged)(contents, left, held)
        contents = self._with_offset(result.contents, mean)
        optimism = (
            (learned.misfit.held / learned.misfit.fitted) ** 0.5
            if learned and "networks" not in contents.names
            else 1.0
        )
        return replace(result, contents=contents.to(self.dtype, "cpu"), held_errors=optimism * result.held_errors)

    def _alone(self, green: Green) -> Assembled:
        job, units = self.job, Units.of(self.job.folded(self.samples), self.domain)
        if job.complex:  # a real and an imaginary part must share their unit
            units = Units(*([max(unit)] * len(unit) for unit in (units.u, units.f)))
        setting = Setting(self.domain, units, job.quadrature, job.net, job.equation, job.complex)
        return self._finished(setting, [EquationTerm(green)], np.arange(len(self.samples)))

    def best(self, green: Green | None, prepared: Prepared | None) -> Assembled:
        """Of the equation, the networks and their sum."""
        if prepared is None:
            assert green is not None
            return self._alone(green)
        model, held, remainder = prepared.data.model.cpu(), prepared.held, self.plan.networks == "remainder"
        terms: list[Term] = [EquationTerm(green)] if green and remainder else []
        networks, learned = Networks(model, self.job.recipe, prepared.share), self.plan.learned
        whole = self._finished(model.setting, [*terms, networks], held)
        if green is None or learned is None or self.job.terms.networks is True or not len(held):
            return whole
        if not remainder and learned.error >= _RIVAL:
            return whole
        plain = self._alone(green)
        if not whole.error(held) < (_WORTH if remainder else 1.0) * plain.error(held):
            return plain
        narrow = remainder and has_narrow_input(self.job, self.samples, green.family.vector)
        return plain if narrow and overrules(model.setting, networks, terms[0], learned.error) else whole
