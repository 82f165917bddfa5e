"""The default model: G = the backbone's Green's function + the BsNN kernels + ridge regression on what they leave.

Each term gives rows for the one quadrature layer, and any of them may be absent.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from greenop.mesh.domain import Targets
from greenop.neural.model import Kernel, Model, Setting
from greenop.operator.terms import LowRank, Paired, Term
from greenop.pde.green import Green


def turned(pairs: Tensor, axis: int) -> Tensor:
    """i times the complex numbers whose parts alternate along `axis`."""
    real, imaginary = pairs.unflatten(axis, (-1, 2)).unbind(axis + 1)
    return torch.stack([-imaginary, real], dim=axis + 1).flatten(axis, axis + 1)


class Sum(Kernel):
    """
    Args:
        share: the factor on the networks, which were trained on a remainder that was scaled to order one.
    """

    def __init__(
        self,
        setting: Setting,
        backbone: Green | None = None,
        network: Kernel | None = None,
        share: float = 1.0,
        ridge: LowRank | None = None,
    ) -> None:
        super().__init__(setting)
        self.backbone, self.network, self.share, self.ridge = backbone, network, share, ridge
        first = Paired(backbone) if backbone and backbone.backbone.complex else backbone
        self.terms: list[Term] = [term for term in (first, ridge) if term is not None]

    def bytes_per_row(self) -> tuple[float, float]:
        columns = sum(map(len, self.domain.nodes.values())) * self.components
        working = 32.0 * self.components * (self.backbone.system.size if self.backbone else columns)
        return working + (self.network.bytes_per_row()[0] if self.network else 0.0), 0.0

    def prepare(self, targets: Targets, keep: bool = False) -> tuple[Targets, Any]:
        return targets, self.network and self.network.prepare(targets, keep)

    def unchanging(self) -> AbstractContextManager[object]:
        return self.network.unchanging() if self.network else nullcontext()

    def _networks(self, rows: Tensor) -> Tensor:
        """For complex fields, the nearest kernel (x, c, c, ...) that commutes with i."""
        return self.share * ((rows + turned(turned(rows, 1), 2)) / 2 if self.setting.complex else rows)

    def rows(self, block: tuple[Targets, Any]) -> dict[str, Tensor]:
        (targets, prepared), c, unit = block, self.components, self.setting.unit
        rows = {k: self._networks(v) for k, v in self.network.matrix(prepared).items()} if self.network else {}
        for term in self.terms:
            for name, columns in term.adjoint(targets.where).items():
                scaled = columns.reshape(len(columns), c, -1, c) * (unit(name)[:, None, None] / unit("u"))
                own = self.tensor(scaled).permute(2, 3, 1, 0)
                rows[name] = rows[name] + own if name in rows else own
        return rows

    def green(self, x: Targets, xi: Targets) -> Tensor:
        unit, shape = self.setting.unit, (len(x.where), self.components, len(xi.where), self.components)
        values = sum((term.kernel(x.where, xi.where) for term in self.terms), np.zeros(shape))
        scale = self.domain.length**self.domain.dim * unit("f") / unit("u")[:, None, None]
        green = self.tensor(values * scale).mT
        return green + self._networks(self.network.green(x, xi)) if self.network else green


def network_of(model: Model) -> Model | None:
    """The part of any model that has parameters."""
    return model.network if isinstance(model, Sum) else model


def backbone_of(model: Model) -> Green | None:
    return model.backbone if isinstance(model, Sum) else None
