"""The equation in time, and whether the networks have anything to gain."""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from greenop.clock import stage
from greenop.data.histories import seen_instants
from greenop.data.runs import Runs
from greenop.errors import coordinates, listing, require
from greenop.identify.candidates import Hints
from greenop.identify.describe import equation_in_words
from greenop.identify.describe_laws import laws_in_words
from greenop.identify.fitting import Fit
from greenop.identify.histories import HistoryProblem, HistorySimulation
from greenop.identify.laws import LawSearch, may_be_nonlinear
from greenop.identify.problem import Problem, Shared
from greenop.identify.work import Budget, Journal
from greenop.pde.green import Green
from greenop.training.equation import Finding, checked_statements, posterior_of, resting
from greenop.training.job import Job
from greenop.training.laws.lifting import constant_parameters
from greenop.training.plan import Plan, Role, hints_of, search_share
from greenop.training.preparation import enough_observed
from greenop.trust.causes import cause_of
from greenop.trust.sensors import wild_warning
from greenop.trust.statements import contradictions, held_blocks, widened

_SEARCHED = 4  # histories that choose the equation, beside any steady runs
_FITTED = 16  # and that θ is then fitted to
_STEPS = 12  # that laws of u are fitted to
_ENOUGH = 3e-3  # an error at which the networks have nothing left to gain
_FITS = 0.05  # and up to which they learn what the equation leaves
_WILD = 5.0  # times the range of a sensor's other readings


def _wild_readings(runs: Runs) -> np.ndarray:
    """A mask like the readings: those, such as a logger's -999, that lie far beyond all others of their sensor."""
    if runs.readings is None:
        return np.zeros(0, bool)
    values = runs.readings.values
    low, high = np.nanquantile(values, [0.03, 0.97], axis=0)
    return np.maximum(low - values, values - high) > _WILD * np.nanmax(high - low)


def _some(runs: Runs, most: int) -> Runs:
    """Whole histories, spread over all of them, and as many steady runs."""
    assert runs.timing is not None
    histories = runs.timing.histories
    kinds = (np.flatnonzero((np.bincount(histories) > 1) == moving) for moving in (True, False))
    chosen = [own[np.unique(np.linspace(0, len(own) - 1, most).astype(int))] for own in kinds if len(own)]
    return runs[np.isin(histories, np.concatenate(chosen))]


def _lag_of_euler(problem: HistoryProblem, fit: Fit) -> float:
    """The relative difference that the fit's steps of implicit Euler make to the runs. It is 0 if it has none."""
    if not fit.model.euler:
        return 0.0
    stepped, exact = (problem.simulate(replace(fit.model, euler=euler)) for euler in (True, False))
    if stepped is None or exact is None:
        return 0.0
    return float(np.linalg.norm(stepped.residual - exact.residual) / np.sqrt(len(problem)))


def _remarks(problem: HistoryProblem, fit: Fit) -> list[str]:
    """What the fit took to be the solver's or the sensors' doing."""
    remarks = []
    if (lag := _lag_of_euler(problem, fit)) > fit.misfit.discrepancy**0.5:  # else the runs do not show their scheme
        remarks.append(
            f"The runs took steps of implicit Euler, which put them {lag:.1%} off. Answers are in exact time."
        )
    if fit.model.lagging and isinstance(own := problem.simulate(fit.model), HistorySimulation) and own.sensors:
        each = zip(problem.places, own.sensors.offsets, own.sensors.lags, strict=False)
        words = listing((f"{offset:+.2g} and {lag:.2g} at {coordinates(place, 3)}" for place, offset, lag in each), 12)
        remarks.append(f"The sensors have offsets and lags of their own, which answers leave out: {words}.")
    return remarks


def _with_laws_of_u(problem: HistoryProblem, fit: Fit, hints: Hints, budget: Budget) -> tuple[Problem, Fit]:
    """They are fitted to single steps, each as a steady run whose rate is known. With the fit comes its problem."""
    stated = fit.model.nonlinear
    require(problem.complete or not stated, "In time, a coefficient that depends on u needs u over the whole part.")
    resolved = fit.misfit.discrepancy < max(fit.misfit.by_mesh, _ENOUGH**2) and hints.nonlinear is not True
    if not stated and (resolved or not (hints.nonlinear and problem.complete and may_be_nonlinear(fit.model.family))):
        return problem, fit
    found: list[tuple[Problem, Fit]] = []
    for euler in (fit.model.euler, not fit.model.euler):
        budget.spent = 0.0
        steps = Problem(problem.shared, problem.as_steady(euler).runs[:_STEPS])
        search = LawSearch(steps, hints, budget)
        if len(steps) < 3 or not (linear := search.trials.fit(replace(fit.model, euler=euler), parent=None)):
            continue
        if linear.error > 1 and not stated:  # the steps are too long for their rates to be known
            continue
        cause = None if stated or hints.nonlinear is True else cause_of(steps, linear, linear, np.inf)
        worthwhile = stated or hints.nonlinear is True or (cause and cause.nonlinearity)
        best = (search.if_unresolved(linear) if worthwhile else None) or linear
        if stated or (best.model.nonlinear and best.error < min(linear.error, fit.error) / 3):
            found.append((steps, resting(steps, best)))
            if best.error < _ENOUGH / 3:
                break
    require(found or not stated, "The law of u that is stated cannot be fitted to these histories.")
    return min(found, key=lambda pair: pair[1].error, default=(problem, fit))


