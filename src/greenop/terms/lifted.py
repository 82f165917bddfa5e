"""Networks that take a *lifted* source: several components, made of the source point by point.

The quadrature layer and the rows stay as they are. Only what is integrated changes: lags of f for time, f times powers
of the parameters, and powers of u for a nonlinear response.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from copy import copy
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from greenop.fem.space import Where
from greenop.mesh.domain import Domain
from greenop.mesh.locate import Located
from greenop.neural.model import Inputs, Setting
from greenop.terms.networks import Networks
from greenop.terms.nodal import as_nodal, input_shape, interpolated
from greenop.terms.term import Map, Term, slices

_ENTRIES = 1e7  # of an array that is worked on at once


def source_of(domain: Domain, inputs: Mapping[str, Any]) -> Any:
    """Nodal f with the flux added to it, as arrays or as tensors."""
    f = inputs["f"]
    if "flux" not in inputs:
        return f
    nodes = domain.nodes["flux"]
    shares = (domain.masses["flux"] / domain.masses["f"][nodes] / domain.length)[:, None]
    if isinstance(f, Tensor):
        return f.index_add(1, torch.as_tensor(nodes, device=f.device), inputs["flux"] * torch.as_tensor(shares).to(f))
    f = f.copy()
    f[:, nodes] += inputs["flux"] * shares
    return f


class Lifted(Term):
    """`networks` take the lifting of f and of the flux, and g as it is. A `remainder` leaves g to the equation."""

    name = Networks.name

    def __init__(self, networks: Networks, setting: Setting, remainder: bool) -> None:
        self.networks = networks
        self.setting = setting
        self.remainder = remainder

    @property
    def domain(self) -> Domain:
        return self.setting.domain

    @property
    @abstractmethod
    def weights(self) -> np.ndarray:
        """(nodes or 1, c, lifted components): those of a steady source."""

    @property
    def nbytes(self) -> int:
        return self.networks.nbytes

    @property
    def parameters(self) -> int:
        return self.networks.parameters

    def source(self, inputs: Inputs) -> Tensor:
        like = next(iter(inputs.values()))
        zeros = like.new_zeros(len(like), len(self.domain.points), self.setting.components)
        return source_of(self.domain, {"f": zeros} | as_nodal(self.setting, inputs))

    def lifted(self, inputs: Inputs) -> dict[str, Tensor]:
        source = self.source(inputs)
        held = {"g": inputs["g"]} if "g" in inputs and not self.remainder else {}
        return {"f": (source[..., None] * torch.as_tensor(self.weights).to(source)).sum(dim=2)} | held

    def at(self, where: Where) -> Map:
        inner = self.networks.at(where)
        return lambda inputs: inner(self.lifted(inputs))

    def add_rows(self, matrices: Mapping[str, Tensor], where: Where) -> None:
        """The networks' own rows, folded with the weights. A column at a time would take a solve for every slot."""
        inner = self.networks.setting
        weights = torch.as_tensor(self.weights).expand(len(self.domain.points), -1, -1)
        names = ["f", "g"] if "g" in matrices and not self.remainder else ["f"]
        like = next(iter(matrices.values()))
        of_source = like.new_empty(*like.shape[:2], *weights.shape[:2])
        for part in slices(len(where), _ENTRIES / weights.numel()):
            rows = {name: like.new_zeros(*like[part].shape[:2], *input_shape(inner, name)) for name in names}
            self.networks.add_rows(rows, where[part])
            of_source[part] = torch.einsum("xajm,jbm->xajb", rows["f"], weights.to(like))
            if "g" in rows:
                matrices["g"][part] += rows["g"]
        for name, matrix in matrices.items():
            if name == "f":
                matrix += of_source
            if name in ("f", "g"):
                continue
            count = matrix[0, 0].numel()
            for part in slices(count, _ENTRIES / weights[..., 0].numel()):
                units = np.eye(min(part.stop, count) - part.start, count, part.start).reshape(-1, *matrix.shape[2:])
                sources = self.source({name: torch.tensor(units).to(like)})
                matrix.flatten(2)[..., part] += torch.einsum("xajb,sjb->xas", of_source, sources)

    def kernel(self, x: Located, xi: Located) -> np.ndarray:
        weights = interpolated(
            np.broadcast_to(self.weights, (len(self.domain.points), *self.weights.shape[1:])), self.domain, xi
        )
        return np.einsum("xajm,jbm->xajb", self.networks.kernel(x, xi), weights)

    def to(self, dtype: torch.dtype, device: torch.device | str = "cpu") -> Self:
        moved = copy(self)
        moved.networks = self.networks.to(dtype, device)
        return moved
