"""Ways to apply a model to inputs in the user's units: as one matrix, block by block, or term by term."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from greenop.mesh.domain import Targets
from greenop.mesh.locate import Located
from greenop.neural.model import Inputs, Kernel, Model
from greenop.operator.sum import Sum, network_of, turned

_BLOCK_BYTES = 100e6  # larger blocks spend their time on page faults


class Engine(Protocol):
    def __call__(self, inputs: Inputs) -> Tensor:
        """Inputs (samples, their nodes, c), some perhaps absent -> u (samples, x points, c)."""


def blocks_of(model: Model, where: np.ndarray | Located) -> Iterator[Targets]:
    """`where` in pieces whose rows fit in a modest amount of memory, for a model that is not being trained."""
    size = max(1, int(_BLOCK_BYTES // max(model.bytes_per_row()[0], 1.0)))
    with model.unchanging():
        for start in range(0, len(where), size):
            yield Targets(model.domain, where[start : start + size])


def matrix_bytes(model: Model, rows: int) -> int:
    columns = sum(len(nodes) for nodes in model.domain.nodes.values())
    return rows * columns * model.components**2 * model.anchor.element_size()


@torch.no_grad()
def matrices(kernel: Kernel, where: np.ndarray | Located) -> dict[str, Tensor]:
    """For each input, the matrix (x points * c, its nodes * c) that takes it to u, in the user's units."""
    setting, c = kernel.setting, kernel.components
    sizes = {name: len(nodes) for name, nodes in kernel.domain.nodes.items() if len(nodes)}
    result, start = {name: kernel.anchor.new_empty(len(where), c, size, c) for name, size in sizes.items()}, 0
    for targets in blocks_of(kernel, where):
        for name, rows in kernel.matrix(kernel.prepare(targets)).items():
            units = kernel.tensor(setting.unit("u")[:, None, None] / setting.unit(name))
            torch.mul(rows.mT, units, out=result[name][start : start + len(rows)])
        start += len(targets.where)
    return {name: matrix.flatten(2).flatten(0, 1) for name, matrix in result.items()}


def green_values(kernel: Kernel, x: Located, xi: Located) -> Tensor:
    """`kernel.green` in pieces of modest size. A backbone solves once for each point of the smaller set."""
    sources, size = Targets(kernel.domain, xi), max(1, 1_000_000 // (len(xi) * kernel.components**2))
    if network_of(kernel) is None:
        return kernel.green(Targets(kernel.domain, x), sources)
    pieces = [block.where[k : k + size] for block in blocks_of(kernel, x) for k in range(0, len(block.where), size)]
    return torch.cat([kernel.green(Targets(kernel.domain, piece), sources) for piece in pieces])


class Dense:
    """u = K_f f + K_g g + K_flux flux."""

    def __init__(self, kernel: Kernel, where: np.ndarray | Located) -> None:
        self.matrices, self.components = matrices(kernel, where), kernel.components

    @property
    def nbytes(self) -> int:
        return sum(matrix.nbytes for matrix in self.matrices.values())

    def __call__(self, inputs: Inputs) -> Tensor:
        (first, values), *others = inputs.items()
        u = self.matrices[first] @ values.flatten(1).T  # on large matrices, a quarter faster than its transpose
        for name, values in others:
            u.addmm_(self.matrices[name], values.flatten(1).T)
        return u.T.contiguous().unflatten(1, (-1, self.components))


class Streamed:
    """Computes each block's rows, applies them and drops them, so that memory stays linear in the mesh."""

    def __init__(self, model: Model, where: np.ndarray | Located) -> None:
        self.model, self.where = model, where
        self.prepared: list[Any] = []  # the blocks' near weights, which are small and slow to compute

    def __call__(self, inputs: Inputs) -> Tensor:
        model = self.model
        scaled = {name: values / model.tensor(model.setting.unit(name)) for name, values in inputs.items()}

        def block(number: int, *values: Tensor) -> Tensor:
            return model(self.prepared[number], dict(zip(scaled, values, strict=True)))

        values = list(scaled.values())
        u = values[0].new_empty(len(values[0]), len(self.where), model.components)
        again, start = any(tensor.requires_grad for tensor in values), 0
        for number, targets in enumerate(blocks_of(model, self.where)):
            if number == len(self.prepared):
                with torch.inference_mode(False):
                    self.prepared.append(model.prepare(targets))
            part = checkpoint(block, number, *values, use_reentrant=False) if again else block(number, *values)
            u[:, start : start + part.shape[1]] = part
            start += part.shape[1]
        return u * model.tensor(model.setting.unit("u"))


def _columns(values: Tensor) -> np.ndarray:
    return values.detach().permute(1, 2, 0).cpu().double().contiguous().numpy()


class _Terms(torch.autograd.Function):
    """A sum's backbone and ridge. Their backward pass is one solve with the transposed factors."""

    @staticmethod
    def forward(ctx: Any, engine: "Split", names: list[str], *values: Tensor) -> Tensor:
        ctx.engine, ctx.names, ctx.shapes = engine, names, [tensor.shape for tensor in values]
        u = values[0].new_zeros(len(values[0]), len(engine.where), engine.model.components)
        for part in engine.batches(len(u)):
            inputs = {name: _columns(tensor[part]) for name, tensor in zip(names, values, strict=True)}
            for term in engine.model.terms:
                u[part] += torch.from_numpy(term.apply(inputs, engine.where)).permute(2, 0, 1).to(u)
        return u

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        grads = {name: grad.new_zeros(shape) for name, shape in zip(ctx.names, ctx.shapes, strict=True)}
        for part in ctx.engine.batches(len(grad)):
            for term in ctx.engine.model.terms:
                for name, columns in term.adjoint(ctx.engine.where, _columns(grad[part])).items():
                    if name in grads:
                        grads[name][part] += torch.from_numpy(columns).permute(2, 0, 1).to(grad)
        return None, None, *grads.values()


class Split:
    """A sum, term by term: the backbone through its sparse factors, and the networks through the engine `rest`."""

    def __init__(self, model: Sum, where: np.ndarray | Located, rest: Engine | None) -> None:
        self.model, self.where, self.rest = model, where, rest

    @property
    def nbytes(self) -> int:
        """0 if the networks' rows are computed again at each solve."""
        own = sum(term.nbytes for term in self.model.terms)
        return 0 if isinstance(self.rest, Streamed) else own + getattr(self.rest, "nbytes", 0)

    def batches(self, count: int) -> list[slice]:
        size = max(1, int(4 * _BLOCK_BYTES // (32 * len(self.model.domain.points) * self.model.components)))
        return [slice(start, start + size) for start in range(0, count, size)]

    def __call__(self, inputs: Inputs) -> Tensor:
        u = _Terms.apply(self, list(inputs), *inputs.values())
        if self.rest is None:
            return u
        if not self.model.setting.complex:
            return u + self.model.share * self.rest(inputs)
        plain, rotated = self.rest({name: torch.cat([v, turned(v, 2)]) for name, v in inputs.items()}).chunk(2)
        return u + self.model.share * (plain - turned(rotated, 2)) / 2
