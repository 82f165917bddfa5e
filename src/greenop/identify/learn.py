"""Samples in, backbone out."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from greenop.identify.describe import in_words
from greenop.identify.doubt import Doubt
from greenop.identify.evidence import Discretisations, Evidence
from greenop.identify.fitting import Fit, typical
from greenop.identify.probes import local_loads
from greenop.identify.search import Clock, Search
from greenop.identify.trial import INPUTS, Trial
from greenop.io.samples import Samples
from greenop.mesh.domain import Domain
from greenop.pde.green import Backbone

_SEARCHED = 12  # samples that choose the equation: more would cost time, and change little
_VALUES = 2e7  # of the samples that its coefficients are then fitted to, or of one Jacobian
_NOISY = 0.01
_PROBES = 6
_ALIKE = 2e-3  # where the loads reach everywhere, any larger error is the mesh's, and no sample would lower it
_DOUBTFUL = 0.1  # the difference between equations that fit alike, past which the samples do not determine one
_INEXCUSABLE = 0.5
_MESH_ERROR = 0.03


@dataclass(frozen=True, eq=False)
class Learned:
    """
    Attributes:
        error: on held-out samples, relative to their variation.
        coherent: the same without any noise.
        floor: the error that sampling the inputs at the nodes may explain.
        optimism: the held-out error over the fitted one.
        centred: the samples have a fixed load.
        outliers: the samples that disagree with the rest.
        doubt, doubt_elsewhere: how far off an equation that fits as well could be for a local load, where the samples
            had a source and where they had none. 0 if that is no more than usual.
    """

    backbone: Backbone
    error: float
    coherent: float
    floor: float
    optimism: float
    centred: bool
    outliers: np.ndarray
    doubt: float
    doubt_elsewhere: float


def _heated(samples: Samples) -> np.ndarray:
    """The nodes that carry a source, but for a lone sample that heats more than all others do together."""
    carriers = np.abs(samples.f).max(axis=2) > 0
    others = np.delete(carriers, widest := carriers.sum(axis=1).argmax(), axis=0).sum(axis=0) > 0
    return others if len(samples) > 4 and others.any() and carriers[widest, others].all() else carriers.sum(axis=0) > 0


def _driven(domain: Domain, samples: Samples) -> np.ndarray:
    """The boundary nodes at which g, or the flux, is not always zero."""
    driven, given = np.zeros(len(domain.points), bool), samples.inputs(domain)
    for name in (name for name in ("flux", "g") if name in given):
        driven[domain.nodes[name]] |= given[name].any(axis=(0, 2))
    return driven


def _discrepancies(shared: Discretisations, samples: Samples, fit: Fit) -> tuple[np.ndarray, np.ndarray] | None:
    """Each sample's relative error, and the effect of smoothing its inputs, which shows how rough they are."""
    evidence = Evidence(shared, samples)
    trial = Trial(evidence, replace(fit.hypothesis, centred=False))
    smoothed, plain = fit.parameters, fit.parameters | {"smoothing": fit.parameters["smoothing"].copy()}
    plain["smoothing"][:, 0] -= 1
    if (state := trial.state(smoothed)) is None:
        return None
    left, sizes = state.residual * trial.view.sizes, trial.view.sizes
    if fit.hypothesis.centred:
        left = left - (np.median(left.real, axis=1) + 1j * np.median(left.imag, axis=1))[:, None]
    rough = trial.solutions(state.local, state.solver, plain) - state.x
    return np.linalg.norm(left, axis=0) / sizes, np.linalg.norm(rough[trial.view.observed], axis=0) / sizes


def _jumps(shared: Discretisations, samples: Samples) -> np.ndarray:
    """For each sample, the largest share of an input's range that it crosses within one cell or facet."""
    domain, found = shared.domain, np.zeros(len(samples))
    places = {"f": domain.mesh.cells[shared.heated[domain.mesh.cells].all(axis=1)], **domain.facets}
    for name, fields in {"f": samples.f, "g": samples.u, "flux": samples.flux}.items():
        for k, field in enumerate(fields if fields is not None and len(places[name]) else ()):
            values = field[places[name]]
            found[k] = max(found[k], np.ptp(values, axis=1).max() / (np.ptp(values, axis=(0, 1)).max() + 1e-300))
    return found


