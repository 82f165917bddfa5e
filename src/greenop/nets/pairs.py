"""A network of one output, evaluated on all pairs (x, ξ): the paper model's hot loop."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from greenop.nets.network import Network
from greenop.quadrature.layer import full_precision
from greenop.quadrature.singular import tile_rows

_PLAIN_TILE = 30_000  # pairs; larger tensors fall out of the cache and run two to three times slower
_FUSED_TILE = 8192
_KEPT_PAIRS = 1_000_000  # beyond this many, activations are computed again for the backward pass and not kept
_through_relu = torch.ops.aten.threshold_backward.grad_input


def _pairs(x: Tensor, xi: Tensor) -> Tensor:
    return torch.cat(torch.broadcast_tensors(x[:, None], xi[None]), dim=2)


def plain_pairs(net: Network, x: Tensor, xi: Tensor, direction: Tensor | None = None) -> Tensor:
    """net(x_i, ξ_j) as (len(x), len(xi)), or its derivative along `direction` (len(xi), dim) in ξ, by autodiff."""

    def values(some: Tensor) -> Tensor:
        if direction is None:
            return net(_pairs(some, xi))[..., 0]
        learning = torch.is_grad_enabled()
        with torch.enable_grad():
            pairs = _pairs(some, xi).requires_grad_()
            (slope,) = torch.autograd.grad(net(pairs).sum(), pairs, create_graph=learning)
        return (slope[..., x.shape[1] :] * direction).sum(dim=2)

    tiles = x.split(tile_rows(len(xi), x.device, _PLAIN_TILE))
    if torch.is_grad_enabled() and len(x) * len(xi) > _KEPT_PAIRS and direction is None:
        return torch.cat([checkpoint(values, some, use_reentrant=False) for some in tiles])
    return torch.cat([values(some) for some in tiles])


def all_pairs(net: Network, x: Tensor, xi: Tensor) -> Tensor:
    """`plain_pairs`, faster for ReLU networks of two or more hidden layers."""
    if len(net.weights) < 3 or not isinstance(net.activations[0], nn.ReLU):
        return plain_pairs(net, x, xi)
    first, *hidden, last = net.weights
    dim = x.shape[1]
    with full_precision(x.device):
        # The first layer is a sum of a part in x and a part in ξ. Every block then gets one more neuron that is
        # always 1, so that biases ride along in the matmuls.
        of_x = pad((x @ first[0, :dim] + first[0, -1]).T, (0, 0, 0, 1), value=1.0)
        of_xi = pad(first[0, dim:-1].T @ xi.T, (0, 0, 0, 1))
        layers = []
        for weight, size in zip(hidden[:-1], net.sizes[2:], strict=False):
            one = torch.zeros_like(weight[:, :, :1])
            one[:, -1] = 1
            layers.append(torch.cat([part for block in weight.split(size, dim=2) for part in (block, one)], dim=2).mT)
        out = last[0, :-1].reshape(len(hidden[-1]), -1, 1)
        return _ReluPairs.apply(of_x, of_xi, out, *(w.contiguous() for w in (*layers, hidden[-1].mT))) + last[0, -1]


def _tiles(of_x: Tensor, of_xi: Tensor) -> list[tuple[slice, slice]]:
    rows, columns, budget = of_x.shape[1], of_xi.shape[1], tile_rows(1, of_x.device, _FUSED_TILE)
    width = -(-columns // -(-columns // budget))
    height = max(1, budget // width)
    return [
        (slice(i, i + height), slice(j, j + width)) for j in range(0, columns, width) for i in range(0, rows, height)
    ]


class _Workspace:
    """One tile's activations, allocated once. Each block has its own matmul: batched ones are four times slower."""

    def __init__(self, layers: Sequence[Tensor], rows: int, columns: int) -> None:
        heights = [len(layers[0]) * layers[0].shape[2], *(len(weight) * weight.shape[1] for weight in layers)]
        self.values = [layers[0].new_empty(height, rows * columns) for height in heights]
        self.first = self.values[0].view(-1, rows, columns)
        self.weights = [weight.unbind() for weight in layers]
        self.inputs = [h.chunk(len(weight)) for h, weight in zip(self.values, layers, strict=False)]
        self.outputs = [h.chunk(len(weight)) for h, weight in zip(self.values[1:], layers, strict=True)]
        self.spare = [torch.empty_like(blocks[0]) for blocks in self.inputs]

    def evaluate(self, of_x: Tensor, of_xi: Tensor) -> Tensor:
        """The last hidden layer, before its ReLU."""
        torch.add(of_x[:, :, None], of_xi[:, None], out=self.first)
        for values, *blocks in zip(self.values, self.weights, self.inputs, self.outputs, strict=False):
            values.relu_()
            for weight, h, out in zip(*blocks, strict=True):
                torch.mm(weight, h, out=out)
        return self.values[-1]


def _evaluated(of_x: Tensor, of_xi: Tensor, layers: Sequence[Tensor]) -> Iterator[tuple[slice, slice, _Workspace]]:
    workspace = cache(lambda rows, columns: _Workspace(layers, rows, columns))
    for i, j in _tiles(of_x, of_xi):
        x, xi = of_x[:, i], of_xi[:, j]
        (space := workspace(x.shape[1], xi.shape[1])).evaluate(x, xi)
        yield i, j, space


class _ReluPairs(torch.autograd.Function):
    """Works in tiles that stay in cache, and computes each again on the way back."""

    @staticmethod
    def forward(ctx: Any, of_x: Tensor, of_xi: Tensor, out: Tensor, *layers: Tensor) -> Tensor:
        ctx.save_for_backward(of_x, of_xi, out, *layers)
        values, row = of_x.new_empty(of_x.shape[1], of_xi.shape[1]), out.reshape(1, -1)
        for i, j, space in _evaluated(of_x, of_xi, layers):
            values[i, j] = (row @ space.values[-1].relu_()).view(space.first.shape[1:])
        return values

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, ...]:
        of_x, of_xi, out, *layers = ctx.saved_tensors
        d_x, d_xi = torch.zeros_like(of_x), torch.zeros_like(of_xi)
        sums = [weight.new_zeros(weight.mT.shape) for weight in layers]  # transposed, which is the faster product
        # The widest layer's gradient is out ⊗ grad under its ReLU's mask. Moving `out` into the weights and
        # `grad` on to the narrower inputs leaves only the mask at that width.
        back = [weight.mT.contiguous().unbind() for weight in (*layers[:-1], layers[-1] * out)]
        totals = [total.unbind() for total in sums]
        for i, j, space in _evaluated(of_x, of_xi, layers):
            upstream = grad[i, j].reshape(-1)
            space.values[-1].gt_(0)
            for k, spare in reversed(list(enumerate(space.spare))):
                for weight, total, h, delta in zip(back[k], totals[k], space.inputs[k], space.outputs[k], strict=True):
                    total.addmm_(torch.mul(h, upstream, out=spare), delta.T)
                    _through_relu(torch.mm(weight, delta, out=spare), h, 0, grad_input=h)  # the next layer's delta
            space.values[0].mul_(upstream)
            d_x[:, i].add_(space.first.sum(dim=2))
            d_xi[:, j].add_(space.first.sum(dim=1) if space.first.shape[1] > 1 else space.first[:, 0])
        *inner, last = (total.mT for total in sums)
        return d_x, d_xi, (last * layers[-1]).sum(dim=2, keepdim=True), *inner, last * out
