"""The terms that are not networks: the equation, ridge regression, the offset and the ambient."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from greenop.data.runs import Arrays
from greenop.fem.space import Where
from greenop.mesh.domain import Domain
from greenop.mesh.loads import AMBIENT, NODAL, is_ambient
from greenop.mesh.locate import Located
from greenop.neural.model import Inputs, Setting
from greenop.pde.evolution import Evolution
from greenop.pde.green import Green
from greenop.pde.modes import TimeSpan
from greenop.pde.storage import Stored, restored_model, stored_model
from greenop.terms.nodal import held_at, interpolated, places_of, stand_in
from greenop.terms.term import HostTerm, Lags, Map, Term
from greenop.terms.transfer import Transfer


class EquationTerm(HostTerm):
    """The Green's operator of the equation that was found. It takes every input and obeys every constraint itself."""

    name = "backbone"
    green: Green

    def __init__(self, green: Green) -> None:
        self.green = green
        self.domain = green.domain

    @property
    def nbytes(self) -> int:
        return self.green.nbytes

    @property
    def unknowns(self) -> int:
        return self.green.system.size

    @property
    def pending(self) -> frozenset[str]:
        return self.green.model.variables - self.green.model.values.keys()

    def given(self, values: Arrays) -> EquationTerm:
        return EquationTerm(self.green.given(values))

    def forward(self, inputs: Arrays, where: Where) -> np.ndarray:
        return self.green.apply(inputs, where)

    def adjoint(self, where: Where, weights: np.ndarray | None, names: list[str]) -> dict[str, np.ndarray]:
        return self.green.adjoint(where, weights, names)

    def at_rest(self, where: Where, level: np.ndarray | float = 0.0) -> np.ndarray:
        """(points, c): the answer to the equation's fixed loads, with g at `level` (c,) and no other input."""
        green = self.green
        g = held_at(self.domain, level + np.zeros(green.components * (1 + green.family.complex)))
        return green.apply({"g": g[..., None]}, where, fixed_load=True)[..., 0]

    def kernel(self, x: Located, xi: Located) -> np.ndarray:
        return self.green.kernel(x, xi)

    def lags(self, patterns: Arrays, where: Sequence[Where], span: TimeSpan | None, states: np.ndarray) -> Lags:
        green = self.green
        evolution = Evolution(green, span)
        excitation = green.excitation({name: np.moveaxis(values, 0, 2) for name, values in patterns.items()})
        excitation = replace(excitation, operands={"one": np.eye(1, excitation.runs)})
        first = evolution.state_of(states) if len(states) else np.zeros((green.system.size, 0))
        reduced = evolution.reduced(excitation, first)
        shapes = np.concatenate([green.at(reduced.modes.shapes, own) for own in where])
        return Lags(reduced.modes.rates, reduced.modes.gains, shapes, evolution.start(reduced, first))

    def on(self, transfer: Transfer) -> EquationTerm:
        return EquationTerm(self.green.on(transfer.new, transfer.where))

    def stored(self) -> Stored:
        return stored_model(self.green.model)

    @classmethod
    def restored(cls, description: Mapping[str, Any], arrays: Arrays, setting: Setting) -> EquationTerm:
        return cls(Green(restored_model(description, arrays), setting.domain))


