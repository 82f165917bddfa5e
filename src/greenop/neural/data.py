"""A batch is a block of x points with all samples, and ranks split the x points of every block."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from greenop.data.runs import Runs
from greenop.errors import require
from greenop.limits import GB, require_memory
from greenop.mesh.blocks import bisect, partition
from greenop.mesh.domain import Targets
from greenop.mesh.walls import located_in, sided_points
from greenop.neural.devices import warn_if_too_small
from greenop.neural.model import Batch, Inputs, NeuralModel
from greenop.neural.options import Options
from greenop.neural.sharding import Shard

# The mesh envelopes' rows take sparse solves on the host, so training keeps all that it uses. On a large mesh those
# are the rows of some x points only, as many as fit in the cache within these limits. ψ is a smooth function of x.
_SOLVED_POINTS = (512, 3000)
_LEAST_BLOCKS = 4  # of a size that the user has asked for, whatever those limits are
_CACHE_GB = 1.5
_VISITS = 4  # of each block. With fewer, its solves take far longer than its steps.
_TIMED_POINTS = 24


def hold_out(count: int, share: float, seed: int, folds: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the samples to fit, and of those that validate. Samples of one of the `folds` stay together."""
    if folds is not None:
        fitted = np.isin(folds, hold_out(int(folds.max()) + 1, share, seed)[0])
        return np.flatnonzero(fitted), np.flatnonzero(~fitted)
    held = min(max(1, int(share * count + 0.5)), count - 1) if share else 0
    order = np.random.default_rng(seed).permutation(count)
    return np.sort(order[held:]), np.sort(order[:held])


