"""The moves that let a coefficient vary where the mesh names no part: in layers, inclusions, smooth modes or cells.

What a move gains is meant as in `moves.py`.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from greenop.identify import candidates
from greenop.identify.cells import CellEquations, fit_cells
from greenop.identify.fitting import Fit
from greenop.identify.inclusions import SIMULATIONS, Inclusions
from greenop.identify.materials import merged, with_materials
from greenop.identify.moves import Moves, more_probable
from greenop.identify.start import has_equation_error
from greenop.identify.trials import DECISIVE
from greenop.identify.work import NUMERICAL, estimated_seconds
from greenop.pde.bases import SMOOTHING, Block
from greenop.pde.model import Model

_CELL_ITERATIONS = (60, 400)  # the fewest that find anything, and the most that still gain


class Variation:
    """Each public method is a `Move`, apart from `with_cells`."""

    def __init__(self, moves: Moves) -> None:
        self.moves = moves
        self.problem = moves.problem
        self.budget = moves.budget
        self.trials = moves.trials
        self.inclusions = Inclusions(moves.problem, moves.budget)

    def add_layers(self, best: Fit) -> Fit | None:
        """For materials that meet in a plane and have no names. It gains from 1.4 to 260 on those."""
        layered = candidates.with_layers(self.problem, best.model)
        if self.moves.is_resolved(best) or layered == best.model:
            return None
        if best.far and has_equation_error(self.problem, layered) and self.moves.is_new("layers"):
            plain = candidates.with_layers(self.problem, self._simplest_like(best.model))
            if fit := self.moves.leap(
                best, candidates.with_films(self.problem, plain.adding(map(Block, best.model.field_names)))
            ):
                return fit
        return self.moves.select(best, [candidates.with_constants(self.problem, layered), layered])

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
            rough = fit.model.cells
            if rough is None:
                spend = self.budget.spender(problem, model)
                rough = self.budget.recorded(f"cells of {model}", partial(equations.logarithms, spend))
            if not isinstance(rough, np.ndarray):
                return None
            wide = with_materials(model, equations, rough, sharp=not (fit.misfit.noise and fit.model.cellwise))
        except NUMERICAL:
            return None
        if not any(block.kind == "layer" for block in wide.blocks) or not self.moves.is_new(wide):
            return None
        return self.trials.fit(wide, parent=None)

    def add_materials(self, best: Fit) -> Fit | None:
        """For inclusions that have no names. Each round places them with the other coefficients of the last."""
        fit = None if self.moves.is_resolved(best) else self._materials_of(best)
        return fit if fit and fit.odds_on(best) > 0 else None

    def add_boxes(self, best: Fit) -> Fit | None:
        """For inclusions that have no names, where only sensors saw the runs.

        Of 16 drawn problems of that kind it doubles those that get their true form, and gains over 100 on each of them.
        """
        problem = self.problem
        model = best.model
        if len(problem.nodes) or not problem.steady or model.variables or model.family.complex:
            return None
        affordable = SIMULATIONS * estimated_seconds(problem, model) < self.budget.left() / 2
        if not (affordable and problem.acting(model, "scale").any()):
            return None
        wide = candidates.with_shapes(problem, candidates.with_films(problem, model))
        found = best
        for boxed in self.inclusions.grown(replace(best, model=wide)):
            if fit := self.trials.pruned(self.trials.fit(boxed, parent=None), best):
                self.moves.forget()
                found = more_probable(
                    found, self.moves.climb(fit, [self.moves.add_constants, self.moves.try_variants, self._move_boxes])
                )
            if self.moves.is_resolved(found):
                break
        return None if found is best else found

    def _move_boxes(self, best: Fit) -> Fit | None:
        moved = self.inclusions.moved(best)
        return self.trials.first_better(best, [moved]) if moved else None

    def merge(self, best: Fit) -> Fit | None:
        fits = (self.trials.fit(model, parent=None) for model in merged(best.model, self.problem.space(best.model)))
        return next((fit for fit in fits if fit and fit.odds_on(best) > 0), None)

    def add_smoothness(self, best: Fit) -> Fit | None:
        """Leap once if the fit is far, which gains up to 2,000 on flows and potentials. Else add levels of detail."""
        if self.moves.is_resolved(best):
            return None
        model = best.model
        if best.far and self.moves.is_new("smooth leaps"):
            leapt = best
            for leap in candidates.smooth_leaps(self.problem, model):
                if leapt.far:
                    leapt = more_probable(leapt, self.moves.leap(best, leap))
            if leapt is not best:
                return leapt
        fields = list(model.family.fields)
        choices = [(fields, candidates.LEVELS[model.family.dim]), (fields, 1), (model.field_names, 1)]
        return self.moves.select(best, [candidates.with_modes(model, *choice) for choice in choices])

    def _fitted_cells(self, constants: Fit, rival: Fit) -> Fit | None:
        """For inclusions that have no names, where it gains from 3 to 190."""
        problem = self.problem
        if self.moves.is_resolved(rival) or rival.misfit.discrepancy < rival.misfit.by_mesh:
            return None
        if not (iterations := self._cell_iterations(constants.model)):
            return None

        def useful(fit: Fit) -> bool:
            return fit.misfit.gain_on(constants.misfit) > DECISIVE

        model = replace(constants.model, cellwise=True)
        spend = self.budget.spender(problem, model)
        fit = self.budget.recorded_fit(model, lambda: fit_cells(problem, constants, iterations, spend, useful))
        return fit if isinstance(fit, Fit) and fit.odds_on(rival) > 0 else None

    def with_cells(self, constants: Fit, best: Fit) -> Fit:
        """A value for each cell if that beats `best`, or the few materials that those values fall into."""
        if (cellwise := self._fitted_cells(constants, best)) is None:
            return best
        moves = self.moves
        best = moves.climb(cellwise, [moves.add_constants])
        if materials := self._materials_of(cellwise):
            best = more_probable(best, moves.climb(materials, [moves.add_constants, self.add_materials]))
        return best
