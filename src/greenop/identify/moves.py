"""The moves that every stage of the search makes: leap to a wide model, add constants, try variants, and climb.

Where a docstring says what a move gains, that is the factor by which the error grew when the move was switched off, on
drawn and shared problems.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from greenop.fem.elements import element
from greenop.identify import candidates
from greenop.identify.fitting import Fit
from greenop.identify.likelihood import MESH_ERROR, OF_LINEAR_ELEMENTS, ROUNDING
from greenop.identify.problem import Problem
from greenop.identify.trials import Trials, beats
from greenop.identify.work import Budget, estimated_seconds
from greenop.pde.bases import SMOOTHING
from greenop.pde.model import Model

_SLOWEST = 10.0  # seconds for a factorisation of each field, past which the elements are linear
_MOST_UNKNOWNS = 400_000  # of quadratic elements, past which even planning their factors takes too long
_LOOKAHEAD = 2  # steps from a far fit that must pay together

Move = Callable[[Fit], Fit | None]  # gives a more probable fit, if it finds one


def more_probable(best: Fit, other: Fit | None) -> Fit:
    return other if other and other.odds_on(best) > 0 else best


class Moves:
    """For one problem, within one budget. It remembers what has been tried, so that a climb comes to an end."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem = problem
        self.budget = budget
        self.trials = Trials(problem, budget)
        self._tried: set[object] = set()
        self._steps = 0

    def forget(self) -> None:
        """Let all that was tried be tried again."""
        self._tried.clear()

    def is_resolved(self, fit: Fit) -> bool:
        """What is left is the mesh's error, which varying fields would only mimic.

        A field that is known to vary is refined further, which gains 4.6 on a vortex.
        """
        least = (MESH_ERROR / 4) ** 2 if fit.model.varying else max(MESH_ERROR**2, fit.misfit.by_mesh / 16)
        return len(self.problem) < 2 or fit.misfit.discrepancy < least

    def is_new(self, *key: object) -> bool:
        """True the first time that it is asked of a `key`."""
        new = key not in self._tried
        self._tried.add(key)
        return new

    def is_quick(self, model: Model) -> bool:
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

    def leap(self, parent: Fit, wide: Model) -> Fit | None:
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

    def climb(self, best: Fit, moves: Sequence[Move]) -> Fit:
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

    def select(self, best: Fit, wider: Iterable[Model]) -> Fit | None:
        """Choose among the blocks of the first of the `wider` models that the budget allows."""
        wide = self._affordable(wider)
        return self.trials.select(best, wide) if wide else None

    def _with_more_constants(self, fit: Fit) -> Fit | None:
        problem = self.problem
        wider = [candidates.with_constants(problem, fit.model, parts) for parts in (True, False)]
        doubting = [candidates.with_doubts(problem, wider[0])] if not self.is_resolved(fit) or fit.model.stated else []
        wide = self._affordable([*doubting, *wider, candidates.with_smoothing(problem, fit.model)])
        return self.trials.promising(fit, wide) if wide else None

    def add_constants(self, best: Fit) -> Fit | None:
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

    def try_variants(self, best: Fit) -> Fit | None:
        """Each is tried once for a family's constants, and once more after each kind of variation is allowed."""
        family = best.model.family
        # Whichever is wrong of these and the element hides the other, so the others are tried again when one changes.
        chosen = {"fixed load": best.model.centred, "scheme": best.model.euler}

        def is_new(name: str) -> bool:
            return self.is_new(family, name, *(choice for choice, made in chosen.items() if made and choice != name))

        is_new(best.model.element)  # there is no need to come back to this element

        def untried() -> Iterator[Model]:
            for name, variant in candidates.variants(self.problem, best.model).items():
                if not is_new(name) or best.misfit.held < 100 * ROUNDING:
                    continue
                if variant.element == best.model.element:
                    yield variant
                elif self.budget.recorded("quick", partial(self.is_quick, variant)) is True:
                    # A solver's own linear elements may need no smoothing. Fitting it too gains over 1,000 on those.
                    yield candidates.with_smoothing(self.problem, variant) if variant.order == 1 else variant

        return self.trials.first_better(best, untried())
