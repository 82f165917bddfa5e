"""BsNN kernels on the mesh envelopes: K_ab(x, ξ) = Σ_k E_k(x, ξ) ⟨ψ_ka(x), χ_kb(ξ)⟩ for K = G and K = P.

P is the normal derivative of G, and every envelope vanishes on the Dirichlet boundary. So P has G's modulations,
times a conductivity, on the envelopes' own normal derivatives. Its network adds that factor and a small correction,
and each sample's g teaches G too. The envelope of the shortest reach makes up what the sum lacks of g on the boundary.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from greenop.fem.space import Where
from greenop.mesh.domain import Targets
from greenop.neural.host import through_host
from greenop.neural.mesh.calibration import constant_modulations, whitening
from greenop.neural.mesh.resolvents import Envelope, nodal_values_at, rows_of
from greenop.neural.model import Batch, Inputs, Kernel, Schedule, Setting, residual
from greenop.neural.modulation import modulate
from greenop.neural.precision import full_precision
from greenop.neural.quadrature_layer import integrate
from greenop.neural.sharding import WHOLE, Part, Shard

_CORRECTION = 0.1  # the factor on what P's network adds to G's factors
_CONDUCTIVITY = 0.3  # and on the logarithm of the conductivity that it gives
_LOG_GAIN = 15.0  # where there is nothing to learn, the gains would sink until they underflow
_SECONDS = 60.0  # of one core, which the default steps take by `step_seconds`
_SOLVE_ENTRIES = 10_000_000  # of the right-hand sides of one solve


@dataclass(frozen=True)
class MeshBlock:
    features: Tensor
    shard: Shard
    weights: dict[str, Tensor]  # for each input, (envelopes, x points, c or 1, its components or 1, its nodes)

    def split(self, sizes: list[int]) -> list["MeshBlock"]:
        """Into blocks of so many x points each."""
        weights = {name: values.split(sizes, dim=1) for name, values in self.weights.items()}
        return [
            MeshBlock(features, self.shard, {name: parts[k] for name, parts in weights.items()})
            for k, features in enumerate(self.features.split(sizes))
        ]


class MeshKernels(Kernel):
    """Each ψ_k and χ_k has c slots for a constant matrix, and `rank` that the networks fill.

    The networks give their outputs for each channel: the components of u, then those of f if they are others. A
    channel's first output is the logarithm of a gain on all envelopes, as 1/√a is where a varies. Then come the
    logarithms of a gain on each one, which let the kernel's reach vary from place to place, and then the slots.

    Args:
        envelopes: how many of the Laplacian's five to use.
    """

    schedule = Schedule(steps=2000, block_size=128, lr=0.02)
    matrix_free = True
    features: Tensor
    boundary_features: Tensor
    offsets: Tensor
    oddness: Tensor
    identity: Tensor
    traces: Tensor
    gains: Tensor
    mixing: Tensor | None
    _shared: dict[str, Tensor] | None = None

    def __init__(self, setting: Setting, rank: int, envelopes: int) -> None:
        super().__init__(setting)
        assert setting.basis is not None
        self.basis, c, sources = setting.basis, self.components, setting.source_components
        self.rank, self.count, self._own_count = rank, self.basis.count(envelopes), envelopes
        self.channels = c if sources == c else c + sources
        self.reads = {"f": slice(self.channels - sources, self.channels), "g": slice(c), "flux": slice(c)}
        self.names = [name for name, nodes in self.domain.nodes.items() if len(nodes)]
        self._parts: dict[tuple[Shard, torch.device], Part] = {}
        outputs = 1 + self.count * (1 + rank)  # for each channel
        self.width = self.channels * outputs

        def network(width: int) -> nn.Module:
            """It starts near constant modulations."""
            return setting.net.build(self.basis.features.shape[1], width, self.hidden, self.activation, gain=0.03)

        self.green_net = network(2 * self.width)
        self.constants = nn.Parameter(torch.zeros(self.count * c * self.channels))
        # Signs of both kinds, so that shared factors can form any symmetric modulation.
        self.signs = nn.Parameter(0.1 * (-1.0) ** torch.arange(rank).repeat(self.count))
        if "g" in self.basis.seen:
            self.boundary_net = network(c * outputs)
            self.boundary_constants = nn.Parameter(torch.zeros(self.count * c * c))
        self.register_buffer("gains", torch.ones(sources + 2 * c))  # on the components of f, g and the flux
        self.register_buffer("mixing", None, persistent=False)
        # The gain's odd part is free: convection multiplies G by exp(t(x) - t(ξ)).
        oddness = np.full((outputs, self.channels, 1), self.basis.asymmetry)
        oddness[0] = 1.0
        offsets = np.c_[np.eye(rank, c), np.eye(rank, self.channels - c)]
        constants = {
            "features": self.basis.features,
            "boundary_features": self.basis.features[self.domain.nodes["g"]],
            "offsets": np.r_[np.zeros((1 + self.count, self.channels)), np.tile(offsets, (self.count, 1))][..., None],
            "oddness": oddness.reshape(-1, 1),
            "identity": np.eye(c),
            "traces": self.basis.traces(envelopes)[..., None],
        }
        for name, values in constants.items():
            self.register_buffer(name, torch.tensor(values), persistent=False)

    @cached_property
    def envelopes(self) -> list[Envelope]:
        return self.basis.envelopes(self._own_count)

    def start_as_remainder(self, symmetric: bool = False) -> None:
        """The least-squares start suits a remainder as it is, and the basis holds the asymmetry."""
        self.remainder = True

    def _columns(self, names: Sequence[str]) -> int:
        return sum(len(self.domain.nodes[name]) * len(self.setting.unit(name)) for name in names)

    @property
    def block_size(self) -> int:
        """Fewer points for systems and large meshes, where many cheap steps beat a few exact ones."""
        pairs = self._columns(self.basis.seen) * self.components
        return int(np.clip(200_000 // max(pairs, 1), max(16, 64 // self.components), self.schedule.block_size))

    def schedule_on(self, device: torch.device) -> Schedule:
        if device.type != "cpu":
            return replace(self.schedule, block_size=512)
        steps = np.clip(_SECONDS / self.step_seconds(self.block_size), self.schedule.steps // 2, self.schedule.steps)
        return replace(self.schedule, block_size=self.block_size, steps=int(steps) // 50 * 50)

    def step_seconds(self, rows: int) -> float:
        networks = 25e-9 * len(self.features) * (self.width + 30)
        return networks + 2.5e-9 * rows * self.count * self.components * self._columns(self.basis.seen)

    def solves_per_sample(self) -> int:
        return self.components + self.rank

    def bytes_per_row(self) -> tuple[float, float]:
        c, size = self.components, self.anchor.element_size()
        nodes = sum(len(self.domain.nodes[name]) for name in self.basis.seen)
        entries = c * self._columns(self.basis.seen) if self.basis.equation else nodes * self.basis.laplacian.width
        return (2.0 * self.count * size + 64) * c * self._columns(self.names), float(self.count * entries * size)

    def _stacked(self, parts: Sequence[np.ndarray]) -> Tensor:
        stacked = self.anchor.new_empty(len(parts), *np.broadcast_shapes(*(part.shape for part in parts)))
        for own, part in zip(stacked, parts, strict=True):
            own.copy_(torch.from_numpy(part))
        return stacked

    def _features(self, targets: Targets) -> Tensor:
        return self.tensor(nodal_values_at(self.basis.features, self.domain, targets.where))

    def prepare(self, targets: Targets, keep: bool = False, shard: Shard = WHOLE) -> MeshBlock:
        """All sparse solves happen here. A block that is kept is for training, which needs only the inputs seen."""
        names = list(self.basis.seen) if keep else self.names
        solved = self.basis.known.rows_of if keep else rows_of
        rows = [solved(envelope, targets.where, names) for envelope in self.envelopes]
        weights = {name: self._stacked([own[name] for own in rows]) for name in names}
        return MeshBlock(self._features(targets), shard, weights)

    def _factors(self, as_xi: Tensor, as_x: Tensor) -> tuple[Tensor, Tensor]:
        """(envelopes * (1 + rank), channels, points) on either side of G. One network gives both, in one call."""
        even, odd = self.green_net(torch.cat([as_xi, as_x])).T.to(as_x.dtype).chunk(2)
        side = torch.cat([as_x.new_full((len(as_xi),), -1.0), as_x.new_ones(len(as_x))])
        outputs = torch.addcmul(even, odd * self.oddness, side).unflatten(0, (-1, self.channels))
        log_gain, own, values = (outputs + self.offsets).split([1, self.count, self.count * self.rank])
        gain = (log_gain + own).clamp(-_LOG_GAIN, _LOG_GAIN).exp()
        values = (values.unflatten(0, (self.count, self.rank)) * gain[:, None]).flatten(0, 1)
        chi, psi = torch.cat([gain, values]).split([len(as_xi), len(as_x)], dim=2)
        return chi, psi

    def _psi(self, factors: Tensor) -> Tensor:
        """(envelopes, x points, c, slots)"""
        gain, values = factors[:, : self.components].split([self.count, len(factors) - self.count])
        constant = gain[:, None] * self.identity[..., None]
        varying = (values * self.signs[:, None, None]).unflatten(0, (self.count, self.rank))
        return torch.cat([constant, varying], dim=1).permute(0, 3, 2, 1)

    def _chi(self, name: str, factors: Tensor) -> Tensor:
        """(envelopes, slots, the input's components, its nodes), from the factors at those nodes."""
        c, shape = self.components, (self.count, self.rank)
        # The offsets give the modulations a term that is linear in the outputs. Their own product is taken back.
        offsets = self.offsets[1 + self.count :, :, 0].unflatten(0, shape)
        product = (offsets[:, :, :c, None] * offsets[:, :, None] * self.signs.view(*shape, 1, 1)).sum(dim=1)
        constants = (self.constants.view(self.count, c, -1) - product)[..., self.reads[name]]
        if name == "g":
            constants = constants + self.boundary_constants.view(constants.shape)
        gain, values = factors[:, self.reads[name]].split([self.count, len(factors) - self.count])
        chi = torch.cat([constants[..., None] * gain[:, None], values.unflatten(0, shape)], dim=1)
        return chi * self._gains[name][:, None]

    def _pinned(self, chi: Tensor, factors: Tensor) -> Tensor:
        """χ of g, such that u tends to g on the boundary. `factors` are those of its nodes as x points.

        No sample could teach this, since none has a value between the boundary and the next nodes.
        """
        k, c = self.basis.resolvents(self._own_count) - 1, self.components
        if k < 0:
            return chi
        psi = self._psi(factors).permute(0, 3, 2, 1)
        reached = ((psi[:, :, :, None] * chi[:, :, None]).sum(dim=1) * self.traces).sum(dim=0)
        lacking = -reached if self.remainder else self.identity[..., None] - reached
        added = lacking / (factors[k, :c, None] * self.traces[k, 0, 0])
        return chi + nn.functional.pad(added[None], (0, 0, 0, 0, 0, self.rank, k, self.count - 1 - k))

    def _at_sources(self, own: Tensor, on_boundary: Tensor, part: Part, names: Sequence[str]) -> dict[str, Tensor]:
        """χ of each input at this rank's nodes, from G's factors there, and at its boundary nodes as x points."""
        chi = {name: self._chi(name, own[..., part.places[name]]) for name in names if name != "g"}
        if "g" in names and "g" in self.basis.seen:
            outputs = self.boundary_net(part.shard.of(self.boundary_features)).T.to(own.dtype)
            log_conductivity, added = outputs.unflatten(0, (-1, self.components)).split([1, len(own)])
            corrected = own[:, : self.components, part.places["g"]] + _CORRECTION * added
            chi["g"] = self._pinned(self._chi("g", corrected * (_CONDUCTIVITY * log_conductivity).exp()), on_boundary)
        return chi

    def _counts(self, names: Iterable[str]) -> list[int]:
        return [len(self.domain.nodes[name]) for name in names]

    @contextmanager
    def unchanging(self) -> Iterator[None]:
        self._shared = {}
        try:
            yield
        finally:
            self._shared = None

    def _sides(self, features: Tensor, shard: Shard, names: Sequence[str]) -> tuple[Tensor, dict[str, Tensor], Shard]:
        """ψ at some x points, χ of the inputs `names`, and the shard of their nodes that χ is given at.

        g has no χ if the samples could not show its effect.
        """
        known = self._shared
        if (key := (shard, self.anchor.device)) not in self._parts:
            self._parts[key] = shard.part(self.domain.nodes, self.anchor.device)
        part = self._parts[key]
        boundary = shard.of(self.boundary_features) if "g" in self.basis.seen and not known else features[:0]
        nodes = self.features[:0] if known else self.features[part.nodes]
        own, as_x = self._factors(nodes, torch.cat([features, boundary]))
        at_x, on_boundary = as_x.split([len(features), len(boundary)], dim=2)
        chi = known or self._at_sources(own, on_boundary, part, names if known is None else self.names)
        if known is not None:
            chi = known or dict(zip(chi, shard.gather(list(chi.values()), self._counts(chi)), strict=True))
            self._shared = chi
            shard = WHOLE
        return self._psi(at_x), {name: chi[name] for name in names if name in chi}, shard

    @property
    def _gains(self) -> dict[str, Tensor]:
        sizes = [self.setting.source_components, self.components, self.components]
        return dict(zip(("f", "g", "flux"), self.gains.split(sizes), strict=True))

    def rows(self, block: MeshBlock) -> dict[str, Tensor]:
        psi, chi, shard = self._sides(block.features, block.shard, list(block.weights))
        weights = [block.weights[name] for name in chi]

        def columns(number: int, nodes: slice, values: Tensor) -> Tensor:
            return modulate(weights[number][..., nodes], psi, values)

        rows = dict(zip(chi, shard.mapped(columns, list(chi.values()), self._counts(chi)), strict=True))
        if "g" in block.weights and "g" not in rows:  # with nothing to learn P from, the first envelope extends g
            first = block.weights["g"][0]
            extension = first * self.identity[..., None] if first.shape[2] == 1 else first
            rows["g"] = torch.zeros_like(extension) if self.remainder else extension
        return rows

    def forward(self, block: MeshBlock, inputs: Inputs) -> Tensor:
        return integrate(self.rows(block), {name: values for name, values in inputs.items() if name in block.weights})

    def misfit(self, prediction: Tensor, u: Tensor) -> Tensor:
        """The squared error, of combinations of the samples whose errors are less alike than their own."""
        error = residual(prediction, u)
        if self.mixing is not None:
            with full_precision(error.device):
                error = (self.mixing @ error.flatten(1)).view(error.shape)
        return error.square().mean(dim=(0, 2)).sum()

    def loss(self, batch: Batch, step: int) -> Tensor:
        return self.misfit(self(batch.block, batch.inputs), batch.u)

    @torch.no_grad()
    def calibrate(self, inputs: Inputs, u: Tensor, batches: Sequence[Batch], total: Callable[[Tensor], Tensor]) -> None:
        """Start from the best constant modulations, and weigh the samples by what those leave."""
        constants, gains = constant_modulations(batches, self.reads, self.basis.seen, total)
        self.constants.copy_(self.tensor(constants).flatten())
        self.gains.copy_(self.tensor(gains))
        self.weigh_samples(batches, total)

    def weigh_samples(self, batches: Sequence[Batch], total: Callable[[Tensor], Tensor]) -> None:
        errors = [residual(self(batch.block, batch.inputs), batch.u).flatten(1) for batch in batches]
        covariance = torch.stack([b.weight * e @ e.T for b, e in zip(batches, errors, strict=True)]).sum(dim=0)
        self.mixing = self.tensor(whitening(total(covariance).cpu().double().numpy()))

    def _solved(self, envelope: Envelope, inputs: Mapping[str, Tensor], where: Where) -> Tensor:
        """(samples, slots, nodes, components) -> (samples, slots, points, c or 1)"""
        values = [v.flatten(0, 1) for v in inputs.values()]
        if envelope.componentwise:
            values = [v.sum(dim=2, keepdim=True).expand(-1, -1, envelope.width) for v in values]
        solved = through_host(envelope, where, dict(zip(inputs, values, strict=True)))
        return solved.unflatten(0, next(iter(inputs.values())).shape[:2])

    def _extension(self, g: Tensor, where: Where) -> Tensor:
        """The first envelope's extension of g into the domain."""
        first, c = self.envelopes[0], self.components
        if first.width == c:
            return through_host(first, where, {"g": g})
        return through_host(first, where, {"g": g.mT.reshape(-1, g.shape[1], 1)}).reshape(len(g), c, -1).mT

    def apply_to(self, inputs: Inputs, where: Where) -> Tensor:
        """u = Σ_k Σ_r ψ_kr ⊙ E_k(χ_kr ⊙ f), by one sparse solve for each envelope, slot and sample."""
        psi, chi, _ = self._sides(self._features(Targets(self.domain, where)), WHOLE, list(inputs))
        count, parts = len(next(iter(inputs.values()))), []
        size = max(1, _SOLVE_ENTRIES // (self.basis.unknowns * psi.shape[3]))
        for start in range(0, count, size):
            some = {name: inputs[name][start : start + size, None] for name in chi}
            u = psi.new_zeros(min(size, count - start), len(where), self.components)
            for k, envelope in enumerate(self.envelopes if some else ()):
                solved = self._solved(envelope, {name: v * chi[name][k].mT for name, v in some.items()}, where)
                u = u + (solved * psi[k].permute(2, 0, 1)).sum(dim=1)
            parts.append(u)
        if "g" in inputs and "g" not in chi and not self.remainder:
            return torch.cat(parts) + self._extension(inputs["g"], where)
        return torch.cat(parts)

    def green(self, x: Targets, xi: Targets) -> Tensor:
        at_xi, at_x = self._factors(self._features(xi), self._features(x))
        values = self._stacked([envelope.kernel(x.where, xi.where) for envelope in self.envelopes])
        return modulate(values, self._psi(at_x), self._chi("f", at_xi)) * self.domain.length**self.domain.dim
