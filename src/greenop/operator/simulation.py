"""`op.simulate`: one history of the inputs, to u at points or to outputs."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from greenop.data.histories import HOLDS, Directions, as_jumps, checked_times
from greenop.data.runs import Arrays
from greenop.errors import InputWarning, require
from greenop.fem.space import Where
from greenop.limits import require_memory
from greenop.mesh.locate import Located, midside_nodes
from greenop.operator.arguments import Given, nodal, real_array
from greenop.operator.quantities import Output
from greenop.pde.laws import U
from greenop.pde.modes import Modes, span_of
from greenop.terms.contents import Contents
from greenop.terms.dynamics import dynamics, require_time, stepped
from greenop.terms.lagged import Lagged
from greenop.terms.nodal import as_nodal
from greenop.trust.histories import discrepancies, history_warnings, posterior_draws
from greenop.trust.laws import growth, reach, reach_warnings

_WARNED_TIMES = 5000  # of a history, that its warnings are judged on
_WARNED_PLACES = 200


class Simulated(NamedTuple):
    """`values` are (instants, what is watched). A nonlinear operator also gives u's `extremes` over the whole part."""

    values: np.ndarray
    extremes: list[float]


@dataclass(frozen=True, eq=False)
class Watched:
    """What is kept of each instant: u at some places, or `outputs`, whose points follow the nodes in `where`."""

    where: Sequence[Where]
    outputs: Sequence[Output] = ()

    @classmethod
    def of(cls, contents: Contents, outputs: Sequence[Output]) -> Watched:
        mesh = contents.domain.mesh
        c = contents.setting.components
        for output in outputs:
            require(
                output.field == "u", f"The output {output.label!r} is a derived field. In time, outputs are of u alone."
            )
            require(
                output.entry in [(k,) for k in range(c)] or (not output.entry and c == 1),
                f"The output {output.label!r} must name one of u's {c} components, as in mean:SET:0.",
            )
        where: list[Where] = [np.arange(len(mesh.points))]
        where += [midside_nodes(mesh)] if mesh.midsides is not None else []
        return cls([*where, *(output.point for output in outputs if output.point is not None)], outputs)

    def _rows(self, values: np.ndarray) -> list[np.ndarray]:
        """For each output, the rows of `values` (places * c, ...) that it is taken from."""
        places = values.reshape(sum(map(len, self.where)), -1, *values.shape[1:])
        points = iter(places[len(places) - sum(output.point is not None for output in self.outputs) :])
        found = []
        for output in self.outputs:
            own = next(points)[None] if output.point is not None else places[output.nodes]
            own = own[:, output.entry[0] if output.entry else 0]
            found.append(own if output.point is not None or output.weights is None else (output.weights @ own)[None])
        return found

    def rows(self, u: np.ndarray) -> np.ndarray:
        """(rows of `modes`, 1), from u at one instant."""
        return np.concatenate(self._rows(u[:, None])) if self.outputs else u[:, None]

    def modes(self, modes: Modes) -> Modes:
        return modes.seen_by(lambda values: np.concatenate(self._rows(values))) if self.outputs else modes

    def reduced(self, rows: np.ndarray) -> np.ndarray:
        """(instants, rows of `modes`) -> (instants, outputs)"""
        if not self.outputs:
            return rows
        ends = np.cumsum([1 if output.reduction == "mean" else len(output.nodes) for output in self.outputs])
        parts = zip(self.outputs, np.split(rows, ends[:-1], axis=1), strict=True)
        return np.stack(
            [own.min(axis=1) if output.reduction == "min" else own.max(axis=1) for output, own in parts], axis=1
        )


def _held_by_other_terms(contents: Contents, inputs: Arrays) -> np.ndarray | float:
    """(1, nodes, c): what terms that have no lags, such as an offset, add to the equation's answer to some `inputs`.

    They add it from the first instant on, so the equation must start from the rest.
    """
    green = contents.green
    if green is None or contents.nonlinear or any(isinstance(term, Lagged) for term in contents.terms):
        return 0.0
    nodes = contents.domain.nodes["f"]
    inputs = {name: values.astype(float) for name, values in inputs.items()}
    own = green.apply({name: np.moveaxis(values, 0, 2) for name, values in inputs.items()}, nodes, fixed_load=True)
    return (contents.apply(inputs, nodes) - np.moveaxis(own, 2, 0)) * ~contents.domain.fixed(own.shape[1])


