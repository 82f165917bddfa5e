"""`model=structured`: K(x, ξ) = Σ_k E_k(x, ξ) ⟨ψ_k(x), χ_k(ξ)⟩ for K = G and K = P.

The envelopes E_k carry the singularity and the boundary condition. The networks see points, not pairs.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from greenop.errors import require
from greenop.geometry.blocks import bisect
from greenop.geometry.domain import Sites, Targets
from greenop.geometry.locate import Located
from greenop.kernels.envelopes import Envelopes
from greenop.kernels.gradients import gradient_basis
from greenop.kernels.model import Batch, Inputs, Kernel, Schedule, Setting
from greenop.kernels.modulation import Factors
from greenop.nets.network import Network
from greenop.quadrature.layer import full_precision, integrate
from greenop.quadrature.singular import NearWeights, ProductWeights

_SHARPNESS = 3.0  # positions are stretched by this, so that the first layer starts with features of some detail
_PAIRS = 600_000  # in a step, by default
_PROBES = 256  # nodes at which the prior is measured


@dataclass(frozen=True)
class Block:
    sites: Tensor
    near: dict[str, NearWeights]
    weights: dict[str, list[Tensor]] | None


class Structured(Kernel):
    """
    Args:
        rank: the length of each ψ_k and χ_k.
        envelopes: how many of the five scalar envelopes to use.
        asymmetry: how far ψ and χ of G may differ. 0 makes G symmetric.
        shrinkage: the weight of a prior that G's modulations are constant. It acts in proportion to the
            misfit and against the number of samples, so it only bites on data that is scarce or noisy.
        row_sums: let a network of x set the response to g = 1.
        gradient_filter: for vectors, learn to discount the part of f that is a gradient.
    """

    schedule = Schedule(steps=2500, block_size=200, lr=0.02)
    volume_features: Tensor
    boundary_features: Tensor
    probe_features: Tensor
    flux_nodes: Tensor
    stretch: Tensor
    gradients: Tensor
    gain: Tensor
    boundary_gain: Tensor
    remainder = False
    _shared: dict[str, Tensor] | None = None

    def __init__(
        self,
        setting: Setting,
        rank: int = 8,
        envelopes: int = 5,
        asymmetry: float = 0.1,
        shrinkage: float = 30.0,
        row_sums: bool = True,
        gradient_filter: bool = True,
    ) -> None:
        super().__init__(setting)
        domain, c, dim = self.domain, self.components, self.domain.dim
        require(c <= rank <= 256, f"model.rank must be from {c} to 256, not {rank}.")
        require(0 <= envelopes <= 5, f"model.envelopes must be from 0 to 5, not {envelopes}.")
        require(shrinkage >= 0, f"model.shrinkage must not be negative, but it is {shrinkage}.")
        self.asymmetry, self.shrinkage, self.row_sums = asymmetry, shrinkage, row_sums
        depth, vectors = domain.proportions[0 if domain.grounded else 1], c == dim > 1
        self.envelopes = shapes = Envelopes(dim, depth, envelopes, domain.mixed, c > 1, vectors, domain.grounded)
        self.weights = nn.ModuleDict(
            {
                name: ProductWeights(support, setting.quadrature, shapes.boundary if name == "g" else shapes.volume)
                for name, support in domain.supports.items()
            }
        )
        self.volume = Factors(shapes.layout(volume=True), c, rank)
        if domain.grounded:
            self.boundary = Factors(shapes.layout(volume=False), c, rank)

        def network(inputs: int, outputs: int) -> Network:
            built = setting.net.build(inputs + domain.mixed, outputs, (32, 32), "silu")
            built.weights[-1].data *= 0.1  # start near "first envelope only"
            return built

        self.green_net = network(dim + domain.grounded, 2 * self.volume.width)
        if domain.grounded:
            self.target_net = network(dim + 1, self.boundary.width + c * c)
            self.source_net = network(2 * dim, self.boundary.width)
        self.discount = nn.Parameter(torch.zeros(1)) if vectors and gradient_filter else None
        self.register_buffer("gain", torch.ones(c, 1, 1))

        def constant(name: str, value: np.ndarray | Tensor) -> None:
            self.register_buffer(name, torch.as_tensor(value), persistent=False)

        constant("stretch", 2 * _SHARPNESS / np.sqrt(domain.proportions[2:])[:, None])
        constant("volume_features", self._features(torch.tensor(domain.node_sites(domain.nodes["f"]))))
        if domain.grounded:
            constant("boundary_features", self._features(torch.tensor(domain.supports["g"].node_sites), boundary=True))
        spread = np.array([part[len(part) // 2] for part in bisect(domain.points, min(_PROBES, len(domain.points)))])
        constant("probe_features", self.volume_features[spread])
        constant("flux_nodes", domain.nodes["flux"])
        if self.discount is not None:
            constant("gradients", gradient_basis(domain))

    @torch.no_grad()
    def start_as_remainder(self) -> None:
        """Start from no response at all, to learn what another model leaves. Call it before loading a state."""
        self.remainder = True
        self.volume.clear()
        if self.domain.grounded:
            self.boundary.clear()
            self.target_net.weights[-1].zero_()
            self.register_buffer("boundary_gain", torch.ones_like(self.gain))

    def _features(self, table: Tensor, boundary: bool = False) -> Tensor:
        """(points, inputs): position, then the normal on the boundary or d elsewhere, then e; each if there is one."""
        sites, (depth, clearance) = Sites.of(table), self.domain.proportions[:2]
        parts = [sites.x * self.stretch]
        if self.domain.grounded:
            parts.append(sites.n if boundary else 2 * sites.d[None] / depth - 1)
        return torch.cat(parts + ([2 * sites.e[None] / clearance - 1] if self.domain.mixed else [])).T

    def _green_outputs(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Outputs for points as x and as ξ. One network gives both, so G starts symmetric and tends to stay so."""
        even, odd = self.green_net(features).T.to(features.dtype).chunk(2)
        # The gain's odd part is free: convection multiplies G by exp(t(x) - t(ξ)).
        odd = torch.cat([odd[:1] * bool(self.asymmetry), odd[1:] * self.asymmetry])
        return even + odd, even - odd

    @property
    def block_size(self) -> int:
        """Fewer points for systems and large meshes, where many cheap steps beat a few exact ones."""
        columns = sum(len(support.nodes) for support in self.domain.supports.values())
        return int(np.clip(_PAIRS // (columns * max(1, self.components**2 / 2)), 32, self.schedule.block_size))

    def bytes_per_row(self) -> tuple[float, float]:
        c2, columns, stored = self.components**2, 0, 0
        for name, support in self.domain.supports.items():
            scalars, tensors, matrices = self.envelopes.layout(name != "g")
            columns += len(support.nodes)
            stored += len(support.nodes) * (scalars + c2 * tensors + matrices)
        return self.anchor.element_size() * (stored + 5.0 * c2 * columns), self.anchor.element_size() * stored

    def prepare(self, targets: Targets, keep: bool = False) -> Block:
        table, device = targets.sites, self.anchor.device
        near = {name: weights.near(table).to(device) for name, weights in self._products().items()}
        block = Block(self.tensor(table), near, None)
        return Block(block.sites, {}, self._weights(block)) if keep else block

    def _products(self) -> dict[str, ProductWeights]:
        return {name: module for name, module in self.weights.items() if isinstance(module, ProductWeights)}

    def _weights(self, block: Block) -> dict[str, list[Tensor]]:
        return block.weights or {name: p.dense(block.sites, block.near[name]) for name, p in self._products().items()}

    def _sources(self) -> dict[str, Tensor]:
        """The networks' outputs at each input's nodes."""
        outputs = {"f": self._green_outputs(self.volume_features)[1]}
        if self.domain.mixed:
            outputs["flux"] = outputs["f"][:, self.flux_nodes]
        if self.domain.grounded:
            outputs["g"] = self.source_net(self.boundary_features).T.to(self.anchor.dtype)
        return outputs

    @contextmanager
    def unchanging(self) -> Iterator[None]:
        self._shared = self._sources()
        try:
            yield
        finally:
            self._shared = None

    def rows(self, block: Block) -> dict[str, Tensor]:
        weights, features = self._weights(block), self._features(block.sites)
        targets, sources = self._green_outputs(features)[0], self._shared or self._sources()
        rows = {k: self.volume.combine(weights[k], targets, sources[k], self.gain) for k in weights if k != "g"}
        if self.domain.grounded:
            rows["g"] = self._poisson(block.sites, features, weights["g"], sources["g"])
        return rows

    def _poisson(self, sites: Tensor, features: Tensor, weights: list[Tensor], sources: Tensor) -> Tensor:
        c = self.components
        sums, targets = self.target_net(features).T.to(features.dtype).split([c * c, self.boundary.width])
        poisson = self.boundary.combine(weights, targets, sources)
        if self.row_sums:
            # Boundary data often rides on a large offset, so the response to g = 1 must be far more exact than P.
            closeness = Sites.of(sites).d / self.envelopes.depth
            wanted = (sums * closeness).T.reshape(-1, c, c, 1)
            wanted, spread = wanted if self.remainder else self.boundary.identity + wanted, weights[0]
            missing = (wanted - poisson.sum(dim=3, keepdim=True)) / spread.sum(dim=3, keepdim=True).clamp(min=1e-30)
            poisson = torch.addcmul(poisson, missing, spread)
        return poisson * self.boundary_gain if self.remainder else poisson

    def _filtered(self, inputs: Inputs) -> Inputs:
        """f less a share of its projection on gradients: all of it for Stokes, none for uncoupled components."""
        if self.discount is None or "f" not in inputs:
            return inputs
        with full_precision(self.anchor.device):
            f, basis = inputs["f"].mT, self.gradients.flatten(1)
            part = ((f * self._products()["f"].masses).flatten(1) @ basis.T @ basis).view(f.shape)
        return {**inputs, "f": (f - self.discount * part).mT}

    def _correction(self, rows: Tensor, basis: Tensor) -> Tensor:
        """What `_filtered` takes from G, at the points where the gradient `basis` (modes, c, points) is given."""
        assert self.discount is not None
        return self.discount * (rows.flatten(2) @ self.gradients.flatten(1).T @ basis.flatten(1)).unflatten(
            2, basis.shape[1:]
        )

    def matrix(self, block: Block) -> dict[str, Tensor]:
        rows = self.rows(block)
        if self.discount is not None:
            rows["f"] = rows["f"] - self._correction(rows["f"], self.gradients * self._products()["f"].masses)
        return rows

    def forward(self, block: Block, inputs: Inputs) -> Tensor:
        return integrate(self.rows(block), self._filtered(inputs))

    def green(self, x: Targets, xi: Targets) -> Tensor:
        at, source = self.tensor(x.sites), self.tensor(xi.sites)
        values = self.envelopes.volume(Sites.of(at[:, :, None]), Sites.of(source[:, None]))
        weights = [value[:, None, None] if value.ndim == 2 else value.permute(2, 0, 1, 3) for value in values]
        left, right = self._green_outputs(self._features(at))[0], self._green_outputs(self._features(source))[1]
        green = self.volume.combine(weights, left, right, self.gain)
        if self.discount is not None:
            assert isinstance(xi.where, Located)
            corners = self.gradients[..., self.tensor(self.domain.mesh.cells[xi.where.cells])]
            basis = (corners * self.tensor(xi.where.weights)).sum(dim=-1)
            green = green - self._correction(self.rows(self.prepare(x))["f"], basis)
        return green

    def loss(self, batch: Batch, step: int) -> Tensor:
        misfit = super().loss(batch, step)
        if not self.shrinkage:
            return misfit
        variation = self.volume.variation(*self._green_outputs(self.probe_features))
        return misfit * (1 + self.shrinkage / len(batch.u) * variation)

    @torch.no_grad()
    def calibrate(self, inputs: Inputs, u: Tensor, batches: Sequence[Batch], total: Callable[[Tensor], Tensor]) -> None:
        """Fit G's size and sign by least squares. For vectors, start from Laplace or Stokes, whichever fits better."""
        if self.remainder:
            return self._calibrate_remainder(inputs, batches, total)

        def start(stokes: bool) -> Tensor:
            self.volume.start(stokes)
            if self.domain.grounded:
                self.boundary.start(stokes)
            if self.discount is not None:
                self.discount.fill_(float(stokes))
            self.gain.fill_(1.0)
            sums = self.anchor.new_zeros(3, self.components)
            for batch in batches:
                rows, given = self.rows(batch.block), dict(self._filtered(batch.inputs))
                rest = batch.u - integrate(rows, {"g": given.pop("g")}) if "g" in given else batch.u
                response = integrate(rows, given)
                if len(rest) > 2:  # what all samples share could as well come from g
                    varying = response - response.mean(dim=0)
                    shared = total(batch.weight * torch.stack([varying.square().sum(), response.square().sum()]))
                    if shared[0] > 1e-6 * shared[1]:
                        rest, response = rest - rest.mean(dim=0), varying
                products = torch.stack([rest * rest, rest * response, response * response])
                sums += batch.weight * products.sum(dim=(1, 2))
            sums = total(sums)
            yy, xy, xx = sums.mean(dim=1, keepdim=True) if self.envelopes.vectors else sums
            xx = xx.clamp(min=1e-30)
            # Where the fit explains nothing, keep G large enough to be learned.
            size = torch.maximum(xy.abs() / xx, 0.05 * (yy / xx).sqrt())
            self.gain.copy_(torch.where(xx > 1e-30, torch.copysign(size, xy), 1.0)[:, None, None])
            return (yy - xy * xy / xx).sum()

        laplace = start(stokes=False)
        if self.envelopes.vectors and start(stokes=True) > laplace:
            start(stokes=False)

    def _calibrate_remainder(self, inputs: Inputs, batches: Sequence[Batch], total: Callable[[Tensor], Tensor]) -> None:
        """Set the gains so that modulations of order one would give a response of the remainder's size."""
        self.volume.start(stokes=False)
        self.gain.fill_(1.0)
        sums = self.anchor.new_zeros(2, self.components)
        for batch in batches:
            response = integrate(self.rows(batch.block), {k: v for k, v in batch.inputs.items() if k != "g"})
            sums += batch.weight * torch.stack([batch.u, response]).square().mean(dim=1).sum(dim=1)
        self.volume.clear()
        wanted, found = total(sums) / len(batches)

        def ratio(squares: Tensor) -> Tensor:
            return torch.where(squares > 1e-30, wanted / squares, 1.0).sqrt()[:, None, None]

        self.gain.copy_(ratio(found))
        if self.domain.grounded:
            self.boundary_gain.copy_(ratio(inputs["g"].square().mean()))
