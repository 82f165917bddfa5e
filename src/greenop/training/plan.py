"""What is settled before any network trains: the backbone, the samples to leave out, and what is left to learn."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from greenop.errors import require
from greenop.identify.evidence import variations
from greenop.identify.learn import Learned, learn
from greenop.identify.probes import local_loads
from greenop.identify.search import Clock
from greenop.io.samples import Samples
from greenop.mesh.domain import Domain
from greenop.neural.registry import Terms
from greenop.operator.terms import EquationTerm
from greenop.pde.green import Green
from greenop.training.job import Job
from greenop.training.outliers import disagreeing
from greenop.training.ridge import Ridge

_TRUSTED = 0.02  # the error up to which a backbone is taken for the physics
_PROBES = 12
_FITS = 0.05  # the error up to which the networks learn what the backbone leaves. Above it they start afresh.
_ENOUGH = 3e-3  # an error at which they have nothing left to gain
_MANY = 30  # samples, from which they can also learn some of what the mesh does not resolve
_HURRIED = 8.0  # seconds, within which setting the networks up would take most of what the search leaves
_LARGE = 20_000  # nodes, past which each of their solves would take minutes
LEVEL = 30.0  # u over its variation, past which single precision would lose the variation


@dataclass(frozen=True, eq=False)
class Plan:
    """
    Attributes:
        networks: "remainder" to learn what the backbone leaves, "alone" to learn all of u, or None.
        centred: the samples have a fixed load or a large offset, so the networks learn their differences.
        outliers: the samples that disagree with the rest.
    """

    learned: Learned | None
    networks: str | None
    centred: bool
    outliers: np.ndarray


def green_of(learned: Learned, domain: Domain, samples: Samples) -> Green:
    return Green(learned.backbone, domain, samples.u.shape[2] // (1 + learned.backbone.complex))


def response(green: Green, inputs: Mapping[str, np.ndarray], nodes: np.ndarray) -> np.ndarray:
    """(s, nodes, c), for real `inputs` (s, their nodes, c)."""
    return EquationTerm(green).apply(inputs, nodes)


def level_of(samples: Samples) -> float:
    """The size of u over that of its variation in space and between samples."""
    centre = np.median(samples.u, axis=(0, 1))
    return float(np.linalg.norm(centre) / (np.median(np.linalg.norm(samples.u - centre, axis=2)) + 1e-300))


def trusted(learned: Learned | None) -> bool:
    """Whether the backbone is the equation behind the samples, and not just a rough fit."""
    return learned is not None and learned.coherent <= max(_TRUSTED, min(learned.floor, 0.1))


def ridge_on(job: Job, samples: Samples, learned: Learned | None = None, green: Green | None = None) -> Ridge:
    """Where `green`, the backbone that was `learned`, is right for local loads, ridge must not spoil its answers."""
    domain, inputs, probes = job.domain, samples.inputs(job.domain), {}
    guarded = learned and trusted(learned) and not learned.doubt and job.terms.ridge == "auto"
    for name, values in inputs.items():
        if green and guarded and values.any():
            own = domain.nodes[name]
            loads = local_loads(domain, own[values.any(axis=(0, 2))], values.shape[2], _PROBES)[:, own]
            sizes = np.linalg.norm(response(green, {name: loads}, domain.free), axis=(1, 2))
            felt = sizes > 0.1 * np.median(sizes)
            probes[name] = loads[felt] / sizes[felt, None, None]
    return Ridge(domain, inputs, variations(samples.u[:, domain.free]), job.complex, probes)


def _needs_centring(ridge: Ridge, samples: Samples) -> bool:
    """With no backbone to ask, ridge regression says whether an intercept helps."""
    u = samples.u[:, ridge.domain.free]
    return len(u) > 2 and (
        level_of(samples) > LEVEL or ridge.fit(u, False, True).error > 1.5 * ridge.fit(u, True, True).error
    )


def _networks(learned: Learned | None, left: float, nodes: int, samples: int, terms: Terms, judged: bool) -> str | None:
    """`left` is the held-out error of the backbone with ridge regression, without any noise. Networks are
    `judged` if samples are held out for them; otherwise nothing could show that they improve on a backbone."""
    if learned is None:
        return "alone"
    fits = learned.coherent <= max(_FITS, learned.floor) or terms.backbone is True
    idle = fits and (left <= max(_ENOUGH, learned.floor * (samples < _MANY)) or (nodes > _LARGE and left <= _FITS))
    if (
        not terms.networks
        or (idle and terms.networks == "auto")
        or (fits and not judged and terms.networks is not True)
    ):
        return None
    return "remainder" if fits else "alone"


def settle(job: Job, samples: Samples, clock: Clock) -> Plan:
    """`samples` are the job's real ones. Outliers are always found, even if they are to be kept."""
    domain, complex_, terms, drop = job.domain, job.complex, job.terms, job.options.outliers == "drop"
    plane_strain = job.equation is not None and job.equation.plane == "strain"
    learned = learn(domain, samples, complex_, clock, disagreeing, drop, plane_strain) if terms.backbone else None
    require(
        learned or (terms.networks and terms.backbone is not True),
        "No backbone can be solved on this mesh: it is singular, or too large. Use model.backbone=false.",
    )
    outliers = learned.outliers if learned else np.zeros(0, int)
    kept, left = samples[np.setdiff1d(np.arange(len(samples)), outliers if drop else [])], 1.0
    if learned and learned.coherent <= _FITS and (job.options.max_time or _HURRIED) < _HURRIED:
        left = 0.0
    elif learned is not None and (left := learned.coherent) > _ENOUGH and terms.networks == "auto":
        green = green_of(learned, domain, kept)
        rest = kept.u[:, domain.free] - response(green, kept.inputs(domain), domain.free)
        ridge = ridge_on(job, kept, learned, green)
        left *= ridge.fit(rest, learned.centred, terms.ridge).error / ridge.fit(rest, learned.centred, False).error
    plan = Plan(
        learned,
        _networks(learned, left, len(domain.points), len(kept), terms, len(kept) > 1 and job.options.validation > 0),
        bool(learned and learned.centred),
        outliers,
    )
    if terms.offset != "auto" or plan.networks != "alone":
        return replace(plan, centred=plan.centred if terms.offset == "auto" else bool(terms.offset))
    return replace(plan, centred=_needs_centring(ridge_on(job, kept), kept))
