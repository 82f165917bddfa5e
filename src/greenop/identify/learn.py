"""Samples in; an equation, its posterior, and what is wrong with the samples out."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from greenop.clock import stage
from greenop.errors import InputError
from greenop.identify import candidates, sensors
from greenop.identify.candidates import Hints
from greenop.identify.causes import cause_of
from greenop.identify.describe import values_in_words
from greenop.identify.fitting import Fit
from greenop.identify.forward import ForwardModel, Linearisation
from greenop.identify.hypothesis import Hypothesis
from greenop.identify.laplace import Laplace
from greenop.identify.likelihood import Misfit
from greenop.identify.observations import Discretisations, Observations
from greenop.identify.outliers import discounted, explained_by_mesh
from greenop.identify.posterior import Nonlinearity, Posterior
from greenop.identify.room import lack_of_room
from greenop.identify.search import Search
from greenop.identify.work import Budget, Journal, seconds, width
from greenop.io.samples import Samples
from greenop.mesh.domain import Domain
from greenop.pde.family import Coefficients
from greenop.pde.green import Backbone, Green
from greenop.pde.places import facets_under, on_mesh

_SEARCHED = 12  # samples that choose the equation: more would cost time and change little, unless they are small
_SMALL = 4000  # values, up to which it takes more
_VALUES = 2e7  # of one Jacobian, when the coefficients are then fitted to more samples
_DRAWS = 8, 6  # from the posterior: for constants, and for a leading coefficient that varies smoothly
_INEXCUSABLE = 0.5
_MIMICKED = 0.03  # an error that a mesh, or other elements, may have


@dataclass(frozen=True, eq=False)
class Learned:
    """Plain data, which ranks can send to each other.

    Attributes:
        centred: the samples have a fixed load of unknown shape.
        scaled: some load fixes the size of the coefficients, and not just their ratios.
        outliers: the samples that disagree with the rest, and `sensors` those that are faulty.
        linear: no sign was found that the samples are not those of one linear, steady problem.
        deviations, draws, nonlinearity: as in `Posterior`.
    """

    backbone: Backbone
    misfit: Misfit
    centred: bool
    scaled: bool
    outliers: np.ndarray
    sensors: list[int]
    linear: bool
    warnings: list[str]
    deviations: Coefficients
    draws: list[Coefficients]
    nonlinearity: Nonlinearity | None

    @property
    def error(self) -> float:
        """On held-out samples, relative to their variation, without their noise."""
        return self.misfit.discrepancy**0.5

    def posterior(self, green: Green) -> Posterior:
        return Posterior(green, self.deviations, self.draws, self.nonlinearity)


def _quick(observations: Observations, budget: Budget, widenings: list[Hypothesis]) -> Hypothesis | None:
    """The first of the `widenings` whose Jacobian takes little of the time."""
    limit = min(0.2 * budget.limit, budget.stage.clock.left / 10)
    return next((wide for wide in widenings if seconds(observations, wide, width(wide)) < limit), None)


def _linearised(observations: Observations, fit: Fit, wide: Hypothesis) -> tuple[ForwardModel, Linearisation]:
    model = ForwardModel(observations, wide)
    state = model.state(model.flat(fit.parameters), fit.cells)
    assert state is not None, "it has the fit's own matrix"
    return model, model.linearised(state)


def _is_scaled(observations: Observations, fit: Fit) -> bool:
    """A load that never varies says nothing of that beside a fixed one, and an imposed strain says nothing at all."""
    seen, whole = (observations.columns(own).parts for own in (fit.hypothesis, replace(fit.hypothesis, centred=False)))
    return any(np.abs(seen[name][0]).max() > 1e-6 * np.abs(whole[name][0]).max() for name in seen if name != "g")


def _backbone(observations: Observations, fit: Fit) -> Green:
    model, loads = ForwardModel(observations, fit.hypothesis), observations.shared.loads(fit.hypothesis)
    theta = model.flat(fit.parameters)
    coefficients = model.coefficients(model.fields(theta), fit.cells)
    backbone = Backbone(model.family, fit.hypothesis.element, coefficients, model.smoothing(theta), loads.footprints)
    return Green(backbone, observations.domain, loads)


def _in_words(green: Green, deviations: Coefficients | None, cellwise: bool) -> tuple[str, str]:
    """The formula, and the values of its coefficients."""
    family, space, coefficients = green.family, green.system.space, green.backbone.coefficients
    physical = family.physical({name: values.mean(axis=1) for name, values in coefficients.items()})
    # Without a posterior, three digits are shown.
    deviations = deviations or {name: np.abs(values) / 1000 for name, values in physical.items()}
    values, spreads = (
        {k: v for k, v in on_mesh(family, space, own).items() if k in physical} for own in (physical, deviations)
    )
    facets = {
        k: np.unique(space.cover.facets[facets_under(space, family.over(k))])
        for k in physical
        if family.over(k) != "cells"
    }
    return family.formula(physical), values_in_words(family, green.domain.mesh, facets, values, spreads, cellwise)


def _caveat(search: Search, fit: Fit) -> str:
    """Data from a finer mesh, or from other elements, differs from ours by about a percent, which terms can mimic."""
    simplest = search.simplest
    if simplest is None or simplest.error > _MIMICKED or fit.error**2 < simplest.misfit.discrepancy / 1000:
        return ""
    if str(replace(simplest.hypothesis, element=fit.hypothesis.element)) == str(fit.hypothesis):
        return ""
    values = _in_words(_backbone(search.observations, simplest), None, cellwise=False)[1]
    plain = "; ".join(part.partition(" ± ")[0] for part in values.split("; "))
    return f". The simplest equation ({plain}) is only {simplest.error:.1%} off, so the rest may be the mesh's error"


def _suspects(shared: Discretisations, samples: Samples, fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The samples with errors that the mesh does not explain: their numbers, relative errors and sizes."""
    model = ForwardModel(observations := Observations(shared, samples), replace(fit.hypothesis, centred=False))
    if (state := model.state(model.flat(fit.parameters), fit.cells)) is None:
        return np.zeros(0, int), np.zeros(0), np.zeros(0)
    left, weights = state.residual, model.columns.weights
    if fit.hypothesis.centred:
        plain = np.divide(left, weights, out=np.zeros_like(left), where=weights > 0)
        left = (plain - (np.median(plain.real, axis=1) + 1j * np.median(plain.imag, axis=1))[:, None]) * weights
    errors, jumps = np.linalg.norm(left, axis=0), np.zeros(len(samples))
    if parts := model.columns.parts.get("f"):
        jumps = np.linalg.norm(parts[1], axis=0) / (np.linalg.norm(parts[0], axis=0) + 1e-300)
    explained = explained_by_mesh(errors, model.roughness(state) ** 0.5, jumps)
    found = discounted(errors, np.minimum(explained, _INEXCUSABLE))
    return found, errors[found], observations.sizes[found] * np.sqrt(len(shared.domain.free) / len(observations.points))