@dataclass(eq=False)
class LowRank(HostTerm):
    """u = Σ_k response_k ⟨basis_k, inputs⟩, in the L2 product of `domain.masses`: what ridge regression adds.

    Attributes:
        basis: for some of f, g and the flux, (its nodes, its components, k).
        response: (n, c, k), zero where u is given.
        complex: each two components are the parts of one.
    """

    name = "ridge"
    within_span = True
    domain: Domain
    basis: Arrays
    response: np.ndarray
    complex: bool = False

    @property
    def nbytes(self) -> int:
        return self.response.nbytes + sum(basis.nbytes for basis in self.basis.values())

    @property
    def unknowns(self) -> int:
        return self.response[..., 0].size

    def _functionals(self, name: str) -> np.ndarray | None:
        """(the input's places * components, k), or None if nothing was fitted to it."""
        _, c, rank = self.response.shape
        own = name
        matrix = None
        if name not in NODAL:
            if is_ambient(name) or (name == "cell_f" and "f" not in self.basis):
                return None
            own, _, matrix = stand_in(self.domain, name, c, self.basis.get("f", self.response).shape[1], self.complex)
        if own not in self.basis:
            return None
        weighted = (self.basis[own] * self.domain.masses[own][:, None, None]).reshape(-1, rank)
        return weighted if matrix is None else sparse.csr_array(matrix.T) @ weighted

    def forward(self, inputs: Arrays, where: Where) -> np.ndarray:
        amplitudes = np.zeros((self.response.shape[2], next(iter(inputs.values())).shape[2]))
        for name, values in inputs.items():
            if (functionals := self._functionals(name)) is not None:
                amplitudes += functionals.T @ values.reshape(len(functionals), -1)
        return interpolated(self.response, self.domain, where) @ amplitudes

    def adjoint(self, where: Where, weights: np.ndarray | None, names: list[str]) -> dict[str, np.ndarray]:
        amplitudes = interpolated(self.response, self.domain, where).reshape(-1, self.response.shape[2]).T
        if weights is not None:
            amplitudes = amplitudes @ weights.reshape(amplitudes.shape[1], -1)
        found = {}
        for name in names:
            if (functionals := self._functionals(name)) is not None:
                found[name] = (functionals @ amplitudes).reshape(places_of(self.domain, name), -1, amplitudes.shape[1])
        return found

    def kernel(self, x: Located, xi: Located) -> np.ndarray | float:
        if "f" not in self.basis:
            return 0.0
        at_x = interpolated(self.response, self.domain, x)
        at_xi = interpolated(self.basis["f"], self.domain, xi)
        return np.tensordot(at_x, at_xi, (2, 2)) / self.domain.length**self.domain.dim

    def on(self, transfer: Transfer) -> LowRank:
        basis = {name: transfer.carried(values, name) for name, values in self.basis.items()}
        response = transfer.carried(self.response)
        response[transfer.new.fixed(response.shape[1])] = 0
        return replace(self, domain=transfer.new, basis=basis, response=response)

    def stored(self) -> Stored:
        return {}, {"response": self.response} | {f"basis.{name}": values for name, values in self.basis.items()}

    @classmethod
    def restored(cls, description: Mapping[str, Any], arrays: Arrays, setting: Setting) -> LowRank:
        basis = {name: arrays[f"basis.{name}"] for name in NODAL if f"basis.{name}" in arrays}
        return cls(setting.domain, basis, arrays["response"], setting.complex)


@dataclass(eq=False)
class Offset(Term):
    """A fixed load: u = response + the other terms, applied to (f, g - level, flux).

    The `response` (n, c) is that to g = `level` (c,) alone. Near the data it is far flatter than the response to
    g = 0, so it loses less to rounding and to interpolation. An equation with fixed loads answers for its own share,
    which `response` then leaves out: between the nodes, too, that must cancel its answer to a source such as 293 K.
    """

    name = "offset"
    linear = False
    domain: Domain
    level: np.ndarray = field()
    response: np.ndarray = field()
    equation: Green | None = None

    @property
    def nbytes(self) -> int:
        return self.response.nbytes

    def beside(self, green: Green | None) -> Offset:
        return replace(self, equation=green)

    def at(self, where: Where) -> Map:
        values = torch.tensor(interpolated(self.response, self.domain, where))
        if self.equation and self.equation.has_fixed_load:
            values = values + torch.tensor(EquationTerm(self.equation).at_rest(where, self.level))

        def constant(inputs: Inputs) -> Tensor:
            like = next(iter(inputs.values()))
            return values.to(like).expand(len(like), -1, -1)

        return constant

    def on(self, transfer: Transfer) -> Offset:
        return Offset(transfer.new, self.level, transfer.carried(self.response))

    def stored(self) -> Stored:
        return {}, {"level": self.level, "response": self.response}

    @classmethod
    def restored(cls, description: Mapping[str, Any], arrays: Arrays, setting: Setting) -> Offset:
        return cls(setting.domain, arrays["level"], arrays["response"])


@dataclass(eq=False)
class Ambient(Term):
    """What the column `ambient` adds where there is no equation to take it.

    Raising the ambient and g together raises u by as much. So the `response` (n, 1) is 1, less that of the other terms
    to g = 1.
    """

    name = "ambient"
    domain: Domain
    response: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.response.nbytes

    def at(self, where: Where) -> Map:
        values = torch.tensor(interpolated(self.response, self.domain, where))

        def shifted(inputs: Inputs) -> Tensor:
            like = next(iter(inputs.values()))
            return inputs.get(AMBIENT, like.new_zeros(len(like), 1, 1)) * values.to(like)

        return shifted

    def add_rows(self, matrices: Mapping[str, Tensor], where: Where) -> None:
        """No field acts through it."""

    def on(self, transfer: Transfer) -> Ambient:
        return Ambient(transfer.new, transfer.carried(self.response))

    def stored(self) -> Stored:
        return {}, {"response": self.response}

    @classmethod
    def restored(cls, description: Mapping[str, Any], arrays: Arrays, setting: Setting) -> Ambient:
        return cls(setting.domain, arrays["response"])
