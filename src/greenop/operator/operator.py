"""The trained operator."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from greenop.errors import InputError, require
from greenop.geometry.domain import Domain, Targets
from greenop.geometry.locate import Located
from greenop.geometry.mesh import Mesh
from greenop.kernels.model import Kernel, Model
from greenop.limits import GB, require_memory
from greenop.operator.arguments import Field, entries, located, parse_inputs
from greenop.operator.compressed import Compressed
from greenop.operator.coverage import identifiability_warnings
from greenop.operator.engines import Dense, Engine, Streamed, blocks_of, matrix_bytes
from greenop.operator.storage import FILE_NAME, Contents, read_operator, write_operator
from greenop.operator.transfer import carried, remeshed


class Operator:
    """u(x) = ∫ G(x, ξ) f(ξ) dξ + ∮ P(x, ξ) g(ξ) dS + ∮ G(x, ξ) flux(ξ) dS. Get one from `fit` or `load`.

    Attributes:
        memory_budget: the bytes that a dense matrix may take. A larger operator computes its rows again at
            each solve, unless it is compressed.
    """

    def __init__(self, contents: Contents, memory_budget: int = GB) -> None:
        self._contents, self.memory_budget = contents, memory_budget
        self._model: Model = contents.model.requires_grad_(False).eval()
        self._domain: Domain = contents.model.domain
        self._engine: Dense | Compressed | None = None
        self._probes: tuple[bytes, Dense] | None = None
        self._double: Operator | None = None

    def __repr__(self) -> str:
        return f"Operator({self._contents.recipe.name}, {self.mesh})"

    @property
    def mesh(self) -> Mesh:
        return self._domain.mesh

    @property
    def components(self) -> int:
        return self._model.components

    @property
    def dirichlet_nodes(self) -> np.ndarray:
        """The nodes at which g is read. At all others u is predicted."""
        return self._domain.nodes["g"].copy()

    @property
    def directions(self) -> dict[str, int]:
        """How many independent directions of each input the training data excited."""
        return {name: span.directions for name, span in self._contents.spans.items()}

    @property
    def warnings(self) -> list[str]:
        """What the training data could not determine."""
        return identifiability_warnings(self._contents.spans)

    @property
    def nbytes(self) -> int:
        """The memory of the matrix that `solve` applies, which this builds; 0 if none is kept."""
        return getattr(self._engine_at(None), "nbytes", 0)

    def solve(self, f: Field = None, g: Field = None, flux: Field = None, at: Any = None) -> Any:
        """The solution at the mesh nodes, or at the points `at` (p, d).

        Each input is an array (n,) or (batch, n) over all nodes, with a last axis c for systems; or a constant, a
        formula, or a callable of position. One left out is zero. NumPy in gives NumPy out. Any tensor in gives a
        tensor out, differentiable in the inputs, and computed in float64 if the tensor is.
        """
        # A stored matrix spreads any NaN to the result, which is smaller and so cheaper to check than the inputs.
        late = at is None and self._engine is not None
        inputs, batched, like = parse_inputs(self._domain, self.components, f, g, flux, checked=not late)
        worker = self._in_double() if like is not None and like.dtype == torch.float64 else self
        anchor, count, c = worker._model.anchor, len(inputs["g"]), self.components
        # A constant input is applied once, whatever the size of the batch.
        shared = {name: v[:1].to(anchor) for name, v in inputs.items() if count > 1 and not v.stride(0)}
        varied = {name: v.to(anchor) for name, v in inputs.items() if name not in shared}
        if not isinstance(self._model, Kernel):
            shared, varied = {}, {name: v.to(anchor) for name, v in inputs.items()}

        def predict(where: Located | None) -> Tensor:
            rows = len(self._domain.free if where is None else where)
            if not count:
                return anchor.new_zeros(0, rows, c)
            engine = worker._engine_at(where)
            parts = [engine(given) for given in (varied, shared) if given]
            return sum(parts[1:], parts[0]).expand(count, rows, c)

        def at_nodes(free: Tensor) -> Tensor:
            if not torch.isfinite(free.detach().sum()):
                parse_inputs(self._domain, c, f, g, flux)
                require(torch.isfinite(free).all(), "The inputs are too large for single precision. Scale them down.")
            u = inputs["g"].new_empty(count, len(self.mesh.points) * c)
            for nodes, values in ((self._domain.free, free), (self._domain.nodes["g"], inputs["g"])):
                u.scatter_(1, entries(nodes, c, u), values.flatten(1).to(u))
            return u.unflatten(1, (-1, c))

        if at is None:
            u = at_nodes(predict(None))
        else:
            where = located("at", at, self.mesh)
            direct = np.flatnonzero(
                ~where.within(self.mesh, self._domain.facets["g"]) & isinstance(self._model, Kernel)
            )
            # Baselines are interpolated between their nodes, and so is g on the Dirichlet boundary.
            free = (
                anchor.new_zeros(count, len(self._domain.free), c) if isinstance(self._model, Kernel) else predict(None)
            )
            corners = at_nodes(free)[:, torch.as_tensor(self.mesh.cells[where.cells])]
            u = (corners * torch.as_tensor(where.weights).to(corners)[..., None]).sum(dim=2)
            if len(direct):
                u[:, torch.as_tensor(direct)] = predict(where[direct]).to(u)
        u = u if c > 1 else u[..., 0]
        u = u if batched else u[0]
        return u.numpy() if like is None else u

    def green(self, x: Any, xi: Any) -> Any:
        """G(x_i, ξ_j) as (len(x), len(xi)), with two more axes (c, c) for systems. It is singular at x = ξ."""
        kernel, c = self._kernel("a Green's function"), self.components
        where, sources = located("x", x, self.mesh), located("xi", xi, self.mesh)
        require_memory(16.0 * len(where) * len(sources) * c * c, "That many pairs", "Ask for fewer points at once.")
        setting, size = kernel.setting, max(1, 1_000_000 // (len(sources) * c * c))
        pieces = [
            Targets(self._domain, t.where[k : k + size])
            for t in blocks_of(kernel, where)
            for k in range(0, len(t.where), size)
        ]
        values = torch.cat([kernel.green(piece, Targets(self._domain, sources)) for piece in pieces])
        units = setting.unit("u")[:, None] / setting.unit("f") / self._domain.length**self.mesh.dim
        green = values.permute(0, 3, 1, 2).double().cpu() * torch.as_tensor(units)
        green = green if c > 1 else green[..., 0, 0]
        like = next((given for given in (x, xi) if isinstance(given, Tensor) and given.is_floating_point()), None)
        return green.numpy() if like is None else green.to(like)

    def coverage(self, f: Field = None, g: Field = None, flux: Field = None) -> Any:
        """For each sample, from 0 to 1: how much of its least familiar input the training data spanned.

        It is the share of the input's energy in the span of the training inputs, relative to the share that a
        training sample has in the span of the others. Inputs like the training data score 0.9 or more.
        """
        inputs, batched, like = parse_inputs(self._domain, self.components, f, g, flux)
        scores = np.ones(len(inputs["g"]))
        for name, tensor in inputs.items():
            values, span = tensor.detach().cpu().double().numpy(), self._contents.spans.get(name)
            if span is None:  # training saw none of this input
                scores[values.any(axis=(1, 2))] = 0
            else:
                scores = np.minimum(scores, span.coverage(values, self._domain.masses[name]))
        scores = scores if batched else scores[0]
        return scores if like is None else torch.as_tensor(scores).to(like)

    def on(self, mesh: Mesh) -> Operator:
        """This operator on another mesh of the same domain, without training again."""
        kernel, old = self._kernel("another mesh"), self._domain
        new, where = remeshed(old, mesh)
        spans = {k: replace(s, basis=carried(s.basis, old, new, where, k)) for k, s in self._contents.spans.items()}
        return self._with(model=self._rebuilt(new, kernel.anchor.dtype), spans=spans)

    def compress(self, tolerance: float = 1e-3) -> Operator:
        """This operator as a hierarchical matrix, within `tolerance` of the dense one in the Frobenius norm."""
        kernel = self._kernel("compression")
        require(1e-7 <= tolerance < 1, f"tolerance must be from 1e-7 to below 1, not {tolerance}.")
        dense = matrix_bytes(kernel, len(self._domain.free))
        # A rough lower estimate of the share of the dense size, so that no job that would fit is refused.
        share = min(1.0, 15 * -np.log10(tolerance) / len(self.mesh.points) ** (2 / 3))
        require_memory(share * dense + 2 * matrix_bytes(kernel, 1024), "Compression", "Raise the tolerance.")
        compressed = self._with(tolerance=tolerance)
        compressed._engine_at(None)
        return compressed

    def to(self, device: str | torch.device) -> Operator:
        """A copy that computes on `device`. Results still come back to where the inputs are."""
        return self._with(model=self._rebuilt(self._domain, self._model.anchor.dtype).to(device))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained file, or operator.safetensors if `path` is a folder."""
        write_operator(self._contents, _file(path))

    def _with(self, **changes: Any) -> Operator:
        return Operator(replace(self._contents, **changes), self.memory_budget)

    def _rebuilt(self, domain: Domain, dtype: torch.dtype) -> Model:
        model = self._contents.recipe.build(replace(self._model.setting, domain=domain), dtype)
        model.load_state_dict(self._model.state_dict())
        return model.to(self._model.anchor.device)

    def _in_double(self) -> Operator:
        if self._model.anchor.dtype == torch.float64 or not isinstance(self._model, Kernel):
            return self
        self._double = self._double or self._with(model=self._rebuilt(self._domain, torch.float64))
        self._double.memory_budget = self.memory_budget
        return self._double

    def _kernel(self, purpose: str) -> Kernel:
        if not isinstance(self._model, Kernel):
            raise InputError(f"model={self._contents.recipe.name} has no kernel, which {purpose} needs.")
        return self._model

    def _engine_at(self, where: Located | None) -> Engine:
        model, targets = self._model, self._domain.free if where is None else where
        if where is None and self._engine is not None:
            return self._engine
        if isinstance(model, Kernel) and where is None and self._contents.tolerance:
            with torch.inference_mode(False):
                self._engine = Compressed(model, self._contents.tolerance)
            return self._engine
        if not isinstance(model, Kernel) or matrix_bytes(model, len(targets)) > self.memory_budget:
            return Streamed(model, targets)
        with torch.inference_mode(False):  # what is kept may later take part in autograd
            if where is None:
                self._engine = Dense(model, targets)
                return self._engine
            key = where.cells.tobytes() + where.weights.tobytes()  # an inverse problem asks for the same points again
            if self._probes is None or self._probes[0] != key:
                self._probes = key, Dense(model, where)
        return self._probes[1]


def contents_of(operator: Operator) -> Contents:
    """For the package's own use: this is not public."""
    return operator._contents


def _file(path: str | os.PathLike[str]) -> Path:
    path = Path(path).expanduser()
    return path / FILE_NAME if path.is_dir() else path


def load(path: str | os.PathLike[str]) -> Operator:
    """Read an operator from a run folder or a file. No code in the file is run."""
    return Operator(read_operator(_file(path)))
