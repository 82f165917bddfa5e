"""A set of example solutions on one mesh."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Samples:
    """Arrays (samples, nodes, components) over all mesh nodes. g is u on the Dirichlet boundary."""

    f: np.ndarray
    u: np.ndarray
    flux: np.ndarray | None = None
    names: tuple[str, ...] = ()

    @classmethod
    def joined(cls, parts: Sequence[Samples]) -> Samples:
        """One set from several. A flux that only some of them have is zero in the others."""
        fluxes = [np.zeros_like(part.f) if part.flux is None else part.flux for part in parts]
        return cls(
            np.concatenate([part.f for part in parts]),
            np.concatenate([part.u for part in parts]),
            np.concatenate(fluxes) if any(part.flux is not None for part in parts) else None,
            tuple(name for part in parts for name in part.names),
        )

    def __len__(self) -> int:
        return len(self.u)

    def __getitem__(self, index: np.ndarray | slice) -> Samples:
        names = tuple(np.array(self.names, dtype=object)[index]) if self.names else ()
        return Samples(self.f[index], self.u[index], None if self.flux is None else self.flux[index], names)

    def as_complex(self) -> Samples:
        flux = None if self.flux is None else self.flux.astype(complex, copy=False)
        return Samples(self.f.astype(complex, copy=False), self.u.astype(complex, copy=False), flux, self.names)

    def read_at(self, nodes: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Each input at the nodes where it acts."""
        given = {"f": self.f, "g": self.u, "flux": self.flux}
        return {name: values[:, nodes[name]] for name, values in given.items() if values is not None}
