"""Choose the equation: from a family's simplest model, take every step that makes the model more probable.

docs/method.md states the algorithm as a list, and the comments here give its numbers. `moves.py` and
`variation.py` hold the steps.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import product

from greenop.identify import candidates
from greenop.identify.candidates import Hints
from greenop.identify.fitting import Fit, descend
from greenop.identify.likelihood import MESH_ERROR
from greenop.identify.moves import Move, Moves, more_probable
from greenop.identify.problem import Problem
from greenop.identify.room import lack_of_room
from greenop.identify.start import at_fitting_level, has_equation_error
from greenop.identify.variation import Variation
from greenop.identify.work import Budget, estimated_seconds
from greenop.pde.bases import Block
from greenop.pde.family import Family


class Search(Moves):
    """
    Attributes:
        simplest: the fit that the result grew from.
        constants: the best fit before its fields were allowed to vary.
    """

    def __init__(self, problem: Problem, hints: Hints, budget: Budget) -> None:
        super().__init__(problem, budget)
        self.hints = hints
        self.simplest: Fit | None = None
        self.constants: Fit | None = None
        self._seeds: dict[Family, Fit | None] = {}

    def run(self, beyond: Move = lambda _: None) -> Fit | None:
        """None if no family's simplest model can be solved. `beyond` may find laws of u for the constants' fit."""
        constants = self.constants = self._from_earlier_fit() or self._best_family()  # 1 to 4
        if constants is None:
            return None
        best = more_probable(constants, beyond(constants))
        if self.problem.shared.knowledge.only is not None:
            return best
        if best.model.nonlinear and best.misfit.discrepancy < max(
            best.misfit.by_mesh, constants.misfit.discrepancy / 50
        ):
            return best
        variation = Variation(self)
        layers = variation.add_layers
        materials = variation.add_materials
        smoothness = variation.add_smoothness
        for first, then in (
            (layers, [layers, self.add_constants, self.try_variants, materials]),  # 5
            (materials, [materials, self.add_constants, self.try_variants]),  # 6
            (variation.add_boxes, []),  # 6, with sensors. It climbs by itself.
            (smoothness, [smoothness, self.try_variants, self.add_constants]),  # 7
        ):
            self.forget()
            # Each kind of variation can mimic the others, so all start from the constants.
            if not self.is_resolved(best) and (start := first(constants)):
                best = more_probable(best, self.climb(start, then))
        if best.error >= 1 and (centred := candidates.variants(self.problem, best.model).get("fixed load")):
            # It loses to the mean run, which a model with a fixed load holds as a special case.
            best = self.trials.fit(centred, parent=None) or best
        best = self._explain_fixed_load(best)
        best = variation.with_cells(constants, best)  # 8
        return self.climb(best, [variation.merge])  # 9

    def plainest(self) -> Fit | None:
        """Steps 2 to 4 alone, for the likeliest family."""
        seed = self._seed(next(iter(self._families())), needed=True)
        return seed and self._grown(seed)

    def drifting(self) -> Fit | None:
        """The best fit with constant coefficients in which each run has an ambient of its own."""
        if (seed := self.simplest) is None:
            return None
        self.forget()
        fit = self.leap(seed, replace(candidates.with_films(self.problem, seed.model), drifting=True))
        return fit and self.climb(fit, [self.add_constants, self.try_variants])

    def polish(self, best: Fit, problem: Problem) -> Fit:
        """The same model, fitted closely to other runs: step 10."""

        def run() -> Fit | None:
            start = problem.simulate(best.model)
            spend = self.budget.spender(problem, best.model)
            return descend(problem, start, spend, tolerance=0.002, optimism=best.optimism) if start else None

        self.budget.spent = min(self.budget.spent, self.budget.limit)
        fit = self.budget.recorded_fit(best.model, run)
        return fit if isinstance(fit, Fit) else best

    def _seed(self, family: Family, needed: bool) -> Fit | None:
        """The fit of a family's simplest model, on the likeliest element that is quick.

        A family that has no such element is only tried if it is `needed`.
        """
        if family in self._seeds:
            return self._seeds[family]
        problem = self.problem
        elements = family.elements(problem.domain.mesh)

        def serves(name: str) -> bool:
            model = candidates.simplest(problem, family, name)[0]
            growing = problem.growing * estimated_seconds(problem, model)
            return self.is_quick(model) and (model.order == 1 or growing < self.budget.limit)

        def chosen() -> int | str | None:
            quick = (k for k, name in enumerate(elements) if serves(name))
            return lack_of_room(problem.domain.mesh, family, len(problem)) or next(quick, 0 if needed else None)

        choice = self.budget.recorded(f"element of {family.name}", chosen)
        if isinstance(choice, str):
            self.trials.unsolved[family.name] = choice
        if not isinstance(choice, int):
            return None
        best = None
        for model in candidates.simplest(problem, family, elements[choice]):
            fit = self.trials.fit(model, parent=None)
            best = more_probable(best, fit) if best else fit
        return self._seeds.setdefault(family, best)

    def _families(self) -> dict[Family, float]:
        """Each with its cost, in the order in which to grow them.

        On a large mesh the wrong one would use up the budget. So where the prior odds are near even, as they are
        between a flow and a solid that changes its volume little, the seeds decide. The quick ones are fitted first.
        """
        costs = candidates.possible_families(self.problem, self.hints)
        tied = [family for family, cost in costs.items() if cost <= min(costs.values()) + 1]
        first = {}
        least = float("inf")
        for needed, family in product((False, True), tied if len(tied) > 1 else []):
            if (seed := self._seed(family, needed)) and seed.error < least / 2:
                first = {family: costs[family]}
                least = seed.error
                if not seed.far:
                    break
        return first | costs

    def _from_earlier_fit(self) -> Fit | None:
        """The best that can be reached from the fit that the user has given, if that comes close."""
        model = self.hints.start and candidates.carried_over(self.problem, self.hints.start)
        fit = self.trials.fit(model, parent=None) if model else None
        best = fit and self.climb(fit, [self.add_constants, self.try_variants])
        return best if best and not best.far else None

    def _best_family(self) -> Fit | None:
        """Grow the likeliest family. While that is not resolved, grow any other whose seed is better than its was."""
        best = None
        best_cost = 0.0
        for family, cost in self._families().items():
            late = not self.budget.timely or self.budget.spent > self.budget.limit / 2
            if best and (late or self.is_resolved(best)):
                break
            seed = self._seed(family, needed=best is None or best.far)
            if seed is None or (self.simplest and seed.error >= self.simplest.error):
                continue
            grown = self._grown(seed)
            if best is None or grown.odds_on(best) > cost - best_cost:
                best = grown
                best_cost = cost
                self.simplest = seed
        return best

    def _grown(self, seed: Fit) -> Fit:
        """The best fit with constant coefficients that can be reached from a family's simplest.

        Adding one block at a time relies on a linearisation, which is no guide while the fit is far off. So we first
        leap to models with many blocks, and prune those. With whole fields the equation error gives each leap a safe
        start. With sensors it does not, so we climb from the seed and from each leap, and keep the best. Noisy
        sensors leave several explanations that all come close, so they try every leap: that gains 5 on thermocouples.
        """
        moves = [self.add_constants, self.try_variants]
        safe = has_equation_error(self.problem, seed.model)
        best = seed if safe else self.climb(seed, moves)
        for leap in candidates.leaps(self.problem, seed.model, graded=safe and self.simplest is None):
            ambiguous = len(self.problem.sensors) and best.misfit.noise > MESH_ERROR**2
            if not (best.far or ambiguous) or len(self.problem) < 2:
                break
            leap = replace(leap, euler=best.model.euler)
            if best.model.order < seed.model.order:
                leap = replace(leap, element=best.model.element)
            fit = self.leap(seed, leap)
            if fit and not (fit.model.varying and fit.far):  # a graded material is only believed if it comes close
                best = more_probable(best, fit if safe else self.climb(fit, moves))
        if safe and best.far and (centred := candidates.variants(self.problem, seed.model).get("fixed load")):
            best = more_probable(best, self.leap(seed, candidates.with_films(self.problem, centred)))
        return self.climb(best, moves) if safe else best

    def _explain_fixed_load(self, best: Fit) -> Fit:
        """A load of unknown shape is the last resort. It may turn out to be several ambients."""
        if not (best.model.centred and "robin" in best.model.field_names and "ambient" in best.model.family.fields):
            return best
        whole = at_fitting_level(self.problem, replace(best.model, centred=False).adding([Block("ambient")]))
        fit = self.trials.fit(candidates.with_doubts(self.problem, whole), parent=None)
        return more_probable(best, fit and (self.trials.select(fit, fit.model) or fit))