def _outliers(
    evidence: Evidence, samples: Samples, fit: Fit, disagreeing: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> np.ndarray:
    """A sample is not to blame if it alone feels some part of the equation, which the others then leave open; or
    if it alone has a jump in an input, since the nodes cannot say where that lies."""
    if len(samples) < 5 or (found := _discrepancies(evidence.shared, samples, fit)) is None:
        return np.zeros(0, int)
    if not len(suspects := disagreeing(*found)):
        return suspects
    usual = np.median(_jumps(evidence.shared, evidence.samples))
    sharp = _jumps(evidence.shared, samples[suspects]) > max(0.7, 1.5 * usual)
    excused = np.minimum(2 * Doubt(evidence, fit).of(samples[suspects]) + sharp, _INEXCUSABLE)
    return suspects[found[0][suspects] > excused]


def _doubts(evidence: Evidence, fit: Fit) -> tuple[float, float]:
    heated, c = evidence.shared.heated, evidence.samples.u.shape[2]
    strengths = np.linalg.norm(evidence.samples.f / evidence.sizes[:, None, None], axis=(0, 2))[heated]
    even = heated.any() and np.quantile(strengths, 0.25) > 0.1 * np.quantile(strengths, 0.95)
    doubt = Doubt(evidence, fit, _ALIKE if even else 1.0)

    def among(nodes: np.ndarray) -> float:
        f = local_loads(evidence.domain, np.flatnonzero(nodes), c, _PROBES)
        found = float(np.median(doubt.of(Samples(f, np.zeros_like(f)))))
        return found * (found > max(_DOUBTFUL, 20 * fit.error))

    return among(heated) if heated.any() else 0.0, 0.0 if heated.all() else among(~heated)


def _backbone(evidence: Evidence, fit: Fit, plane_strain: bool) -> Backbone:
    trial, hypothesis = Trial(evidence, fit.hypothesis), fit.hypothesis
    coefficients = trial.coefficients(trial.fields(fit.parameters))
    smoothing = dict(zip(INPUTS, fit.parameters["smoothing"].tolist(), strict=True))
    heated = evidence.shared.heated if hypothesis.confined else None
    backbone = Backbone(
        hypothesis.family, hypothesis.order, coefficients, smoothing, heated, evidence.shared.driven, "", plane_strain
    )
    return replace(backbone, equation=in_words(backbone, hypothesis, evidence.domain, plane_strain))


def _caveat(search: Search, fit: Fit, plane_strain: bool) -> str:
    """Data from a finer mesh, or from other elements, differs from ours by about a percent, which terms can mimic."""
    simplest = search.simplest
    if simplest is None or simplest.error > _MESH_ERROR or simplest.hypothesis.forms == fit.hypothesis.forms:
        return ""
    values = _backbone(search.evidence, simplest, plane_strain).equation.partition("; ")[2]
    return f". The simplest equation ({values}) is only {simplest.error:.1%} off, so the rest may be the mesh's error"


def learn(
    domain: Domain,
    samples: Samples,
    complex_: bool,
    clock: Clock,
    disagreeing: Callable[[np.ndarray, np.ndarray], np.ndarray],
    drop: bool,
    plane_strain: bool,
) -> Learned | None:
    """None if no equation can be solved on this mesh. `disagreeing` picks outliers from errors and roughnesses, and
    `drop` leaves them out."""
    # Small fronts run slower on several threads, and their rounding would depend on how many there are.
    with threadpool_limits(1 if len(domain.points) < 50_000 else None):
        order = np.random.default_rng(0).permutation(len(samples))
        shared = Discretisations(domain, _heated(samples), _driven(domain, samples))
        evidence = Evidence(shared, samples[np.sort(order[:_SEARCHED])])
        search = Search(evidence, complex_, clock, Evidence(shared, samples[order[:100]]).redundancy)
        if (fit := search.run()) is None:
            return None
        outliers = _outliers(evidence, samples, fit, disagreeing)
        columns = max(20, sum(values.size for name, values in fit.parameters.items() if name != "cells"))
        most = max(_SEARCHED, min(200, int(_VALUES / (len(evidence.nodes) * samples.u.shape[2] * columns))))
        if search.timely and (len(outliers) or len(samples) > len(evidence)):
            evidence = Evidence(shared, samples[np.sort(order[~np.isin(order, outliers) | (not drop)][:most])])
        fit = search.polish(fit, evidence)
        backbone, doubts = _backbone(evidence, fit, plane_strain), _doubts(evidence, fit)
        backbone = replace(backbone, equation=backbone.equation + _caveat(search, fit, plane_strain))
    white = fit.white * typical(fit.fitted)
    coherent = max(fit.error**2 - white * (white > _NOISY**2), 0.0) ** 0.5
    optimism = fit.error / typical(fit.fitted) ** 0.5
    return Learned(backbone, fit.error, coherent, fit.floor**0.5, optimism, fit.hypothesis.centred, outliers, *doubts)
