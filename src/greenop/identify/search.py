"""Choose the backbone: from the simplest equation, add a term only while the held-out error calls for one.

The search is limited by an estimate of its work, not by the clock, so it ends alike on every machine.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from greenop.errors import InputError
from greenop.identify import candidates
from greenop.identify.cells import fit_cells
from greenop.identify.evidence import Evidence
from greenop.identify.fitting import Fit, descend, robust_weights, typical
from greenop.identify.hypothesis import Hypothesis
from greenop.identify.start import from_equation, inherited, natural_unit, neutral
from greenop.identify.trial import Trial

log = logging.getLogger(__name__)

SOLVED = 1e-3  # a held-out error at which no further term is tried
_NOISY = 0.01  # a white error above this is noise, which no term can remove
_FAR = 0.02  # from an error above this, a new hypothesis also gets a start of its own
# The shares of the squared error that a step must remove.
_GAINS = {
    "sharpening": 0.15,
    "own smoothing": 0.4,
    "constants": 0.3,
    "modes": 0.4,
    "unresolved": 0.55,
    "fixed load": 0.75,
    "leap": 0.75,
    "decisive": 0.98,
}
_SLOWEST = 6.0  # seconds for a factorisation, past which the elements are linear


@dataclass
class Clock:
    """
    Attributes:
        tick: hears the share of the work that is done, and says whether there is time to go on. It may raise.
        journal: the result and the work of each fit so far. A search that is given it again repeats none of them.
    """

    tick: Callable[[float], bool] = lambda _: True
    journal: list[dict[str, Any]] = field(default_factory=list)


def _seconds(evidence: Evidence, hypothesis: Hypothesis, columns: int) -> float:
    """Rough seconds on one core for a factorisation with its solves, or for a Jacobian of `columns` columns."""
    system, s = evidence.system(hypothesis), len(evidence)
    plan, entries, wide = system.plan, system.index.size * system.index.shape[1], 1 + 2 * hypothesis.complex
    entries *= hypothesis.points(evidence.domain.dim) ** 0.5 * (1 + ("tensor" in hypothesis.forms))
    solve = s * (1.2e-10 * plan.entries + 2e-8 * system.size)
    if columns:
        return wide * (columns * (solve + 2e-9 * s * system.index.size) + 4 * 2e-8 * entries)
    return wide * (plan.flops / 3e10 + 2.5e-8 * plan.entries + 1.5e-8 * entries + solve) + 1e-3


class Search:
    def __init__(self, evidence: Evidence, complex_: bool, clock: Clock, redundancy: float = 1.0) -> None:
        """`redundancy` is as in `Evidence`."""
        self.redundancy = redundancy
        self.evidence, self.complex, self.clock = evidence, complex_, clock
        self.spent, self.fits, self.timely = 0.0, 0, True
        self.simplest: Fit | None = None
        self.budget = (60.0, 60.0, 120.0)[evidence.domain.dim - 1] + min(180.0, len(evidence.domain.points) / 300)

    def _recorded(self, hypothesis: Hypothesis, run: Callable[[], Fit | None]) -> Fit | None:
        journal = self.clock.journal
        if self.fits == len(journal):
            fit = None
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                fit = run()
            facts = fit and {k: v for k, v in vars(fit).items() if k != "hypothesis"} | {"unit": fit.hypothesis.unit}
            journal.append({"spent": self.spent, "timely": self.timely, "fit": facts})
        entry, self.fits = journal[self.fits], self.fits + 1
        self.spent, self.timely, facts = entry["spent"], entry["timely"], dict(entry["fit"] or {})
        fit = Fit(replace(hypothesis, unit=facts.pop("unit")), **facts) if facts else None
        log.debug(
            "%.1f: error %s for %s", self.spent, fit and f"{fit.error:.2e} (floor {fit.floor**0.5:.1e})", hypothesis
        )
        return fit

    def _spender(self, evidence: Evidence, hypothesis: Hypothesis) -> Callable[[int], bool]:
        def spend(columns: int) -> bool:
            self.spent += _seconds(evidence, hypothesis, columns)
            self.timely = self.clock.tick(min(1.0, self.spent / self.budget))
            return self.timely and self.spent < 1.3 * self.budget

        return spend

    def _affordable(self, hypothesis: Hypothesis, iterations: int = 3) -> bool:
        dim = self.evidence.domain.dim
        columns = 3 + sum((1 + form.modes) * hypothesis.channels(name, dim) for name, form in hypothesis.forms.items())
        work = iterations * (_seconds(self.evidence, hypothesis, 0) + _seconds(self.evidence, hypothesis, columns))
        return self.timely and self.spent + work < self.budget

    @staticmethod
    def _gain(squares: np.ndarray, old: Fit) -> float:
        """The share of what `old` could still lose that the held-out `squares` are below it."""
        before, white = typical(old.squares), old.white * typical(old.fitted)
        return (before - typical(squares)) / max(before - white * (white > _NOISY**2), 0.02 * before)

    def _fit(self, hypothesis: Hypothesis, parent: Fit | None, needed: float | None = None) -> Fit | None:
        """`needed` is the gain on `parent` without which the fit is given up."""

        def hopeless(squares: np.ndarray) -> bool:
            return parent is not None and needed is not None and self._gain(squares, parent) < min(needed, 0.6 * needed)

        def run() -> Fit | None:
            own = hypothesis if parent else replace(hypothesis, unit=natural_unit(self.evidence, hypothesis))
            trial, spend = Trial(self.evidence, own), self._spender(self.evidence, own)
            start = inherited(trial, parent) if parent else neutral(trial)
            states, _ = [(trial, state) for state in [trial.state(start)] if state], spend(0)
            far = not states or typical(states[0][1].squares) > (_FAR / 2) ** 2
            if far and (parent is None or (needed or 0) > 0) and own.family != "stokes" and not own.cells:
                if found := from_equation(trial, start["smoothing"]):
                    states += [(found[0], state) for state in [found[0].state(found[1])] if state]
                self.spent += 4 * _seconds(self.evidence, replace(own, order=1), 0) + _seconds(self.evidence, own, 0)
            states.sort(key=lambda found: typical(found[1].squares))
            fit = descend(*states[0], spend, hopeless) if states else None
            # Near a resonance a start can be almost right and yet have the larger error.
            if fit and len(states) > 1 and fit.error > _FAR and self.spent < self.budget / 3:
                fit = min(fit, descend(*states[1], spend, hopeless), key=lambda fit: fit.error)
            return fit

        return self._recorded(hypothesis, run)

    def _best_step(self, best: Fit, steps: Iterable[Hypothesis], needed: float) -> Fit | None:
        """Of the steps that gain enough, the first that is nearly as good as any."""
        fits, needed = [], max(needed, _GAINS["unresolved"] * self._unresolved(best))
        for hypothesis in steps:
            if self._affordable(hypothesis) and (fit := self._fit(hypothesis, best, needed)):
                idle = hypothesis.centred and not best.hypothesis.centred and not self._has_fixed_load(fit, 0.5)
                fits += [fit] * (self._gain(fit.squares, best) > needed and not idle)
                if fits and (fits[-1].error < SOLVED or self._gain(fits[-1].squares, best) > _GAINS["decisive"]):
                    break
        least = min(fits, key=lambda fit: fit.error, default=None)
        return next((fit for fit in fits if least and self._gain(least.squares, fit) < 0.2), None)

    @staticmethod
    def _unresolved(fit: Fit) -> bool:
        """Whether the error may come from sampling the inputs at the nodes, which a wrong term can partly mimic."""
        return fit.error**2 < fit.floor

    def _has_fixed_load(self, fit: Fit, ratio: float) -> bool:
        """Whether what `fit` leaves of the samples themselves is mostly the same in all, by `ratio` in squares."""
        trial = Trial(self.evidence, replace(fit.hypothesis, centred=False))
        if (state := trial.state(fit.parameters)) is None:
            return False
        left = (state.residual * trial.view.sizes)[:, robust_weights(fit.squares) > 0.2]
        common = left.mean(axis=1, keepdims=True)
        return bool((np.abs(common) ** 2).sum() > ratio * typical((np.abs(left - common) ** 2).sum(axis=0)))

    def _solved(self, fit: Fit) -> bool:
        """A few constants that leave far less than the inputs' resolution might are the whole story."""
        return (
            fit.error < SOLVED
            or not self.timely
            or (fit.error**2 < fit.floor / 16 and not self._elaborate(fit.hypothesis))
        )

    def _add_constants(self, best: Fit) -> Fit:
        while not self._solved(best):
            far = best.error > _FAR and not self._elaborate(best.hypothesis)
            step = self._best_step(
                best, candidates.with_constants(self.evidence, best.hypothesis, far), _GAINS["constants"]
            )
            if step is None:
                break
            best = step
        return best

    def _add_modes(self, best: Fit) -> Fit:
        """Having found a coefficient that varies, refine that one for as long as it pays."""
        while not self._solved(best) and len(self.evidence) > 1:
            steps = list(candidates.with_modes(self.evidence, best.hypothesis, best.error > _FAR))
            varying = {name for name, form in best.hypothesis.forms.items() if form.modes}
            deeper = [h for h in steps if {name for name, form in h.forms.items() if form.modes} == varying]
            step = self._best_step(best, deeper, _GAINS["constants"]) or self._best_step(
                best, [h for h in steps if h not in deeper], _GAINS["constants" if best.error > _FAR else "modes"]
            )
            if step is None:
                break
            best = self._prune(step)
        return best

    def _prune(self, best: Fit) -> Fit:
        tried = list[Hypothesis]()
        while hypothesis := next(
            (h for h in candidates.simpler(self.evidence, best.hypothesis) if h not in tried), None
        ):
            tried.append(hypothesis)
            # The loss of gain that is allowed, seen from the richer fit.
            share = _GAINS["unresolved"] if self._unresolved(best) else 0.2
            if hypothesis.centred != best.hypothesis.centred:
                share = _GAINS["fixed load"] if self._has_fixed_load(best, 2.0) else 0.99
            if self.timely and (fit := self._fit(hypothesis, best, 1 - 1 / (1 - share))):
                best = fit if self._gain(best.squares, fit) < share or fit.error < 0.1 * SOLVED else best
        return best

    def _add_cells(self, parent: Fit, rival: Fit) -> Fit:
        hypothesis = replace(parent.hypothesis, cells=True)
        iterations = int(min(400, (self.budget - self.spent) / (2 * _seconds(self.evidence, hypothesis, 0))))
        if self._solved(rival) or rival.error**2 < rival.floor / 4 or iterations < 60 or len(self.evidence) < 3:
            return rival

        def useful(fit: Fit) -> bool:
            return self._gain(fit.squares, parent) > _GAINS["constants"]

        spend = self._spender(self.evidence, hypothesis)
        fit = self._recorded(hypothesis, lambda: fit_cells(self.evidence, parent, iterations, spend, useful))
        return fit if fit and self._gain(fit.squares, rival) > _GAINS["modes"] else rival

    def _sized(self, hypothesis: Hypothesis) -> Hypothesis | None:
        """With quadratic elements if the mesh is small enough. Finer meshes make linear ones good enough."""
        unknowns = self.evidence.samples.u[0].size * 2**self.evidence.domain.dim
        if unknowns < 400_000 and _seconds(self.evidence, hypothesis, 0) < _SLOWEST * (
            1 + 5 * (hypothesis.family != "diffusion")
        ):
            return hypothesis
        return None if hypothesis.family == "stokes" else replace(hypothesis, order=1)

    def _families(self) -> list[Fit]:
        """The simplest equation of each family, up to the first that fits. The best comes first."""
        fits = []
        for family in candidates.families(self.evidence, self.complex):
            with suppress(InputError):  # its factors do not fit in memory
                if (hypothesis := self._sized(family)) and (fit := self._fit(hypothesis, None)):
                    fits.append(fit)
            if fits and (fits[-1].error < _FAR or not self.timely):
                break
        return sorted(fits, key=lambda fit: fit.error)

    def _constants(self, simplest: list[Fit]) -> Fit:
        grown, first = list[Fit](), simplest[0]
        if (
            first.error > _FAR
            and first.hypothesis.family == "diffusion"
            and len(self.evidence) > 1
            and not self.evidence.shared.bases.regions.any()
        ):
            # Wrong constants can each mimic a little of a varying conductivity, and take long to be found out.
            smooth = candidates.smooth_from_scratch(self.evidence, first.hypothesis)[-1:]
            if step := self._best_step(first, smooth, _GAINS["decisive"]):
                return self._prune(step)
        for fit in simplest:
            if not grown or min(fit.error for fit in grown) > 0.1:
                grown.append(self._add_constants(fit))
        best = min(grown, key=lambda fit: fit.error)
        if best.hypothesis.order == 2 and best.hypothesis.family != "stokes" and not self._solved(best):
            # The samples may have come from linear elements on this very mesh.
            linear = self._best_step(best, [replace(best.hypothesis, order=1)], _GAINS["leap"])
            best = self._add_constants(linear) if linear else best
        return self._prune(best)

    def _fields(self, constants: Fit) -> Fit:
        """Let coefficients vary smoothly, or from cell to cell."""
        smooth = plain = constants
        if self._elaborate(constants.hypothesis):
            return self._prune(self._add_constants(self._add_modes(constants)))
        if constants.error > _FAR / 2 and len(self.evidence) > 1 and constants.hypothesis.family == "diffusion":
            fresh = candidates.smooth_from_scratch(self.evidence, constants.hypothesis)
            if step := self._best_step(constants, fresh, _GAINS["modes"]):
                smooth, form = self._prune(step), constants.hypothesis.forms["scale"]
                plain = self._fit(smooth.hypothesis.having(scale=form, level=None), smooth) or constants
        smooth = self._add_modes(smooth)
        if smooth.error > _FAR and len(self.evidence) > 3:
            step = self._best_step(smooth, candidates.all_smooth(self.evidence, smooth.hypothesis), _GAINS["leap"])
            smooth = self._add_modes(self._prune(step)) if step else smooth
        best = self._add_cells(plain, smooth)
        return best if best is constants else self._prune(self._add_constants(best))

    def _smoothing(self, best: Fit) -> Fit:
        """Take f to be smooth unless the samples clearly say otherwise: a local load shows a wrong weight most."""
        if best.hypothesis.order == 1 or not self.timely:
            return best
        smooth = self._fit(replace(best.hypothesis, smooth=True), best)
        rough = None if self._solved(best) else self._fit(replace(best.hypothesis, sharpened=True), best)
        if rough and self._gain(rough.squares, best) > _GAINS["sharpening"] and self._unresolved(best):
            return rough
        return smooth if smooth and self._gain(best.squares, smooth) < _GAINS["own smoothing"] else best

    def _or_fixed_load(self, best: Fit, simplest: Fit) -> Fit:
        """Beside an input that never varies, coefficients that vary may only be standing in for a fixed load."""
        if not self._elaborate(best.hypothesis) or best.hypothesis.centred or not self.evidence.has_fixed_input:
            return best
        hypothesis = replace(simplest.hypothesis, centred=True)
        if len(self.evidence) < 3 or not self._affordable(hypothesis) or not (rival := self._fit(hypothesis, simplest)):
            return best
        rival = self._add_constants(rival)
        return self._prune(rival) if rival.error**2 < max(1.5 * best.error**2, best.floor / 16) else best

    def run(self) -> Fit | None:
        if not (simplest := self._families()):
            return None
        self.simplest = simplest[0]
        best = self._smoothing(self._or_fixed_load(self._fields(self._constants(simplest)), simplest[0]))
        # Samples that are combinations of a few let wrong terms pass for right ones. Only the right ones fit closely.
        suspect = max(3 * SOLVED, 2 * best.floor**0.5, 5 * self.redundancy) < best.error and simplest[0].error < 0.1
        return simplest[0] if suspect and self._elaborate(best.hypothesis) else best

    @staticmethod
    def _elaborate(hypothesis: Hypothesis) -> bool:
        return hypothesis.cells or any(form.modes for form in hypothesis.forms.values())

    def polish(self, best: Fit, evidence: Evidence) -> Fit:
        """The same hypothesis, fitted closely to other samples. More of them may show that sharpening pays."""

        def closely(hypothesis: Hypothesis, parent: Fit) -> Fit:
            def run() -> Fit | None:
                trial = Trial(evidence, hypothesis)
                state = trial.state(parent.parameters if hypothesis == parent.hypothesis else inherited(trial, parent))
                return descend(trial, state, self._spender(evidence, hypothesis), tolerance=0.002) if state else None

            return self._recorded(hypothesis, run) or parent

        self.spent = min(self.spent, self.budget)
        best, plain = closely(best.hypothesis, best), best.hypothesis.order == 2 and not best.hypothesis.sharpened
        if (
            len(evidence) > len(self.evidence)
            and plain
            and self._unresolved(best)
            and best.error > SOLVED
            and self.timely
        ):
            rough = closely(replace(best.hypothesis, sharpened=True, smooth=False), best)
            return rough if self._gain(rough.squares, best) > _GAINS["sharpening"] else best
        return best
