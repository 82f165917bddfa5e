"""Choose the equation: from a family's simplest model, take every step that makes the model more probable.

docs/method.md states the algorithm as a list, and the comments here give its numbers. Where a docstring says what a
step gains, that is the factor by which the error grew when the step was switched off, on drawn and shared problems.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product

from greenop.fem.elements import element
from greenop.identify import candidates
from greenop.identify.candidates import Hints
from greenop.identify.cells import CellEquations, fit_cells
from greenop.identify.fitting import Fit, descend
from greenop.identify.inclusions import SIMULATIONS, Inclusions
from greenop.identify.likelihood import MESH_ERROR, OF_LINEAR_ELEMENTS, ROUNDING
from greenop.identify.materials import merged, with_materials
from greenop.identify.problem import Problem
from greenop.identify.room import lack_of_room
from greenop.identify.start import at_fitting_level, has_equation_error
from greenop.identify.trials import DECISIVE, Trials, beats
from greenop.identify.work import NUMERICAL, Budget, estimated_seconds
from greenop.pde.bases import SMOOTHING, Block
from greenop.pde.family import Family
from greenop.pde.model import Model

_SLOWEST = 10.0  # seconds for a factorisation of each field, past which the elements are linear
_MOST_UNKNOWNS = 400_000  # of quadratic elements, past which even planning their factors takes too long
_LOOKAHEAD = 2  # steps from a far fit that must pay together
_CELL_ITERATIONS = (60, 400)  # the fewest that find anything, and the most that still gain

Move = Callable[[Fit], Fit | None]  # gives a more probable fit, if it finds one


def more_probable(best: Fit, other: Fit | None) -> Fit:
    return other if other and other.odds_on(best) > 0 else best


class Search:
    """
    Attributes:
        simplest: the fit that the result grew from.
        constants: the best fit before its fields were allowed to vary.
    """

    def __init__(self, problem: Problem, hints: Hints, budget: Budget) -> None:
        self.problem = problem
        self.hints = hints
        self.budget = budget
        self.trials = Trials(problem, budget)
        self.inclusions = Inclusions(problem)
        self.simplest: Fit | None = None
        self.constants: Fit | None = None
        self._seeds: dict[Family, Fit | None] = {}
        self._tried: set[object] = set()
        self._steps = 0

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
        for first, *others in (
            [self._add_layers, self._add_constants, self._try_variants, self._add_materials],  # 5
            [self._add_materials, self._add_constants, self._try_variants],  # 6
            [self._add_boxes],  # 6, with sensors
            [self._add_smoothness, self._try_variants, self._add_constants],  # 7
        ):
            self._tried.clear()
            # Each kind of variation can mimic the others, so all start from the constants.
            if not self.is_resolved(best) and (start := first(constants)):
                best = more_probable(best, self._climb(start, [first, *others]))
        if best.error >= 1 and (centred := candidates.variants(self.problem, best.model).get("fixed load")):
            # It loses to the mean run, which a model with a fixed load holds as a special case.
            best = self.trials.fit(centred, parent=None) or best
        best = self._explain_fixed_load(best)
        if cellwise := self._add_cells(constants, best):  # 8
            best = self._climb(cellwise, [self._add_constants])
            if materials := self._materials_of(cellwise):
                best = more_probable(best, self._climb(materials, [self._add_constants, self._add_materials]))
        return self._climb(best, [self._merge])  # 9

    def plainest(self) -> Fit | None:
        """Steps 2 to 4 alone, for the likeliest family."""
        seed = self._seed(next(iter(self._families())), needed=True)
        return seed and self._grown(seed)

    def drifting(self) -> Fit | None:
        """The best fit with constant coefficients in which each run has an ambient of its own."""
        if (seed := self.simplest) is None:
            return None
        self._tried.clear()
        fit = self._leap(seed, replace(candidates.with_films(self.problem, seed.model), drifting=True))
        return fit and self._climb(fit, [self._add_constants, self._try_variants])

    def polish(self, best: Fit, problem: Problem) -> Fit:
        """The same model, fitted closely to other runs: step 10."""

        def run() -> Fit | None:
            start = problem.simulate(best.model)
            spend = self.budget.spender(problem, best.model)
            return descend(problem, start, spend, tolerance=0.002, optimism=best.optimism) if start else None

        self.budget.spent = min(self.budget.spent, self.budget.limit)
        fit = self.budget.recorded_fit(best.model, run)
        return fit if isinstance(fit, Fit) else best

    def is_resolved(self, fit: Fit) -> bool:
        """What is left is the mesh's error, which varying fields would only mimic.

        A field that is known to vary is refined further, which gains 4.6 on a vortex.
        """
        least = (MESH_ERROR / 4) ** 2 if fit.model.varying else max(MESH_ERROR**2, fit.misfit.by_mesh / 16)
        return len(self.problem) < 2 or fit.misfit.discrepancy < least

    def _is_new(self, *key: object) -> bool:
        """True the first time that it is asked of a `key`."""
        new = key not in self._tried
        self._tried.add(key)
        return new

    def _is_quick(self, model: Model) -> bool:
        """Whether its elements can be afforded. The plainest linear ones always can."""
        own = element(model.element, model.family.dim)
        if own is own.linear:
            return True
        domain = self.problem.domain
        fields = model.family.unknowns.fields
        small = own.order == 1 or len(domain.points) * fields * 2**domain.dim < _MOST_UNKNOWNS
        return small and bool(
            estimated_seconds(self.problem, model) < min(_SLOWEST * fields, self.budget.stage.left / 4)
        )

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
            return self._is_quick(model) and (model.order == 1 or growing < self.budget.limit)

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
        best = fit and self._climb(fit, [self._add_constants, self._try_variants])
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
        moves = [self._add_constants, self._try_variants]
        safe = has_equation_error(self.problem, seed.model)
        best = seed if safe else self._climb(seed, moves)
        for leap in candidates.leaps(self.problem, seed.model, graded=safe and self.simplest is None):
            ambiguous = len(self.problem.sensors) and best.misfit.noise > MESH_ERROR**2
            if not (best.far or ambiguous) or len(self.problem) < 2:
                break
            leap = replace(leap, euler=best.model.euler)
            if best.model.order < seed.model.order:
                leap = replace(leap, element=best.model.element)
            fit = self._leap(seed, leap)
            if fit and not (fit.model.varying and fit.far):  # a graded material is only believed if it comes close
                best = more_probable(best, fit if safe else self._climb(fit, moves))
        if safe and best.far and (centred := candidates.variants(self.problem, seed.model).get("fixed load")):
            best = more_probable(best, self._leap(seed, candidates.with_films(self.problem, centred)))
        return self._climb(best, moves) if safe else best

    def _leap(self, parent: Fit, wide: Model) -> Fit | None:
        """Fit `wide`, on linear elements too if those differ by as much as it is off, and prune the better fit.

        A fit on the wrong elements keeps whatever mimics the right ones, and is then no start for those.
        """
        if wide == parent.model or not self.budget.affords(self.problem, wide):
            return None
        fit = self.trials.fit(wide, parent, leap=True)
        left = fit.misfit.fitted - fit.misfit.noise if fit else 0.0
        if fit and not self.is_resolved(fit) and left < 4 * fit.misfit.mesh / OF_LINEAR_ELEMENTS**2:
            element = self.problem.space(wide).element.linear.name
            linear = candidates.with_smoothing(self.problem, replace(fit.model.without(SMOOTHING), element=element))
            other = self.trials.fit(linear, fit, leap=True)
            fit = other if other and other.misfit.fitted < fit.misfit.fitted else fit
        return self.trials.pruned(fit, parent)

    def _climb(self, best: Fit, moves: Sequence[Move]) -> Fit:
        """Take the first move that pays, until none does. Odds between noisy fits can go round in a circle."""
        visited = set()
        while best.model not in visited:
            visited.add(best.model)
            self._steps += 1
            self.budget.stage.record(
                search_step=self._steps, held_out_error=best.misfit.held**0.5, terms=str(best.model)
            )
            best = next(filter(None, (move(best) for move in moves)), best)
        return best

    def _affordable(self, wider: Iterable[Model]) -> Model | None:
        return next((model for model in wider if self.budget.affords(self.problem, model)), None)

    def _select(self, best: Fit, wider: Iterable[Model]) -> Fit | None:
        """Choose among the blocks of the first of the `wider` models that the budget allows."""
        wide = self._affordable(wider)
        return self.trials.select(best, wide) if wide else None

    def _with_more_constants(self, fit: Fit) -> Fit | None:
        problem = self.problem
        wider = [candidates.with_constants(problem, fit.model, parts) for parts in (True, False)]
        doubting = [candidates.with_doubts(problem, wider[0])] if not self.is_resolved(fit) or fit.model.stated else []
        wide = self._affordable([*doubting, *wider, candidates.with_smoothing(problem, fit.model)])
        return self.trials.promising(fit, wide) if wide else None

    def _add_constants(self, best: Fit) -> Fit | None:
        """A far fit is surely wrong, and its linearisation may show only part of what it lacks. So a step that lowers
        its error, but does not pay by itself, is followed by another. That gains over 100 on a circuit board."""
        last = best
        for _ in range(_LOOKAHEAD if best.far else 1):
            if (fit := self._with_more_constants(last)) is None or beats(fit, best):
                return fit
            if fit.error >= last.error:
                break
            last = fit
        return None

    def _try_variants(self, best: Fit) -> Fit | None:
        """Each is tried once for a family's constants, and once more after each kind of variation is allowed."""
        family = best.model.family
        # Whichever is wrong of these and the element hides the other, so the others are tried again when one changes.
        chosen = {"fixed load": best.model.centred, "scheme": best.model.euler}

        def is_new(name: str) -> bool:
            return self._is_new(family, name, *(choice for choice, made in chosen.items() if made and choice != name))

        is_new(best.model.element)  # there is no need to come back to this element

        def untried() -> Iterator[Model]:
            for name, variant in candidates.variants(self.problem, best.model).items():
                if not is_new(name) or best.misfit.held < 100 * ROUNDING:
                    continue
                if variant.element == best.model.element:
                    yield variant
                elif self.budget.recorded("quick", partial(self._is_quick, variant)) is True:
                    # A solver's own linear elements may need no smoothing. Fitting it too gains over 1,000 on those.
                    yield candidates.with_smoothing(self.problem, variant) if variant.order == 1 else variant

        return self.trials.first_better(best, untried())

    def _explain_fixed_load(self, best: Fit) -> Fit:
        """A load of unknown shape is the last resort. It may turn out to be several ambients."""
        if not (best.model.centred and "robin" in best.model.field_names and "ambient" in best.model.family.fields):
            return best
        whole = at_fitting_level(self.problem, replace(best.model, centred=False).adding([Block("ambient")]))
        fit = self.trials.fit(candidates.with_doubts(self.problem, whole), parent=None)
        return more_probable(best, fit and (self.trials.select(fit, fit.model) or fit))

    def _add_layers(self, best: Fit) -> Fit | None:
        """For materials that meet in a plane and have no names. It gains from 1.4 to 260 on those."""
        layered = candidates.with_layers(self.problem, best.model)
        if self.is_resolved(best) or layered == best.model:
            return None
        if best.far and has_equation_error(self.problem, layered) and self._is_new("layers"):
            plain = candidates.with_layers(self.problem, self._simplest_like(best.model))
            if fit := self._leap(
                best, candidates.with_films(self.problem, plain.adding(map(Block, best.model.field_names)))
            ):
                return fit
        return self._select(best, [candidates.with_constants(self.problem, layered), layered])

    def _simplest_like(self, model: Model) -> Model:
        return model.having(block for block in model.blocks if block.kind == "constant" or block.field == SMOOTHING)

    def _cell_iterations(self, model: Model) -> int:
        """How many the budget allows a value for each cell, or 0 if that cannot be fitted."""
        problem = self.problem
        fewest, most = _CELL_ITERATIONS
        iterations = int(min(most, self.budget.left() / (2 * estimated_seconds(problem, model))))
        possible = (
            problem.steady
            and not model.variables
            and len(problem) > 2
            and problem.complete
            and problem.acting(model, "scale").any()
        )
        return iterations if possible and iterations >= fewest else 0

    def _materials_of(self, fit: Fit) -> Fit | None:
        """With a few materials in place of the fit's layers or cells. It need not be more probable than that."""
        problem = self.problem
        model = replace(fit.model, cellwise=False, cells=None)
        if model.varying or not (has_equation_error(problem, model) and self._cell_iterations(model)):
            return None
        try:
            equations = CellEquations(problem, model)
            rough = (
                equations.logarithms(self.budget.spender(problem, model))
                if fit.model.cells is None
                else fit.model.cells
            )
            wide = with_materials(model, equations, rough, sharp=not (fit.misfit.noise and fit.model.cellwise))
        except NUMERICAL:
            return None
        if not any(block.kind == "layer" for block in wide.blocks) or not self._is_new(wide):
            return None
        return self.trials.fit(wide, parent=None)

    def _add_materials(self, best: Fit) -> Fit | None:
        """For inclusions that have no names. Each round places them with the other coefficients of the last."""
        fit = None if self.is_resolved(best) else self._materials_of(best)
        return fit if fit and fit.odds_on(best) > 0 else None

    def _add_boxes(self, best: Fit) -> Fit | None:
        """For inclusions that have no names, where only sensors saw the runs.

        Of 16 drawn problems of that kind it doubles those that get their true form, and gains over 100 on each of them.
        """
        problem = self.problem
        model = best.model
        if len(problem.nodes) or not problem.steady or model.variables or model.family.complex:
            return None
        if any(block.kind == "layer" for block in model.blocks):  # it has climbed to its end already
            return None
        affordable = SIMULATIONS * estimated_seconds(problem, model) < self.budget.left() / 2
        if not (affordable and problem.acting(model, "scale").any()):
            return None
        wide = candidates.with_shapes(problem, candidates.with_films(problem, model))
        found = best
        for boxed in self.inclusions.grown(replace(best, model=wide), self.budget.spender(problem, wide)):
            if fit := self.trials.pruned(self.trials.fit(boxed, parent=None), best):
                self._tried.clear()
                found = more_probable(
                    found, self._climb(fit, [self._add_constants, self._try_variants, self._move_boxes])
                )
            if self.is_resolved(found):
                break
        return None if found is best else found

    def _move_boxes(self, best: Fit) -> Fit | None:
        moved = self.inclusions.moved(best, self.budget.spender(self.problem, best.model))
        return self.trials.first_better(best, [moved]) if moved else None

    def _merge(self, best: Fit) -> Fit | None:
        fits = (self.trials.fit(model, parent=None) for model in merged(best.model, self.problem.space(best.model)))
        return next((fit for fit in fits if fit and fit.odds_on(best) > 0), None)

    def _add_smoothness(self, best: Fit) -> Fit | None:
        """Leap once if the fit is far, which gains up to 2,000 on flows and potentials. Else add levels of detail."""
        if self.is_resolved(best):
            return None
        model = best.model
        if best.far and self._is_new("smooth leaps"):
            leapt = best
            for leap in candidates.smooth_leaps(self.problem, model):
                if leapt.far:
                    leapt = more_probable(leapt, self._leap(best, leap))
            if leapt is not best:
                return leapt
        fields = list(model.family.fields)
        choices = [(fields, candidates.LEVELS[model.family.dim]), (fields, 1), (model.field_names, 1)]
        return self._select(best, [candidates.with_modes(model, *choice) for choice in choices])

    def _add_cells(self, constants: Fit, rival: Fit) -> Fit | None:
        """For inclusions that have no names, where it gains from 3 to 190."""
        problem = self.problem
        if self.is_resolved(rival) or rival.misfit.discrepancy < rival.misfit.by_mesh:
            return None
        if not (iterations := self._cell_iterations(constants.model)):
            return None

        def useful(fit: Fit) -> bool:
            return fit.misfit.gain_on(constants.misfit) > DECISIVE

        model = replace(constants.model, cellwise=True)
        spend = self.budget.spender(problem, model)
        fit = self.budget.recorded_fit(model, lambda: fit_cells(problem, constants, iterations, spend, useful))
        return fit if isinstance(fit, Fit) and fit.odds_on(rival) > 0 else None
