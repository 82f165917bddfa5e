"""Reference solutions: P2 elements, or Taylor-Hood for Stokes, on the given mesh or on a finer one."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from greenop.errors import require
from greenop.fem.space import Space
from greenop.fem.system import System
from greenop.limits import require_memory
from greenop.mesh.domain import Domain
from greenop.mesh.refine import refined
from greenop.mesh.selection import in_group, in_region
from greenop.pde.equation import Equation
from greenop.pde.linear import LinearProblem
from greenop.pde.weak import WeakForm


class Input(NamedTuple):
    """f, g or flux. `part` confines f to a region, or the flux to a boundary group."""

    name: str
    part: str | None = None

    def simplices(self, domain: Domain) -> np.ndarray:
        """The cells or facets that it acts on."""
        whole = domain.mesh.cells if self.name == "f" else domain.facets[self.name]
        if self.part is None:
            return whole
        label = f"sampling.{self.name}"
        return whole[
            in_region(domain.mesh, self.part, label) if self.name == "f" else in_group(domain, self.part, label)
        ]


class ReferenceSolver:
    """Assembles and factorises once, then solves for many (f, g, flux).

    `order=1` gives P1 elements, for comparison. `method` is direct, iterative, or auto to choose by size. The
    elements are those of the mesh halved `refine` times, whose first degrees of freedom are the given nodes.

    Attributes:
        lift: (dofs, n) interpolates nodal values linearly.
        offset: (n, c) the response to the equation's fixed loads.
    """

    def __init__(
        self, domain: Domain, equation: Equation, order: int = 2, method: str = "auto", refine: int = 0
    ) -> None:
        mesh, stokes = domain.mesh, equation.kind == "stokes"
        require(not stokes or order == 2, "Stokes needs Taylor-Hood elements (order 2).")
        require(not stokes or mesh.dim > 1, "pde.kind=stokes needs a mesh in 2D or 3D.")
        self.domain, self.equation, self.components = domain, equation, equation.components(mesh.dim)
        self.order, self.method, self.refine = order, method, refine
        per_cell = 5e3 * self.components**2 if equation.kind == "elasticity" else 9e3 * self.components
        remedy = "Coarsen the mesh, or lower sampling.refine." if refine else "Coarsen the mesh."
        require_memory(per_cell * len(mesh.cells) * 2.0 ** (mesh.dim * refine), "The reference solver", remedy)
        fine, onto = refined(domain, refine)
        self.system = System(fine, Space(fine.mesh, order), self.components, stokes)
        self.lift = sparse.csr_array(self.system.space.lift @ onto)
        form = WeakForm(self.system, equation)
        load = form.fixed_load()[..., None]
        self._problem, self._masses = LinearProblem(form, method, refine > 0), dict[Input, sparse.csr_array]()
        self.offset = self._solve(load, 0 * load)[0] if load.any() else np.zeros((len(mesh.points), self.components))
        self.complex = form.complex or np.iscomplexobj(load)

    def _mass(self, given: Input) -> sparse.csr_array:
        if given not in self._masses:
            self._masses[given] = self.system.mass(given.simplices(self.system.domain))
        return self._masses[given]

    def _solve(self, loads: np.ndarray, g: np.ndarray) -> np.ndarray:
        system, n = self.system, len(self.domain.mesh.points)
        pressures = ((0, system.size - system.unknowns), (0, 0))
        loads, g = (np.pad(values.reshape(system.unknowns, -1), pressures) for values in (loads, g))
        x = self._problem.solve(loads, np.where(system.free[:, None], 0, g))
        return np.ascontiguousarray(x[: n * self.components].T).reshape(-1, n, self.components)

    def respond(self, inputs: Mapping[Input, np.ndarray]) -> np.ndarray:
        """u less `offset`, (samples, n, c), for inputs (dofs, c, samples) at the elements' own points."""
        loads = g = np.zeros(next(iter(inputs.values())).shape)
        for given, values in inputs.items():
            if given.name == "g":
                g = values
            elif values.any():
                loads = loads + (self._mass(given) @ values.reshape(len(values), -1)).reshape(values.shape)
        return self._solve(loads, g)

    def solve(self, f: np.ndarray, g: np.ndarray, flux: np.ndarray | None = None) -> np.ndarray:
        """u at the nodes, for data that is linear in each cell. Every array is (samples, n, c) over all nodes."""
        given = {"f": f, "g": g} | ({} if flux is None else {"flux": flux})
        inputs = {
            Input(name): (self.lift @ values.transpose(1, 2, 0).reshape(f.shape[1], -1)).reshape(-1, f.shape[2], len(f))
            for name, values in given.items()
        }
        return self.respond(inputs) + self.offset
