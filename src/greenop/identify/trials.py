"""The search's single steps: fit one hypothesis from its best start, and see which others a fit promises."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from greenop.identify.fitting import NEAR, Fit, descend
from greenop.identify.forward import ForwardModel, State
from greenop.identify.hypothesis import Hypothesis, Parameters
from greenop.identify.likelihood import MESH_ERROR, Misfit, typical
from greenop.identify.observations import Observations
from greenop.identify.selection import Selection
from greenop.identify.start import from_equation, has_equation_error, inherited, neutral, restarted, scaled
from greenop.identify.work import Budget, width

log = logging.getLogger(__name__)

HOPELESS = 0.3  # an error that no other elements would mend


class Step(NamedTuple):
    """A hypothesis to try, with the parameters that a linearisation promised for it, if one did."""

    hypothesis: Hypothesis
    promised: Parameters | None = None


class Trials:
    """`unsolved` holds, in words, the hypotheses that could not be solved, with the reason."""

    def __init__(self, observations: Observations, budget: Budget) -> None:
        self.observations, self.budget = observations, budget
        self.unsolved: dict[str, str] = {}

    def _starts(self, step: Step, parent: Fit | None, leaping: bool) -> list[tuple[ForwardModel, State]]:
        """From the parent, from what its linearisation promised, and from the equation error. The best is first."""
        observations, hypothesis = self.observations, step.hypothesis
        model = ForwardModel(observations, hypothesis if parent else scaled(observations, hypothesis))
        theta, cells = (inherited(model, parent), parent.cells) if parent else (neutral(model), None)
        found, spend = [], self.budget.spender(observations, hypothesis)

        def near(model: ForwardModel, theta: np.ndarray) -> bool:
            """Try a start, and say whether it makes others needless."""
            spend(0)
            if (state := model.state(theta, cells)) is None:
                return False
            found.append((model, state))
            return typical(state.squares) < max(NEAR**2, 1.1 * parent.misfit.noise if parent else 0.0)

        if not (step.promised and near(model, model.flat(step.promised))) and not near(model, theta):
            fresh = leaping or parent is None or (parent.far and hypothesis.centred > parent.hypothesis.centred)
            if fresh and not hypothesis.cells and has_equation_error(observations, hypothesis):
                spend(0)
                if start := from_equation(model, theta):
                    near(*start)
        return sorted(found, key=lambda start: typical(start[1].squares))

    def fit(self, step: Step, parent: Fit | None, patient: bool = False, rough: bool = False) -> Fit | None:
        """It is given up once its linearisation promises too little to beat `parent`.

        If `patient`, it may also go on for fitting its own samples better, since it may yet be pruned. A `rough`
        fit need only show whether it is worth growing.
        """
        hypothesis = step.hypothesis

        def hopeless(promised: Misfit) -> bool:
            if parent is None:
                return False
            if patient:
                return promised.held > parent.misfit.held and promised.fitted > parent.misfit.fitted / 2
            needed = hypothesis.cost() - parent.hypothesis.cost()
            return promised.gain_on(parent.misfit) < min(0.6 * needed, 1.5 * needed) - 0.5

        def run() -> Fit | None:
            starts, spend = self._starts(step, parent, patient), self.budget.spender(self.observations, hypothesis)
            if not starts:
                return None
            fit = descend(*starts[0], spend, hopeless, 0.15 if rough else 0.02, parent.optimism if parent else 1.0)
            # Near a resonance a start can be almost right and yet have the larger error.
            if len(starts) > 1 and fit.far and not step.promised and self.budget.spent < self.budget.limit / 3:
                fit = min(fit, descend(*starts[1], spend, hopeless), key=lambda fit: fit.misfit.held)
            leading = not fit.hypothesis.cells and (parent is None or fit.misfit.held < parent.misfit.held / 2)
            if leading and MESH_ERROR < fit.error < HOPELESS and (again := restarted(self.observations, fit)):
                fit = min(fit, descend(*again, spend), key=lambda fit: fit.misfit.held)
            return fit

        if isinstance(fit := self.budget.recorded_fit(hypothesis, run), str):
            self.unsolved[str(hypothesis)] = fit
            return None
        log.debug("%.1f s: %s for %s", self.budget.spent, (f"{fit.error:.2e}", fit.admissible, fit.misfit), hypothesis)
        return fit

    def proposals(self, fit: Fit, wide: Hypothesis) -> list[Step]:
        """The most promising choices among the blocks of `wide`."""

        def run() -> list[Parameters]:
            model, spend = ForwardModel(self.observations, wide), self.budget.spender(self.observations, wide)
            state = model.state(model.flat(fit.parameters), fit.cells)
            if state is None or not (spend(0) and spend(width(wide))):
                return []
            return Selection(model, model.linearised(state), fit).proposals(growing=wide != fit.hypothesis)

        found = self.budget.recorded_proposals(wide, run)
        return [Step(fit.hypothesis.having(promised), promised) for promised in found]

    def first_better(self, best: Fit, steps: Iterable[Step], leaping: bool = False) -> Fit | None:
        """A leap adds more than it needs, so it is judged once it has been pruned."""
        for step in steps:
            if step.hypothesis == best.hypothesis or not self.budget.affords(self.observations, step.hypothesis, 3):
                continue
            fit = self.fit(step, best, patient=leaping)
            if fit and leaping and replace(fit.misfit, held=fit.misfit.fitted).gain_on(best.misfit) > 3:
                fit = self.first_better(fit, self.proposals(fit, fit.hypothesis)) or fit
            if fit and (fit.admissible or not best.admissible) and fit.odds_on(best) > 0:
                return fit
        return None
