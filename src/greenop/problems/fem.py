"""Reference solutions: P2 elements, or Taylor-Hood for Stokes, for data that is piecewise linear on the mesh."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from skfem.helpers import dot

from greenop.errors import require
from greenop.geometry.domain import Domain
from greenop.geometry.mesh import mass_matrix, rows_in
from greenop.limits import require_memory
from greenop.problems import linear
from greenop.problems.equation import Equation

_CELLS_AT_ONCE = 20_000  # bounds the memory of assembly
_ELEMENTS = {2: (skfem.ElementTriP1, skfem.ElementTriP2), 3: (skfem.ElementTetP1, skfem.ElementTetP2)}
_mass = skfem.BilinearForm(lambda u, v, w: w.weight * u * v)
_operator = skfem.BilinearForm(lambda u, v, w: w.a * dot(u.grad, v.grad) + (dot(w.b, u.grad) + w.r * u) * v)


class ReferenceSolver:
    """Assembles and factorises once, then solves for many (f, g, flux).

    `order=1` gives P1 elements, for comparison. `method` is direct, iterative, or auto to choose by size.
    """

    def __init__(self, domain: Domain, equation: Equation, order: int = 2, method: str = "auto") -> None:
        mesh, n = domain.mesh, len(domain.points)
        require(equation.kind != "stokes" or order == 2, "Stokes needs Taylor-Hood elements (order 2).")
        require_memory(
            9e3 * len(mesh.cells) * equation.components(mesh.dim), "The reference solver", "Coarsen the mesh."
        )
        self.domain, self.equation, self.components = domain, equation, equation.components(mesh.dim)
        self._mesh = (skfem.MeshTri if mesh.dim == 2 else skfem.MeshTet)(mesh.points.T.copy(), mesh.cells.T.copy())
        self._linear, self._element = _ELEMENTS[mesh.dim][0](), _ELEMENTS[mesh.dim][order - 1]()
        self._dofs = skfem.assembly.Dofs(self._mesh, self._element)
        # Vertex unknowns come first, then one for each edge; `lift` writes a linear field in that basis.
        ends = (self._mesh.facets if mesh.dim == 2 else self._mesh.edges)[:, : self._dofs.N - n]
        halves = (np.full(ends.size, 0.5), (np.tile(np.arange(ends.shape[1]), 2), ends.ravel()))
        lift = sparse.vstack([sparse.eye_array(n), sparse.csr_array(halves, shape=(ends.shape[1], n))]).tocsr()

        matrix, mass, *divergence = self._assemble()
        flux_mass = sparse.csr_array(matrix.shape)
        if domain.mixed:
            surface = skfem.FacetBasis(self._mesh, self._element, facets=self._facet_numbers("flux"))
            flux_mass = _mass.assemble(surface, weight=1.0)
            matrix = matrix + _mass.assemble(surface, weight=self._coefficient("robin", surface))
        fixed = self._dofs.get_facet_dofs(self._facet_numbers("g")).all()
        free = np.setdiff1d(np.arange(self._dofs.N), fixed)
        matrix = sparse.csr_array(matrix)[free]
        loads = {"f": (mass @ lift)[free], "g": -matrix[:, fixed] @ lift[fixed], "flux": (flux_mass @ lift)[free]}
        self._loads = {name: sparse.csr_array(load)[:, domain.nodes[name]] for name, load in loads.items()}
        self._unknowns = len(free)
        self._leaks = [(block[:, fixed] @ lift[fixed])[:, domain.nodes["g"]] for block in divergence]
        coarse = lift[free][:, domain.free] if order == 2 else None
        if divergence:
            viscosity = equation.coefficient("a", mesh, mesh.points[mesh.cells].mean(1), np.arange(len(mesh.cells)))
            schur = mass_matrix(mesh.points, mesh.cells).diagonal() / mesh.cell_to_node(viscosity)
            blocks = [block[:, free] for block in divergence]
            self._solve = linear.saddle_solver(matrix[:, free], blocks, schur, coarse, method)
        else:
            self._solve = linear.solver(matrix[:, free], coarse, mesh.dim, method)

    def _facet_numbers(self, name: str) -> np.ndarray:
        outer = self._mesh.boundary_facets()
        return outer[rows_in(self._mesh.facets[:, outer].T, self.domain.facets[name])]

    def _coefficient(self, name: str, basis: Any) -> np.ndarray:
        x = np.asarray(basis.global_coordinates())
        cells = np.repeat(basis.tind, x.shape[2])
        return self.equation.coefficient(name, self.domain.mesh, x.reshape(len(x), -1).T, cells).reshape(x.shape[1:])

    def _forms(self, cells: np.ndarray) -> Iterator[sparse.csr_array]:
        """The operator, the mass matrix and, for Stokes, -∫ q ∂u/∂x_k, over some of the cells."""
        basis = skfem.CellBasis(self._mesh, self._element, elements=cells, dofs=self._dofs, disable_doflocs=True)
        x = np.asarray(basis.global_coordinates())
        flow = self.equation.flow(x.reshape(len(x), -1).T).T.reshape(x.shape)
        yield _operator.assemble(basis, a=self._coefficient("a", basis), r=self._coefficient("r", basis), b=flow)
        yield _mass.assemble(basis, weight=1.0)
        if self.equation.kind == "stokes":
            pressure = skfem.CellBasis(self._mesh, self._linear, elements=cells, quadrature=basis.quadrature)
            for k in range(len(x)):
                yield skfem.BilinearForm(_minus_derivative(k)).assemble(basis, pressure)

    def _assemble(self) -> list[sparse.csr_array]:
        cells = np.arange(len(self.domain.mesh.cells))
        totals: list[sparse.csr_array] = []
        for start in range(0, len(cells), _CELLS_AT_ONCE):
            parts = [sparse.csr_array(part) for part in self._forms(cells[start : start + _CELLS_AT_ONCE])]
            totals = [a + b for a, b in zip(totals, parts, strict=True)] if totals else parts
        return totals

    def solve(self, f: np.ndarray, g: np.ndarray, flux: np.ndarray | None = None) -> np.ndarray:
        """u at the vertices. Every array is (samples, n, c) over all nodes."""
        nodes, count = self.domain.nodes, len(f)
        given = {"f": f, "g": g} | ({} if flux is None else {"flux": flux})
        right = [
            sum(self._loads[name] @ values[:, nodes[name], k].T for name, values in given.items())
            for k in range(self.components)
        ]
        if self._leaks:
            right.append(-sum(leak @ g[:, nodes["g"], k].T for k, leak in enumerate(self._leaks)))
        solution = self._solve(np.concatenate(right))[: self.components * self._unknowns]
        u = np.array(g, dtype=np.float64)
        u[:, self.domain.free] = solution.reshape(self.components, -1, count)[:, : len(self.domain.free)].T
        return u


def _minus_derivative(axis: int) -> Callable[..., Any]:
    return lambda u, q, _: -u.grad[axis] * q
