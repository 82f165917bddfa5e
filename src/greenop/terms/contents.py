"""All that an operator is made of."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from greenop.data.runs import Arrays
from greenop.data.spans import Span
from greenop.fem.space import Where
from greenop.identify.posterior import LaplacePosterior, Posterior
from greenop.mesh.domain import Domain
from greenop.mesh.mesh import Mesh
from greenop.neural.model import Setting
from greenop.neural.registry import Recipe
from greenop.pde.green import Green
from greenop.pde.laws import U
from greenop.pde.transfer import ModelTransfer
from greenop.terms.assessment import Assessment
from greenop.terms.equation import Offset
from greenop.terms.lagged import Lagged
from greenop.terms.networks import Networks
from greenop.terms.nodal import held_at
from greenop.terms.powers import Powered
from greenop.terms.term import Term
from greenop.terms.transfer import Transfer


@dataclass(frozen=True, eq=False)
class Change:
    """What an operator with changed coefficients keeps of the `original`, to estimate its error.

    `doubt` is the share of the change in an answer that may be wrong.
    """

    original: Green
    doubt: float


@dataclass(frozen=True, eq=False)
class Contents:
    """The operator is the sum of its `terms`.

    Attributes:
        dtype, device: of the matrices that stand for the terms, and of their sum.
        spans: of the training inputs, as nodal fields.
        fields: the names that u, f and the flux had in the training files.
        columns: those of the training table of loads.
        given: those of `mesh.loads.FIELDS` that were not zero in training, before any folding.
        tolerance: that of the compression, if there is one.
        posterior: of the equation's coefficients.
        ranges: in training, of each parameter that has yet to be given; and of u, if it is not linear.
        usual_g: (the nodes of g, c) its median over the training samples. None for a file before version 4.
    """

    recipe: Recipe
    setting: Setting
    terms: Sequence[Term]
    dtype: torch.dtype = torch.float32
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    spans: Mapping[str, Span] = field(default_factory=dict)
    fields: Mapping[str, Any] = field(default_factory=dict)
    columns: Sequence[str] = ()
    given: Sequence[str] = ()
    tolerance: float | None = None
    posterior: Posterior | None = None
    assessment: Assessment | None = None
    change: Change | None = None
    ranges: Mapping[str, Sequence[float]] = field(default_factory=dict)
    usual_g: np.ndarray | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "terms", [term.beside(self.green) for term in self.terms])

    @property
    def domain(self) -> Domain:
        return self.setting.domain

    @property
    def components(self) -> int:
        """Those of u, with a complex one counted once."""
        return self.setting.components // (2 if self.setting.complex else 1)

    @property
    def source_components(self) -> int:
        """Those of f, with a complex one counted once."""
        return len(self.setting.units.f) // (2 if self.setting.complex else 1)

    @property
    def names(self) -> list[str]:
        return [term.name for term in self.terms]

    @property
    def misstated(self) -> Sequence[str]:
        return self.assessment.misstated if self.assessment else ()

    @property
    def has_networks(self) -> bool:
        return Networks.name in self.names

    @property
    def has_time(self) -> bool:
        """Its equation has a capacity, or its networks lag."""
        return any(
            isinstance(term, Lagged) or (term.green and "capacity" in term.green.coefficients) for term in self.terms
        )

    @property
    def has_kernel(self) -> bool:
        """It is affine in its inputs, and has a Green's function. A baseline may not."""
        return all(term.has_kernel for term in self.terms) and not self.pending

    @property
    def pending(self) -> list[str]:
        """The parameters that some term follows, and that have yet to be given."""
        return sorted({name for term in self.terms for name in term.pending} - {U})

    @property
    def nonlinear(self) -> bool:
        """A coefficient, or the networks' source, depends on u."""
        return any(U in term.pending for term in self.terms)

    @property
    def has_laws(self) -> bool:
        return bool(self.pending) or self.nonlinear

    def given_values(self, values: Arrays) -> Contents:
        """At these values of the parameters."""
        posterior = self.posterior
        if isinstance(posterior, LaplacePosterior):
            posterior = replace(posterior, model=posterior.model.given(values))
        change = self.change and replace(self.change, original=self.change.original.given(values))
        ranges = {name: span for name, span in self.ranges.items() if name not in values}
        terms = [term.given(values) for term in self.terms]
        return replace(self, terms=terms, posterior=posterior, change=change, ranges=ranges)

    @property
    def rest(self) -> float:
        """The uniform u that it is linearised about."""
        green = self.green
        if green and U in green.model.values:
            return float(green.model.values[U][0])
        return next(term.powers.level for term in self.terms if isinstance(term, Powered))

    def linearised(self) -> Contents:
        """About the state of rest, and at the usual values of any parameters that it has not been given."""
        if not self.has_laws:
            return self
        values = {name: np.array([self.ranges[name][1]]) for name in self.pending}
        found = self.given_values(values | ({U: np.array([self.rest])} if self.nonlinear else {}))
        if found.green and found.green.has_fixed_load and Offset.name not in found.names:
            zeros = np.zeros((len(self.domain.points), self.setting.components))
            return replace(found, terms=[*found.terms, Offset(self.domain, zeros[0], zeros)])
        return found

    @property
    def scored(self) -> int | None:
        """How many samples to score, for a baseline whose every solve is a training."""
        return next((term.model.scored for term in self.terms if isinstance(term, Networks)), None)

    @property
    def green(self) -> Green | None:
        """The equation that was found, if any."""
        return next((term.green for term in self.terms if term.green), None)

    @property
    def level(self) -> np.ndarray | None:
        """(c,): what g is measured from, if there is a fixed load."""
        return next((term.level for term in self.terms if term.level is not None), None)

    def apply(self, inputs: Arrays, where: Where) -> np.ndarray:
        """The sum of the terms, (samples, points, c), in double precision. g is needed if there is a `level`."""
        if self.level is not None:
            inputs = {**inputs, "g": inputs["g"] - held_at(self.domain, self.level)}
        zeros = np.zeros((len(next(iter(inputs.values()))), len(where), self.setting.components))
        return sum((term.apply(inputs, where) for term in self.terms), zeros)

    def to(self, dtype: torch.dtype, device: torch.device | str | None = None) -> Contents:
        device = torch.device(device or self.device)
        return replace(self, terms=[term.to(dtype, device) for term in self.terms], dtype=dtype, device=device)

    def on(self, mesh: Mesh) -> Contents:
        """On another mesh of the same domain."""
        transfer = Transfer.to(mesh, self.domain)
        setting = replace(self.setting, domain=transfer.new)
        spans = {
            name: replace(span, basis=np.moveaxis(transfer.carried(np.moveaxis(span.basis, 0, 2), name), 2, 0))
            for name, span in self.spans.items()
        }
        terms = [term.on(transfer) for term in self.terms]
        posterior = None
        if self.posterior and (green := self.green):
            posterior = self.posterior.moved(ModelTransfer(green.family, green.space, transfer.new, transfer.where))
        change = self.change and replace(self.change, original=self.change.original.on(transfer.new, transfer.where))
        usual_g = None if self.usual_g is None else transfer.carried(self.usual_g, "g")
        return replace(
            self, setting=setting, terms=terms, spans=spans, posterior=posterior, change=change, usual_g=usual_g
        )
