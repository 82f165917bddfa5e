"""All that an operator is made of."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from greenop.identify.posterior import Posterior
from greenop.mesh.domain import Domain
from greenop.mesh.mesh import Mesh
from greenop.neural.model import Setting
from greenop.neural.registry import Recipe
from greenop.operator.coverage import Span
from greenop.operator.networks import Networks
from greenop.operator.nodal import held_at
from greenop.operator.term import Arrays, Term, Where
from greenop.operator.transfer import Transfer
from greenop.pde.green import Green


@dataclass(frozen=True)
class Assessment:
    """What training found out about an operator.

    Attributes:
        error: the mean error on held-out samples, relative to their variation. None if none was held out.
        equation: the terms that were chosen, in words.
        metrics: the errors of the training and the held-out samples.
        unseen: the inputs whose effect the samples could not show.
        calibration: the constants of the error estimate.
        material: the backbone's coefficients are the part's own, so a flux or a stress can be had from them.
        identified: the samples fix the operator for loads unlike them. None if that is not known.
        noise: the standard deviation of the noise on u, in its units, for each component.
        absolute_error: the root mean square error on held-out samples, likewise.
        misstated: those of the warnings which say that the boundary is not as training was told.
    """

    error: float | None
    equation: str
    warnings: Sequence[str]
    metrics: Mapping[str, Mapping[str, Any]]
    unseen: Sequence[str]
    calibration: Mapping[str, Any]
    material: bool
    identified: bool | None = None
    noise: Sequence[float] | None = None
    absolute_error: Sequence[float] | None = None
    misstated: Sequence[str] = ()

    @property
    def verdict(self) -> str:
        return verdict_on(self.error)


def verdict_on(error: float | None) -> str:
    if error is None or not error <= 0.1:
        return "poor"
    return "good" if error <= 0.02 else "fair"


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

    def __post_init__(self) -> None:
        object.__setattr__(self, "terms", [term.beside(self.green) for term in self.terms])

    @property
    def domain(self) -> Domain:
        return self.setting.domain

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
    def has_kernel(self) -> bool:
        """It is affine in its inputs, and has a Green's function. A baseline may not."""
        return all(term.has_kernel for term in self.terms)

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
        first, *others = (term.apply(inputs, where) for term in self.terms)
        return sum(others, first)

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
        moved = replace(self, setting=setting, terms=terms, spans=spans)
        return replace(moved, posterior=self.posterior.on(moved.green) if self.posterior and moved.green else None)
