"""What is settled before any network trains: the equation, the samples to leave out, and what is left to learn."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from greenop.clock import current
from greenop.errors import require
from greenop.identify.candidates import Hints
from greenop.identify.learn import Learned, learn
from greenop.identify.observations import component_sizes
from greenop.identify.posterior import UNIDENTIFIED, Posterior
from greenop.identify.probes import local_loads
from greenop.identify.ridge import Ridge
from greenop.identify.work import Journal
from greenop.io.samples import Samples
from greenop.mesh.supports import require_held
from greenop.neural.model import Setting
from greenop.operator.coverage import Span, is_narrow
from greenop.operator.term import Term
from greenop.operator.terms import EquationTerm
from greenop.pde.green import Green
from greenop.training.job import Job
from greenop.training.preparation import enough_observed
from greenop.training.residuals import Observed

_TRUSTED = 0.02  # the error up to which an equation is taken for the physics
_PROBES = 12
_POINT_LOADS = 10.0  # how much further off than for a bump a mesh is for a load on one node
_LOCAL_LOADS = 10.0  # and how much further off than for the samples an equation may be for a bump
_FITS = 0.05  # the error up to which the networks may learn what the equation leaves. Above it they start afresh.
_ENOUGH = 3e-3  # an error at which they have nothing left to gain
_MANY = 30  # samples, from which they can also learn some of what the mesh does not resolve
_SETTING_UP = 5.0  # seconds
LEVEL = 30.0  # u over its variation, past which single precision would lose the variation


@dataclass(frozen=True, eq=False)
class Plan:
    """
    Attributes:
        networks: "remainder" to learn what the equation leaves, "alone" to learn all of u, or None.
        centred: the samples have a fixed load or a large offset, so the networks learn their differences.
        outliers: the samples that disagree with the rest.
        warnings: why no equation could be tried.
    """

    learned: Learned | None
    networks: str | None
    centred: bool
    outliers: np.ndarray
    warnings: list[str]


def level_of(samples: Samples) -> float:
    """The size of u over that of its variation in space and between samples, for the component where that is most."""
    u = samples.readings.values if samples.readings else samples.u
    centre = np.nanmedian(u, axis=(0, 1))
    spread = np.nanmedian(np.abs(u - centre), axis=(0, 1))
    return float(np.max(np.divide(np.abs(centre), spread, out=np.zeros(len(centre)), where=spread > 0)))


def trusted(learned: Learned | None) -> bool:
    """Whether the equation is the one behind the samples, and not just a rough fit."""
    return learned is not None and learned.error <= max(_TRUSTED, min(learned.misfit.floor**0.5, 0.1))


def ridge_on(job: Job, samples: Samples, observed: Observed, posterior: Posterior | None = None) -> Ridge:
    """Where the `posterior` is sure of an equation's answers to local loads, ridge must not spoil those."""
    domain, inputs, probes = job.domain, job.folded(samples).inputs(job.domain), {}
    for name, values in inputs.items():
        if posterior and job.terms.ridge == "auto" and values.any():
            own = domain.nodes[name]
            bumps = local_loads(domain, own[values.any(axis=(0, 2))], values.shape[2], _PROBES)[:, own]
            loads = np.concatenate([bumps, bumps == bumps.max(axis=(1, 2), keepdims=True)])
            answers = EquationTerm(posterior.green).apply({name: loads}, domain.free)
            sizes = np.linalg.norm(answers / observed.shares, axis=(1, 2))
            felt = sizes > 0.1 * np.repeat(np.median(sizes.reshape(2, -1), axis=1), len(bumps))
            sizes[len(bumps) :] *= _POINT_LOADS
            spreads = posterior.spreads({name: bumps}, fixed_load=False)
            if np.median(spreads) < UNIDENTIFIED * np.median(np.linalg.norm(answers[: len(bumps)], axis=(1, 2))):
                probes[name] = loads[felt] / sizes[felt, None, None]
    return Ridge(domain, inputs, observed.sizes, observed.shares, job.complex, probes)


def overrules(setting: Setting, networks: Term, equation: Term, error: float) -> bool:
    """Whether networks on what an equation leaves change its answers to local loads by more than its `error` allows.

    Where no sample had a load, nothing holds their kernel, and samples that are held out cannot show that.
    """
    domain, allowed = setting.domain, max(UNIDENTIFIED, _LOCAL_LOADS * error)
    for name, nodes in domain.nodes.items():
        if len(nodes):
            loads = {name: local_loads(domain, nodes, len(setting.unit(name)), _PROBES)[:, nodes]}
            change, answer = (np.linalg.norm(term.apply(loads, domain.free)) for term in (networks, equation))
            if answer and not change <= allowed * answer:
                return True
    return False