def _finding(job: Job, runs: Runs, wild: np.ndarray, journal: Journal) -> Finding | None:
    domain = job.domain
    hints = hints_of(job)
    threads = 1 if len(domain.points) < 50_000 else None
    with threadpool_limits(threads), stage("Finding the equation", search_share(job)) as running:
        # Its scales come from the first few samples, which must show what all are like.
        shared = Shared(
            domain, runs[np.random.default_rng(0).permutation(seen_instants(domain, runs))], hints.knowledge
        )
        problem = HistoryProblem(shared, _some(runs, _SEARCHED))
        warnings = checked_statements(problem, hints)
        budget = Budget(problem, running, journal)
        search = LawSearch(problem, hints, budget)
        if (fit := search.run()) is None:
            return None
        running.advance(note="the posterior")
        preferred = fit.model
        held = preferred.without(*(block.field for block in held_blocks(preferred)))
        if budget.timely and (not fit.far or held != preferred):
            problem = HistoryProblem(shared, _some(runs, _FITTED))
            fit = search.polish(replace(fit, model=held), problem)
        remarks = _remarks(problem, fit)
        fitted_to, fit = _with_laws_of_u(problem, fit, hints, budget)
        posterior = posterior_of(fitted_to, fit, budget)
        green = Green(fit.model, shared.discretisation)
        words = equation_in_words(green, posterior)
        return Finding(
            fit=replace(fit, model=fit.model.trimmed()),
            posterior=widened(posterior, preferred) if held_blocks(preferred) else posterior,
            words=words,
            remarks=laws_in_words(fit.model, green.space, posterior) + remarks * (fitted_to is problem),
            outliers=np.zeros(0, int),
            sensors=[],
            linear=True,
            warnings=warnings + contradictions(preferred, problem.space(preferred)),
            wild=wild,
            discretisation=shared.discretisation.only(fit.model),
        )


def _role(job: Job, runs: Runs, finding: Finding | None) -> Role | None:
    if finding is None:
        return "alone"
    asked = False if finding.fit.model.variables else job.terms.networks
    if not asked or not enough_observed(job.domain, runs):
        return None
    if asked == "auto" and finding.fit.error <= max(_ENOUGH, finding.fit.misfit.by_mesh**0.5 / 4):
        return None
    return "remainder" if finding.fit.error <= _FITS or job.terms.backbone is True or job.told.stated else "alone"


def settle_in_time(job: Job, runs: Runs, journal: Journal) -> Plan:
    require(
        job.recipe.name == "structured",
        f"model={job.recipe.label} is for steady samples. Use the default model, or model=networks.",
    )
    require(runs.f.shape[2] == runs.u.shape[2], "In time, f must have the components of u.")
    wild = _wild_readings(runs)
    warnings = [wild_warning(runs, wild)] if wild.any() else []
    runs = runs.without_readings(wild)
    finding = _finding(job, runs, wild, journal) if job.terms.backbone else None
    require(
        finding or (job.terms.networks and job.terms.backbone is not True and enough_observed(job.domain, runs)),
        "No equation in time can be fitted, and the networks need u over most of the part. Equations in time are those "
        "of diffusion and of exchange.",
    )
    require(finding or not runs.parameters, "In time, parameters need an equation. Use the default model.")
    warnings += constant_parameters(runs)
    if job.terms.networks is True and finding and finding.fit.model.variables:
        warnings.append("model.networks=true had no effect: in time, the networks follow neither parameters nor u.")
    if job.terms.ridge is True:
        warnings.append("model.ridge=true had no effect, since ridge regression is for steady samples.")
    if job.knowledge.stated and not job.terms.backbone:
        warnings.append("pde had no effect, since model=networks has no equation. The default model has.")
    return Plan(finding, _role(job, runs, finding), centred=False, outliers=np.zeros(0, int), warnings=warnings)
