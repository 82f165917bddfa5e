"""What is settled before any network trains: the equation, the runs to leave out, and what is left to learn."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from greenop.clock import current
from greenop.data.observations import Observations, component_sizes
from greenop.data.runs import Runs
from greenop.data.spans import Span, is_narrow
from greenop.errors import listing, require
from greenop.identify.candidates import Hints
from greenop.identify.ridge import RidgeRegression
from greenop.identify.work import Journal
from greenop.mesh.supports import require_held
from greenop.terms.equation import EquationTerm
from greenop.terms.powers import Powers
from greenop.training.equation import Finding, find_equation
from greenop.training.job import Job
from greenop.training.laws.lifting import constant_parameters, powers_of
from greenop.training.preparation import enough_observed
from greenop.trust.guard import Guard
from greenop.trust.repairs import Repair

Role = Literal["remainder", "alone"]  # the networks learn what the equation leaves, or all of u
_FITS = 0.05  # the error up to which the networks may learn what the equation leaves. Above it they start afresh.
_ENOUGH = 3e-3  # an error at which they have nothing left to gain
_MANY = 30  # runs, from which they can also learn some of what the mesh does not resolve
_SETTING_UP = 5.0  # seconds
LEVEL = 30.0  # u over its variation, past which single precision would lose the variation
_STAYED_LINEAR = (
    "The response seems nonlinear, but networks on powers of u found no steady state for some of the samples. They "
    "were trained again as a linear operator, in whatever time was left. That holds only for loads about as large as "
    "the samples'. model.nonlinear=false gives it all the time, and the default model may find the law."
)


@dataclass(frozen=True, eq=False)
class Plan:
    """
    Attributes:
        networks: what they are to learn, if they train.
        centred: the runs have a fixed load or a large offset, so the networks learn their differences.
        outliers: the runs that disagree with the rest.
        warnings: why no equation could be tried, or what was wrong with the table of loads.
        repair: of that table, which holds for all that follows.
        powers: those that the networks take, if the runs have parameters or are nonlinear.
    """

    finding: Finding | None
    networks: Role | None
    centred: bool
    outliers: np.ndarray
    warnings: list[str]
    repair: Repair | None = None
    powers: Powers | None = None

    @property
    def has_laws(self) -> bool:
        """The equation or the networks follow parameters, or u."""
        return self.powers is not None or bool(self.finding and self.finding.fit.model.variables)

    @property
    def trusted(self) -> bool:
        return self.finding is not None and self.finding.trusted

    @property
    def linear(self) -> bool:
        """No sign was found that the runs are not those of one linear, steady problem."""
        return self.finding is None or self.finding.linear


def level_of(runs: Runs) -> float:
    """The size of u over that of its variation in space and between runs, for the component where that is most."""
    centre = np.nanmedian(runs.observed, axis=(0, 1))
    spread = np.nanmedian(np.abs(runs.observed - centre), axis=(0, 1))
    return float(np.max(np.divide(np.abs(centre), spread, out=np.zeros(len(centre)), where=spread > 0)))


def _needs_centring(job: Job, runs: Runs) -> bool:
    """With no equation to ask, ridge regression says whether an intercept helps."""
    runs = runs.without_ambient()
    observations = Observations(job.domain, runs, vector=job.complex)
    if len(runs) < 3 or level_of(runs) > LEVEL or not observations.dense:
        return len(runs) > 2 and level_of(runs) > (LEVEL if observations.dense else 3.0)
    ridge = RidgeRegression(observations, job.nodal_inputs(runs), job.complex)
    u = observations.at_free_nodes(observations.u)
    linear, affine = (ridge.fit(u, intercept, slopes=True).error for intercept in (False, True))
    return linear > max(1.5 * affine, _ENOUGH)


def _error_with_ridge(job: Job, runs: Runs, finding: Finding) -> float:
    """The held-out error of the equation with ridge regression on what it leaves, without any noise."""
    fit = finding.fit
    observations = Observations(job.domain, runs, vector=job.complex or fit.model.family.vector)
    if fit.error <= _ENOUGH or not observations.dense or fit.model.variables or runs.parameters:
        return fit.error
    term = EquationTerm(finding.green(job.domain))
    answers = term.apply(runs.inputs(job.domain), observations.where) + term.at_rest(observations.where)
    remainder = observations.at_free_nodes(observations.u - answers)
    inputs = job.nodal_inputs(runs)
    ridge = RidgeRegression(
        observations, inputs, job.complex, Guard(term.green, finding.posterior, inputs, observations.shares).probes
    )
    corrected, plain = (ridge.fit(remainder, fit.model.centred, slopes).error for slopes in (job.terms.ridge, False))
    return fit.error * corrected / plain


def _has_narrow_input(job: Job, runs: Runs, vector: bool) -> bool:
    """Whether some input varies too little for the networks to learn its kernel."""
    for name, values in job.nodal_inputs(runs).items():
        if values.any():
            scales = [1.0] if vector else component_sizes(values).tolist()
            if is_narrow(name, Span.of(values, job.domain.masses[name], scales)):
                return True
    return False


def _role_of_networks(job: Job, runs: Runs, finding: Finding | None) -> Role | None:
    if job.start and job.terms.networks:
        require(finding or not job.start.remainder, "init has an equation, but none can be fitted to these samples.")
        return "remainder" if job.start.remainder else "alone"
    if finding is None:
        return "alone"
    terms = job.terms
    if not terms.networks or not enough_observed(job.domain, runs):
        return None
    floor = finding.fit.misfit.floor**0.5
    bound = terms.backbone is True or bool(job.told.stated)  # only an equation can honour what is stated
    fits = finding.fit.error <= max(_FITS, floor) or bound
    # Only runs that are held out could show that the networks improve on an equation.
    if fits and terms.networks is not True and not (len(runs) > 1 and job.options.validation):
        return None
    if terms.networks == "auto":
        if not finding.consistent:
            return None
        # Setting them up takes about as long as a search, so with less time left they could only spoil the limit.
        if current().left < min(current().seconds, _SETTING_UP):
            return None
        if fits and _error_with_ridge(job, runs, finding) <= max(_ENOUGH, floor if len(runs) < _MANY else 0.0):
            return None
    # A rough equation serves better as an envelope, unless it must answer for what the runs cannot teach.
    needed = finding.trusted or bound or not finding.linear
    return (
        "remainder" if fits and (needed or _has_narrow_input(job, runs, finding.fit.model.family.vector)) else "alone"
    )


def search_share(job: Job) -> float:
    """Of `max_time`. Networks that are sure to train need the time to be set up, however short the limit is."""
    if not job.terms.networks:
        return 0.8
    if job.terms.networks == "auto":
        return 0.6
    return float(np.clip(1 - _SETTING_UP / current().limit, 0.3, 0.6))


def hints_of(job: Job) -> Hints:
    equation = job.equation
    return Hints(
        complex=job.complex,
        plane_strain=equation.plane == "strain" if equation and equation.plane else None,
        axisymmetric=equation.axisymmetric if equation else None,
        names=job.fields.get("solution") or (),
        knowledge=job.told,
        nonlinear=job.terms.nonlinear,
        start=job.init.green.model if job.init and job.init.green else None,
    )


def _finding(job: Job, runs: Runs, journal: Journal, repairing: bool = True) -> tuple[Finding | None, list[str]]:
    """The equation, or else a warning if that is for want of a solver."""
    hints = hints_of(job)
    found = find_equation(
        job.domain, runs, hints, journal, job.options.outliers == "drop", search_share(job), repairing
    )
    if isinstance(found, Finding):
        return found, []
    reason = " ".join(found) or "No family of equations has such inputs and outputs."
    optional = job.terms.networks and job.terms.backbone is not True and not job.knowledge.stated
    require(optional, f"No equation can be fitted. {reason} Use model=networks.")
    return None, [f"No equation could be tried, so the networks learn alone. {found[0]}"] if found else []


def _with_centring(job: Job, plan: Plan, runs: Runs) -> Plan:
    if job.terms.offset != "auto":
        return replace(plan, centred=bool(job.terms.offset))
    return replace(plan, centred=_needs_centring(job, runs)) if plan.networks == "alone" else plan


def settle(job: Job, runs: Runs, journal: Journal) -> Plan:
    """`runs` are the job's real ones. Outliers are always found, even if they are to be kept."""
    finding, warnings = _finding(job, runs, journal) if job.terms.backbone else (None, [])
    if repair := finding and finding.repair:
        job = replace(job, samples=repair.applied_to(job.samples))
        runs = job.real_samples()
        finding, warnings = _finding(job, runs, journal=[], repairing=False)
        warnings.insert(0, repair.warning)
    if job.knowledge.stated and not job.terms.backbone and not job.recipe.kind.reads_equation:
        names = listing(dict.fromkeys(f"pde.{statement.name}" for statement in job.knowledge.stated))
        warnings.append(
            f"{names} had no effect, since model={job.recipe.label} has no equation. The default model has."
        )
    if job.may_revolve and not (finding and finding.trusted and finding.fit.model.family.axisymmetric):
        require_held(job.domain)
    require(
        finding or enough_observed(job.domain, runs),
        "u is known at too few points for the networks, which need values over most of the part. Use the default "
        "model, whose equation can be fitted to a few sensors.",
    )
    outliers = finding.outliers if finding else np.zeros(0, int)
    runs = runs.without_readings(finding.wild) if finding else runs
    kept = runs[np.setdiff1d(np.arange(len(runs)), outliers if job.options.outliers == "drop" else [])]
    centred = finding is not None and finding.fit.model.centred
    plan = Plan(
        finding,
        _role_of_networks(job, kept, finding),
        centred,
        outliers,
        warnings + constant_parameters(runs),
        repair or None,
    )
    if runs.parameters or plan.has_laws or plan.networks:
        suspected = finding is None or not finding.trusted or not finding.linear or finding.fit.model.nonlinear
        powers = powers_of(job, kept, suspected and bool(plan.networks))
        if powers:
            return replace(plan, powers=powers)
    return _with_centring(job, plan, kept)


def without_powers_of_u(job: Job, plan: Plan) -> Plan:
    """For networks alone whose powers of u ran away."""
    runs = job.real_samples()
    powers = Powers.of(runs.parameters, len(runs)) if runs.parameters else None
    return _with_centring(job, replace(plan, powers=powers, warnings=[*plan.warnings, _STAYED_LINEAR]), runs)
