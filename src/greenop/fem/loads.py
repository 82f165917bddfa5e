"""How nodal values of f, g and the flux enter the discrete system."""

from collections.abc import Sequence
from copy import copy
from functools import reduce

import numpy as np
from scipy import sparse

from greenop.fem.midpoints import bend
from greenop.fem.space import Space
from greenop.fem.system import System
from greenop.mesh.mesh import mass_matrix

Chain = list[sparse.csr_array]  # a product of matrices, kept in factors because it is far denser than they are


def _applied(chain: Chain, values: np.ndarray) -> np.ndarray:
    return reduce(lambda x, matrix: matrix @ x, reversed(chain), values)


def sharpening(space: Space, simplices: np.ndarray) -> sparse.csr_array:
    """(nodes, nodes): each value less the mean around it."""
    mass = mass_matrix(space.mesh.points, simplices)
    lumped = mass.sum(axis=1)
    return sparse.csr_array(
        sparse.diags_array(1 / np.where(lumped > 0, lumped, 1)) @ (sparse.diags_array(lumped) - mass)
    )


class Loads:
    """For each input three matrices: a plain one, for data that is linear on each cell, and two corrections.

    They give the load vector of f and of the flux, and the values of g at the fixed unknowns. The corrections have
    learned weights. The first bends the edges, as smooth data does; the second sharpens the nodal values, which
    suits rough data better. If `heated` marks the nodes that carry a source, theirs acts only in cells where all do.
    `driven` marks the nodes that carry boundary data. Where that ends, as at the rim of a lid, it is not smooth.
    """

    def __init__(self, system: System, heated: np.ndarray | None, driven: np.ndarray | None) -> None:
        self.system, domain = system, system.domain
        cells = domain.mesh.cells if heated is None else domain.mesh.cells[heated[domain.mesh.cells].all(axis=1)]
        self.chains = {
            name: self._over(simplices, domain.nodes[name], name != "g", None if name == "f" else driven)
            for name, simplices in {"f": cells, **domain.facets}.items()
            if len(domain.nodes[name])
        }
        if heated is not None:
            elsewhere = system.mass(domain.mesh.cells) @ system.space.lift @ sparse.diags_array(1.0 - heated)
            self.chains["f"][0] = [sparse.csr_array(self.chains["f"][0][0] + elsewhere)]

    def of(self, system: System) -> "Loads":
        """The same for another system on this space."""
        other = copy(self)
        other.system = system
        return other

    def _over(
        self, simplices: np.ndarray, nodes: np.ndarray, integrated: bool, driven: np.ndarray | None
    ) -> list[Chain]:
        space, fixed = self.system.space, ~self.system.free[: self.system.unknowns : self.system.components]
        first = self.system.mass(simplices) if integrated else sparse.csr_array(sparse.diags_array(1.0 * fixed))
        plain = sparse.csr_array(first @ space.lift[:, nodes])
        if space.order == 2:
            simplices = (
                simplices if driven is None or not driven[nodes].any() else simplices[driven[simplices].all(axis=1)]
            )
            return [
                [plain],
                [first, bend(space, simplices)[:, nodes]],
                [plain, sharpening(space, simplices)[nodes][:, nodes]],
            ]
        # With no mid-edge values to correct, lumping the mass has the same effect.
        return [[plain], [sparse.csr_array(sparse.diags_array(first.sum(axis=1)) - first)[:, nodes]]]

    def _columns(self, chain: Chain, values: np.ndarray) -> np.ndarray:
        system = self.system
        columns = _applied(chain, values.reshape(len(values), -1)).reshape(system.unknowns, -1)
        return np.pad(columns, ((0, system.size - system.unknowns), (0, 0))) if system.incompressible else columns

    def parts(self, name: str, values: np.ndarray) -> list[np.ndarray]:
        """The plain term and the corrections, as columns over the unknowns, for `values` (nodes, c, s)."""
        return [self._columns(chain, values) for chain in self.chains[name]]

    def _weighted(self, name: str, weights: Sequence[float]) -> list[tuple[float, Chain]]:
        return [(weight, chain) for weight, chain in zip([1.0, *weights], self.chains[name], strict=False) if weight]

    def apply(self, name: str, values: np.ndarray, weights: Sequence[float]) -> np.ndarray:
        """The plain term plus its weighted corrections."""
        return reduce(
            np.add, (weight * self._columns(chain, values) for weight, chain in self._weighted(name, weights))
        )

    def transposed(self, name: str, columns: np.ndarray, weights: Sequence[float]) -> np.ndarray:
        """(nodes, c, s): the transpose of `apply`."""
        system = self.system
        flat = columns[: system.unknowns].reshape(system.space.size, -1)
        parts = (weight * _applied([m.T for m in chain[::-1]], flat) for weight, chain in self._weighted(name, weights))
        return reduce(np.add, parts).reshape(len(system.domain.nodes[name]), system.components, -1)