class BlockData:
    """The blocks, and their order, do not depend on the number of ranks. Neither, then, does the result.

    The x points are the nodes and the readings at which u is known in some training sample. They are numbered as the
    nodes are, with the readings after them. The model's answers are worth `share` times the samples' u.

    Attributes:
        untrained_error: the model's relative error on the samples before its first step, once that is known.
    """

    untrained_error = 1.0

    def __init__(self, model: NeuralModel, train: Runs, validation: Runs, options: Options, share: float = 1.0) -> None:
        self.share = share
        self.model, self.options, self.samples = model, options, {"train": train, "validation": validation}
        self.cut(options.block_size or model.block_size)
        self.rank, self.world = 0, 1
        self.tensors: dict[str, tuple[Inputs, Tensor]] = {}
        self.prepared: dict[int, Batch] = {}
        self.kept = 0

    @property
    def cache_bytes(self) -> float:
        device = self.model.anchor.device
        if self.options.cache_gb is not None:
            return self.options.cache_gb * GB
        return torch.cuda.mem_get_info(device)[0] / 3 if device.type == "cuda" else _CACHE_GB * GB

    def _known(self, samples: Runs) -> np.ndarray:
        """(samples, nodes and readings, c): what the model is to give, and NaN where that is not known."""
        u, domain = samples.u / self.share, self.model.domain
        if not domain.constraints.plain:
            u = np.where(domain.fixed(u.shape[2]), np.nan, u)
        if samples.readings is None:
            return u
        return np.concatenate([u, samples.readings.values / self.share], axis=1)

    @cached_property
    def _points(self) -> np.ndarray:
        """In the user's units. With readings, the nodes on a slit must be told from those on its other side."""
        mesh, readings = self.model.domain.mesh, self.samples["train"].readings
        return mesh.points if readings is None else np.concatenate([sided_points(mesh), readings.points])

    def _targets(self, numbers: np.ndarray) -> Targets:
        domain = self.model.domain
        if self.samples["train"].readings is None:
            return Targets(domain, numbers)
        return Targets(domain, located_in(domain.mesh, self._points[numbers]))

    def cut(self, size: int, most: int | None = None) -> None:
        """Make blocks of at most `size` x points, of `most` in all. Do it before any batch is asked for."""
        model, domain, self.size = self.model, self.model.domain, size
        numbers = np.r_[domain.free, len(domain.points) : len(self._points)]
        numbers = numbers[~np.isnan(self._known(self.samples["train"])[:, numbers]).all(axis=(0, 2))]
        require(len(numbers), "u is not known at any point that is predicted, so the networks have nothing to learn.")
        points = (self._points[numbers] - domain.origin) / domain.length
        if model.setting.basis is not None:
            fitting = int(np.clip(self.cache_bytes // model.bytes_per_row()[1], *_SOLVED_POINTS))
            fitting = max(fitting, _LEAST_BLOCKS * (self.options.block_size or 0))
            most = min(most or fitting, fitting)
        if most is not None and len(numbers) > most:
            # The middle of each part would never be next to the boundary.
            random = np.random.default_rng(0)
            spread = np.array([random.choice(part) for part in bisect(points, most)])
            numbers, points = numbers[spread], points[spread]
        self.blocks = [numbers[block] for block in partition(points, size, self.options.partition)]

    def points_within(self, seconds: float, steps: int) -> int:
        """How many x points one rank can prepare in that time, by a trial, and so many steps can visit a few times.

        It is at least a block.
        """
        visited = max(_SOLVED_POINTS[0], steps * self.size * self.blocks_per_step // _VISITS) if steps > 0 else 10**9
        if not math.isfinite(seconds):
            return max(self.size, visited)
        some = np.concatenate(self.blocks)[:_TIMED_POINTS]
        self.model.prepare(self._targets(some[:1]), keep=True)  # this one also factorises the envelopes
        started = time.perf_counter()
        self.model.prepare(self._targets(some), keep=True)
        return max(self.size, min(visited, int(seconds * len(some) / (time.perf_counter() - started))))

    @property
    def blocks_per_step(self) -> int:
        """L-BFGS needs the same loss at every step, so it takes all blocks."""
        return len(self.blocks) if self.options.line_search else 1

    def load(self, rank: int, world: int) -> None:
        """Put the samples on the model's device, once it is clear that the job fits there."""
        model = self.model
        self.rank = rank
        self.world = world
        self.prepared.clear()
        rows, (working, stored) = -(-max(map(len, self.blocks)) // world), model.bytes_per_row()
        self.kept = min(len(self.blocks), int(self.cache_bytes // max(rows * stored, 1)))
        if model.setting.basis is not None:
            self.kept = len(self.blocks)
        values = 4 * sum(split.u.size for split in self.samples.values()) * model.anchor.element_size()
        device = model.anchor.device
        require_memory(
            rows * (working * self.blocks_per_step + stored * self.kept) + values,
            "Training",
            "L-BFGS holds every block at once: use optimizer=soap."
            if self.blocks_per_step > 1
            else "Lower blocks.size or blocks.cache_gb, or use more ranks.",
            torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else None,
        )
        if model.shares_steps:
            warn_if_too_small(model, max(map(len, self.blocks)) * self.blocks_per_step, world)
        for name, split in self.samples.items():
            inputs = split.inputs(model.domain)
            scaled = {key: model.tensor(values / model.setting.unit(key)) for key, values in inputs.items()}
            self.tensors[name] = scaled, model.tensor(self._known(split) / model.setting.unit("u"))

    def _own(self, number: int) -> tuple[np.ndarray, float]:
        """This rank's x points of a block, and the weight of each."""
        block = self.blocks[number]
        own = block[self.rank :: self.world]
        # An idle rank still needs a gradient for every parameter, so it takes one point at no weight.
        return (own, 1 / len(block)) if len(own) else (block[:1], 0.0)

    def _prepare(self, wanted: Sequence[int]) -> None:
        """The first of these blocks. Sparse solves for few points take nearly as long as for many, so on mesh
        envelopes a rank goes on to the next ones, until it has as many points as a whole block."""
        model, shard, keep = self.model, Shard(self.rank, self.world), wanted[0] < self.kept
        numbers = wanted[: self.world if model.matrix_free else 1]
        points, weights = zip(*map(self._own, numbers), strict=True)
        targets = self._targets(np.concatenate(points))
        whole = model.prepare(targets, keep, shard)
        parts = whole.split([len(own) for own in points]) if len(numbers) > 1 else [whole]
        inputs, u = self.tensors["train"]
        for number, part, nodes, weight in zip(numbers, parts, map(model.tensor, points), weights, strict=True):
            self.prepared[number] = Batch(part, nodes, inputs, u[:, nodes], weight)

    def batch(self, number: int, split: str = "train", among: Sequence[int] | None = None) -> Batch:
        """`among` are the blocks that will be asked for, in order. By default those are all of them."""
        if number not in self.prepared:
            later = (other for other in among or range(len(self.blocks)) if other >= number)
            self._prepare([other for other in later if other not in self.prepared])
        if split == "train":
            return self.prepared[number]
        inputs, u = self.tensors[split]
        return replace(self.prepared[number], inputs=inputs, u=u[:, self.prepared[number].nodes])

    def release(self) -> None:
        """Let go of the prepared rows, whose memory the stages after training need."""
        self.prepared.clear()
        if self.model.setting.basis is not None:
            self.model.setting.basis.known.keep_only(())

    def some_blocks(self, most: int) -> list[int]:
        """Blocks from all over the domain."""
        return np.unique(np.linspace(0, len(self.blocks) - 1, most).astype(int)).tolist()

    def epoch(self, step: int) -> list[list[int]]:
        """The block numbers of each step from this one on, for one pass over all blocks."""
        count = len(self.blocks)
        steps = range(step, step + count // self.blocks_per_step)
        return [[(later + k) % count for k in range(self.blocks_per_step)] for later in steps]
