"""A table of results: a few numbers for each case, with their errors.

Cases that differ only in the columns of a table of loads are sums of a few solutions, one for each column. So ten
thousand cases take those few solves, and a product of small matrices.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from greenop.errors import listing, require
from greenop.limits import require_memory
from greenop.mesh.loads import AMBIENT, FIELDS, loads_named
from greenop.operator.ambients import inputs_of
from greenop.operator.arguments import Given, LoadsLike, load_column
from greenop.operator.derived import derived
from greenop.operator.quantities import Output, outputs_named
from greenop.terms.solving import Solving
from greenop.terms.term import slices
from greenop.trust.estimate import Estimator

_INTERPOLATED = 1e-7  # of u's range: the most by which an interpolation between operators may be off
_FEW = 4  # solutions for each component of a vector, up to which the products of all pairs are kept
_VALUES = 2e6  # that are worked on at once


class Results(NamedTuple):
    """Each is (cases, outputs). `nodes` says where an extreme lies, and `given` what was solved for."""

    values: Tensor
    errors: np.ndarray
    nodes: np.ndarray
    given: Given


@dataclass(frozen=True, eq=False)
class _Solutions:
    """Those of the inputs in `given`. Fields are real tensors (solutions, all nodes, ...), with a complex part last."""

    solving: Solving
    given: Given

    @cached_property
    def _inputs(self) -> dict[str, Tensor]:
        return {name: values.cpu().double() for name, values in self.given.inputs.items()}

    def _real(self, values: Tensor) -> Tensor:
        return torch.view_as_real(values) if values.is_complex() else values[..., None]

    @cached_property
    def _u(self) -> Tensor:
        return self._real(self.given.joined(self.solving.at_all_nodes(self._inputs)))

    @cached_property
    def _derived(self) -> dict[str, Tensor]:
        return {name: self._real(torch.tensor(v)) for name, v in derived(self.given, self.solving).items()}

    def looked_at(self, output: Output) -> Tensor:
        """(solutions, its nodes, width): the output is of these values, or of their lengths if the width is above 1."""
        if output.field != "u":
            require(
                output.field in self._derived,
                f"The output {output.label!r} needs {output.field}, but this operator gives: {listing(self._derived)}.",
            )
            values = self._derived[output.field][:, output.nodes]
        elif output.point is None:
            values = self._u[:, output.nodes]
        else:
            values = self._real(self.given.joined(self.solving.at_points(self._inputs, output.point)))
        shape = values.shape[2:-1]
        require(
            not output.entry or (len(output.entry) == len(shape) and all(np.less(output.entry, shape))),
            f"The output {output.label!r} names a component that {output.field} does not have.",
        )
        for component in output.entry:
            values = values[:, :, component]
        return values.reshape(*values.shape[:2], -1)

    @cached_property
    def uncertain(self) -> tuple[Tensor, Tensor]:
        """At all nodes, for u: the deviations (solutions, nodes, c) that are not linear in the inputs, and the changes
        (solutions, nodes, c, draws) that are."""
        assessment = self.solving.contents.assessment
        assert assessment is not None
        domain = self.solving.domain
        estimator = Estimator(self.solving, np.array(assessment.inputs.level), np.array(assessment.calibration.shares))
        inputs = {name: values.detach() for name, values in self._inputs.items()}
        found = estimator.errors(inputs, self.solving.predicted(inputs).cpu().numpy())
        free = np.stack([np.sqrt(found.variances), *found.changes], axis=3)
        whole = np.zeros((len(free), len(domain.points), *free.shape[2:]))
        whole[:, domain.free] = free * ~domain.fixed(free.shape[2])[domain.free, :, None]
        if domain.mesh.midsides is not None:
            whole = np.concatenate([whole, whole[:, domain.mesh.midsides.edges].mean(axis=2)], axis=1)
        return torch.from_numpy(whole[..., 0]), torch.from_numpy(whole[..., 1:])


def _sizes(values: Tensor, weights: Tensor | None) -> Iterator[Tensor]:
    """(some cases, nodes) at a time: sums of `values` (solutions, nodes, width), or the lengths of those sums.

    A squared length is a quadratic form in the `weights`. For a few solutions that saves most of the work.
    """
    count, nodes, width = values.shape
    if weights is None:
        yield values[..., 0] if width == 1 else values.norm(dim=2)
        return
    parts = weights.split(max(1, int(_VALUES / max(nodes, count))))
    if width == 1:
        yield from (some @ values[..., 0] for some in parts)
    elif count <= _FEW * width:
        products = torch.einsum("jnw,knw->jkn", values, values).flatten(0, 1)
        for some in parts:
            yield ((some[:, :, None] * some[:, None]).flatten(1) @ products).clamp(min=1e-300).sqrt()
    else:
        yield from (torch.tensordot(some, values, 1).norm(dim=2) for some in parts)


def _reduced(output: Output, values: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each case's value, and the node at which that lies; for a mean, its first."""
    if output.weights is None:
        extreme = torch.max if output.reduction == "max" else torch.min
        extremes = [extreme(sizes, dim=1) for sizes in _sizes(values, weights)]
        found, places = (torch.cat(parts) for parts in zip(*extremes, strict=True))
        return found, torch.from_numpy(output.nodes)[places]
    shares = torch.from_numpy(output.weights if values.shape[1] == len(output.weights) else np.ones(1))
    found = torch.cat([sizes @ shares for sizes in _sizes(values, weights)])
    return found, torch.full(found.shape, int(output.nodes[0]))


