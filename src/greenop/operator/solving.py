"""From checked inputs to solutions: which engine applies the model, and what is added to its result."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from greenop.errors import require
from greenop.mesh.locate import Located
from greenop.neural.model import Inputs, Kernel
from greenop.operator.arguments import entries
from greenop.operator.compressed import Compressed
from greenop.operator.contents import Contents, in_precision
from greenop.operator.engines import Dense, Engine, Split, Streamed, matrix_bytes
from greenop.operator.sum import Sum, backbone_of
from greenop.operator.terms import interpolated

_SMALL = 160e6  # bytes. A larger matrix takes longer to apply than a backbone's sparse factors do.


class Solving:
    """Inputs are real tensors (samples, their nodes, c), with a complex component as two. g is always among them."""

    def __init__(self, contents: Contents, memory_budget: float) -> None:
        self.contents, self.memory_budget = contents, memory_budget
        self.model, self.domain = contents.model.requires_grad_(False).eval(), contents.model.domain
        self._engine: Engine | None = None
        self._budget_used = 0.0
        self._probes: tuple[bytes, Engine] | None = None

    @cached_property
    def in_double(self) -> Solving:
        if self.model.anchor.dtype == torch.float64 or not isinstance(self.model, Kernel):
            return self
        return Solving(in_precision(self.contents, torch.float64), self.memory_budget)

    @property
    def stored(self) -> bool:
        """Whether the matrix for all nodes has been built."""
        return isinstance(self._engine, Dense | Compressed)

    def _new_engine(self, where: np.ndarray | Located, tolerance: float | None, dense: bool) -> Engine:
        model = self.model
        if not isinstance(model, Kernel):
            return Streamed(model, where)
        size = matrix_bytes(model, len(where))
        sparse = isinstance(model, Sum) and model.network is None and size > _SMALL
        if not tolerance and size <= self.memory_budget and (dense or not sparse):
            return Dense(model, where)
        if isinstance(model, Sum) and (not tolerance or size > _SMALL):
            network = model.network
            rest = network and (Compressed(network, tolerance) if tolerance else Streamed(network, where))
            return Split(model, where, rest)
        return Compressed(model, tolerance) if tolerance else Streamed(model, where)

    def engine(self) -> Engine:
        """That for all predicted nodes."""
        if self._engine is None or (self.memory_budget > self._budget_used and not self.stored):
            self._budget_used = self.memory_budget
            with torch.inference_mode(False):  # what is kept may later take part in autograd
                self._engine = self._new_engine(self.domain.free, self.contents.tolerance, dense=False)
        return self._engine

    def _engine_at(self, where: Located, count: int) -> Engine:
        """A row of a backbone costs a solve. It pays for a batch, or when the same points are asked for again."""
        key, known = where.cells.tobytes() + where.weights.tobytes(), self._probes
        again = known is not None and known[0] == key
        if known is not None and again and isinstance(known[1], Dense):
            return known[1]
        backbone, rows = backbone_of(self.model), len(where) * self.model.components
        with torch.inference_mode(False):
            if (
                isinstance(self.model, Sum)
                and backbone
                and not again
                and rows > count
                and rows * backbone.system.size > 1e6
            ):
                engine: Engine = Split(self.model, where, self.model.network and Streamed(self.model.network, where))
            else:
                engine = self._new_engine(where, None, dense=rows < 2000)
        self._probes = key, engine
        return engine

    def _applied(self, engine: Engine, inputs: Inputs, where: np.ndarray | Located) -> Tensor:
        anchor, load, count = self.model.anchor, self.contents.load, len(inputs["g"])
        given = {name: values for name, values in inputs.items() if values.shape[1]}
        given = given or {
            "f": anchor.new_zeros(1, len(self.domain.points), self.model.components).expand(count, -1, -1)
        }
        # A constant input is applied once, whatever the size of the batch.
        same = {name for name, v in given.items() if count > 1 and not v.stride(0) and isinstance(self.model, Kernel)}
        given |= {name: given[name][:1] for name in same}
        if load is not None and "g" in given:
            given["g"] = given["g"] - torch.as_tensor(load.level).to(given["g"])
        groups = [
            {name: v.to(anchor) for name, v in given.items() if (name in same) == shared} for shared in (False, True)
        ]
        parts = [engine(group) for group in groups if group]
        if load is not None:
            parts.append(self.model.tensor(interpolated(load.response, self.domain, where)))
        return sum(parts[1:], parts[0]).expand(count, -1, -1)

    def predicted(self, inputs: Inputs) -> Tensor:
        """(samples, predicted nodes, c)"""
        if not len(inputs["g"]):
            return self.model.anchor.new_zeros(0, len(self.domain.free), self.model.components)
        return self._applied(self.engine(), inputs, self.domain.free)

    def completed(self, free: Tensor, g: Tensor) -> Tensor:
        """(samples, n, c), in the type of g and on its device."""
        require(
            torch.isfinite(free.detach().sum()) or torch.isfinite(free).all(),
            "The inputs are too large for single precision. Scale them down.",
        )
        c = self.model.components
        u = g.new_empty(len(g), len(self.domain.points) * c)
        for nodes, values in ((self.domain.free, free), (self.domain.nodes["g"], g)):
            u.scatter_(1, entries(nodes, c, u), values.flatten(1).to(u))
        return u.unflatten(1, (len(self.domain.points), c))

    def at_nodes(self, inputs: Inputs) -> Tensor:
        return self.completed(self.predicted(inputs), inputs["g"])

    def at_points(self, inputs: Inputs, where: Located) -> Tensor:
        """Baselines are interpolated between their nodes, and so is g on the Dirichlet boundary."""
        mesh, g, nodes = self.domain.mesh, inputs["g"], self.domain.nodes["g"]

        def blended(values: Tensor, corners: np.ndarray, weights: np.ndarray) -> Tensor:
            return (values[:, torch.as_tensor(corners)] * torch.as_tensor(weights).to(values)[..., None]).sum(dim=2)

        if not isinstance(self.model, Kernel):
            return blended(self.at_nodes(inputs), mesh.cells[where.cells], where.weights)
        held = where.within(mesh, self.domain.facets["g"]) if len(nodes) else np.zeros(len(where), bool)
        u = g.new_zeros(len(g), len(where), self.model.components)
        if held.any():  # corners off that boundary have no weight, so any place in g will do for them
            corners = np.searchsorted(nodes, mesh.cells[where.cells[held]]).clip(max=len(nodes) - 1)
            u[:, torch.as_tensor(held)] = blended(g, corners, where.weights[held])
        if len(g) and not held.all():
            inner = where[~held]
            u[:, torch.as_tensor(~held)] = self._applied(self._engine_at(inner, len(g)), inputs, inner).to(u)
        return u