@dataclass(frozen=True, eq=False)
class InputHistory:
    """A user's inputs at `times`.

    Attributes:
        kept: the numbers of the user's own times among those, if some were added.
    """

    contents: Contents
    times: np.ndarray
    directions: Directions
    initial: np.ndarray | None
    kept: np.ndarray | None = None

    @classmethod
    def of(cls, contents: Contents, times: Any, given: Given, initial: Any, hold: str) -> InputHistory:
        require_time(contents)
        require(hold in HOLDS, f"hold must be {' or '.join(HOLDS)}, not {hold!r}.")
        times = checked_times("The times", real_array("The times", times).astype(float, copy=False))
        require(not given.stacked, "Inputs in time must be real.")
        require(
            given.samples in (1, len(times)),
            f"The inputs have {given.samples} values in time, but there are {len(times)} times. Give each input a "
            "value for every time, or one for all.",
        )
        inputs = {
            name: values.detach().cpu().expand(len(times), -1, -1).numpy() for name, values in given.inputs.items()
        }
        directions = Directions.of(inputs)
        domain = contents.domain
        if initial is not None:
            state, batched, _ = nodal("initial", initial, domain.mesh, domain.nodes["f"], contents.components)
            require(not batched or len(state) == 1, "initial must be one state: a number, a formula or u at the nodes.")
            initial = state.detach().cpu().double().numpy()
            lifting = next((term.lifting for term in contents.terms if hasattr(term, "lifting")), None)
            require(
                contents.green or (lifting and lifting.rest is not None),
                "These networks were trained on histories that began at rest, so they cannot start from another state.",
            )
            initial = initial - _held_by_other_terms(contents, {name: values[:1] for name, values in inputs.items()})
        if hold == "linear":
            return cls(contents, times, directions, initial)
        held, rows = as_jumps(times, np.any([np.diff(own) != 0 for own in directions.amounts], axis=0))
        kept = np.searchsorted(held, times) + np.append(False, np.diff(times) == 0)
        return cls(
            contents, held, replace(directions, amounts=[own[rows] for own in directions.amounts]), initial, kept
        )

    def chunks(self, watched: Watched, contents: Contents | None = None) -> Iterator[Simulated]:
        """Some instants at a time."""
        directions = self.directions
        if self.contents.nonlinear:
            nodes = self.contents.domain.nodes["f"]
            where = [nodes, *watched.where]
            for u in stepped(
                contents or self.contents, directions, where, self.times, directions.table(), self.initial
            ):
                whole, seen = np.split(u, [len(nodes)])
                yield Simulated(watched.reduced(watched.rows(seen).T), [whole.min(), whole.max()])
            return
        span = span_of(np.diff(self.times[:20_000]))[0], float(self.times[-1] - self.times[0]) or 1.0
        modes, starts = dynamics(contents or self.contents, directions, watched.where, span, self.initial)
        start = starts[0] if len(starts) else modes.gains @ (directions.table(slice(1))[0] * ~directions.sources)
        for rows in watched.modes(modes).history(directions.table, self.times, start):
            yield Simulated(watched.reduced(rows), [])

    def simulated(self, watched: Watched, contents: Contents | None = None) -> Simulated:
        """At the user's times."""
        width = len(watched.outputs) or sum(map(len, watched.where)) * self.contents.components
        require_memory(8.0 * len(self.times) * width, f"u at {len(self.times):,} times", "Ask for points or outputs.")
        values = np.empty((len(self.times), width))
        done = 0
        extremes = []
        for chunk in self.chunks(watched, contents):
            values[done : done + len(chunk.values)] = chunk.values
            done += len(chunk.values)
            extremes += chunk.extremes
        return Simulated(values if self.kept is None else values[self.kept], extremes)

    @property
    def own_times(self) -> np.ndarray:
        return self.times if self.kept is None else self.times[self.kept]

    @cached_property
    def _novelty(self) -> float:
        """The share of the sources that lies outside the span of those in training."""
        contents = self.contents
        sizes = np.sqrt([np.mean(np.square(own)) for own in self.directions.amounts])[:, None, None]
        patterns = {name: torch.tensor(values * sizes) for name, values in self.directions.patterns.items()}
        shares = [0.0]
        for name, tensor in as_nodal(contents.setting, patterns).items():
            if name != "g" and (values := tensor.numpy()).any():
                span = contents.spans.get(name)
                outside = span.outside(values, contents.domain.masses[name]) if span else values
                shares.append(float(np.linalg.norm(outside) / np.linalg.norm(values)))
        return max(shares)

    def errors(self, watched: Watched, simulated: Simulated) -> np.ndarray:
        """The estimate for each of the values."""
        values, extremes = simulated
        squares = discrepancies(self.contents, self.own_times, values, self._novelty)
        if extremes:
            squares *= growth(self.contents, reach(self.contents.ranges[U], np.array(extremes), U)) ** 2
        for other, factor in posterior_draws(self.contents):
            squares += (factor * (self.simulated(watched, other).values - values)) ** 2
        return np.sqrt(squares)

    def answer(self, watched: Watched, with_errors: bool) -> Any:
        """What `Operator.simulate` returns, with its warnings."""
        contents = self.contents
        simulated = self.simulated(watched)
        values = simulated.values
        some = values[:_WARNED_TIMES, :: -(-values.shape[1] // _WARNED_PLACES)]
        messages = history_warnings(contents, self.own_times, some)
        messages += reach_warnings(contents, np.array(simulated.extremes)) if simulated.extremes else []
        for message in messages:
            warnings.warn(message, InputWarning, stacklevel=4)
        c = contents.components
        shape = (len(values), -1, c) if c > 1 and not watched.outputs else values.shape
        if with_errors:
            return values.reshape(shape), self.errors(watched, simulated).reshape(shape)
        return values.reshape(shape)


def watched_at(contents: Contents, where: Located | None) -> Watched:
    return Watched([np.arange(len(contents.domain.points)) if where is None else where])
