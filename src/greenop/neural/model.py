"""What every model offers to training and to the operator."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from greenop.io.samples import Samples
from greenop.mesh.domain import Domain, Targets
from greenop.neural.bsnn import Net
from greenop.neural.quadrature_layer import integrate
from greenop.neural.rules import Quadrature
from greenop.pde.equation import Equation

Inputs = Mapping[str, Tensor]  # f, g and perhaps flux, each (samples, its nodes, c)


@dataclass(frozen=True)
class Units:
    """What one model unit of each component of u and of f is worth to the user."""

    u: Sequence[float]
    f: Sequence[float]

    @classmethod
    def of(cls, samples: Samples, domain: Domain) -> Units:
        def size(values: np.ndarray) -> list[float]:
            squares = np.mean(values**2, axis=(0, 1))
            if len(squares) == domain.dim:  # a vector in space keeps its direction
                squares[:] = squares.mean()
            return np.sqrt(np.where(squares > 0, squares, 1.0)).tolist()

        if samples.flux is not None and not samples.f.any():
            return cls(size(samples.u), size(samples.flux[:, domain.nodes["flux"]] / domain.length))
        return cls(size(samples.u), size(samples.f))


@dataclass(frozen=True, eq=False)
class Setting:
    """All that a model is built from, besides its own options."""

    domain: Domain
    units: Units
    quadrature: Quadrature
    net: Net
    equation: Equation | None = None
    complex: bool = False  # each two components are the real and the imaginary part of one

    @property
    def components(self) -> int:
        return len(self.units.u)

    def unit(self, name: str) -> np.ndarray:
        """(c,): the unit of u, f, g or the flux. The flux's makes it share G with f."""
        if name in ("u", "g"):
            return np.array(self.units.u)
        return np.array(self.units.f) * (self.domain.length if name == "flux" else 1.0)


@dataclass(frozen=True)
class Schedule:
    """How a model trains unless the user says otherwise."""

    steps: int
    block_size: int
    lr: float


@dataclass(frozen=True)
class Batch:
    """One rank's share of a block of x points, with all samples.

    `weight` times a sum over this share's points, added up over the ranks, is a mean over the block.
    """

    block: Any
    nodes: Tensor
    inputs: Inputs
    u: Tensor  # (samples, x points, c)
    weight: float


class Model(nn.Module):
    """Maps inputs to u at a block of x points, all in model units."""

    name: ClassVar[str]  # a subclass that sets it is `model=name`
    terms_allowed: ClassVar[tuple[str, ...]] = ()  # the fields of `registry.Terms` that it takes as options
    schedule: ClassVar[Schedule]
    scored: int | None = None  # how many test samples to score, where each is expensive
    anchor: Tensor

    def __init__(self, setting: Setting) -> None:
        super().__init__()
        self.setting, self.domain, self.components = setting, setting.domain, setting.components
        self.register_buffer("anchor", torch.zeros(0), persistent=False)

    def tensor(self, array: np.ndarray) -> Tensor:
        """`array` on the model's device and, unless it holds integers, in the model's precision."""
        dtype = self.anchor.dtype if array.dtype.kind == "f" else None
        return torch.tensor(np.ascontiguousarray(array), dtype=dtype, device=self.anchor.device)

    @property
    def block_size(self) -> int:
        return self.schedule.block_size

    def bytes_per_row(self) -> tuple[float, float]:
        """For each x point: the memory of a step, and that which `prepare(keep=True)` holds on to."""
        return 0.0, 0.0

    def prepare(self, targets: Targets, keep: bool = False) -> Any:
        """What depends on a block of x points but not on the parameters. `keep` trades memory for speed."""
        return self.tensor(targets.nodes)

    def unchanging(self) -> AbstractContextManager[object]:
        """While this is open the parameters stay as they are, so blocks may share what depends on those alone."""
        return nullcontext()

    def calibrate(self, inputs: Inputs, u: Tensor, batches: Sequence[Batch], total: Callable[[Tensor], Tensor]) -> None:
        """Set whatever has a closed form, before training. `u` is over all nodes; `total` sums over the ranks."""

    def forward(self, block: Any, inputs: Inputs) -> Tensor:
        """(samples, x points, c)"""
        raise NotImplementedError

    def loss(self, batch: Batch, step: int) -> Tensor:
        """The paper's equation (10): summed over the x points, and here averaged over samples and components."""
        return squared_error(self(batch.block, batch.inputs), batch.u)


def squared_error(prediction: Tensor, u: Tensor) -> Tensor:
    return (prediction - u).square().mean(dim=(0, 2)).sum()


class Kernel(Model):
    """A model that is a pair of integral kernels, and therefore linear in its inputs."""

    def rows(self, block: Any) -> dict[str, Tensor]:
        """For each input, the kernel integrated against the nodes' basis functions: (x points, c, c, nodes)."""
        raise NotImplementedError

    def green(self, x: Targets, xi: Targets) -> Tensor:
        """G at all pairs: (x points, c, c, ξ points)."""
        raise NotImplementedError

    def matrix(self, block: Any) -> dict[str, Tensor]:
        """`rows`, with anything folded in that `forward` does to the inputs first."""
        return self.rows(block)

    def forward(self, block: Any, inputs: Inputs) -> Tensor:
        return integrate(self.rows(block), inputs)
