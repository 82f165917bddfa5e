"""The search's budget and its journal. It is limited by an estimate of its work, so it ends alike on every machine."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from greenop.clock import Stage
from greenop.errors import InputError
from greenop.fem.solvers import is_iterative
from greenop.identify.bases import mode_count
from greenop.identify.fitting import Fit, Spend
from greenop.identify.hypothesis import Block, Hypothesis, Parameters
from greenop.identify.likelihood import Misfit
from greenop.identify.observations import Observations

Journal = list[dict[str, Any]]  # the result of each step so far. A search that is given it again repeats none of them.
_UNSOLVED = "Its matrix is singular, or multigrid did not converge."


def seconds(observations: Observations, hypothesis: Hypothesis, columns: int) -> float:
    """Rough seconds on one core for a factorisation with its solves, or for a Jacobian of `columns` columns."""
    system, s = observations.shared.system(hypothesis), len(observations)
    plan, wide, unknowns = (
        system.plan,
        1 + 2 * hypothesis.family.complex,
        system.space.dofs.size * system.unknowns.fields,
    )
    entries = unknowns**2 / len(system.space.cells)
    assembly = 8e-8 * entries * (2 if hypothesis.varying else 1)
    solve, factors = 2e-10 * plan.entries + 5e-8 * system.size, plan.flops / 3e10 + 6e-8 * plan.entries
    if is_iterative(system, hypothesis.family.complex):
        solve, factors = 2e-8 * entries, 2e-7 * entries
        if system.unknowns.solid:
            solve = 3e-7 * system.size * system.space.dofs.shape[1]
            factors = 10 * solve
    if columns:
        channels = sum(hypothesis.field(name).channels for name in hypothesis.fields)
        return wide * (s * columns * (solve + 3e-9 * unknowns) + channels * 6e-8 * s * unknowns) + 3e-3
    return wide * (factors + assembly + s * solve) + 3e-3


def width(hypothesis: Hypothesis) -> int:
    """The number of its parameters."""
    counts = [mode_count(hypothesis.family.dim, b.number) if b.kind == "modes" else 1 for b in hypothesis.blocks]
    return sum(count * hypothesis.field(b.field).channels for count, b in zip(counts, hypothesis.blocks, strict=True))


def _identity(hypothesis: Hypothesis) -> str:
    """What tells its entry in the journal from those of other hypotheses, in any process."""
    blocks = " ".join(":".join(map(str, block)) for block in hypothesis.blocks)
    return f"{hypothesis}; {blocks}; {sorted(hypothesis.confined)}; {hypothesis.linear_scale}"


class Budget:
    """
    Attributes:
        spent, limit: in the seconds that `seconds` estimates.
        timely: the job's clock has time left.
    """

    def __init__(self, observations: Observations, stage: Stage, journal: Journal) -> None:
        self.stage, self.journal, self.spent, self.timely, self._done = stage, journal, 0.0, True, 0
        domain = observations.domain
        self.limit = (60.0, 70.0, 90.0)[domain.dim - 1] + min(450.0, observations.samples.u[0].size / 600)

    def spender(self, observations: Observations, hypothesis: Hypothesis) -> Spend:
        def spend(columns: int) -> bool:
            self.spent += seconds(observations, hypothesis, columns)
            self.timely = self.stage.advance(self.spent / self.limit)
            return self.timely and self.spent < 1.3 * self.limit

        return spend

    def left(self) -> float:
        """The work that both the limit and the job's clock leave room for. The estimates are on the slow side."""
        return self.recorded("left", lambda: min(self.limit - self.spent, 2 * self.stage.left) if self.timely else 0.0)

    def affords(
        self, observations: Observations, hypothesis: Hypothesis, iterations: float, share: float = 1.0
    ) -> bool:
        """Whether so many iterations fit in a share of what is left."""
        work = iterations * (
            seconds(observations, hypothesis, 0) + seconds(observations, hypothesis, width(hypothesis))
        )
        return work < share * self.left()

    def recorded(self, step: str, run: Callable[[], Any]) -> Any:
        """What `run` returns, or returned before the job was stopped, as plain data. If it cannot solve its equation,
        the result is the reason in words.

        Whatever depends on the clock must pass through here, since a resumed run has less time left. The journal is
        only a cache: from the first entry that is of another `step` on, it is dropped.
        """
        if self._done < len(self.journal) and self.journal[self._done].get("step") != step:
            del self.journal[self._done :]
        if self._done == len(self.journal):
            with np.errstate(all="ignore"):
                try:
                    result = run()
                except InputError as refusal:  # its factors do not fit in memory
                    result = str(refusal)
                except np.linalg.LinAlgError:
                    result = _UNSOLVED
            self.journal.append({"step": step, "spent": self.spent, "timely": self.timely, "result": result})
        entry, self._done = self.journal[self._done], self._done + 1
        self.spent, self.timely = entry["spent"], entry["timely"]
        return entry["result"]

    def recorded_fit(self, hypothesis: Hypothesis, run: Callable[[], Fit | None]) -> Fit | str:
        """The fit, or the reason that there is none."""

        def plain() -> dict[str, Any] | str:
            if (fit := run()) is None:
                return _UNSOLVED
            own = {"unit": fit.hypothesis.unit, "level": fit.hypothesis.level, "misfit": asdict(fit.misfit)}
            return vars(fit) | {"hypothesis": None, "parameters": list(fit.parameters.values())} | own

        if isinstance(facts := self.recorded(f"fit {_identity(hypothesis)}", plain), str):
            return facts
        return Fit(
            hypothesis=replace(hypothesis, unit=facts["unit"], level=facts["level"]),
            parameters=dict(zip(hypothesis.blocks, facts["parameters"], strict=True)),
            misfit=Misfit(**facts["misfit"]),
            **{name: facts[name] for name in ("squares", "admissible", "cells", "optimism")},
        )

    def recorded_proposals(self, wide: Hypothesis, run: Callable[[], list[Parameters]]) -> list[Parameters]:
        found = self.recorded(
            f"proposals {_identity(wide)}", lambda: [[[*block, v] for block, v in own.items()] for own in run()]
        )
        return [] if isinstance(found, str) else [{Block(*block): v for *block, v in own} for own in found]
