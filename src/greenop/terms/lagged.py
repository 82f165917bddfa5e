"""The networks in time: the same Green's matrix, on a source that has been lifted to several components.

Each component is a band of the source's past, z_m - z_m+1, where τ_m z_m' + z_m = f. So the model is causal and stable
whatever the networks learn, it is exact for any step, and it is a state space already. The last band is z itself, and
it alone is left in a steady state.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from greenop.data.runs import Arrays
from greenop.fem.space import Where
from greenop.neural.model import Setting
from greenop.pde.modes import TimeSpan, lagged
from greenop.pde.storage import Stored
from greenop.terms.lifted import Lifted
from greenop.terms.networks import Networks
from greenop.terms.term import Lags, slices
from greenop.terms.transfer import Transfer

_PER_DECADE = 2.5


@dataclass(frozen=True, eq=False)
class Lifting:
    """
    Attributes:
        constants: τ, rising.
        rest: (nodes, c) u at rest, if some histories began elsewhere. How far from it is then lifted too, as a second
            set of bands that only decay.
    """

    constants: np.ndarray
    rest: np.ndarray | None = None

    @classmethod
    def over(cls, span: TimeSpan, rest: np.ndarray | None) -> Lifting:
        shortest, longest = span[0], max(span[1] / 2, 10 * span[0])
        return cls(np.geomspace(shortest, longest, 1 + int(np.ceil(_PER_DECADE * np.log10(longest / shortest)))), rest)

    @property
    def bands(self) -> np.ndarray:
        """(bands, lags)"""
        count = len(self.constants)
        return np.eye(count) - np.eye(count, k=1)

    def components(self, of_source: np.ndarray, of_start: np.ndarray | None = None) -> np.ndarray:
        """(samples, nodes, all components), from the lags (samples, lags, nodes, c) of the source and of the start."""
        parts = [of_source] if self.rest is None else [of_source, 0 * of_source if of_start is None else of_start]
        bands = np.concatenate([np.einsum("bm,smnc->snbc", self.bands, own) for own in parts], axis=2)
        return bands.reshape(*bands.shape[:2], -1)

    def lifted(self, source: np.ndarray, lapses: np.ndarray, states: np.ndarray, instants: np.ndarray) -> np.ndarray:
        """The components at some `instants` of histories. `states` are u at those whose lapse is NaN."""
        rates = 1 / self.constants
        parts = []
        for nodes in slices(source.shape[1], 2e7 / (len(source) * len(rates))):
            targets = np.repeat(source[:, None, nodes], len(rates), axis=1)
            of_source = lagged(rates, targets, lapses, 0 * states[:, nodes])[instants]
            of_start = (
                None
                if self.rest is None
                else lagged(rates, 0 * targets, lapses, (states - self.rest)[:, nodes])[instants]
            )
            parts.append(self.components(of_source, of_start))
        return np.concatenate(parts, axis=1)


class Lagged(Lifted):
    """u follows g at once."""

    def __init__(self, networks: Networks, lifting: Lifting, setting: Setting, remainder: bool) -> None:
        super().__init__(networks, setting, remainder)
        self.lifting = lifting

    @property
    def weights(self) -> np.ndarray:
        """Those of a source that has always been there."""
        units = np.eye(self.setting.components)[:, None, None]
        return self.lifting.components(np.tile(units, (1, len(self.lifting.constants), 1, 1))).swapaxes(0, 1)

    def lags(self, patterns: Arrays, where: Sequence[Where], span: TimeSpan | None, states: np.ndarray) -> Lags:
        """Each lag of each direction is a mode, and so is each lag of each start."""
        lifting = self.lifting
        count = len(lifting.constants)
        sources = self.source({name: torch.tensor(values) for name, values in patterns.items()}).numpy()
        acting = np.flatnonzero(sources.any(axis=(1, 2)))
        starts = states[:0] if lifting.rest is None else states - lifting.rest

        def each_lag(values: np.ndarray) -> np.ndarray:
            return np.einsum("lm,knc->klmnc", np.eye(count), values).reshape(-1, count, *values.shape[1:])

        shapes = [np.zeros((0, sum(map(len, where)), self.setting.components))]
        for k, values in enumerate([*sources[acting], *starts]):
            own = each_lag(values[None])
            lifted = lifting.components(own) if k < len(acting) else lifting.components(0 * own, own)
            shapes.append(np.concatenate([self.networks.apply({"f": lifted}, points) for points in where], axis=1))
        gains = np.r_[np.eye(len(sources))[acting], np.zeros((len(starts), len(sources)))]
        first = np.eye(len(states), len(gains), len(acting))
        return Lags(
            np.tile(1 / lifting.constants, len(gains)),
            np.repeat(gains, count, axis=0),
            np.moveaxis(np.concatenate(shapes), 0, 2),
            np.repeat(first, count, axis=1),
        )

    def on(self, transfer: Transfer) -> Lagged:
        rest = self.lifting.rest
        lifting = replace(self.lifting, rest=None if rest is None else transfer.carried(rest))
        return Lagged(self.networks.on(transfer), lifting, replace(self.setting, domain=transfer.new), self.remainder)

    def stored(self) -> Stored:
        description, arrays = self.networks.stored()
        rest = {} if self.lifting.rest is None else {"lifting.rest": self.lifting.rest}
        return description | {"lags": self.lifting.constants.tolist(), "beside_equation": self.remainder}, arrays | rest

    @classmethod
    def restored(cls, description: Mapping[str, Any], arrays: Arrays, setting: Setting) -> Lagged:
        own = {name: values for name, values in arrays.items() if name != "lifting.rest"}
        lifting = Lifting(np.array(description["lags"]), arrays.get("lifting.rest"))
        return cls(Networks.restored(description, own, setting), lifting, setting, description["beside_equation"])
