"""The search's single steps: fit one model from its best start, and see which others a fit promises."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from greenop.identify import priors
from greenop.identify.fitting import NEAR, Fit, descend
from greenop.identify.likelihood import MESH_ERROR, Misfit, typical
from greenop.identify.problem import Problem
from greenop.identify.simulation import Simulation
from greenop.identify.start import (
    from_each_run,
    from_equation_error,
    from_scratch,
    has_equation_error,
    inherited,
    restarted,
)
from greenop.identify.stepwise import Stepwise
from greenop.identify.work import Budget
from greenop.pde.model import Model

log = logging.getLogger(__name__)

_HOPELESS = 0.3  # an error that no restart would mend
DECISIVE = 3.0  # the logarithm of a Bayes factor that is beyond doubt


def beats(fit: Fit, other: Fit) -> bool:
    return (fit.admissible or not other.admissible) and fit.odds_on(other) > 0


class Trials:
    """`unsolved` names the models that could not be solved, with the reason."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem = problem
        self.budget = budget
        self.unsolved: dict[str, str] = {}

    def _guesses(self, model: Model, parent: Fit | None, leap: bool) -> Iterator[Model | None]:
        """Values of θ to start from, the cheapest first."""
        if parent is None:
            if model.parameters:
                yield model
            *others, guess = from_scratch(self.problem, model)
            yield from others
        else:
            guess = inherited(self.problem, model, parent.model)
            if any(not np.array_equal(v, parent.model.parameters.get(b, 0)) for b, v in model.parameters.items()):
                yield model  # at what a linearisation promised
        yield guess
        loosened = parent is not None and (model.centred, model.drifting) > (
            parent.model.centred,
            parent.model.drifting,
        )
        afresh = leap or parent is None or (parent.far and loosened)
        if afresh and model.drifting:
            yield from from_scratch(self.problem, model)
        if afresh and not model.cellwise and has_equation_error(self.problem, model):
            self.budget.spender(self.problem, model)(0)
            if model.laws:
                yield from_each_run(self.problem, guess)
            for euler in [False] if self.problem.steady else [guess.euler, not guess.euler]:
                yield from_equation_error(self.problem, replace(guess, euler=euler))

    def _starts(self, model: Model, parent: Fit | None, leap: bool) -> list[Simulation]:
        """The best is first. One that is near makes the others needless."""
        starts = []
        for guess in filter(None, self._guesses(model, parent, leap)):
            self.budget.spender(self.problem, model)(0)
            if start := self.problem.simulate(guess):
                starts.append(start)
                if typical(start.squares) < max(NEAR**2, 1.1 * parent.misfit.noise if parent else 0.0):
                    break
        return sorted(starts, key=lambda start: typical(start.squares))

    def fit(self, model: Model, parent: Fit | None, leap: bool = False) -> Fit | None:
        """It is given up once its linearisation promises too little to beat `parent`.

        A `leap` may also go on for fitting its own runs better, since it is yet to be pruned.
        """
        problem = self.problem
        spend = self.budget.spender(problem, model)

        def hopeless(promised: Misfit) -> bool:
            if parent is None:
                return False
            if leap:
                return promised.held > parent.misfit.held and promised.fitted > parent.misfit.fitted / 2
            needed = priors.cost(model) - parent.cost
            return promised.gain_on(parent.misfit) < min(0.6 * needed, 1.5 * needed) - 0.5

        def run() -> Fit | None:
            if not (starts := self._starts(model, parent, leap)):
                return None
            optimism = parent.optimism if parent else 1.0
            if model.drifting:  # a run that is held out still has an ambient of its own
                optimism = (problem.values[0].size + 1) / max(problem.values[0].size - 1, 1)
            fit = descend(problem, starts[0], spend, hopeless, optimism=optimism)
            # A start can be almost right and yet have the larger error. Trying the next too gains 2 to 5.
            if len(starts) > 1 and fit.far and (leap or not parent) and self.budget.spent < self.budget.limit / 3:
                fit = min(
                    fit,
                    descend(problem, starts[1], spend, hopeless, optimism=optimism),
                    key=lambda fit: fit.misfit.held,
                )
            leading = not model.cellwise and (parent is None or fit.misfit.held < parent.misfit.held / 2)
            if (
                leading
                and MESH_ERROR < fit.error < _HOPELESS
                and (again := restarted(fit))
                and (start := problem.simulate(again))
            ):
                fit = min(fit, descend(problem, start, spend, optimism=optimism), key=lambda fit: fit.misfit.held)
            return fit

        if isinstance(fit := self.budget.recorded_fit(model, run), str):
            self.unsolved[str(model)] = fit
            return None
        log.debug("%.1f s: %.2e for %s", self.budget.spent, fit.error, model)
        return fit

    def _fit_of_other(self, model: Model, best: Fit) -> Fit | None:
        """None if `model` is that of `best`, or is beyond the budget."""
        return self.fit(model, best) if model != best.model and self.budget.affords(self.problem, model) else None

    def promising(self, best: Fit, wide: Model) -> Fit | None:
        """The fit of the most promising choice among the blocks of `wide`."""

        def run() -> Model | None:
            spend = self.budget.spender(self.problem, wide)
            simulation = self.problem.simulate(wide)
            if simulation is None or not (spend(0) and spend(len(wide.theta))):
                return None
            return Stepwise(simulation, best).proposal()

        proposal = self.budget.recorded_proposal(wide, run)
        return self._fit_of_other(proposal, best) if proposal else None

    def select(self, best: Fit, wide: Model) -> Fit | None:
        """The same, if it is more probable than `best`."""
        fit = self.promising(best, wide)
        return fit if fit and beats(fit, best) else None

    def pruned(self, leap: Fit | None, parent: Fit) -> Fit | None:
        """A leap adds more blocks than it needs, so it is judged against its `parent` once those have been pruned."""
        if leap and replace(leap.misfit, held=leap.misfit.fitted).gain_on(parent.misfit) > DECISIVE:
            leap = self.select(leap, leap.model) or leap
        return leap if leap and beats(leap, parent) else None

    def first_better(self, best: Fit, models: Iterable[Model]) -> Fit | None:
        """The first of the `models` whose fit is more probable than `best`."""
        fits = (self._fit_of_other(model, best) for model in models)
        return next((fit for fit in fits if fit and beats(fit, best)), None)
