"""A network of one output, evaluated on all pairs (x, ξ): the paper model's hot loop."""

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
    """`plain_pairs`, several times faster for ReLU networks of two or more hidden layers."""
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


def _activations(of_x: Tensor, of_xi: Tensor, layers: tuple[Tensor, ...]) -> list[Tensor]:
    """The input of each of `layers`, then the last one's output before its ReLU."""
    h, kept = (of_x[:, :, None] + of_xi[:, None]).flatten(1), []
    for weight in layers:
        kept.append(h.relu_().view(len(weight), weight.shape[2], -1))
        h = torch.bmm(weight, kept[-1])
    return [*kept, h]


class _ReluPairs(torch.autograd.Function):
    """Works in tiles that stay in cache, and computes each again on the way back."""

    @staticmethod
    def forward(ctx: Any, of_x: Tensor, of_xi: Tensor, out: Tensor, *layers: Tensor) -> Tensor:
        ctx.save_for_backward(of_x, of_xi, out, *layers)
        values = of_x.new_empty(of_x.shape[1], of_xi.shape[1])
        for i, j in _tiles(of_x, of_xi):
            last = _activations(of_x[:, i], of_xi[:, j], layers)[-1].relu_()
            values[i, j] = (out.reshape(1, -1) @ last.flatten(0, 1)).view_as(values[i, j])
        return values

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, ...]:
        of_x, of_xi, out, *layers = ctx.saved_tensors
        d_x, d_xi, sums = torch.zeros_like(of_x), torch.zeros_like(of_xi), [torch.zeros_like(w) for w in layers]
        # The widest layer's gradient is out ⊗ grad under its ReLU's mask. Moving `out` into the weights and
        # `grad` on to the narrower inputs leaves only the mask at that width.
        back = [weight.mT.contiguous() for weight in (*layers[:-1], layers[-1] * out)]
        for i, j in _tiles(of_x, of_xi):
            *kept, last = _activations(of_x[:, i], of_xi[:, j], tuple(layers))
            upstream, delta = grad[i, j].reshape(-1), last.gt_(0)
            for h, weight, total in zip(kept[::-1], back[::-1], sums[::-1], strict=True):
                delta = delta.view(len(weight), weight.shape[2], -1)
                total.baddbmm_(delta, (h * upstream).mT)
                delta = torch.bmm(weight, delta).mul_(h.gt_(0))
            delta = delta.mul_(upstream).view(len(of_x), *grad[i, j].shape)
            d_x[:, i] += delta.sum(dim=2)
            d_xi[:, j] += delta.sum(dim=1) if delta.shape[1] > 1 else delta[:, 0]
        return d_x, d_xi, (sums[-1] * layers[-1]).sum(dim=2, keepdim=True), *sums[:-1], sums[-1] * out
