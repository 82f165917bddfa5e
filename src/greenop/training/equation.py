"""The first stage of a job: search for the equation, find what is wrong with the runs, and take the posterior."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from greenop.clock import stage
from greenop.data.observations import Observations
from greenop.data.runs import Runs
from greenop.errors import InputError
from greenop.identify import candidates
from greenop.identify.candidates import Hints
from greenop.identify.describe import equation_in_words, in_words
from greenop.identify.describe_laws import laws_in_words
from greenop.identify.fitting import Fit
from greenop.identify.laplace import laplace
from greenop.identify.laws import LawSearch, may_be_nonlinear, with_refinements
from greenop.identify.posterior import LaplacePosterior
from greenop.identify.problem import Problem, Shared
from greenop.identify.ridge import RidgeRegression
from greenop.identify.room import lack_of_room
from greenop.identify.search import Search
from greenop.identify.work import Budget, Journal, estimated_seconds
from greenop.mesh.domain import Domain
from greenop.mesh.loads import is_ambient
from greenop.pde.bounds import check_stated
from greenop.pde.family import SINKS
from greenop.pde.green import Green
from greenop.pde.simulator import Discretisation
from greenop.terms.nonlinear import at_rest
from greenop.trust import sensors
from greenop.trust.ambients import other_ambients
from greenop.trust.causes import Cause, cause_of
from greenop.trust.columns import wrong_column
from greenop.trust.outliers import errors_of, excused_by_mesh, outliers
from greenop.trust.repairs import Repair
from greenop.trust.statements import contradictions, held_blocks, widened
from greenop.trust.twins import both_readings, is_possible

_SEARCHED = 12  # runs that choose the equation: more would cost time and change little, unless they are small
_SMALL = 4000  # values, up to which it takes more
_VALUES = 2e7  # of one Jacobian, when θ is then fitted to more runs
_MIMICKED = 0.03  # an error that a mesh, or other elements, may have
_TRUSTED = 0.02  # the error up to which an equation is taken for the physics
_BIASED = 10.0  # runs that contradict each other may share an error of so many times their scatter, which a fit hides
_SEARCHES = 4  # each without the sensors that the last one found faulty


@dataclass(frozen=True, eq=False)
class Finding:
    """What this stage found. It is plain data, which ranks can send to each other.

    Attributes:
        words: the equation with its coefficients' intervals, and `remarks` sentences on that.
        outliers: the runs that disagree with the rest, and `sensors` those that are faulty.
        linear: no sign was found that the runs are not those of one linear, steady problem.
        wild: a mask like the readings, of those to leave out.
        consistent: runs with the same inputs agree, so that something may be fitted to what the equation leaves.
        repair: of the table of loads, if the runs show it to be wrong.
        discretisation: the search's, which stays on its rank.
    """

    fit: Fit
    posterior: LaplacePosterior
    words: str
    remarks: list[str]
    outliers: np.ndarray
    sensors: list[int]
    linear: bool
    warnings: list[str]
    wild: np.ndarray
    consistent: bool = True
    repair: Repair | None = None
    discretisation: Discretisation | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"discretisation": None}

    def green(self, domain: Domain) -> Green:
        """With the search's own matrices and factors, where those are at hand."""
        reusable = self.discretisation is not None and self.discretisation.domain is domain
        return Green(self.fit.model, self.discretisation if reusable and self.discretisation else domain)

    @property
    def trusted(self) -> bool:
        """Whether the equation is the one behind the runs, and not just a rough fit."""
        return self.fit.error <= max(_TRUSTED, min(self.fit.misfit.by_mesh**0.5, 0.1))


def _is_scaled(problem: Problem, fit: Fit) -> bool:
    """Whether some load fixes the size of the coefficients, and not just their ratios.

    A load that never varies says nothing of that beside a fixed one, and an imposed strain says nothing at all.
    """
    if fit.model.stated and not problem.acting(fit.model, "scale").all():
        return True
    if any(
        own.name in SINKS and fit.model.stated_values(problem.space(fit.model), own).any() for own in fit.model.stated
    ):
        return True
    seen = problem.targets(fit.model).excitation.parts
    whole = problem.targets(replace(fit.model, centred=False)).excitation.parts
    return any(np.abs(seen[name][0]).max() > 1e-6 * np.abs(whole[name][0]).max() for name in seen if name != "g")


