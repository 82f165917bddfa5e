"""Ways to apply a model to inputs in the user's units: as one matrix, or block by block."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from greenop.geometry.domain import Targets
from greenop.geometry.locate import Located
from greenop.kernels.model import Inputs, Kernel, Model

_BLOCK_BYTES = 100e6  # larger blocks spend their time on page faults


class Engine(Protocol):
    def __call__(self, inputs: Inputs) -> Tensor:
        """Inputs (samples, their nodes, c), some perhaps absent -> u (samples, x points, c)."""


def blocks_of(model: Model, where: np.ndarray | Located) -> Iterator[Targets]:
    """`where` in pieces whose rows fit in a modest amount of memory, for a model that is not being trained."""
    size = max(1, int(_BLOCK_BYTES // max(model.bytes_per_row()[0], 1.0)))
    with model.unchanging():
        for start in range(0, len(where), size):
            yield Targets(model.domain, where[start : start + size])


def matrix_bytes(model: Model, rows: int) -> int:
    columns = sum(len(nodes) for nodes in model.domain.nodes.values())
    return rows * columns * model.components**2 * model.anchor.element_size()


@torch.no_grad()
def matrices(kernel: Kernel, where: np.ndarray | Located) -> dict[str, Tensor]:
    """For each input, the matrix (x points * c, its nodes * c) that takes it to u, in the user's units."""
    setting, c = kernel.setting, kernel.components
    sizes = {name: len(nodes) for name, nodes in kernel.domain.nodes.items() if len(nodes)}
    result, start = {name: kernel.anchor.new_empty(len(where), c, size, c) for name, size in sizes.items()}, 0
    for targets in blocks_of(kernel, where):
        for name, rows in kernel.matrix(kernel.prepare(targets)).items():
            units = kernel.tensor(setting.unit("u")[:, None, None] / setting.unit(name))
            torch.mul(rows.mT, units, out=result[name][start : start + len(rows)])
        start += len(targets.where)
    return {name: matrix.flatten(2).flatten(0, 1) for name, matrix in result.items()}


class Dense:
    """u = K_f f + K_g g + K_flux flux."""

    def __init__(self, kernel: Kernel, where: np.ndarray | Located) -> None:
        self.matrices, self.components = matrices(kernel, where), kernel.components

    @property
    def nbytes(self) -> int:
        return sum(matrix.nbytes for matrix in self.matrices.values())

    def __call__(self, inputs: Inputs) -> Tensor:
        (first, values), *others = inputs.items()
        u = self.matrices[first] @ values.flatten(1).T  # on large matrices, a quarter faster than its transpose
        for name, values in others:
            u.addmm_(self.matrices[name], values.flatten(1).T)
        return u.T.contiguous().unflatten(1, (-1, self.components))


class Streamed:
    """Computes each block's rows, applies them and drops them, so that memory stays linear in the mesh."""

    def __init__(self, model: Model, where: np.ndarray | Located) -> None:
        self.model, self.where = model, where

    def __call__(self, inputs: Inputs) -> Tensor:
        model = self.model
        scaled = {name: values / model.tensor(model.setting.unit(name)) for name, values in inputs.items()}

        def block(targets: Targets, *values: Tensor) -> Tensor:
            return model(model.prepare(targets), dict(zip(scaled, values, strict=True)))

        values = list(scaled.values())
        u = values[0].new_empty(len(values[0]), len(self.where), model.components)
        again, start = any(tensor.requires_grad for tensor in values), 0
        for targets in blocks_of(model, self.where):
            part = checkpoint(block, targets, *values, use_reentrant=False) if again else block(targets, *values)
            u[:, start : start + part.shape[1]] = part
            start += part.shape[1]
        return u * model.tensor(model.setting.unit("u"))
