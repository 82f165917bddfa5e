"""The search's budget and its journal.

The budget is in estimated seconds and not in measured ones, so that a search ends alike on every machine. On the drawn
problems it never binds. On a large mesh it is what chooses the elements, and how many blocks are tried
at once. On the package in time, its choice of elements takes the error from 11% to 0.001%.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from greenop.clock import Stage
from greenop.errors import InputError
from greenop.fem.solvers import is_iterative
from greenop.identify.fitting import Fit, Spend
from greenop.identify.likelihood import Misfit
from greenop.identify.problem import Problem
from greenop.pde.bases import Block
from greenop.pde.model import Model

Journal = list[dict[str, Any]]  # the result of each step so far. A search that is given it again repeats none of them.
NUMERICAL = np.linalg.LinAlgError, ArithmeticError  # the failures that are a candidate's own
_UNSOLVED = "Its matrix is singular, or multigrid did not converge."
_WITH_PARAMETERS = 2.5  # times the usual limit, since each run then has its own matrix
_OVERRUN = 1.3  # times the limit, at which even a fit that has begun is ended


def estimated_seconds(problem: Problem, model: Model, columns: int = 0) -> float:
    """On one core: for a simulation, or for a Jacobian of so many `columns`."""
    system = problem.discretisation.system(model.family, model.element)
    factorisations, runs = problem.work(columns)
    unknowns = system.space.dofs.size * system.unknowns.fields  # of all cells, each on its own
    entries = unknowns**2 / len(system.space.cells)
    if not is_iterative(system, model.family.complex):
        solve = 2e-10 * system.plan.entries + 5e-8 * system.size
        factors = system.plan.flops / 3e10 + 6e-8 * system.plan.entries
    else:
        solve = 3e-7 * system.size * system.space.dofs.shape[1] if system.unknowns.solid else 2e-8 * entries
        factors = 10 * solve
    if columns:
        channels = sum(model.prior(name).channels for name in model.field_names)
        seconds = runs * (columns * (solve + 3e-9 * unknowns) + channels * 6e-8 * unknowns)
    else:
        seconds = factorisations * factors + 8e-8 * entries * (2 if model.varying else 1) + runs * solve
    if model.variables:  # each group of runs is assembled and factorised by itself
        each = factorisations * factors + 2e-7 * entries + 2e-4 * len(model.blocks)
        seconds += len(problem.groups(model)) * each * (1 + model.nonlinear)
    return seconds * (3 if model.family.complex else 1) + 3e-3


def _identity(model: Model) -> str:
    """What tells its entry in the journal from those of other models, in any process."""
    blocks = [tuple(block) for block in model.blocks]
    return f"{model}; {blocks}; {sorted(model.confined)}; {model.linear_scale}; {model.stated}"


class Budget:
    """
    Attributes:
        spent, limit: in estimated seconds.
        timely: the job's clock has time left.
    """

    def __init__(self, problem: Problem, stage: Stage, journal: Journal) -> None:
        self.stage = stage
        self.journal = journal
        self.spent = 0.0
        self.limit = (60.0, 70.0, 90.0)[problem.domain.dim - 1] + min(450.0, problem.runs.u[0].size / 600)
        self.limit *= _WITH_PARAMETERS if problem.runs.parameters else 1.0
        self.timely = True
        self._done = 0

    def spender(self, problem: Problem, model: Model) -> Spend:
        def spend(columns: int) -> bool:
            self.spent += estimated_seconds(problem, model, columns)
            self.timely = self.stage.advance(self.spent / self.limit)
            return self.timely and self.spent < _OVERRUN * self.limit

        return spend

    def left(self) -> float:
        """The work that both the limit and the job's clock leave room for. The estimates are on the slow side."""
        return self.recorded("left", lambda: min(self.limit - self.spent, 2 * self.stage.left) if self.timely else 0.0)

    def affords(self, problem: Problem, model: Model, iterations: int = 3) -> bool:
        """Whether so many steps of a fit are within what is left."""
        step = estimated_seconds(problem, model) + estimated_seconds(problem, model, len(model.theta))
        return iterations * step < self.left()

    def recorded(self, step: str, run: Callable[[], Any]) -> Any:
        """What `run` returns, or returned before the job was stopped, as plain data. If it fails numerically or for
        want of memory, the result is the reason in words.

        Whatever depends on the clock must pass through here, since a resumed run has less time left. The journal is
        only a cache: from the first entry that is of another `step` on, it is dropped.
        """
        if self._done < len(self.journal) and self.journal[self._done].get("step") != step:
            del self.journal[self._done :]
        if self._done == len(self.journal):
            with np.errstate(all="ignore"):
                try:
                    result = run()
                except InputError as refusal:
                    result = str(refusal)
                except NUMERICAL:
                    result = _UNSOLVED
            self.journal.append({"step": step, "spent": self.spent, "timely": self.timely, "result": result})
        entry = self.journal[self._done]
        self._done += 1
        self.spent = entry["spent"]
        self.timely = entry["timely"]
        return entry["result"]

    def recorded_fit(self, model: Model, run: Callable[[], Fit | None]) -> Fit | str:
        """The fit of `model`, or the reason that there is none."""

        def plain() -> dict[str, Any] | str:
            if (fit := run()) is None:
                return _UNSOLVED
            scales = {name: getattr(fit.model.scales, name) for name in ("unit", "level", "time")}
            values = {"theta": fit.model.theta, "cells": fit.model.cells, "scales": scales, "euler": fit.model.euler}
            return vars(fit) | {"model": values, "misfit": asdict(fit.misfit)}

        if isinstance(facts := self.recorded(f"fit {_identity(model)}", plain), str):
            return facts
        values = facts["model"]
        fitted = replace(
            model.at(values["theta"]), cells=values["cells"], scales=replace(model.scales, **values["scales"])
        )
        fitted = replace(fitted, euler=values["euler"])
        return Fit(**facts | {"model": fitted, "misfit": Misfit(**facts["misfit"])})

    def recorded_proposal(self, wide: Model, run: Callable[[], Model | None]) -> Model | None:
        """A model that has some of the blocks of `wide`."""

        def plain() -> list[Any] | None:
            model = run()
            return [list(map(list, model.blocks)), model.theta] if model else None

        if not isinstance(found := self.recorded(f"proposal {_identity(wide)}", plain), list):
            return None
        blocks, theta = found
        return wide.having(Block(*block) for block in blocks).at(theta)