def _posterior(
    observations: Observations, fit: Fit, budget: Budget, scaled: bool, unexplained: float = np.inf
) -> tuple[Posterior, Coefficients]:
    """With the deviations that hold up to the coefficients' common factor, which are the same if they are `scaled`.

    A nonlinearity makes its own estimate, so the draws reckon only with the mean square that it leaves `unexplained`.
    """
    green, own = _backbone(observations, fit), fit.hypothesis
    wide = _quick(
        observations, budget, [candidates.with_constants(observations, own, parts) for parts in (True, False)]
    )
    linearised = _linearised(observations, fit, wide or own)
    laplace = Laplace.about(fit, *linearised, scaled, jointly=False)
    relative, fit = (
        laplace.deviations(),
        replace(fit, misfit=replace(fit.misfit, held=min(fit.misfit.held, unexplained))),
    )
    draws = Laplace.about(fit, *linearised, scaled, jointly=True).draws(_DRAWS[0])
    smooth = _quick(observations, budget, [candidates.with_modes(own, ["scale"], levels) for levels in (2, 1)])
    if smooth and not own.varying:
        linearised = _linearised(observations, fit, smooth)
        draws += Laplace.about(fit, *linearised, scaled, jointly=True).draws(_DRAWS[1], own=False)
    if own.centred:  # the fixed load takes up whatever level the equation rests at
        levels = [name for name, field in own.family.fields.items() if field.over == "all" and name in relative]
        relative |= {name: np.full(relative[name].shape, np.inf) for name in levels}
    unknown = [] if scaled else laplace.scaled_entries()
    deviations = {name: np.full(v.shape, np.inf) if name in unknown else v for name, v in relative.items()}
    return Posterior(green, deviations, draws), relative