def _needs_centring(job: Job, samples: Samples) -> bool:
    """With no equation to ask, ridge regression says whether an intercept helps."""
    observed = Observed(job.domain, samples, vector=job.complex)
    if len(samples) < 3 or level_of(samples) > LEVEL or not observed.dense:
        return len(samples) > 2 and level_of(samples) > (LEVEL if observed.dense else 3.0)
    ridge, u = ridge_on(job, samples, observed), observed.at_free_nodes(observed.u)
    return ridge.fit(u, False, True).error > 1.5 * ridge.fit(u, True, True).error


def _left(job: Job, samples: Samples, learned: Learned) -> float:
    """The held-out error of the equation with ridge regression, without any noise."""
    observed = Observed(job.domain, samples, vector=job.complex or learned.backbone.family.vector)
    if learned.error <= _ENOUGH or not observed.dense:
        return learned.error
    green = Green(learned.backbone, job.domain)
    term = EquationTerm(green)
    answers = term.apply(samples.inputs(job.domain), observed.where) + term.at_rest(observed.where)
    rest = observed.at_free_nodes(observed.u - answers)
    ridge = ridge_on(job, samples, observed, learned.posterior(green) if trusted(learned) else None)
    return (
        learned.error
        * ridge.fit(rest, learned.centred, job.terms.ridge).error
        / ridge.fit(rest, learned.centred, False).error
    )


def has_narrow_input(job: Job, samples: Samples, vector: bool) -> bool:
    """Whether some input varies too little for the networks to learn its kernel."""
    for name, values in job.folded(samples).inputs(job.domain).items():
        if values.any():
            scales = [1.0] if vector else component_sizes(values).tolist()
            if is_narrow(name, Span.of(values, job.domain.masses[name], scales)):
                return True
    return False


def _networks(job: Job, samples: Samples, learned: Learned | None) -> str | None:
    terms = job.terms
    if learned is None:
        return "alone"
    floor = learned.misfit.floor**0.5
    fits = learned.error <= max(_FITS, floor) or terms.backbone is True
    # Only samples that are held out could show that the networks improve on an equation.
    judged = len(samples) > 1 and job.options.validation > 0
    if (
        not terms.networks
        or not enough_observed(job.domain, samples)
        or (fits and not judged and terms.networks is not True)
    ):
        return None
    # Setting them up takes about as long as a search, so with less time left they could only spoil the limit.
    if terms.networks == "auto" and (clock := current()).left < min(clock.seconds, _SETTING_UP):
        return None
    if (
        fits
        and terms.networks == "auto"
        and _left(job, samples, learned) <= max(_ENOUGH, floor if len(samples) < _MANY else 0.0)
    ):
        return None
    # A rough equation serves better as an envelope, unless it must answer for what the samples cannot teach.
    needed = trusted(learned) or terms.backbone is True or not learned.linear
    needed = needed or has_narrow_input(job, samples, learned.backbone.family.vector)
    return "remainder" if fits and needed else "alone"


def _search_share(job: Job) -> float:
    """Of `max_time`. Networks that are sure to train need the time to be set up, however short the limit is."""
    if not job.terms.networks:
        return 0.8
    if job.terms.networks == "auto":
        return 0.6
    return float(np.clip(1 - _SETTING_UP / current().limit, 0.3, 0.6))


def _learned(job: Job, samples: Samples, journal: Journal) -> tuple[Learned | None, list[str]]:
    """The equation, or else a warning if that is for want of a solver."""
    terms, equation = job.terms, job.equation
    hints = Hints(
        complex=job.complex,
        plane_strain=equation is not None and equation.plane == "strain",
        axisymmetric=equation.axisymmetric if equation else None,
        names=job.fields.get("solution") or (),
    )
    found = learn(job.domain, samples, hints, journal, job.options.outliers == "drop", _search_share(job))
    if isinstance(found, Learned):
        return found, []
    reason = " ".join(found) or "No family of equations has such inputs and outputs."
    require(terms.networks and terms.backbone is not True, f"No equation can be fitted. {reason} Use model=networks.")
    return None, [f"No equation could be tried, so the networks learn alone. {found[0]}"] if found else []


def settle(job: Job, samples: Samples, journal: Journal) -> Plan:
    """`samples` are the job's real ones. Outliers are always found, even if they are to be kept."""
    terms = job.terms
    learned, warnings = _learned(job, samples, journal) if terms.backbone else (None, [])
    if job.may_revolve and not (learned and trusted(learned) and learned.backbone.family.axisymmetric):
        require_held(job.domain)
    require(
        learned or enough_observed(job.domain, samples),
        "u is known at too few points for the networks, which need values over most of the part. Use the default "
        "model, whose equation can be fitted to a few sensors.",
    )
    outliers = learned.outliers if learned else np.zeros(0, int)
    kept = samples[np.setdiff1d(np.arange(len(samples)), outliers if job.options.outliers == "drop" else [])]
    plan = Plan(learned, _networks(job, kept, learned), bool(learned and learned.centred), outliers, warnings)
    if terms.offset != "auto":
        return replace(plan, centred=bool(terms.offset))
    return replace(plan, centred=_needs_centring(job, kept)) if plan.networks == "alone" else plan
