"""Tables and whole fields for the command line as well as for `Operator`, and the warnings that go with any answer."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from greenop.data.parameters import split_parameters
from greenop.errors import InputWarning
from greenop.neural.precision import exactly
from greenop.operator.ambients import inputs_of
from greenop.operator.arguments import Given
from greenop.operator.derived import shown_fields
from greenop.operator.outputs import Results, tabled
from greenop.operator.parameters import ESTIMATED, ParameterCases, require_given
from greenop.terms.nodal import as_nodal
from greenop.terms.solving import Solving
from greenop.trust.laws import reach_warnings


@torch.no_grad()
def warn_of_inputs(solving: Solving, given: Given, u: Tensor | None = None) -> None:
    """Of those that training never saw, and of those that take a nonlinear u beyond its range anywhere in the part.

    `u` is the answer at all nodes, if that is at hand.
    """
    contents = solving.contents
    unseen = contents.assessment.unseen if contents.assessment else ()
    inputs = as_nodal(contents.setting, given.inputs) if unseen else {}
    messages = [
        f"{name} was zero in every training sample, so this answer's response to it is a guess."
        for name in unseen
        if name in inputs and inputs[name].any()
    ]
    if contents.nonlinear and given.samples:
        u = solving.at_nodes(given.inputs) if u is None else u
        messages += reach_warnings(contents, u.detach().cpu().numpy())
    for message in messages:
        warnings.warn(message, InputWarning, stacklevel=6)


def _with_defaults(inputs: Mapping[str, Any]) -> dict[str, Any]:
    return dict.fromkeys(("f", "g", "flux", "loads")) | dict(inputs)


@exactly
def at_all_nodes(solving: Solving, inputs: Mapping[str, Any], with_derived: bool) -> dict[str, np.ndarray]:
    """u, and perhaps the derived fields, at the corners and then at any mid-side nodes.

    `inputs` are the keywords of `solve`, for a batch.
    """
    inputs = _with_defaults(inputs)
    if split_parameters(inputs["loads"])[0]:
        cases = ParameterCases(solving.contents, inputs)
        return cases.each(lambda own, some: at_all_nodes(Solving(own, 0), some, with_derived))
    require_given(solving.contents)
    given = inputs_of(solving.contents, **inputs)
    u = solving.at_all_nodes(given.inputs)
    warn_of_inputs(solving, given, u)
    values = given.joined(u).numpy()
    fields = {"u": values if solving.contents.components > 1 else values[..., 0]}
    return fields | (shown_fields(given, solving.in_double) if with_derived else {})


def _results_by_parameter(cases: ParameterCases, outputs: Sequence[Any] | str, errors: bool) -> Results:
    """Among many sets of parameters, a few stand for their neighbours in the estimate."""
    few = len(cases.groups) <= ESTIMATED
    if table := cases.interpolated(outputs):
        warn_of_inputs(Solving(cases.contents, 0), table.given)
    else:
        table = cases.each(lambda own, some: results_of(Solving(own, 0), outputs, some, errors and few))
    if few or not errors:
        return table
    near = cases.each(lambda own, some: results_of(Solving(own, 0), outputs, some, errors=True), ESTIMATED)
    return table._replace(errors=near.errors)


@exactly
def results_of(solving: Solving, outputs: Sequence[Any] | str, inputs: Mapping[str, Any], errors: bool) -> Results:
    """As `Operator.outputs`, with the place of each extreme."""
    inputs = _with_defaults(inputs)
    if split_parameters(inputs["loads"])[0]:
        return _results_by_parameter(ParameterCases(solving.contents, inputs), outputs, errors)
    require_given(solving.contents)
    loads = inputs.pop("loads")
    table = tabled(solving.in_double, outputs, inputs, loads, errors)
    warn_of_inputs(solving.in_double, table.given)
    return table