@dataclass(frozen=True, eq=False)
class _Cases:
    """Each is the sum of the `solutions` with its row of `weights`. With no weights, each solution is a case."""

    solutions: _Solutions
    weights: Tensor | None = None

    def _sums(self, values: Tensor) -> Tensor:
        return values if self.weights is None else torch.tensordot(self.weights, values, 1)

    def reduced(self, output: Output) -> tuple[Tensor, Tensor]:
        return _reduced(output, self.solutions.looked_at(output), self.weights)

    def _errors_of_u(self, output: Output, nodes: Tensor) -> Tensor:
        """(cases, c). What is not linear in the inputs is taken to have one sign for all loads."""
        deviations, changes = self.solutions.uncertain
        if output.weights is not None:
            shares = torch.from_numpy(output.weights)
            own = torch.tensordot(deviations[:, output.nodes], shares.abs(), ([1], [0]))[:, None]
            moved = self._sums(torch.tensordot(changes[:, output.nodes], shares, ([1], [0])))
        elif self.weights is None:
            own = deviations[torch.arange(len(nodes)), nodes][:, None]
            moved = changes[torch.arange(len(nodes)), nodes]
        else:
            own = deviations[:, nodes]
            moved = torch.einsum("bk,kbcd->bcd", self.weights, changes[:, nodes])
        if self.weights is not None:
            added = (own[1:] ** 2 - own[:1] ** 2).clamp(min=0).sqrt()
            own = torch.hypot(own[0], (self.weights[:, 1:].abs().T[..., None] * added).sum(dim=0))[:, None]
        return (own[:, 0] ** 2 + (moved**2).sum(dim=2)).sqrt()

    def errors(self, output: Output, values: Tensor, nodes: Tensor) -> Tensor:
        """Where elements of order p leave u off by e, they leave its derivatives off by e^(p / (p + 1))."""
        if output.field == "u":
            errors = self._errors_of_u(output, nodes)
            errors = errors.unflatten(1, (-1, 1 + self.solutions.given.pairs)).norm(dim=2)
            return errors[:, output.entry[0]] if output.entry else errors.norm(dim=1)
        whole = replace(output, field="u", entry=(), point=None, reduction="max", weights=None)
        whole = replace(whole, nodes=np.arange(self.solutions.uncertain[0].shape[1]))
        peaks, places = self.reduced(whole)
        u = self.solutions.looked_at(whole)
        spans = (peaks - self.reduced(replace(whole, reduction="min"))[0]) if u.shape[2] == 1 else peaks
        share = self._errors_of_u(whole, places).norm(dim=1) / spans.clamp(min=1e-300)
        green = self.solutions.solving.contents.green
        order = green.model.order if green else 1
        return values.abs() * share.clamp(max=1) ** (order / (order + 1))


