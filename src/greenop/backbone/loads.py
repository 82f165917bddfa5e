"""How nodal values of f, g and the flux enter the discrete system."""

from collections.abc import Mapping
from copy import copy
from functools import reduce

import numpy as np
from scipy import sparse

from greenop.backbone.midpoints import bend
from greenop.fem.system import System

Chain = list[sparse.csr_array]  # a product of matrices, kept in factors because it is far denser than they are


def _applied(chain: Chain, values: np.ndarray) -> np.ndarray:
    return reduce(lambda x, matrix: matrix @ x, reversed(chain), values)


class Loads:
    """For each input a plain matrix, for data that is linear on each cell, and a correction for smooth data.

    They give the load vector of f and of the flux, and the values of g at the fixed unknowns. The correction has
    a learned weight. If `heated` marks the nodes that carry a source, theirs acts only in cells where all do.
    """

    def __init__(self, system: System, heated: np.ndarray | None = None) -> None:
        self.system, domain = system, system.domain
        cells = domain.mesh.cells
        self.chains = {
            name: self._over(simplices, domain.nodes[name], name != "g")
            for name, simplices in {"f": cells, **domain.facets}.items()
            if len(simplices) and (name != "f" or heated is None)
        }
        if heated is not None:
            plain, correction = self._over(cells[heated[cells].all(axis=1)], domain.nodes["f"], True)
            elsewhere = system.mass(cells) @ system.space.lift @ sparse.diags_array(1.0 - heated)
            self.chains["f"] = [sparse.csr_array(plain[0] + elsewhere)], correction

    def of(self, system: System) -> "Loads":
        """The same for another system on this space."""
        other = copy(self)
        other.system = system
        return other

    def _over(self, simplices: np.ndarray, nodes: np.ndarray, integrated: bool) -> tuple[Chain, Chain]:
        space = self.system.space
        if not integrated:
            fixed = sparse.diags_array(1.0 - self.system.free[: self.system.unknowns : self.system.components])
            return [sparse.csr_array(fixed @ space.lift[:, nodes])], [bend(space, simplices)[:, nodes]]
        mass = self.system.mass(simplices)
        if space.order == 1:  # with no mid-edge values to correct, lumping the mass has the same effect
            return [mass[:, nodes]], [sparse.csr_array(sparse.diags_array(mass.sum(axis=1)) - mass)[:, nodes]]
        return [mass @ space.lift[:, nodes]], [mass, bend(space, simplices)[:, nodes]]

    def parts(self, name: str, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The plain term and the correction, as columns over the unknowns, for `values` (nodes, c, s)."""
        system, found = self.system, []
        for chain in self.chains[name]:
            columns = np.zeros((system.size, values.shape[2]), values.dtype)
            columns[: system.unknowns] = _applied(chain, values.reshape(len(values), -1)).reshape(system.unknowns, -1)
            found.append(columns)
        return found[0], found[1]

    def transposed(self, name: str, columns: np.ndarray, weights: Mapping[str, float]) -> np.ndarray:
        """(nodes, c, s): the transpose of the plain term plus its weighted correction."""
        system = self.system
        flat = columns[: system.unknowns].reshape(system.space.size, -1)
        plain, correction = (_applied([matrix.T for matrix in chain[::-1]], flat) for chain in self.chains[name])
        return (plain + weights[name] * correction).reshape(len(plain), system.components, -1)
