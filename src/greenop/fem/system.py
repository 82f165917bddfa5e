"""A second-order system on a domain: its unknowns, its matrix for given coefficients, and a solver for that."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from greenop.fem import forms
from greenop.fem.frontal import Dissection, Factors
from greenop.fem.multigrid import Multigrid
from greenop.fem.space import Space, assemble
from greenop.limits import available_memory, require_memory
from greenop.mesh.domain import Domain
from greenop.mesh.mesh import measures

Coefficients = Mapping[str, np.ndarray]  # as in `forms`
_DIRECT_FLOPS = 6e11  # about 20 s on one core. Past it multigrid takes over, whose cost is linear in the mesh.


class Solver(Protocol):
    @property
    def nbytes(self) -> int: ...

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        """For columns over all unknowns. Fixed rows are ignored, and are zero in the result."""


@dataclass(frozen=True, eq=False)
class System:
    """Unknown `dof * components + c` is component c of u. If `incompressible`, a pressure at each node follows."""

    domain: Domain
    space: Space
    components: int = 1
    incompressible: bool = False

    @property
    def unknowns(self) -> int:
        """Those of u."""
        return self.space.size * self.components

    @property
    def size(self) -> int:
        return self.unknowns + self.incompressible * len(self.space.mesh.points)

    def _spread(self, dofs: np.ndarray) -> np.ndarray:
        c = self.components
        return (dofs[..., None] * c + np.arange(c)).reshape(len(dofs), dofs.shape[1] * c) if c > 1 else dofs

    @cached_property
    def cell_index(self) -> np.ndarray:
        """(cells, k c): the unknowns of u in each cell."""
        return self._spread(self.space.dofs)

    @cached_property
    def facet_index(self) -> np.ndarray:
        """The same for the facets that are not Dirichlet."""
        return self._spread(self.space.dofs_of(self.domain.facets["flux"]))

    @cached_property
    def index(self) -> np.ndarray:
        """`cell_index`, and the pressures."""
        return np.c_[self.cell_index, self.unknowns + self.space.mesh.cells] if self.incompressible else self.cell_index

    @cached_property
    def free(self) -> np.ndarray:
        """A mask over the unknowns."""
        free = np.ones(self.size, bool)
        free[self._spread(self.space.dofs_of(self.domain.facets["g"]))] = False
        return free

    @cached_property
    def plan(self) -> Dissection:
        return Dissection(self.space.mesh, self.index, self.free)

    @cached_property
    def _facet_places(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where the facets' matrices go in those of their cells."""
        cells = self.space.parents[~self.domain.dirichlet]
        slots = (self.facet_index[:, :, None] == self.cell_index[cells][:, None]).argmax(axis=2)
        return cells[:, None, None], slots[:, :, None], slots[:, None]

    @cached_property
    def _facet_measures(self) -> np.ndarray:
        return measures(self.space.mesh.points[self.domain.facets["flux"]])

    def reference(self, name: str, count: int) -> forms.Reference:
        return forms.reference(self.space.mesh.dim + (name != "robin"), self.space.order, count)

    def term(self, name: str, values: np.ndarray, ref: forms.Reference | None = None) -> np.ndarray:
        """One coefficient's element matrices: over `facet_index` for robin, and else over `cell_index`."""
        mesh, ref = self.space.mesh, ref or self.reference(name, values.shape[1])
        sizes = self._facet_measures if name == "robin" else mesh.cell_measures
        values = values * sizes.reshape(-1, *[1] * (values.ndim - 1))
        if name in ("r", "robin"):
            return forms.componentwise(forms.mass(values, ref), self.components)
        if name in ("mu", "lam"):
            return (forms.shear if name == "mu" else forms.dilation)(values, mesh.basis_gradients, ref)
        form = forms.diffusion if name == "a" else forms.convection
        return forms.componentwise(form(values, mesh.basis_gradients, ref), self.components)

    def terms(self, coefficients: Coefficients, refs: Mapping[str, forms.Reference] | None = None) -> np.ndarray:
        """The sum of the coefficients' matrices, over `index`. `refs` replaces the rules of `forms.reference`."""
        k = self.cell_index.shape[1]
        local = np.zeros((*self.index.shape, self.index.shape[1]), np.result_type(*coefficients.values()))
        for name, values in coefficients.items():
            term = self.term(name, values, (refs or {}).get(name))
            if name == "robin":
                np.add.at(local, self._facet_places, term)
            else:
                local[:, :k, :k] += term
        return local

    def local(self, coefficients: Coefficients, refs: Mapping[str, forms.Reference] | None = None) -> np.ndarray:
        """The operator's matrices: `terms`, and the constraint of incompressibility."""
        local = self.terms(coefficients, refs)
        if self.incompressible:
            self._constrain(local, np.abs(coefficients.get("a", coefficients.get("mu", 1.0))).mean())
        return local

    def _constrain(self, local: np.ndarray, viscosity: float) -> None:
        """Pressures are in units of the viscosity over the mesh's size, which keeps the blocks of one size."""
        mesh, k, unit = self.space.mesh, self.cell_index.shape[1], viscosity / self.space.mesh.size
        local[:, k:, :k] = unit * forms.divergence(mesh.cell_measures, mesh.basis_gradients, self.reference("a", 1))
        local[:, :k, k:] = local[:, k:, :k].swapaxes(1, 2)
        # A trace of compressibility fixes the pressure's free constant, and keeps every front regular.
        share = np.eye(mesh.dim + 1) * 2 / ((mesh.dim + 1) * (mesh.dim + 2))
        local[:, k:, k:] = -1e-8 * unit**2 / viscosity * mesh.cell_measures[:, None, None] * share

    @cached_property
    def _scatter(self) -> sparse.csr_array:
        count = self.index.size
        return sparse.csc_array((np.ones(count), self.index.ravel(), np.arange(count + 1)), (self.size, count)).tocsr()

    def multiply(self, local: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The operator times columns `x` (size, s)."""
        return self._scatter @ (local @ x[self.index]).reshape(self.index.size, -1)

    def coupling(self, local: np.ndarray) -> sparse.csr_array:
        """The operator's columns for the fixed unknowns; the others are zero."""
        touching = ~self.free[self.index].all(axis=1)
        return assemble(self.index[touching], local[touching], self.size) @ sparse.diags_array(1.0 - self.free)

    def mass(self, simplices: np.ndarray) -> sparse.csr_array:
        """∫ φ_p φ_q over some cells or facets, for one component."""
        ref = forms.reference(simplices.shape[1], self.space.order)
        local = forms.mass(measures(self.space.mesh.points[simplices])[:, None], ref)
        return assemble(self.space.dofs_of(simplices), local, self.space.size)

    def solver(self, local: np.ndarray, symmetric: bool, direct: bool | None = None) -> Solver:
        """`direct` is chosen by size unless it is given. Multigrid serves real problems of one component only."""
        simple = self.components == 1 and not np.iscomplexobj(local)
        if direct is None:
            direct = not simple or (self.plan.flops < _DIRECT_FLOPS and 24 * self.plan.entries < available_memory())
        if not direct:
            return Multigrid(assemble(self.index, local, self.size), self.free, self.space)
        if self.plan.entries > 1e7:
            require_memory(2.5 * local.itemsize * self.plan.entries, "The sparse factors", "Coarsen the mesh.")
        return Factors(self.plan, local, symmetric)