def _superposed(solving: Solving, fields: Mapping[str, Any], loads: Mapping[str, Any], count: int = 0) -> _Cases | None:
    """If the cases differ only in their columns, and are more than those. They are `count`, if no column says so.

    The first solution has no load, and the usual ambient and values. Each of the others has one column moved too.
    """
    contents = solving.contents
    if not contents.has_kernel or loads.keys() & set(FIELDS) or inputs_of(contents, **fields).batched:
        return None
    columns = {name: load_column(name, value).values.flatten().double().cpu() for name, value in loads.items()}
    count = max([count, *map(len, columns.values())])
    if count <= len(columns) + 1 or any(len(values) not in (1, count) for values in columns.values()):
        return None
    kinds = {name: load.kind for name, load in loads_named(contents.domain.mesh, loads, contents.components).items()}
    cases = {}
    weights = []
    for k, (name, values) in enumerate(columns.items(), start=1):
        usual = values.detach().median() if kinds[name] in (AMBIENT, "value") else 0.0
        step = float((values.detach() - usual).abs().max()) or 1.0
        cases[name] = float(usual) + step * np.eye(len(columns) + 1)[k]
        weights.append((values.expand(count) - usual) / step)
    given = inputs_of(contents, **fields, loads=cases)
    like = next((value for value in loads.values() if isinstance(value, Tensor)), given.like)
    rest = torch.ones(count, dtype=torch.float64) - sum(weights)
    return _Cases(_Solutions(solving, replace(given, like=like, batched=True)), torch.stack([rest, *weights], dim=1))


def interpolated_table(
    solvings: Iterable[Solving], shares: np.ndarray, named: Sequence[Any] | str, inputs: Mapping[str, Any]
) -> Results | None:
    """Without errors, for cases that are each a sum of the `solvings`' answers, with `shares` (cases, solvings).

    None unless the cases differ only in their columns, and the middle operator is such a sum of the others too: the
    last row of `shares` is for that check.
    """
    fields = {name: inputs[name] for name in ("f", "g", "flux")}
    each = []
    for solving in solvings:
        if (
            cases := _superposed(solving, fields, inputs["loads"] or {}, len(shares) - 1)
        ) is None or cases.weights is None:
            return None
        each.append(cases)
        weights = cases.weights
    u = torch.stack([cases.solutions._u for cases in each]).detach()
    miss = torch.tensordot(torch.from_numpy(shares[-1]), u, 1) - u[len(u) // 2]
    if miss.abs().max() > _INTERPOLATED * (u.max() - u.min()):
        return None
    both = (torch.from_numpy(shares[:-1])[:, :, None] * weights[:, None]).flatten(1)
    found = [
        _reduced(output, torch.cat([cases.solutions.looked_at(output) for cases in each]), both)
        for output in outputs_named(each[0].solutions.solving.domain, named)
    ]
    values, nodes = (torch.stack(list(columns), dim=1) for columns in zip(*found, strict=True))
    given = each[0].solutions.given
    values = values if given.like is None else values.to(given.like.real)
    return Results(values, np.full(values.shape, np.nan), nodes.numpy(), given)


def _batches(solving: Solving, given: Given) -> Iterator[_Cases]:
    size = _VALUES / (4 * len(solving.domain.points) * solving.components)
    for part in [slice(None)] if given.stacked else slices(given.samples, size):
        yield _Cases(_Solutions(solving, replace(given, inputs={k: v[part] for k, v in given.inputs.items()})))


def tabled(
    solving: Solving, named: Sequence[Any] | str, fields: Mapping[str, Any], loads: LoadsLike, with_errors: bool
) -> Results:
    """`fields` are f, g and the flux, as `Operator.solve` takes them."""
    outputs = outputs_named(solving.domain, named)
    require(loads is None or isinstance(loads, Mapping), "loads must map columns, such as total:U0, to numbers.")
    superposed = _superposed(solving, fields, loads or {})
    given = superposed.solutions.given if superposed else inputs_of(solving.contents, **fields, loads=loads)
    count = len(superposed.weights) if superposed and superposed.weights is not None else given.samples
    require(count, "There are no cases.")
    require(not (with_errors and given.stacked), "This operator is real. Ask for the errors of each part by itself.")
    require_memory(200.0 * count * (len(outputs) + len(loads or ())), f"A table of {count:,} cases", "Split it.")
    parts = []
    for cases in [superposed] if superposed else _batches(solving, given):
        found = [cases.reduced(output) for output in outputs]
        with torch.no_grad():
            errors = [
                cases.errors(o, *own) if with_errors else own[0] * np.nan for o, own in zip(outputs, found, strict=True)
            ]
        parts.append([torch.stack(list(columns), dim=1) for columns in (*zip(*found, strict=True), errors)])
    values, nodes, errors_of_all = (torch.cat(part) for part in zip(*parts, strict=True))
    values = values if given.like is None else values.to(given.like.real)
    return Results(values, errors_of_all.numpy(), nodes.numpy(), given)
