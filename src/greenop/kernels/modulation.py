"""Σ_k W_k ⊙ (ψ_k χ_kᵀ): envelope weights times their low-rank modulations, the structured model's hot loop."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from greenop.quadrature.layer import full_precision
from greenop.quadrature.singular import tile_rows


class Factors(nn.Module):
    """Reads a network's outputs (width, points) as the factors ψ_k or χ_k of one kernel's envelopes.

    The first output is the logarithm of a gain on all the others, as 1/√a is where a varies.
    `layout` counts the envelopes that are scalars, tensors, and scalars with a c x c matrix of modulations.
    """

    offsets: Tensor
    identity: Tensor

    def __init__(self, layout: tuple[int, int, int], components: int, rank: int) -> None:
        super().__init__()
        self.scalars, self.rank = layout[0], rank
        self.sizes = [1] * (layout[0] + layout[1]) + [components] * layout[2]
        self.width = 1 + rank * sum(self.sizes)
        offsets = torch.cat([torch.eye(rank, p).flatten() for p in self.sizes])[:, None]
        self.register_buffer("offsets", offsets, persistent=False)
        self.register_buffer("identity", torch.eye(components)[:, :, None], persistent=False)
        # Signs of both kinds, so that shared factors can form any symmetric modulation.
        self.signs = nn.Parameter(0.1 * (-1.0) ** torch.arange(rank).repeat(len(self.sizes), 1)[None])
        self.start(stokes=False)

    @torch.no_grad()
    def start(self, stokes: bool) -> None:
        """Give all weight to the first scalar envelope, or to the first tensor."""
        self.clear()
        self.signs[0, self.scalars if stokes else 0, 0] = 1

    @torch.no_grad()
    def clear(self) -> None:
        """Give no envelope a constant weight, which leaves only products of the networks' small first outputs."""
        for k, p in enumerate(self.sizes):
            self.signs[0, k, :p] = 0

    def _split(self, values: Tensor) -> list[Tensor]:
        """Each (rank, p, points)."""
        return [part.unflatten(0, (self.rank, -1)) for part in values.split([self.rank * p for p in self.sizes])]

    def _signed(self, values: Tensor) -> list[Tensor]:
        return [part * sign for part, sign in zip(self._split(values), self.signs[0, :, :, None, None], strict=True)]

    def combine(
        self, weights: Sequence[Tensor], targets: Tensor, sources: Tensor, gain: Tensor | None = None
    ) -> Tensor:
        """Rows (x points, c, c, nodes) from the envelopes' weights and the outputs at both sets of points."""
        psi, chi = ((outputs[1:] + self.offsets) * outputs[:1].exp() for outputs in (targets, sources))
        left, right = [part.permute(2, 1, 0) for part in self._signed(psi)], self._split(chi)
        if len(self.identity) == 1:
            return modulate(weights, left if gain is None else [part * gain for part in left], right)
        k = self.scalars
        rows = modulate(weights[k:], left[k:], right[k:]).addcmul(
            modulate(weights[:k], left[:k], right[:k]), self.identity
        )
        return rows if gain is None else rows * gain

    def variation(self, targets: Tensor, sources: Tensor) -> Tensor:
        """The variance over all pairs of points of each modulation, summed, plus that of the log gains."""
        total = targets[0].var() + sources[0].var()
        left, right = self._signed(targets[1:] + self.offsets), self._split(sources[1:] + self.offsets)
        count = targets.shape[1]
        for p in set(self.sizes):
            psi, chi = (torch.stack([part for part in side if part.shape[1] == p]) for side in (left, right))
            square = (psi.flatten(2) @ psi.flatten(2).mT * (chi.flatten(2) @ chi.flatten(2).mT)).sum() / count**2
            # A matrix of modulations should be zero, not just constant: the tensors hold the isotropic coupling.
            mean = (psi.mean(dim=(2, 3)) * chi.mean(dim=(2, 3))).sum(dim=1).square().sum() if p == 1 else 0.0
            total = total + square - mean
        return total


def modulate_plainly(weights: Sequence[Tensor], left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
    """The definition. a and p are 1 or c, and broadcast.

    Args:
        weights: each (x points, a, a, nodes).
        left: each ψ_k, (x points, p, rank).
        right: each χ_k, (rank, p, nodes).
    """
    terms = [w * torch.einsum("iar,rbj->iabj", psi, chi) for w, psi, chi in zip(weights, left, right, strict=True)]
    return sum(terms[1:], terms[0])


def modulate(weights: Sequence[Tensor], left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
    """`modulate_plainly` in tiles that stay in cache, keeping nothing of the weights' size for the backward pass."""
    with full_precision(weights[0].device):
        return _Modulate.apply(weights, *(factor.to(weights[0].dtype).contiguous() for factor in (*left, *right)))


class _Modulate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weights: Sequence[Tensor], *factors: Tensor) -> Tensor:
        ctx.weights = weights
        ctx.save_for_backward(*factors)
        count, n = len(weights[0]), weights[0].shape[-1]
        c = max(tensor.shape[1] for tensor in (*weights, *factors))
        rows = weights[0].new_zeros(count, c, c, n)
        ctx.tile = tile = tile_rows(c * c * n, rows.device)
        for part in (slice(start, start + tile) for start in range(0, count, tile)):
            for w, psi, chi in zip(weights, factors, factors[len(weights) :], strict=False):
                p = psi.shape[1]
                rows[part].addcmul_(w[part], (psi[part].flatten(0, 1) @ chi.flatten(1)).view(-1, p, p, n))
        return rows

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        weights, factors = ctx.weights, ctx.saved_tensors
        grads, terms = [torch.zeros_like(factor) for factor in factors], len(weights)
        for part in (slice(start, start + ctx.tile) for start in range(0, len(grad), ctx.tile)):
            for k, w in enumerate(weights):
                psi, chi = factors[k][part], factors[terms + k]
                product = grad[part] * w[part]
                if psi.shape[1] < product.shape[1]:
                    product = product.sum(dim=(1, 2), keepdim=True)
                product = product.reshape(len(psi) * psi.shape[1], -1)
                torch.mm(product, chi.flatten(1).T, out=grads[k][part].flatten(0, 1))
                grads[terms + k].flatten(1).addmm_(psi.flatten(0, 1).T, product)
        return None, *grads
