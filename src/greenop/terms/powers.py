"""The networks with parameters, and for a nonlinear response: the same Green's matrix, on powers.

    u = Σ_m G_m (t^m f) + G_2 v² + G_3 v³,    v = (u - level) / spread

t^m are the monomials of the parameters, each on its scale from -1 to 1. The powers of v also act at x itself, which is
Kirchhoff's transform. Training reads u from the samples. Solving iterates, unless an equation gives v.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, gmres
from torch import Tensor

from greenop.data.runs import Arrays
from greenop.errors import listing, require
from greenop.fem.space import Where
from greenop.mesh.domain import Domain
from greenop.mesh.loads import folding
from greenop.neural.model import Inputs, Setting
from greenop.pde.green import Green
from greenop.pde.laws import Range, U
from greenop.pde.storage import Stored
from greenop.terms.equation import EquationTerm
from greenop.terms.lifted import Lifted
from greenop.terms.networks import Networks
from greenop.terms.nonlinear import NonlinearEquation, no_steady_state
from greenop.terms.term import Map
from greenop.terms.transfer import Transfer

_DENSE = 3000  # nodes, up to which the powers' rows are kept for Newton's method
_ITERATIONS = 12
_SHORTEST = 1 / 64  # share of the load
_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Powers:
    """
    Attributes:
        monomials: the names of the parameters that each multiplies. The first is empty.
        spread: of u about its `level`, or 0 if it has no powers of u.
    """

    ranges: Mapping[str, Sequence[float]]
    monomials: Sequence[Sequence[str]]
    level: float = 0.0
    spread: float = 0.0

    @classmethod
    def of(cls, parameters: Arrays, samples: int) -> Powers:
        """To the second degree, if there are three samples for each monomial."""
        ranges = {name: Range.of(values, name) for name, values in parameters.items() if np.ptp(values)}
        first, second = (list(combinations_with_replacement(ranges, degree)) for degree in (1, 2))
        linear = [(), *first]
        quadratic = [*linear, *second]
        return cls(ranges, quadratic if 3 * len(quadratic) <= samples else linear)

    @property
    def variables(self) -> list[str]:
        """Those that it has powers of."""
        return [*self.ranges, U] if self.spread else list(self.ranges)

    def factors(self, domain: Domain, values: Arrays) -> np.ndarray:
        """(nodes or 1, monomials). A parameter that is left out has its usual value."""
        positions = {}
        for name, span in self.ranges.items():
            own = Range(*span).position(values[name], name) if name in values else np.zeros(1)
            positions[name] = own if len(own) in (1, len(domain.points)) else folding(domain, "cell_f", 1)[1] @ own
        ones = np.ones(max(map(len, positions.values()), default=1))
        return np.stack([np.prod([ones, *(ones * positions[k] for k in own)], axis=0) for own in self.monomials], 1)

    def of_u(self, u: Any) -> list[Any]:
        v = (u - self.level) / (self.spread or 1.0)
        return [v**2, v**3] if self.spread else []


def _solution(product: Callable[[Tensor], Tensor], right: Tensor) -> Tensor:
    """Of a linear system for one nodal field (n, 1)."""

    def times(values: np.ndarray) -> np.ndarray:
        return product(torch.tensor(values).view_as(right).to(right)).cpu().double().numpy().ravel()

    operator = LinearOperator((len(right),) * 2, times, dtype=float)
    found = gmres(operator, right.cpu().double().numpy().ravel(), rtol=1e-8, restart=60, maxiter=2)[0]
    return torch.tensor(found).view_as(right).to(right)


class Powered(Lifted):
    """
    Attributes:
        offset: (n, c) what the operator's other terms add to u, for networks that answer alone.
    """

    def __init__(
        self, networks: Networks, powers: Powers, setting: Setting, remainder: bool, offset: np.ndarray
    ) -> None:
        super().__init__(networks, setting, remainder)
        self.powers = powers
        self.offset = offset
        self.values: dict[str, np.ndarray] = {}
        self.equation: Green | None = None
        self.linear = self.has_kernel = not powers.spread

    @property
    def pending(self) -> frozenset[str]:
        return frozenset(self.powers.variables) - self.values.keys()

    def given(self, values: Arrays) -> Powered:
        other = copy(self)
        other.values = {**self.values, **values}
        other.linear = other.has_kernel = U not in other.pending
        return other

    def beside(self, green: Green | None) -> Powered:
        other = copy(self)
        other.equation = green
        return other

    @property
    def weights(self) -> np.ndarray:
        factors = np.pad(self.powers.factors(self.domain, self.values), ((0, 0), (0, 2 * bool(self.powers.spread))))
        return np.einsum("nm,ab->namb", factors, np.eye(self.setting.components)).reshape(
            len(factors), self.setting.components, -1
        )

    @cached_property
    def _feedback(self) -> Callable[[Tensor], Tensor]:
        """From the two powers (n, 2) to what they add to u, (n, 1)."""
        nodes = self.domain.nodes["f"]
        networks = self.networks.to(torch.float64)
        free = torch.as_tensor(~self.domain.fixed(1))
        count = len(self.powers.monomials)
        if len(nodes) > _DENSE:
            inner = networks.at(nodes)
            return lambda powers: inner({"f": torch.nn.functional.pad(powers, (count, 0))[None]})[0] * free
        rows = torch.zeros(len(nodes), 1, len(nodes), count + 2, dtype=torch.float64)
        networks.add_rows({"f": rows}, nodes)
        matrix = rows[:, 0, :, count:].flatten(1) * free
        return lambda powers: matrix @ powers.reshape(-1, 1)

    def _fed_back(self, u: Tensor) -> Tensor:
        return self._feedback(torch.cat(self.powers.of_u(u), dim=1))

    def _slopes(self, u: Tensor) -> Tensor:
        v = (u - self.powers.level) / self.powers.spread
        return torch.cat([2 * v, 3 * v**2], dim=1) / self.powers.spread

    def _tangent(self, slopes: Tensor, change: Tensor) -> Tensor:
        return change - self._feedback(slopes * change)

    def _newton(self, linear: Tensor, u: Tensor) -> Tensor | None:
        """The u that is `linear` plus its own feedback; None if the steps stop shrinking."""
        last = np.inf
        for _ in range(_ITERATIONS):
            step = _solution(partial(self._tangent, self._slopes(u)), linear + self._fed_back(u) - u)
            if not (size := float(step.abs().max())) < last:
                return None
            u = u + step
            if (last := size) < _TOLERANCE**0.5 * self.powers.spread:
                return u
        return None

    @torch.no_grad()
    def _continued(self, linear: Tensor, sample: int) -> Tensor:
        """The answer is raised from the level, by as much at a time as converges."""
        u = torch.full_like(linear, self.powers.level)
        reached = 0.0
        stride = 0.5
        while reached < 1:
            share = min(1.0, reached + stride)
            if (found := self._newton(self.powers.level + share * (linear - self.powers.level), u)) is not None:
                u = found
                reached = share
            elif (stride := stride / 2) < _SHORTEST:
                raise no_steady_state(reached, sample)
        return u

    def _fixed_point(self, linear: Tensor, sample: int) -> Tensor:
        """One more step from the solution carries the gradient, which the transposed Newton system then corrects."""
        u = self._continued(linear.detach(), sample)
        if not linear.requires_grad:
            return u

        def corrected(grad: Tensor) -> Tensor:
            with torch.enable_grad():
                point = u.clone().requires_grad_()
                image = self._fed_back(point)
            return _solution(lambda v: v - torch.autograd.grad(image, point, v, retain_graph=True)[0], grad)

        stepped = u + linear - linear.detach()
        stepped.register_hook(corrected)
        return stepped

    def _state(self, inputs: Inputs, lifted: Inputs) -> Tensor:
        """The u whose powers are taken, (samples, n, 1)."""
        nodes = self.domain.nodes["f"]
        if self.remainder:
            assert self.equation is not None
            if self.equation.model.nonlinear:
                return NonlinearEquation(self.equation).at(nodes)(inputs)
            equation = EquationTerm(self.equation)
            return equation.at(nodes)(inputs) + torch.tensor(equation.at_rest(nodes)).to(lifted["f"])
        linear = (self.networks.at(nodes)(lifted)).cpu().double() + torch.tensor(self.offset)
        if "g" in inputs and len(given := self.domain.nodes["g"]):
            linear = linear.index_copy(
                1, torch.as_tensor(given), inputs["g"].cpu().double() + torch.tensor(self.offset[given])
            )
        return torch.stack([self._fixed_point(own, k) for k, own in enumerate(linear)]).to(lifted["f"])

    def _nonlinear(self, inner: Map, inputs: Inputs) -> Tensor:
        lifted = self.lifted(inputs)
        powers = self.powers.of_u(self._state(inputs, lifted))
        return inner(lifted | {"f": torch.cat([lifted["f"][..., :-2], *powers], dim=2)})

    def at(self, where: Where) -> Map:
        return partial(self._nonlinear, self.networks.at(where)) if U in self.pending else super().at(where)

    def on(self, transfer: Transfer) -> Powered:
        setting = replace(self.setting, domain=transfer.new)
        moved = Powered(self.networks.on(transfer), self.powers, setting, self.remainder, transfer.carried(self.offset))
        fields = [name for name, values in self.values.items() if len(values) > 1]
        require(not fields, f"Move the operator to the other mesh before you give it the field {listing(fields)}.")
        return moved.given(self.values)

    def stored(self) -> Stored:
        description, arrays = self.networks.stored()
        own = {"powers.offset": self.offset} | {f"powers.value.{name}": v for name, v in self.values.items()}
        return description | {"powers": asdict(self.powers), "beside_equation": self.remainder}, arrays | own

    @classmethod
    def restored(cls, description: Mapping[str, Any], arrays: Arrays, setting: Setting) -> Powered:
        networks = Networks.restored(
            description, {k: v for k, v in arrays.items() if not k.startswith("powers.")}, setting
        )
        term = cls(
            networks, Powers(**description["powers"]), setting, description["beside_equation"], arrays["powers.offset"]
        )
        return term.given(
            {k.removeprefix("powers.value."): v for k, v in arrays.items() if k.startswith("powers.value.")}
        )