def resting(problem: Problem, fit: Fit) -> Fit:
    """A nonlinear fit, given the state that it is linearised about."""
    g = problem.inputs.get("g", np.zeros(1))
    return replace(fit, model=at_rest(fit.model, Green(fit.model, problem.discretisation), float(np.median(g))))


def posterior_of(problem: Problem, fit: Fit, budget: Budget, inconsistent: bool = False) -> LaplacePosterior:
    """Its rivals are every constant, and modes of the leading coefficient: as many as a fifth of the budget allows."""
    model = fit.model
    every, fewer = (candidates.with_constants(problem, model, parts) for parts in (True, False))
    smooth = (
        []
        if model.varying or problem.shared.knowledge.only is not None
        else [candidates.with_modes(every, ["scale"], levels) for levels in (2, 1)]
    )
    if model.variables:  # other shapes of its laws say how far those can be extrapolated
        every, fewer = (with_refinements(own) for own in (every, fewer))
        smooth = []
    limit = min(budget.limit / 5, budget.stage.clock.left / 10)
    quick = (wide for wide in (*smooth, every, fewer) if estimated_seconds(problem, wide, len(wide.theta)) < limit)
    simulation = problem.simulate(next(quick, with_refinements(model)))
    assert simulation is not None, "it has the fit's own matrix"
    return laplace(fit, simulation, _is_scaled(problem, fit), _BIASED if inconsistent else 1.0)


def _outliers(problem: Problem, fit: Fit, budget: Budget, runs: Runs) -> np.ndarray:
    """Among all `runs`. One is not to blame if it alone feels a part of the equation that the others leave open."""
    everything = Problem(problem.shared, runs)
    if (simulation := everything.simulate_whole(fit.model)) is None:
        return np.zeros(0, int)
    errors = errors_of(simulation, fit.model.centred)
    excused = excused_by_mesh(simulation, errors)
    if len(suspects := outliers(errors, excused)):
        domain = problem.domain
        green = Green(fit.model, problem.discretisation)
        spreads = posterior_of(problem, fit, budget).spreads(green, runs[suspects].inputs(domain), fixed_load=True)
        sizes = everything.sizes()[suspects] * np.sqrt(len(domain.free) / len(everything.points))
        suspects = suspects[errors[suspects] > 3 * spreads / sizes]
    return suspects


def _remarks(search: Search, fit: Fit) -> list[str]:
    """Data from a finer mesh, or from other elements, differs from ours by about a percent, which terms can mimic.
    So where the simplest equation was that close, it is given too."""
    simplest = search.simplest
    if (
        simplest is None
        or fit.model.variables
        or simplest.error > _MIMICKED
        or fit.error**2 < simplest.misfit.discrepancy / 1000
    ):
        return []
    if str(replace(simplest.model, element=fit.model.element)) == str(fit.model):
        return []
    values = in_words(Green(simplest.model, search.problem.discretisation))[1]
    plain = "; ".join(part.partition(" ± ")[0] for part in values.split("; "))
    return [f"The simplest equation ({plain}) is only {simplest.error:.1%} off, so the rest may be the mesh's error."]


def _with_laws_of_u(search: LawSearch, constants: Fit) -> Fit | None:
    """They take a solve for each run, so a linear problem is first tested by powers of u as rivals, which take none."""
    asked = search.hints.nonlinear
    problem = search.problem
    if not asked or not may_be_nonlinear(constants.model.family):
        return None
    if asked is True:
        return search.with_laws_of_u(constants)
    if constants.model.variables or problem.runs.parameters:
        return search.if_unresolved(constants)
    cause = (
        None
        if search.is_resolved(constants)
        else cause_of(problem, constants, constants, _linear_square(problem.domain, problem.runs))
    )
    return search.with_laws_of_u(constants) if cause and cause.nonlinearity else None


