"""What to learn and how, what a resumed run must share with its checkpoint, and what comes of it."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import torch

from greenop.complexes import as_pairs
from greenop.errors import require
from greenop.io.samples import Samples
from greenop.mesh.domain import Domain
from greenop.neural.bsnn import Net
from greenop.neural.options import Options
from greenop.neural.registry import Recipe, Terms
from greenop.neural.rules import Quadrature
from greenop.operator.operator import Operator
from greenop.pde.equation import Equation


@dataclass(frozen=True)
class Job:
    """`fields` are the names that the operator should remember, and `copies` counts the samples that were left out
    for repeating another."""

    domain: Domain
    samples: Samples
    recipe: Recipe
    net: Net
    quadrature: Quadrature
    options: Options
    equation: Equation | None = None
    fields: Mapping[str, Any] = field(default_factory=dict)
    copies: int = 0

    @property
    def complex(self) -> bool:
        return any(v is not None and np.iscomplexobj(v) for v in (self.samples.f, self.samples.u, self.samples.flux))

    @property
    def terms(self) -> Terms:
        """Steps that were asked for are taken, though the networks are still only kept if they help."""
        terms = Terms.of(self.recipe.name, self.recipe.terms)
        asked = self.options.max_steps or self.options.max_epochs
        return replace(terms, networks="tried") if asked and terms.networks == "auto" else terms

    def real_samples(self) -> Samples:
        """With each complex component as two."""
        if not self.complex:
            return self.samples
        f, u, flux = self.samples.f, self.samples.u, self.samples.flux
        return Samples(as_pairs(f), as_pairs(u), None if flux is None else as_pairs(flux), self.samples.names)

    def check(self) -> None:
        require(
            len(self.domain.free),
            "Every node is on the Dirichlet boundary, so there is nothing to predict. Refine the mesh, or set "
            "data.dirichlet.",
        )
        require(
            self.samples.flux is None or self.domain.mixed, "A flux needs a boundary to act on. Set data.dirichlet."
        )
        require(self.samples.u.any(), "u is zero in every training sample, so there is nothing to learn.")
        require(
            not np.array_equal(self.samples.f, self.samples.u),
            "f and u are the same array. Give the source as f, or f=0 if there is none.",
        )

    def identity(self, precision: str) -> dict[str, str]:
        # A few rounded sums: data generated again on another machine differs in its last digits.
        samples = self.real_samples()
        arrays = (self.domain.mesh.points, self.domain.dirichlet, samples.f, samples.u, samples.flux)
        sums = [
            None if a is None else (a.shape, f"{np.square(a.ravel()) @ np.linspace(1, 2, a.size):.6e}") for a in arrays
        ]
        parts = {
            "data": sums,
            "model": {"name": self.recipe.name, "options": self.recipe.options},
            "terms of the model": asdict(Terms.of(self.recipe.name, self.recipe.terms)),
            "regions": [len(cells) for cells in self.domain.mesh.regions.values()] if self.terms.backbone else [],
            "net": asdict(self.net),
            "quadrature": asdict(self.quadrature),
            "optimizer": self.options.optimizer,
            "seed": self.options.seed,
            "validation": self.options.validation,
            "outliers": self.options.outliers,
            "precision": precision,
        }
        return {
            name: hashlib.sha256(json.dumps(part, sort_keys=True).encode()).hexdigest() for name, part in parts.items()
        }

    def with_budget(self) -> "Job":
        """A model that trains when it solves, as a PINN does, takes over the trainer's limits."""
        recipe, options = self.recipe, self.options
        steps = 10**9 if options.max_steps == -1 else options.max_steps
        budget = {"steps": steps, "seconds": options.max_time, "lr": options.lr}
        changes = {key: value for key, value in budget.items() if value and key in recipe.options}
        return replace(self, recipe=replace(recipe, options={**recipe.options, **changes}))

    def without_copies(self) -> "Job":
        """A sample that is held out while its copy is fitted would make any model look exact."""
        samples, first = self.samples, dict[bytes, int]()
        for k in range(len(samples)):
            parts = (values[k].tobytes() for values in (samples.f, samples.u, samples.flux) if values is not None)
            first.setdefault(hashlib.sha256(b"".join(parts)).digest(), k)
        if len(first) == len(samples):
            return self
        named = replace(samples, names=samples.names or tuple(f"sample {k}" for k in range(len(samples))))
        return replace(self, samples=named[np.array(list(first.values()))], copies=len(samples) - len(first))

    def as_first_released(self) -> "Job":
        """For a run that was started when the networks were the whole model."""
        require(
            not any(value is True for key, value in self.recipe.terms.items() if key != "networks"),
            "This checkpoint is from before the backbone, so its run cannot have one. Choose another out.",
        )
        recipe = replace(self.recipe, terms={"backbone": False, "offset": False})
        return replace(self, recipe=recipe, options=replace(self.options, outliers="keep"))


@dataclass(frozen=True)
class Trained:
    operator: Operator
    scored: int | None
    splits: dict[str, Samples]
    history: list[dict[str, float]]
    facts: dict[str, Any]
    device: torch.device
