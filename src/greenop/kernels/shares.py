"""Ranks that share a block by splitting its integrals: each takes all the x points and a part of the sources.

Most of a step's work belongs to the source points, however few the x points are. Split this way, none of it is
repeated, and only the block's predictions travel between the ranks.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from greenop.geometry.blocks import bisect
from greenop.geometry.domain import Targets
from greenop.kernels.model import Kernel, Schedule


class _Total(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, world: int, *parts: Tensor) -> tuple[Tensor, ...]:
        ctx.world, flat = world, torch.cat([part.flatten() for part in parts])
        dist.all_reduce(flat)
        totals = flat.split([part.numel() for part in parts])
        return tuple(total.view(part.shape) for total, part in zip(totals, parts, strict=True))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        return None, *(grad * ctx.world for grad in grads)


@dataclass(frozen=True)
class Share:
    """One rank's place among those of the default process group."""

    rank: int = 0
    world: int = 1

    def of(self, points: np.ndarray) -> np.ndarray:
        """The numbers of this rank's points, in order. They lie together, and there may be none."""
        return np.sort(bisect(points, self.world)[self.rank])

    def total(self, *parts: Tensor) -> tuple[Tensor, ...]:
        """The sums over all ranks. Every rank must make the same loss of them: then no gradient has to be sent."""
        return parts if self.world == 1 else _Total.apply(self.world, *parts)


WHOLE = Share()


class Divisible(Kernel):
    """A kernel whose `forward` and `loss` take a block that was prepared for a share, on all ranks at once."""

    divisible = True  # a subclass whose loss does not go through `forward` says no

    def prepare(self, targets: Targets, keep: bool = False, share: Share = WHOLE) -> Any:
        raise NotImplementedError

    def step_seconds(self, rows: int) -> float:
        """Roughly how long one core takes over the part of a step that ranks share, in a block of `rows` points."""
        raise NotImplementedError

    def schedule_on(self, device: torch.device) -> Schedule:
        """For a new run. A GPU spends a small step waiting for its launches, so more points come nearly free."""
        raise NotImplementedError