def _search(shared: Shared, runs: Runs, hints: Hints, budget: Budget) -> tuple[LawSearch, Fit | None, dict[int, str]]:
    """The search, its result, and the faulty sensors. Without those it is run again."""
    left_out = sensors.unchanging(runs)
    faults: dict[int, str] = {}
    for _ in range(_SEARCHES):
        search = LawSearch(Problem(shared, runs.without_sensors(left_out)), hints, budget)
        if (fit := search.run(partial(_with_laws_of_u, search))) is None:
            break
        faults = sensors.faulty(search.problem, fit, runs) | faults
        if set(faults) <= set(left_out) or not budget.timely:
            break
        left_out = sorted({*left_out, *faults})
        budget.spent /= 2
    return search, fit, faults


def _needs_twin(green: Green) -> bool:
    """A solid in plane strain with ν above a third has, read as plane stress, an impossible one."""
    twin = green.family.twin()
    return twin is not None and not is_possible(green, green.family) and is_possible(green, twin)


def _linear_square(domain: Domain, runs: Runs) -> float:
    """The held-out mean square of ridge regression on the inputs, where that can be made."""
    observations = Observations(domain, runs)
    if not observations.dense or runs.u.shape[2] > 1 or any(map(is_ambient, runs.applied)):
        return np.inf
    ridge = RidgeRegression(observations, runs.folded(domain).inputs(domain), complex_=False)
    return ridge.fit(observations.at_free_nodes(observations.u), intercept=True, slopes=True).error ** 2


def _repair(
    search: Search, fit: Fit, runs: Runs, disagreeing: np.ndarray, cause: Cause | None, linear_square: float
) -> Repair | None:
    """The most probable fault of the table, unless a `cause` explains the runs better."""
    budget = search.budget

    def searched(others: Runs) -> Search:
        return Search(Problem(search.problem.shared, others), search.hints, budget)

    budget.spent = min(budget.spent, budget.limit / 2)
    repairs = [
        other_ambients(search, fit, runs, disagreeing, linear_square),
        None if cause else wrong_column(search, fit, runs, searched),
    ]
    repair = max(filter(None, repairs), key=lambda repair: repair.odds, default=None)
    return repair if repair and not (cause and 2 * cause.square < repair.square) else None


def checked_statements(problem: Problem, hints: Hints) -> list[str]:
    """Refuse now what would only make the search pass over its likeliest family, and find some other equation.

    Returns:
        A warning for each statement that has no effect.
    """
    idle = []
    mesh = problem.domain.mesh
    families = list(candidates.possible_families(problem, hints))
    if families and (hints.knowledge.stated or hints.knowledge.only is not None):
        element = families[0].elements(mesh)[-1]
        model = problem.shared.model(families[0], element)
        idle = check_stated(model, problem.space(model))
        candidates.simplest(problem, families[0], element)
    family = next((own for own in families if "P1" in own.elements(mesh)), None)
    if family and (lack := lack_of_room(mesh, family, len(problem))):
        raise InputError(f"The mesh is too large for {family.name}. {lack}")
    return idle


