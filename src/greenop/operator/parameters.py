"""`op.given`, and calls in which each case has parameters of its own."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import torch
from scipy.interpolate import BarycentricInterpolator

from greenop.data.parameters import parameter_values, split_parameters
from greenop.data.runs import Arrays, equal_rows
from greenop.errors import InputWarning, listing, require
from greenop.operator.arguments import parse_inputs
from greenop.operator.evaluation import some_samples
from greenop.operator.outputs import Results, interpolated_table
from greenop.pde.bounds import negative_laws
from greenop.pde.laws import U
from greenop.terms.contents import Contents
from greenop.terms.solving import Solving
from greenop.trust.laws import growth, range_warnings, reach

Method = TypeVar("Method", bound=Callable[..., Any])
ESTIMATED = 16  # sets of parameters, the nearest of which stands for each case in an estimate
_POINTS = 17  # operators that a table is interpolated between


def ranges_in_words(contents: Contents) -> str:
    spans = ((name, contents.ranges[name]) for name in contents.pending)
    return listing((f"{name}, from {low:.4g} to {high:.4g} in training" for name, (low, _, high) in spans), 12)


def require_given(contents: Contents) -> None:
    first = next(iter(contents.pending), "")
    require(
        not first,
        f"This operator needs its parameters: {ranges_in_words(contents)}. Give them as in op.given({first}=...), or "
        f"as a column parameter:{first} of the loads.",
    )


def checked_parameters(contents: Contents, parameters: Mapping[str, Any], batched: bool) -> dict[str, np.ndarray]:
    """As `parameter_values`, under the names of training. It warns of those that are out of their range."""
    known = {name.lower(): name for name in contents.ranges if name != U}
    found = {}
    for name, given in parameters.items():
        own = name if name in contents.ranges else known.get(name.lower())
        has = f"It has: {listing(known.values())}." if known else "It has none, or has been given them all."
        require(own not in (None, U), f"This operator has no parameter {name}. {has}")
        values = found[str(own)] = parameter_values(contents.domain.mesh, name, given, batched)
        require(
            values.min() > 0 or contents.ranges[str(own)][0] <= 0 or not contents.has_networks,
            f"The parameter {name} must be positive, as it was in training.",
        )
    for message in range_warnings(contents.ranges, found):
        warnings.warn(message, InputWarning, stacklevel=5)
    return found


def at_values(contents: Contents, values: Arrays) -> Contents:
    """Beyond a parameter's range, the held-out error says less and less."""
    found = contents.given_values(values)
    if found.green and not found.nonlinear:
        faults = negative_laws(found.green.model, found.green.space)
        where = listing(f"{name} = {own.mean():.4g}" for name, own in values.items())
        require(not faults, f"At {where}: {' '.join(faults)}")
    if (assessment := found.assessment) is None:
        return found
    farthest = max((reach(contents.ranges[name], own, name) for name, own in values.items()), default=np.ones(()))
    factor = float(growth(contents, farthest))
    return replace(
        found,
        assessment=replace(
            assessment, calibration=replace(assessment.calibration, reach=assessment.calibration.reach * factor)
        ),
    )


def at_parameters(contents: Contents, parameters: Mapping[str, Any]) -> Contents:
    """At one value of each, as the user gave it."""
    values = checked_parameters(contents, parameters, batched=False)
    return at_values(contents, {name: own[0] for name, own in values.items()})


def at_constant_parameters(contents: Contents, loads: Any) -> tuple[Contents, Any]:
    """At those of a history's `loads`, which are returned without them."""
    parameters, loads = split_parameters(loads)
    for name, values in parameters.items():
        require(np.ndim(values) < 2 and not np.ptp(values), f"The parameter {name} must be constant within a history.")
    if parameters:
        contents = at_parameters(contents, {name: np.ravel(values)[0] for name, values in parameters.items()})
    require_given(contents)
    return contents, loads


def _joined(parts: list[Any], order: np.ndarray, batched: list[bool]) -> Any:
    """Results for groups of cases, as one for all of them."""
    first = parts[0]
    if isinstance(first, Results):
        values, errors, nodes = _joined([part[:3] for part in parts], order, [True] * len(parts))
        return Results(values, errors, nodes, replace(first.given, batched=True))
    if isinstance(first, tuple):
        return tuple(_joined(list(own), order, batched) for own in zip(*parts, strict=True))
    if isinstance(first, dict):
        return {name: _joined([part[name] for part in parts], order, batched) for name in first}
    if isinstance(first, torch.Tensor):
        return torch.cat([part if own else part[None] for part, own in zip(parts, batched, strict=True)])[order]
    return np.concatenate([part if own else np.asarray(part)[None] for part, own in zip(parts, batched, strict=True)])[
        order
    ]


