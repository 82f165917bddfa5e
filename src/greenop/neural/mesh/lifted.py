"""BsNN kernels for a scalar u whose source has been lifted to several components z_m: lags, or powers.

    u(x) = Σ_m ∫ G_m(x, ξ) z_m(ξ) dξ,    G_m(x, ξ) = Σ_k E_k(x, ξ) (C_km + ⟨ψ_km(x), χ_km(ξ)⟩)

Each G_m is a Green's function in its own right, with its own ψ and χ. So it can be symmetric, which a row of a
Green's matrix cannot. On local loads that is three times as accurate as `MeshKernels` on the same components.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from greenop.fem.space import Where
from greenop.mesh.domain import Targets
from greenop.neural.host import through_host
from greenop.neural.mesh.kernels import MeshBlock, MeshKernels
from greenop.neural.model import Batch, Inputs, Kernel, Setting
from greenop.neural.modulation import modulate
from greenop.neural.sharding import WHOLE, Shard

_RIDGE = 1e-4  # times the squared relative misfit, on constants whose columns have a norm of 1
_VARIATION = 0.1  # the size of ⟨ψ, χ⟩ beside constants of order one
_SOLVE_ENTRIES = 10_000_000


class LiftedKernels(MeshKernels):
    """The channels are the components of the source, and then g. The flux has been added to the source.

    A channel's first output is the logarithm of a gain on all its envelopes. The others are `rank` for each envelope.
    """

    scales: Tensor

    def __init__(self, setting: Setting, rank: int, envelopes: int) -> None:
        Kernel.__init__(self, setting)
        assert setting.basis is not None
        self.basis = setting.basis
        self.rank = rank
        self._own_count = envelopes + 1
        self.count = self.basis.count(self._own_count)
        self.names = [name for name in ("f", "g") if len(self.domain.nodes[name])]
        sources = setting.source_components
        self.reads = {"f": slice(sources), "g": slice(sources, sources + 1)}
        self.channels = sources + 1
        self.width = self.channels * (1 + self.count * rank)
        inputs = self.basis.features.shape[1]
        self.green_net = setting.net.build(inputs, 2 * self.width, self.hidden, self.activation, gain=0.03)
        self.constants = nn.Parameter(torch.zeros(self.count * self.channels))
        self.signs = nn.Parameter(_VARIATION * (-1.0) ** torch.arange(rank).repeat(self.count * self.channels))
        self.register_buffer("scales", torch.ones(self.channels))
        self.register_buffer("mixing", None, persistent=False)
        self.register_buffer("features", torch.tensor(self.basis.features), persistent=False)
        self.register_buffer("offsets", torch.eye(rank, 1, dtype=torch.float64), persistent=False)
        self.register_buffer("traces", torch.tensor(self.basis.traces(self._own_count)[:, 0, 0]), persistent=False)

    def solves_per_sample(self) -> int:
        return self.channels * (1 + self.rank)

    def _side(self, features: Tensor, sign: float) -> Tensor:
        """(envelopes, channels, 1 + rank, points): ψ if the `sign` is 1, and χ if it is -1, less their constants."""
        even, odd = self.green_net(features).T.to(features.dtype).chunk(2)
        outputs = (even + sign * self.basis.asymmetry * odd).unflatten(0, (self.channels, -1))
        gain = outputs[None, :, :1].clamp(-15, 15).exp()
        values = outputs[:, 1:].unflatten(1, (self.count, self.rank)).transpose(0, 1) + self.offsets
        return torch.cat([gain.expand(self.count, -1, -1, -1), gain * values], dim=2)

    def _sources(self, features: Tensor) -> Tensor:
        """χ, with the constants. The offsets give ⟨ψ, χ⟩ a term that is linear in the outputs, and a constant."""
        signs = self.signs.view(self.count, self.channels, self.rank)
        constants = self.constants.view(self.count, self.channels, 1) - signs[..., :1]
        return self._side(features, -1.0) * (torch.cat([constants, signs], dim=2) * self.scales[:, None])[..., None]

    def _both(self, features: Tensor, shard: Shard) -> tuple[Tensor, dict[str, Tensor]]:
        """ψ at some x points, and χ at each input's nodes. Each rank works out that of its own nodes."""
        chi = self._shared
        if not chi:
            own = self._sources(shard.of(self.features))
            (whole,) = shard.gather([own], [len(self.features)])
            chi = {"f": whole[:, self.reads["f"]], "g": whole[:, self.reads["g"]][..., self.domain.nodes["g"]]}
            self._shared = None if self._shared is None else chi
        return self._side(features, 1.0), chi

    def _weights(self, block: MeshBlock) -> dict[str, Tensor]:
        """The first envelope extends g. The others lose their trace, so that u tends to g whatever they learn."""
        weights = {name: values for name, values in block.weights.items() if name in self.names}
        if "g" in weights:
            weights["g"] = weights["g"] - self.traces.view(-1, 1, 1, 1, 1) * weights["g"][0]
        return weights

    def _extension_rows(self, block: MeshBlock) -> Tensor:
        return block.weights["g"][0] * (not self.remainder)

    def rows(self, block: MeshBlock) -> dict[str, Tensor]:
        psi, chi = self._both(block.features, block.shard)
        rows = {}
        for name, weights in self._weights(block).items():
            pairs = zip(psi[:, self.reads[name]].unbind(1), chi[name].unbind(1), strict=True)
            each = [modulate(weights, left.mT[:, :, None], right[:, :, None]) for left, right in pairs]
            rows[name] = torch.cat(each, dim=2)
        if "g" in rows:
            rows["g"] = rows["g"] * ("g" in self.basis.seen) + self._extension_rows(block)
        return rows

    def _normal_equations(self, batch: Batch) -> Tensor:
        """The Gram matrix of each envelope's response to each channel, and of u."""
        u = batch.u[..., 0]
        table = u.new_zeros(*u.shape, self.count, self.channels)
        for name, weights in self._weights(batch.block).items():
            table[..., self.reads[name]] = torch.einsum("kxn,snm->sxkm", weights[:, :, 0, 0], batch.inputs[name])
        if "g" in batch.block.weights:
            u = u - batch.inputs["g"][..., 0] @ self._extension_rows(batch.block)[:, 0, 0].T
        table = torch.cat([table.flatten(2), u[..., None]], dim=2).masked_fill(u.isnan()[..., None], 0).flatten(0, 1)
        table = table if table.is_mps else table.double()
        return table.T @ table * batch.weight

    @torch.no_grad()
    def calibrate(self, inputs: Inputs, u: Tensor, batches: Sequence[Batch], total: Callable[[Tensor], Tensor]) -> None:
        """Start from the best constants. Each channel's scale then makes those of order one."""
        gram = total(torch.stack(list(map(self._normal_equations, batches))).sum(dim=0)).cpu().double().numpy()
        norms = np.sqrt(gram.diagonal()) + 1e-100
        gram = gram / norms / norms[:, None]
        misfit = 1.0
        for _ in range(3):
            found = np.linalg.solve(gram[:-1, :-1] + (_RIDGE * misfit + 1e-9) * np.eye(len(gram) - 1), gram[:-1, -1])
            misfit = max(1 + found @ (gram[:-1, :-1] @ found - 2 * gram[:-1, -1]), 0.0)
        constants = (found * norms[-1] / norms[:-1]).reshape(self.count, self.channels)
        columns = norms[:-1].reshape(constants.shape)
        table = gram[:-1, :-1].reshape(*constants.shape, *constants.shape)
        shares = found.reshape(constants.shape)
        responses = norms[-1] * np.sqrt(np.einsum("km,kmlm,lm->m", shares, table, shares).clip(0))
        scales = np.minimum(responses, norms[-1]) / np.linalg.norm(columns, axis=0) + 1e-30
        self.scales.copy_(self.tensor(scales))
        self.constants.copy_(self.tensor(constants / scales).flatten())
        self.weigh_samples(batches, total)

    def apply_to(self, inputs: Inputs, where: Where) -> Tensor:
        """By one sparse solve for each envelope, slot, channel and sample."""
        psi, chi = self._both(self._features(Targets(self.domain, where)), WHOLE)
        u = psi.new_zeros(len(next(iter(inputs.values()))), len(where))
        size = max(1, _SOLVE_ENTRIES // (self.basis.unknowns * self.solves_per_sample()))
        for name in (name for name in inputs if name in self.basis.seen or name == "f"):
            parts = []
            for values in inputs[name].split(size):
                part = u.new_zeros(len(values), len(where))
                for k, envelope in enumerate(self.envelopes):
                    loads = (values.mT[:, :, None] * chi[name][k]).flatten(0, 2)[..., None]
                    solved = through_host(envelope, where, {name: loads})
                    if name == "g":
                        solved = solved - self.traces[k] * through_host(self.envelopes[0], where, {name: loads})
                    part = part + (
                        solved.view(len(values), -1, len(where)) * psi[k, self.reads[name]].flatten(0, 1)
                    ).sum(1)
                parts.append(part)
            u = u + torch.cat(parts)
        if "g" in inputs and not self.remainder:
            return u[..., None] + self._extension(inputs["g"], where)
        return u[..., None]

    def green(self, x: Targets, xi: Targets) -> Tensor:
        psi = self._side(self._features(x), 1.0)[:, self.reads["f"]]
        chi = self._sources(self._features(xi))[:, self.reads["f"]]
        values = self._stacked([envelope.kernel(x.where, xi.where)[:, 0, 0] for envelope in self.envelopes])
        return torch.einsum("kxn,kmrx,kmrn->xmn", values, psi, chi)[:, None] * self.domain.length**self.domain.dim
