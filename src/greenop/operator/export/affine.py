"""What every export is made from."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from greenop.mesh.mesh import Mesh


@dataclass(frozen=True, eq=False)
class AffineMap:
    """u = Σ matrices[name] @ input[nodes[name]] + offset, in the user's units, at the free nodes or at probes.

    All of it is real. A node's entries lie side by side: its components, each a pair (real, imaginary) if complex.

    Attributes:
        matrices: for f, and for g and the flux where they act, (rows * width, its nodes * width).
        offset: (rows * width,)
        at: (rows, dim) the probes, or None if the rows are the free nodes.
    """

    mesh: Mesh
    nodes: Mapping[str, np.ndarray]
    matrices: Mapping[str, np.ndarray]
    offset: np.ndarray
    components: int
    complex: bool
    at: np.ndarray | None

    @property
    def width(self) -> int:
        return self.components * (1 + self.complex)

    @property
    def free(self) -> np.ndarray:
        return np.setdiff1d(self.nodes["f"], self.nodes["g"])

    @property
    def input_shape(self) -> tuple[int, ...]:
        """Of one sample, as `solve` takes it."""
        return (len(self.mesh.points), self.components)[: 1 + (self.components > 1)]

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.input_shape if self.at is None else (len(self.at), *self.input_shape[1:])

    def entries(self, name: str) -> np.ndarray:
        """Which entries of a flattened input its matrix acts on."""
        return spread(self.nodes[name], self.width)

    @property
    def order(self) -> np.ndarray | None:
        """What sorts the rows, followed by the entries of g, into the mesh's order. None if they need no sorting."""
        if self.at is not None or not len(self.nodes["g"]):
            return None
        return np.argsort(np.concatenate([spread(self.free, self.width), self.entries("g")]))


def spread(nodes: np.ndarray, width: int) -> np.ndarray:
    return (nodes[:, None] * width + np.arange(width)).ravel().astype(np.int64)