class ParameterCases:
    """The keywords of `solve`, whose loads have columns of parameters.

    Attributes:
        groups: the numbers of the cases that have the same `values`.
    """

    def __init__(self, contents: Contents, inputs: Mapping[str, Any]) -> None:
        self.contents = contents
        parameters, loads = split_parameters(inputs["loads"])
        self.inputs = {**inputs, "loads": loads}
        values = checked_parameters(contents, parameters, batched=True)
        others = parse_inputs(contents.setting, **self.inputs)
        self.batched = others.batched or any(np.ndim(own) for own in parameters.values())
        self._others_batched = others.batched
        self._others_shared = others.samples == 1
        counts = {others.samples, *map(len, values.values())} - {1}
        require(
            len(counts) <= 1, f"The parameters and the other inputs have batches of different sizes: {sorted(counts)}."
        )
        self.count = next(iter(counts), 1)
        self.values = {name: np.broadcast_to(own, (self.count, own.shape[1])) for name, own in values.items()}
        self.groups = equal_rows(list(self.values.values()), self.count)

    def at(self, case: int) -> Contents:
        found = at_values(self.contents, {name: own[case] for name, own in self.values.items()})
        require_given(found)
        return found

    def around(self, most: int) -> list[tuple[int, np.ndarray]]:
        """At `most` so many cases that are far apart, each with the numbers of those that are nearest to it."""
        points = np.hstack([(own - own.mean()) / (np.ptp(own) or 1.0) for own in self.values.values()])
        chosen = [int(np.linalg.norm(points, axis=1).argmax())]
        distances = [np.linalg.norm(points - points[chosen[0]], axis=1)]
        while len(chosen) < most and np.min(distances, axis=0).any():
            chosen.append(int(np.min(distances, axis=0).argmax()))
            distances.append(np.linalg.norm(points - points[chosen[-1]], axis=1))
        return [(case, np.flatnonzero(np.argmin(distances, axis=0) == k)) for k, case in enumerate(chosen)]

    def interpolated(self, outputs: Sequence[Any] | str) -> Results | None:
        """A table without errors, from a few operators at Chebyshev's points, if many cases differ in one number.

        None where that does not apply, or would not be exact. Each case then needs a factorisation of its own.
        """
        (name, values), *others = self.values.items()
        many = len(self.groups) > 4 * _POINTS
        if others or values.shape[1] > 1 or not many or self.contents.nonlinear or self.contents.components > 1:
            return None
        positive = values.min() > 0
        places = np.log(values[:, 0]) if positive else values[:, 0]
        points = places.min() + np.ptp(places) * (1 - np.cos(np.linspace(0, np.pi, _POINTS))) / 2
        middle = _POINTS // 2
        check = np.insert(
            BarycentricInterpolator(np.delete(points, middle), np.eye(_POINTS - 1))(points[middle]), middle, 0
        )
        shares = np.vstack([BarycentricInterpolator(points, np.eye(_POINTS))(places), check])

        def solving_at(point: np.ndarray) -> Solving:
            contents = at_values(self.contents, {name: point[None]})
            require_given(contents)
            return Solving(contents, 0).in_double

        return interpolated_table(map(solving_at, np.exp(points) if positive else points), shares, outputs, self.inputs)

    def each(self, work: Callable[[Contents, dict[str, Any]], Any], most: int | None = None) -> Any:
        """What `work` gives for each group, as one result. With `most`, neighbours share one set of parameters."""
        groups = [(int(own[0]), own) for own in self.groups] if most is None else self.around(most)
        parts = [work(self.at(case), some_samples(self.inputs, own.tolist(), self.count)) for case, own in groups]
        if not self.batched:
            return parts[0]
        places = np.argsort(np.concatenate([own for _, own in groups]))  # of each case, among those of all groups
        if self._others_shared:  # each group then has one result for all its cases
            places = np.repeat(np.arange(len(groups)), [len(own) for _, own in groups])[places]
        return _joined(parts, places, [self._others_batched] * len(parts))


def for_each_parameter(most: int | None = None) -> Callable[[Method], Method]:
    """Lets the `loads` of an operator's method have columns of parameters. The method itself never sees those.

    An estimate needs no more than `most` operators for them.
    """

    def decorated(method: Method) -> Method:
        signature = inspect.signature(method)

        @wraps(method)
        def with_parameters(operator: Any, *given: Any, **named: Any) -> Any:
            contents = operator._contents
            if not (contents.ranges or any(split_parameters(own)[0] for own in (*given, named.get("loads")))):
                return method(operator, *given, **named)
            others = dict(list(signature.bind(operator, *given, **named).arguments.items())[1:])
            inputs = {name: others.pop(name, None) for name in ("f", "g", "flux", "loads")}
            if not split_parameters(inputs["loads"])[0]:
                require_given(contents)
                return method(operator, *given, **named)

            def answer(own: Contents, some: dict[str, Any]) -> Any:
                return method(type(operator)(own, memory_budget=0), **some, **others)

            return ParameterCases(contents, inputs).each(answer, most)

        return cast(Method, with_parameters)

    return decorated
