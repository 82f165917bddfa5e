"""Choose the equation: from the simplest one of a family, take every step that makes it more probable.

One linearisation of a wider model shows which blocks promise that. They are then fitted, and kept if they deliver.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice, product

from greenop.identify import candidates
from greenop.identify.candidates import Hints
from greenop.identify.cells import fit_cells
from greenop.identify.fitting import Fit, descend
from greenop.identify.forward import ForwardModel
from greenop.identify.hypothesis import Hypothesis
from greenop.identify.likelihood import MESH_ERROR
from greenop.identify.observations import Observations
from greenop.identify.room import lack_of_room
from greenop.identify.start import has_equation_error
from greenop.identify.trials import HOPELESS, Step, Trials
from greenop.identify.work import Budget, seconds
from greenop.pde.family import Family

_SLOWEST = 10.0  # seconds for a factorisation of each field, past which the elements are linear

Move = Callable[[Fit], Fit | None]


class Search:
    """
    Attributes:
        simplest, constants: the fit that the result grew from, and the best one whose fields do not vary smoothly.
    """

    def __init__(self, observations: Observations, hints: Hints, budget: Budget) -> None:
        self.observations, self.hints, self.budget = observations, hints, budget
        self.simplest: Fit | None = None
        self.constants: Fit | None = None
        self.trials = Trials(observations, budget)
        self._tried: dict[object, float] = {}
        self._seeds: dict[Family, Fit | None] = {}
        self._steps = 0

    def _is_new(self, move: object, best: Fit) -> bool:
        """A move that has failed is tried again only once the error has halved."""
        key = move, best.hypothesis.family
        if best.misfit.held > self._tried.get(key, float("inf")) / 4:
            return False
        self._tried[key] = best.misfit.held
        return True

    def _screened(self, best: Fit, widenings: Iterable[Hypothesis]) -> Fit | None:
        """By the first of the `widenings` that the budget allows."""
        wide = next((h for h in widenings if self.budget.affords(self.observations, h, 1, share=0.3)), None)
        return self.trials.first_better(best, self.trials.proposals(best, wide)) if wide else None

    def _constants(self, best: Fit) -> Fit | None:
        hypothesis = best.hypothesis
        widenings = (candidates.with_constants(self.observations, hypothesis, parts) for parts in (True, False))
        return self._screened(
            best, [*widenings, hypothesis.adding(candidates.smoothings(self.observations, hypothesis))]
        )

    def _leaps(self, kind: Callable[[Observations, Hypothesis], list[Hypothesis]], best: Fit) -> Fit | None:
        if not best.far or len(self.observations) < 2 or not self._is_new(kind, best):
            return None
        found = None
        for leap in dict.fromkeys(kind(self.observations, best.hypothesis)):
            fit = self.trials.first_better(best, [Step(leap)], leaping=True)
            found = fit if fit and (not found or fit.odds_on(found) > 0) else found
            if found and not found.far:
                break
        return found

    def _is_worth_trying(self, variant: Hypothesis, best: Fit) -> bool:
        own = best.hypothesis
        if variant.element == own.element:
            return True
        if variant.element[0] != own.element[0] and any(block.kind == "layer" for block in own.blocks):
            return False  # other cells have other layers
        if best.error >= HOPELESS:
            return False
        if variant.element[1] <= own.element[1]:
            return True
        return best.error >= MESH_ERROR / 3 and self.budget.recorded("quick", lambda: self._is_quick(variant)) is True

    def _variants(self, best: Fit) -> Fit | None:
        def fresh() -> Iterator[Step]:
            observations, own = self.observations, best.hypothesis
            for name, variant in candidates.variants(observations, own).items():
                if not (self._is_worth_trying(variant, best) and self._is_new(name, best)):
                    continue
                if variant.element != own.element:
                    self._tried[own.element, own.family] = best.misfit.held  # there is no need to try going back
                    if variant.element[1] == "1":  # the solver's own elements may need no smoothing
                        variant = variant.adding(candidates.smoothings(observations, variant))
                yield Step(variant)

        return self.trials.first_better(best, fresh())

    def _is_resolved(self, fit: Fit) -> bool:
        """What is left is the mesh's error, which varying fields would only mimic. One that does vary is refined."""
        least = (MESH_ERROR / 4) ** 2 if fit.hypothesis.varying else max(MESH_ERROR**2, fit.misfit.floor / 16)
        return len(self.observations) < 2 or fit.misfit.discrepancy < least

    def _layers(self, best: Fit) -> Fit | None:
        layered = candidates.with_layers(self.observations, best.hypothesis)
        if self._is_resolved(best) or layered == best.hypothesis:
            return None
        return self._screened(best, [candidates.with_constants(self.observations, layered), layered])

    def _modes(self, best: Fit) -> Fit | None:
        """Having found a field that varies, refine that one first; or all that it has, while the fit is far."""
        if self._is_resolved(best):
            return None
        hypothesis, dim = best.hypothesis, self.observations.domain.dim
        leaps = {1: 3, 2: 2 if best.far else 1, 3: 1}[dim]
        varying = list(dict.fromkeys(block.field for block in hypothesis.blocks if block.kind == "modes"))
        refined = candidates.with_modes(hypothesis, hypothesis.fields if best.far else varying)
        found = self._screened(best, [refined]) if varying and dim > 1 else None
        choices = [(list(hypothesis.family.fields), leaps), (list(hypothesis.family.fields), 1), (hypothesis.fields, 1)]
        return found or self._screened(best, [candidates.with_modes(hypothesis, *choice) for choice in choices])

    def _climb(self, best: Fit, moves: Sequence[Move]) -> Fit:
        """Take the first move that pays, until none does. Odds between noisy fits can go round in a circle."""
        visited = set()
        while best.hypothesis not in visited:
            visited.add(best.hypothesis)
            self._steps += 1
            self.budget.stage.record(
                search_step=self._steps, held_out_error=best.misfit.held**0.5, terms=str(best.hypothesis)
            )
            best = next(filter(None, (move(best) for move in moves)), best)
        return best

    def _is_quick(self, hypothesis: Hypothesis) -> bool:
        observations, fields = self.observations, hypothesis.family.unknowns.fields
        if hypothesis.element in ("P1", "Q1"):
            return True
        unknowns = len(observations.domain.points) * fields * 2**observations.domain.dim
        small = hypothesis.element[1] == "1" or unknowns < 400_000
        limit = min(_SLOWEST * fields, self.budget.stage.left / 4)
        return small and bool(seconds(observations, hypothesis, 0) < limit)

    def _seed(self, family: Family, needed: bool) -> Fit | None:
        """The simplest equation of a family, on the likeliest element that is quick enough.

        A family that has no such element is only tried if it is `needed`.
        """
        observations, mesh = self.observations, self.observations.domain.mesh
        if family in self._seeds:
            return self._seeds[family]

        def choices() -> Iterator[list[Hypothesis]]:
            return (candidates.simplest(observations, family, name) for name in family.elements(mesh))

        def chosen() -> int | str | None:
            quick = (k for k, own in enumerate(choices()) if self._is_quick(own[0]))
            return lack_of_room(mesh, family, len(observations)) or next(quick, 0 if needed else None)

        choice = self.budget.recorded(f"element of {family.name}", chosen)
        if isinstance(choice, str):
            self.trials.unsolved[family.name] = choice
        if not isinstance(choice, int):
            return None
        hypotheses, rival = next(islice(choices(), choice, None)), self.simplest is not None
        fits = [fit for own in hypotheses if (fit := self.trials.fit(Step(own), None, rough=rival))]
        return self._seeds.setdefault(family, max(fits, key=lambda fit: fit.odds_on(fits[0]), default=None))

    def _families(self) -> list[tuple[float, Family]]:
        """Each with its cost, in the order in which to grow them.

        The wrong one may use up the budget. So where the prior odds are near even, as they are between a flow and a
        solid that changes its volume little, the seeds decide. Those that are quick to fit come first.
        """
        families = candidates.possible_families(self.observations, self.hints)
        tied = [entry for entry in families if entry[0] <= families[0][0] + 1]
        first, least = families[:1], float("inf")
        for needed, entry in product((False, True), tied if len(tied) > 1 else []):
            if (seed := self._seed(entry[1], needed)) and seed.error < least / 2:
                first, least = [entry], seed.error
                if not seed.far:
                    break
        return first + [entry for entry in families if entry not in first]

    def _leapt(self, seed: Fit) -> Fit:
        """The equation error gives a leap a sure start. A graded material is only believed here if it comes close,
        and is tried before the unusual terms since those mimic it at great length."""
        best = self._leaps(candidates.usual_leaps, seed) or seed
        if best.far and self.simplest is None and len(self.observations) > 1:
            graded = self.trials.first_better(seed, [Step(candidates.graded(seed.hypothesis))], leaping=True)
            if graded and not graded.far:
                return graded
        unusual = self._leaps(candidates.unusual_leaps, seed) if best.far else None
        return unusual if unusual and unusual.odds_on(best) > 0 else best

    def _grown(self, seed: Fit) -> Fit:
        """With constants. Without the equation error, and where noisy sensors leave several explanations, the leaps
        are other places to climb from."""
        observations, moves = self.observations, [self._constants, self._variants]
        kinds = candidates.usual_leaps, candidates.unusual_leaps
        if has_equation_error(observations, seed.hypothesis):
            return self._climb(self._leapt(seed), [*moves, *(partial(self._leaps, kind) for kind in kinds)])
        best = self._climb(seed, moves)
        for leap in dict.fromkeys(leap for kind in kinds for leap in kind(observations, seed.hypothesis)):
            if best.far or (len(observations.sensors) and best.misfit.noise > MESH_ERROR**2):
                fit = self.trials.first_better(seed, [Step(leap)], leaping=True)
                fit = fit and self._climb(fit, moves)
                best = fit if fit and fit.odds_on(best) > 0 else best
        return best

    def _may_rival(self, seed: Fit, best: Fit) -> bool:
        """If the terms of a close fit only mimic another family, that one's seed is better than its own was."""
        assert self.simplest is not None
        if best.far:
            return seed.error < 3 * self.simplest.error
        return seed.error < (0.8 if self._is_resolved(best) else 1.2) * self.simplest.error

    def _best_family(self) -> Fit | None:
        """Another family is tried unless the fit so far is both close and plain."""
        best, best_cost = None, 0.0
        for cost, family in self._families():
            if best is not None:
                plain = all(best.hypothesis.field(name).cost + best_cost <= cost for name in best.hypothesis.fields)
                late = not self.budget.timely or self.budget.spent > self.budget.limit / 2
                if late or (plain and self._is_resolved(best)):
                    break
            seed = self._seed(family, needed=best is None or best.far)
            if seed is None or (best and not self._may_rival(seed, best)):
                continue
            grown = self._grown(seed)
            if best is None or grown.odds_on(best) > cost - best_cost:
                best, best_cost, self.simplest = grown, cost, seed
        return best

    def _cells(self, constants: Fit, rival: Fit) -> Fit | None:
        """It starts without the terms that only stood in for a varying field."""
        observations, own = self.observations, constants.hypothesis
        iterations = int(min(400, self.budget.left() / (2 * seconds(observations, own, 0))))
        if self._is_resolved(rival) or rival.misfit.discrepancy < rival.misfit.floor:
            return None
        if iterations < 60 or len(observations) < 3 or not observations.complete:
            return None
        plain = own.having(
            b
            for b in own.blocks
            if b.field == "scale" or not own.field(b.field).smooth or (b.field == "r" and b in rival.parameters)
        )
        parent = constants if plain == own else self.trials.fit(Step(plain), constants, patient=True) or constants
        hypothesis = replace(parent.hypothesis, cells=True)

        def useful(fit: Fit) -> bool:
            return fit.misfit.gain_on(parent.misfit) > 3

        spend = self.budget.spender(observations, hypothesis)
        fit = self.budget.recorded_fit(hypothesis, lambda: fit_cells(observations, parent, iterations, spend, useful))
        return fit if isinstance(fit, Fit) and fit.misfit.gain_on(rival.misfit) > 4 else None

    def _varied(self, constants: Fit) -> Fit:
        """Let fields vary in layers or smoothly. The first step decides which, since each can mimic the other."""
        smooth: list[Move] = [partial(self._leaps, candidates.smooth_leaps), self._modes]
        layered = self._layers(constants)
        layered = layered and self._climb(layered, [self._constants, self._variants, self._layers])
        if layered and self._is_resolved(layered):
            return layered
        varied = next(filter(None, (move(constants) for move in smooth)), None)
        varied = varied and self._climb(varied, [*smooth[::-1], self._variants, self._constants])
        if layered and (not varied or layered.odds_on(varied) > 0):
            return self._climb(layered, [*smooth, self._constants])
        return varied or constants

    def run(self) -> Fit | None:
        best = self._best_family()
        self.constants = best
        if best is None or self._is_resolved(best):
            return best
        varied = self._varied(best)
        cellwise = self._cells(best, varied)
        return self._climb(cellwise, [self._constants]) if cellwise else varied

    def polish(self, best: Fit, observations: Observations) -> Fit:
        """The same hypothesis, fitted closely to other samples."""
        hypothesis = best.hypothesis

        def run() -> Fit | None:
            model, spend = ForwardModel(observations, hypothesis), self.budget.spender(observations, hypothesis)
            state = model.state(model.flat(best.parameters), best.cells)
            return descend(model, state, spend, tolerance=0.002, optimism=best.optimism) if state else None

        self.budget.spent = min(self.budget.spent, self.budget.limit)
        fit = self.budget.recorded_fit(hypothesis, run)
        return fit if isinstance(fit, Fit) else best
