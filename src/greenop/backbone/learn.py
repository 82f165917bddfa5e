"""Samples in, backbone out."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from greenop.backbone.describe import in_words
from greenop.backbone.evidence import Discretisations, Evidence
from greenop.backbone.fitting import Fit, typical
from greenop.backbone.green import Backbone
from greenop.backbone.search import Clock, Search
from greenop.backbone.trial import INPUTS, Trial
from greenop.geometry.domain import Domain
from greenop.io.samples import Samples

_SEARCHED = 12  # samples that choose the equation: more would cost time, and change little
_VALUES = 2e7  # of the samples that its coefficients are then fitted to, or of one Jacobian
_NOISY = 0.01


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
    """

    backbone: Backbone
    error: float
    coherent: float
    floor: float
    optimism: float
    centred: bool
    outliers: np.ndarray


def _heated(samples: Samples) -> np.ndarray:
    """The nodes that carry a source, but for a lone sample that heats more than all others do together."""
    carriers = np.abs(samples.f).max(axis=2) > 0
    others = np.delete(carriers, widest := carriers.sum(axis=1).argmax(), axis=0).sum(axis=0) > 0
    return others if len(samples) > 4 and others.any() and carriers[widest, others].all() else carriers.sum(axis=0) > 0


def _driven(domain: Domain, samples: Samples) -> np.ndarray:
    """The boundary nodes at which g, or the flux, is not always zero."""
    driven, given = np.zeros(len(domain.points), bool), samples.read_at(domain.nodes)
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


def _backbone(evidence: Evidence, fit: Fit) -> Backbone:
    trial, hypothesis = Trial(evidence, fit.hypothesis), fit.hypothesis
    coefficients = trial.coefficients(trial.fields(fit.parameters))
    smoothing = dict(zip(INPUTS, fit.parameters["smoothing"].tolist(), strict=True))
    heated = evidence.shared.heated if hypothesis.confined else None
    backbone = Backbone(
        hypothesis.family, hypothesis.order, coefficients, smoothing, heated, evidence.shared.driven, ""
    )
    return replace(backbone, equation=in_words(backbone, hypothesis, evidence.domain))


def learn(
    domain: Domain,
    samples: Samples,
    complex_: bool,
    clock: Clock,
    disagreeing: Callable[[np.ndarray, np.ndarray], np.ndarray],
    drop: bool,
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
        found = _discrepancies(shared, samples, fit) if len(samples) > 4 else None
        outliers = np.zeros(0, int) if found is None else disagreeing(*found)
        columns = max(20, sum(values.size for name, values in fit.parameters.items() if name != "cells"))
        most = max(_SEARCHED, min(200, int(_VALUES / (len(evidence.nodes) * samples.u.shape[2] * columns))))
        if len(outliers) or len(samples) > len(evidence):
            evidence = Evidence(shared, samples[np.sort(order[~np.isin(order, outliers) | (not drop)][:most])])
        fit = search.polish(fit, evidence)
        backbone = _backbone(evidence, fit)
    white = fit.white * typical(fit.fitted)
    coherent = max(fit.error**2 - white * (white > _NOISY**2), 0.0) ** 0.5
    optimism = fit.error / typical(fit.fitted) ** 0.5
    return Learned(backbone, fit.error, coherent, fit.floor**0.5, optimism, fit.hypothesis.centred, outliers)
