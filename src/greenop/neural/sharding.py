"""Ranks split each block's x points. What they all need at the source nodes, each computes a part of and gathers.

Otherwise every rank would repeat the networks at the sources, which cost as much as a small block's x points.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

Work = Callable[[int, slice, Tensor], Tensor]  # from a part's number, some of its points, and its values at those


class _Exchange:
    """One message each way between all ranks, however many `parts` (..., a rank's run of points) there are.

    It has two halves, `_Send` and `_Receive`, and the message travels during the work between them. The backward pass
    meets the halves in the other order, so the gradients travel during the same work.
    """

    def __init__(self, shard: "Shard", parts: Sequence[Tensor]) -> None:
        self.rank = shard.rank
        self.shapes = [part.shape for part in parts]
        self.buffer = parts[0].new_empty(shard.world, sum(part.numel() for part in parts))
        self.work: Any = None

    def by_rank(self, buffer: Tensor) -> list[Tensor]:
        """(world, entries) -> for each part, a view (..., world, points of one rank)."""
        pieces = buffer.split([shape.numel() for shape in self.shapes], dim=1)
        return [piece.unflatten(1, shape).movedim(0, -2) for piece, shape in zip(pieces, self.shapes, strict=True)]

    def of_others(self, buffer: Tensor) -> list[Tensor]:
        """For each part, the views of the ranks before this one, and of those after it."""
        views = self.by_rank(buffer)
        return [side for view in views for side in (view[..., : self.rank, :], view[..., self.rank + 1 :, :])]


class _Send(torch.autograd.Function):
    """Its result is empty. That only ties `_Receive` to it in the graph."""

    @staticmethod
    def forward(ctx: Any, exchange: _Exchange, *parts: Tensor) -> Tensor:
        ctx.exchange = exchange
        own = torch.cat([part.flatten() for part in parts])
        exchange.work = dist.all_gather(list(exchange.buffer), own, async_op=True)
        return own.new_empty(0)

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor | None, ...]:
        exchange = ctx.exchange
        exchange.work.wait()
        return None, *(view.sum(dim=-2) for view in exchange.by_rank(exchange.buffer))


class _Receive(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, exchange: _Exchange, sent: Tensor) -> tuple[Tensor, ...]:
        ctx.exchange = exchange
        exchange.work.wait()
        return tuple(exchange.of_others(exchange.buffer))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[None, Tensor]:
        exchange = ctx.exchange
        outgoing = torch.empty_like(exchange.buffer)
        outgoing[exchange.rank] = 0
        for view, grad in zip(exchange.of_others(outgoing), grads, strict=True):
            view.copy_(grad)
        exchange.buffer = torch.empty_like(outgoing)
        # With the sum in `_Send`, this is a reduce-scatter. gloo's own sends more.
        exchange.work = dist.all_to_all_single(exchange.buffer, outgoing, async_op=True)
        return None, outgoing.new_empty(0)


def _first(values: Tensor, count: int) -> Tensor:
    """Along the last axis. The way back from a slice is a copy, so none is taken without need."""
    return values if count >= values.shape[-1] else values[..., : max(count, 0)]


@dataclass(frozen=True)
class Shard:
    """One rank's place among those of the default process group."""

    rank: int = 0
    world: int = 1

    def of(self, points: Tensor) -> Tensor:
        """This rank's run of the points (first axis). All runs have one length, so the last may end in filler."""
        if self.world == 1:
            return points
        size = -(-len(points) // self.world)
        own = points[self.rank * size : (self.rank + 1) * size]
        return own if len(own) == size else torch.cat([own, points[: size - len(own)]])

    def part(self, sources: Mapping[str, np.ndarray], device: torch.device) -> "Part":
        """`sources` are the nodes of each input. Those of f are all nodes, in order."""
        runs = {name: self.of(torch.tensor(nodes)).numpy() for name, nodes in sources.items()}
        nodes = np.r_[runs["f"], np.setdiff1d(np.concatenate(list(runs.values())), runs["f"])]
        place = np.zeros(len(sources["f"]), int)
        place[nodes] = np.arange(len(nodes))
        with torch.inference_mode(False):  # they may later take part in autograd
            places: dict[str, Tensor | slice] = {k: torch.tensor(place[run], device=device) for k, run in runs.items()}
            everything = slice(None) if self.world == 1 else torch.tensor(nodes, device=device)
        return Part(self, everything, places | {"f": slice(len(runs["f"]))})

    def mapped(self, work: Work, parts: Sequence[Tensor], counts: Sequence[int]) -> list[Tensor]:
        """For each of the `parts` (..., this rank's run), the results of `work` at all of its `counts` points.

        This rank's run is worked on while those of the others arrive. Every rank must call it, and go back too. On the
        way back each rank gets the gradients of its own run, summed over the ranks.
        """
        if self.world == 1:
            return [work(number, slice(None), part) for number, part in enumerate(parts)]

        def from_point(start: int, number: int, values: Tensor) -> Tensor:
            values = _first(values, counts[number] - start)
            return work(number, slice(start, start + values.shape[-1]), values)

        exchange = _Exchange(self, parts)
        sent = _Send.apply(exchange, *parts)
        own = [from_point(self.rank * part.shape[-1], number, part) for number, part in enumerate(parts)]
        others = _Receive.apply(exchange, sent)
        results = []
        for number, part in enumerate(parts):
            before = from_point(0, number, others[2 * number].flatten(-2))
            after = from_point((self.rank + 1) * part.shape[-1], number, others[2 * number + 1].flatten(-2))
            results.append(torch.cat([before, own[number], after], dim=-1))
        return results

    def gather(self, parts: Sequence[Tensor], counts: Sequence[int]) -> Sequence[Tensor]:
        """Values (..., this rank's run) -> (..., all `counts` points)."""
        return self.mapped(lambda number, points, values: values, parts, counts)


@dataclass(frozen=True, eq=False)
class Part:
    """The `nodes` that a rank needs for its runs of all inputs, and the `places` of each run among those."""

    shard: Shard
    nodes: Tensor | slice
    places: Mapping[str, Tensor | slice]


WHOLE = Shard()
