"""An equation's weak form on a mesh: its coefficients at the points of a quadrature rule, and its fixed loads."""

from functools import cache, cached_property, partial

import numpy as np
from skfem import quadrature

from greenop.errors import InputError, require
from greenop.fem.forms import Reference
from greenop.fem.space import shapes
from greenop.fem.system import System
from greenop.mesh.mesh import measures
from greenop.mesh.selection import in_group, in_region
from greenop.pde.equation import Equation

_RULES = {2: quadrature.get_quadrature_line, 3: quadrature.get_quadrature_tri, 4: quadrature.get_quadrature_tet}


@cache
def rule(vertices: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric points, and weights that sum to 1, exact for the mass matrix. Generated data depends on them."""
    if vertices == 1:
        return np.ones((1, 1)), np.ones(1)
    points, weights = _RULES[vertices](2 * order)
    return np.c_[1 - points.sum(axis=0), points.T], weights / weights.sum()


class WeakForm:
    """`coefficients` and `references` are as `System.local` takes them. Terms that vanish are left out."""

    def __init__(self, system: System, equation: Equation) -> None:
        self.system, self.equation, self.mesh = system, equation, system.space.mesh
        self._facets = system.domain.facets["flux"]
        self._regions, self._groups = partial(in_region, self.mesh), partial(in_group, system.domain)
        self.coefficients, self.references = dict[str, np.ndarray](), dict[str, Reference]()
        for name, values in self._terms().items():
            if (values == values[:, :1]).all():  # constant on each cell, which is several times cheaper
                values = values[:, :1]
            else:
                points, weights = rule(self.mesh.dim + (name != "robin"), system.space.order)
                self.references[name] = Reference.of(system.space.order, points, np.diag(weights))
            if values.any():
                self.coefficients[name] = values
        self._require_unique()

    def _points(self, simplices: np.ndarray) -> np.ndarray:
        """(m, Q, d). Summed in this order, a point on a jump of a formula always rounds to the same side."""
        corners, barycentric = self.mesh.points[simplices], rule(simplices.shape[1], self.system.space.order)[0]
        edges = corners - corners[:, :1]
        return sum(barycentric[:, k, None] * edges[:, None, k] for k in range(edges.shape[1])) + corners[:, :1]

    def _terms(self) -> dict[str, np.ndarray]:
        equation, points = self.equation, self._points(self.mesh.cells)
        if equation.kind == "elasticity":
            terms = equation.lame(points, self._regions)
        else:
            terms = {"a": equation.conductivity(points, self._regions)}
        terms["r"] = equation.scalar("r", points, self._regions)
        if equation.velocity is not None:
            terms["velocity"] = equation.flow(points.reshape(-1, self.mesh.dim)).reshape(points.shape)
        if len(self._facets):
            terms["robin"] = equation.scalar("robin", self._points(self._facets), self._groups, rest=0.0)
        return terms

    @property
    def complex(self) -> bool:
        return any(np.iscomplexobj(values) for values in self.coefficients.values())

    @property
    def symmetric(self) -> bool:
        a = self.coefficients.get("a", np.ones(1))
        return "velocity" not in self.coefficients and (a.ndim < 4 or np.array_equal(a, a.swapaxes(2, 3)))

    @cached_property
    def viscosity(self) -> np.ndarray:
        """At the nodes."""
        centres = self.mesh.points[self.mesh.cells].mean(axis=1, keepdims=True)
        return self.mesh.cell_to_node(np.abs(self.equation.conductivity(centres, self._regions)[:, 0]))

    def local(self) -> np.ndarray:
        local = self.system.local(self.coefficients, self.references)
        if self.system.incompressible:  # the trace of compressibility follows the local viscosity, as in `Saddle`
            k, mean = self.system.cell_index.shape[1], np.abs(self.coefficients["a"]).mean()
            local[:, k:, k:] *= mean / self.viscosity[self.mesh.cells][:, :, None]
        return local

    def _require_unique(self) -> None:
        """Something must hold every connected piece of the mesh."""
        cells, piece = self.mesh.cells, self.system.domain.pieces
        held = np.zeros(count := piece.max() + 1, bool)
        held[piece[self.system.domain.nodes["g"]]] = True
        for name, simplices in (("r", cells), ("robin", self._facets)):
            if name in self.coefficients:
                held[piece[simplices[self.coefficients[name].any(axis=1)]]] = True
        if not held.all():
            what = "the mesh" if count == 1 else f"the piece at {self.mesh.points[~held[piece]][0].tolist()}"
            motion = "rigid motion" if self.equation.kind == "elasticity" else "constant"
            raise InputError(
                f"This problem has no unique solution: {what} has no Dirichlet boundary, and pde.r and pde.robin "
                f"are zero on it, so any {motion} can be added to u. Name a boundary with data.dirichlet, or set "
                "pde.robin or pde.r."
            )

    def _integral(self, simplices: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(dofs, c): ∫ φ_p values, for `values` (m, Q, c)."""
        space = self.system.space
        points, weights = rule(simplices.shape[1], space.order)
        local = (shapes(points, space.order).T * weights) @ values
        total = np.zeros((space.size, values.shape[2]), values.dtype)
        np.add.at(total, space.dofs_of(simplices), local * measures(self.mesh.points[simplices])[:, None, None])
        return total

    def fixed_load(self) -> np.ndarray:
        """(dofs, c): ∫ load v + ∮ robin ambient v."""
        equation, c = self.equation, self.system.components
        total = np.zeros((self.system.space.size, c))
        if equation.load is not None:
            load = equation.field("load", self._points(self.mesh.cells), self._regions, rest=0.0)
            total = total + self._integral(self.mesh.cells, load)
        if equation.ambient is not None:
            require(
                "robin" in self.coefficients,
                "pde.ambient acts through pde.robin, which is zero off the Dirichlet boundary. Set pde.robin and "
                "data.dirichlet, or pde.ambient=null.",
            )
            robin = self.coefficients["robin"][..., None]
            ambient = equation.field("ambient", self._points(self._facets), self._groups, rest=np.nan)
            pull = np.where(robin != 0, robin * ambient, 0)
            require(not np.isnan(pull).any(), "pde.ambient must name every boundary group that has a pde.robin.")
            total = total + self._integral(self._facets, pull)
        return total