def find_equation(
    domain: Domain, runs: Runs, hints: Hints, journal: Journal, drop: bool, until: float, repairing: bool
) -> Finding | list[str]:
    """If no equation can be fitted, the result names each candidate that could not be solved, with the reason.

    Args:
        runs: real ones.
        drop: leave outliers out of the final fit.
        until: the share of the job's time that this stage has.
        repairing: look for a fault in the table of loads.
    """
    # Small fronts run slower on several threads, and their rounding would depend on how many there are.
    with threadpool_limits(1 if len(domain.points) < 50_000 else None), stage("Finding the equation", until) as running:
        suspects = sensors.implausible(runs)
        shared = Shared(domain, runs.without_readings(suspects), hints.knowledge)
        order = np.random.default_rng(0).permutation(len(runs))
        count = int(np.clip(_SMALL // Problem(shared, runs[:1]).values.size, _SEARCHED, 4 * _SEARCHED))
        searched = np.sort(order[:count])
        problem = Problem(shared, runs[searched])
        warnings = checked_statements(problem, hints)
        budget = Budget(problem, running, journal)
        search, fit, faults = _search(shared, runs.without_readings(suspects)[searched], hints, budget)
        if fit and hints.plane_strain is None and _needs_twin(Green(fit.model, shared.discretisation)):
            hints = replace(hints, plane_strain=True)
            budget.spent /= 2
            search, fit, faults = _search(shared, runs.without_readings(suspects)[searched], hints, budget)
        wild = suspects
        if fit and runs.readings:
            wild = sensors.wild(Problem(shared, runs.without_sensors(list(faults))), fit, suspects)
        if (wild != suspects)[searched if wild.size else slice(0)].any() and budget.timely:
            budget.spent /= 2
            search, fit, faults = _search(shared, runs.without_readings(wild)[searched], hints, budget)
        warnings += [sensors.wild_warning(runs, wild)] if wild.any() else []
        unsolved = [f"{name} could not be solved. {reason}" for name, reason in search.trials.unsolved.items()]
        if fit is None or search.constants is None:
            return unsolved

        running.advance(note="the posterior")
        runs = runs.without_sensors(list(faults)).without_readings(wild)
        problem = search.problem
        cause = repair = None
        plain = not (fit.model.variables or runs.parameters)
        linear_square = _linear_square(domain, runs) if budget.timely and plain else np.inf
        if budget.timely and plain:  # what a search that was cut short has left is no sign of anything
            some = Problem(shared, runs[: 2 * _SEARCHED])
            cause = cause_of(some, search.constants, fit, linear_square)
        if cause and cause.nonlinearity and hints.nonlinear and not search.of_u:  # which only varying fields let show
            other = search.with_laws_of_u(search.constants)
            if other.model.nonlinear and other.odds_on(fit) > 0:
                fit, cause, plain = other, None, False
        disagreeing = np.zeros(0, int) if cause else _outliers(problem, fit, budget, runs)
        if budget.timely and repairing and plain:
            repair = _repair(search, fit, runs, disagreeing, cause, linear_square)
        preferred = fit.model
        contradicted = contradictions(preferred, problem.space(preferred))
        held = preferred.without(*(block.field for block in held_blocks(preferred)))
        if held != preferred:
            fit = search.polish(replace(fit, model=held), problem)
        if budget.timely:
            kept = order[~np.isin(order, disagreeing)] if drop else order
            most = max(count, min(200, int(_VALUES / (problem.values[0].size * max(20, len(fit.model.theta))))))
            fit = search.polish(fit, Problem(shared, runs[np.sort(kept[:most])]))
            problem = Problem(shared, runs[np.sort(kept[:count])])
        fit = resting(problem, fit)
        posterior = posterior_of(problem, fit, budget, inconsistent=bool(cause and cause.inconsistent))
        green = Green(fit.model, shared.discretisation)
        readings = []
        twin = green.family.twin() if hints.plane_strain is None and not fit.model.stated else None
        if twin and is_possible(green, twin):
            posterior = replace(posterior, twinned=True)
            readings = [both_readings(green, twin)]
        words = equation_in_words(green, posterior)
        laws = laws_in_words(fit.model, green.space, posterior)
        posterior = widened(posterior, preferred) if held_blocks(preferred) else posterior

    warnings += [*faults.values(), *contradicted, *([cause.warning] if cause else [])]
    if fit.error > _MIMICKED:  # a candidate that could not be solved only matters if it might have been better
        warnings += unsolved[:1]
    if not budget.timely and fit.far:
        warnings.append("The time limit ended the search for the equation early. A longer one may find a better fit.")
    return Finding(
        fit=replace(fit, model=fit.model.trimmed()),
        posterior=replace(posterior, nonlinearity=cause.nonlinearity if cause else None),
        words=words,
        remarks=laws + readings + _remarks(search, fit),
        outliers=disagreeing,
        sensors=list(faults),
        linear=cause is None,
        warnings=warnings,
        wild=wild,
        consistent=not (cause and cause.inconsistent),
        repair=repair,
        discretisation=shared.discretisation.only(fit.model),
    )