def _searched(
    shared: Discretisations, samples: Samples, hints: Hints, budget: Budget
) -> tuple[Search, Fit | None, dict[int, str]]:
    """The search, its result, and the faulty sensors. Without those it is run again."""
    left_out, faults = sensors.unchanging(samples), dict[int, str]()
    for _ in range(4):
        search = Search(Observations(shared, sensors.without(samples, left_out)), hints, budget)
        if (fit := search.run()) is None:
            break
        faults = sensors.faulty(search.observations, fit, samples) | faults
        if set(faults) <= set(left_out) or not budget.timely:
            break
        left_out, budget.spent = sorted({*left_out, *faults}), budget.spent / 2
    return search, fit, faults


def _require_room(observations: Observations, hints: Hints) -> None:
    """For the likeliest family that has linear elements. Without it, the search would find some other equation."""
    mesh = observations.domain.mesh
    families = (family for _, family in candidates.possible_families(observations, hints))
    family = next((family for family in families if "P1" in family.elements(mesh)), None)
    if family and (lack := lack_of_room(mesh, family, len(observations))):
        raise InputError(f"The mesh is too large for {family.name}. {lack}")


def learn(
    domain: Domain, samples: Samples, hints: Hints, journal: Journal, drop: bool, until: float
) -> Learned | list[str]:
    """`samples` are real. `drop` leaves outliers out, and `until` is the share of the job's time that the search has.

    If no equation can be fitted, the result names each candidate that could not be solved, with the reason.
    """
    # Small fronts run slower on several threads, and their rounding would depend on how many there are.
    with threadpool_limits(1 if len(domain.points) < 50_000 else None), stage("Finding the equation", until) as running:
        order, shared = np.random.default_rng(0).permutation(len(samples)), Discretisations(domain, samples)
        count = int(np.clip(_SMALL // Observations(shared, samples[:1]).values.size, _SEARCHED, 4 * _SEARCHED))
        searched = samples[np.sort(order[:count])]
        budget = Budget(Observations(shared, searched), running, journal)
        _require_room(Observations(shared, searched), hints)
        search, fit, faults = _searched(shared, searched, hints, budget)
        unsolved = [f"{name} could not be solved. {reason}" for name, reason in search.trials.unsolved.items()]
        if fit is None or search.constants is None:
            return unsolved
        samples, observations = sensors.without(samples, list(faults)), search.observations
        running.advance(note="the posterior")
        # What a search that was cut short has left is no sign of anything.
        cause = (
            cause_of(Observations(shared, samples[: 2 * _SEARCHED]), search.constants, fit) if budget.timely else None
        )
        scaled, outliers = _is_scaled(observations, fit), np.zeros(0, int)
        posterior = None
        if cause is None:
            outliers, errors, sizes = _suspects(shared, samples, fit)
        if len(outliers):
            # A sample is not to blame if it alone feels some part of the equation, which the others leave open.
            posterior = _posterior(observations, fit, budget, scaled)
            open_ = posterior[0].spreads(samples[outliers].inputs(domain)) / sizes
            outliers = outliers[errors > 3 * open_]
        kept = order[~np.isin(order, outliers)] if drop else order
        most = max(count, min(200, int(_VALUES / (observations.values[0].size * max(20, width(fit.hypothesis))))))
        if budget.timely:
            fit = search.polish(fit, Observations(shared, samples[np.sort(kept[:most])]))
            observations, posterior = Observations(shared, samples[np.sort(kept[:count])]), None
        whole, relative = posterior or _posterior(observations, fit, budget, scaled, cause.left if cause else np.inf)
        formula, values = _in_words(whole.green, relative, fit.hypothesis.cells)
        factor = "" if scaled else ", all up to a common factor"
        backbone = replace(whole.green.backbone, equation=f"{formula}; {values}{factor}{_caveat(search, fit)}")
    # A candidate that could not be solved only matters if it might have been the better one.
    warnings = [*faults.values(), *([cause.warning] if cause else []), *(unsolved[:1] if fit.error > _MIMICKED else [])]
    if not budget.timely and fit.far:
        warnings.append("The time limit ended the search for the equation early. A longer one may find a better fit.")
    return Learned(
        backbone=backbone,
        misfit=fit.misfit,
        centred=fit.hypothesis.centred,
        scaled=scaled,
        outliers=outliers,
        sensors=list(faults),
        linear=cause is None,
        warnings=warnings,
        deviations=whole.deviations,
        draws=list(whole.draws),
        nonlinearity=cause.nonlinearity if cause else None,
    )
