"""A linear map that works in NumPy, such as a sparse solve, as a step that torch can differentiate."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from greenop.fem.space import Where


class HostMap(Protocol):
    """Its arrays have the samples last."""

    def forward(self, inputs: Mapping[str, np.ndarray], where: Where) -> np.ndarray: ...

    def adjoint(self, where: Where, weights: np.ndarray, names: list[str]) -> dict[str, np.ndarray]: ...


def _samples_last(values: Tensor) -> np.ndarray:
    return values.detach().permute(1, 2, 0).cpu().double().contiguous().numpy()


class _OnHost(torch.autograd.Function):
    """The backward pass is the adjoint: for an equation, one solve with the transposed factors."""

    @staticmethod
    def forward(ctx: Any, linear: HostMap, where: Where, batch: int, names: list[str], *values: Tensor) -> Tensor:
        ctx.linear, ctx.where, ctx.shapes = linear, where, {k: v.shape for k, v in zip(names, values, strict=True)}
        ctx.batches = [slice(start, start + batch) for start in range(0, len(values[0]), batch)]
        u = None
        for part in ctx.batches:
            found = linear.forward({k: _samples_last(v[part]) for k, v in zip(names, values, strict=True)}, where)
            if u is None:
                u = values[0].new_empty(len(values[0]), *found.shape[:2])
            u[part] = torch.from_numpy(found).permute(2, 0, 1).to(u)
        assert u is not None, "a batch has at least one sample"
        return u

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        wanted = [name for name, needed in zip(ctx.shapes, ctx.needs_input_grad[4:], strict=True) if needed]
        grads = {name: grad.new_zeros(ctx.shapes[name]) for name in wanted}
        for part in ctx.batches:
            for name, columns in ctx.linear.adjoint(ctx.where, _samples_last(grad[part]), wanted).items():
                grads[name][part] = torch.from_numpy(columns).permute(2, 0, 1).to(grad)
        return None, None, None, None, *map(grads.get, ctx.shapes)


def through_host(linear: HostMap, where: Where, inputs: Mapping[str, Tensor], batch: int | None = None) -> Tensor:
    """From `inputs` (samples, places, components) to (samples, points, c), for `batch` samples at a time."""
    values = list(inputs.values())
    return _OnHost.apply(linear, where, batch or len(values[0]), list(inputs), *values)
