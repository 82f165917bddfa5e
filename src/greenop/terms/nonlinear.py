"""An equation whose coefficients depend on u, as a term of the operator. It takes its fixed loads itself."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from greenop.data.runs import Arrays
from greenop.errors import InputError, require
from greenop.fem.space import Where
from greenop.mesh.loads import is_ambient
from greenop.neural.model import Inputs, Setting
from greenop.pde.bounds import negative_laws
from greenop.pde.green import Green
from greenop.pde.laws import U
from greenop.pde.model import Model
from greenop.pde.newton import NoSolution, Tangent, linearised, steady_state
from greenop.pde.storage import Stored, restored_model, stored_model
from greenop.terms.equation import EquationTerm
from greenop.terms.term import Map, Term
from greenop.terms.transfer import Transfer

_REMEMBERED = 2e7  # unknowns of the latest solutions, since an answer, its error and its fluxes all need them


def no_steady_state(reached: float, sample: int) -> InputError:
    return InputError(
        f"There is no steady state for the inputs of case {sample}: as they are raised, u runs away at about "
        f"{reached:.0%} of them. Lower the load, or cool the part better."
    )


class _Solved(torch.autograd.Function):
    """By the implicit function theorem, the backward pass is one solve with each sample's transposed tangent."""

    @staticmethod
    def forward(ctx: Any, term: NonlinearEquation, where: Where, names: list[str], *values: Tensor) -> Tensor:
        ctx.term = term
        ctx.where = where
        ctx.inputs = {name: own.detach().cpu().double().numpy() for name, own in zip(names, values, strict=True)}
        x = np.hstack([state.x for state in term.states(ctx.inputs)])
        return torch.from_numpy(term.green.at(x, where)).permute(2, 0, 1).to(values[0])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        wanted = [name for name, needed in zip(ctx.inputs, ctx.needs_input_grad[3:], strict=True) if needed]
        grads = {name: np.zeros(ctx.inputs[name].shape) for name in wanted}
        weights = grad.cpu().double().numpy()
        for k, state in enumerate(ctx.term.states(ctx.inputs)):
            green = tangent_green(state)
            found = green.adjoint(ctx.where, weights[k, ..., None], [name for name in wanted if not is_ambient(name)])
            for name in wanted:
                if is_ambient(name):
                    grads[name][k] = np.sum(weights[k] * green.at(state.by_ambient(name), ctx.where)[..., 0])
                else:
                    grads[name][k] = found[name].reshape(grads[name][k].shape)
        return None, None, None, *(torch.tensor(grads[name]).to(grad) if name in grads else None for name in ctx.inputs)


def tangent_green(state: Tangent) -> Green:
    """The Green's operator of small changes about a solution."""
    green = Green(state.model, state.discretisation)
    vars(green)["factorised"] = state.factorised
    return green


class NonlinearEquation(Term):
    """`green` is its linearisation about the state of rest."""

    name = EquationTerm.name
    linear = has_kernel = False
    green: Green

    def __init__(self, green: Green) -> None:
        self.green = green
        self._known: dict[bytes, np.ndarray] = {}

    @property
    def nbytes(self) -> int:
        return 0

    @property
    def pending(self) -> frozenset[str]:
        return EquationTerm(self.green).pending | {U}

    def given(self, values: Arrays) -> Term:
        green = self.green.given(values)
        if U not in values:
            return NonlinearEquation(green)
        return EquationTerm(Green(linearised(green.model, green.space), green.discretisation))

    def states(self, inputs: Arrays) -> Iterator[Tangent]:
        """Each sample's solution. `inputs` are (samples, places, components)."""
        green = self.green
        for k in range(len(next(iter(inputs.values())))):
            own = {name: values[k, ..., None] for name, values in inputs.items()}
            excitation = green.excitation(own, fixed_load=True)
            key = b"".join(name.encode() + own[name].tobytes() for name in sorted(own) if own[name].any())
            if key in self._known:
                yield Tangent(green.model, green.discretisation, excitation, self._known[key])
                continue
            try:
                state = steady_state(green.model, green.discretisation, excitation)
            except NoSolution as failure:
                raise no_steady_state(failure.reached, k) from None
            faults = negative_laws(state.model, state.space)
            require(
                not faults, f"In case {k}, u reaches {state.x.min():.4g} to {state.x.max():.4g}. {' '.join(faults)}"
            )
            if len(self._known) * (state.x.size + len(key) / 8) > _REMEMBERED:
                self._known.clear()
            self._known[key] = state.x
            yield state

    def _solved(self, where: Where, inputs: Inputs) -> Tensor:
        return _Solved.apply(self, where, list(inputs), *inputs.values())

    def at(self, where: Where) -> Map:
        return partial(self._solved, where)

    def on(self, transfer: Transfer) -> NonlinearEquation:
        return NonlinearEquation(self.green.on(transfer.new, transfer.where))

    def stored(self) -> Stored:
        description, arrays = stored_model(self.green.model)
        return description | {"nonlinear": True}, arrays

    @classmethod
    def restored(cls, description: Mapping[str, Any], arrays: Arrays, setting: Setting) -> NonlinearEquation:
        return cls(Green(restored_model(description, arrays), setting.domain))


def equation_term(green: Green) -> Term:
    return NonlinearEquation(green) if green.model.nonlinear else EquationTerm(green)


def at_rest(model: Model, green: Green, level: float) -> Model:
    """A nonlinear `model` given the uniform u at which its part rests: the `level` of g, or else the ambient."""
    if not model.nonlinear:
        return model
    coefficients = green.coefficients
    outside = coefficients.get("ambient", coefficients.get("surroundings", np.zeros(1)))
    return model.given({U: level if len(green.domain.nodes["g"]) else np.mean(outside)})
