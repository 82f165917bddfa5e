"""What quadratic elements miss of G's singularity in 3D: within a few cells of the source, several percent of it.

The miss is local, and nearly the same for any isotropic operator on the mesh. So it is found for the Laplacian, whose
Green's function is also known as 1/4πr less a harmonic function, which the elements do resolve.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from greenop.fem.forms import Form, Operators
from greenop.fem.solvers import Solver, solver
from greenop.fem.space import Space
from greenop.fem.system import System
from greenop.mesh.domain import Domain
from greenop.mesh.locate import Located
from greenop.mesh.mesh import Mesh

_REACH = (4.0, 6.0)  # in cells: the correction fades out between these distances
_CLEARANCE = (0.3, 1.0)  # in cells: a source nearer than these to the wall makes the harmonic function too sharp


def _ramp(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return ((values - low) / (high - low)).clip(0, 1)


class Singularity:
    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.space = mesh, Space(Domain.of(mesh), "P2")
        self.system = System(self.space)

    @cached_property
    def _laplacian(self) -> tuple[Solver, sparse.csr_array]:
        gradient = Operators(self.mesh.dim, 1).gradient([0])
        matrix = self.system.matrices([(Form(gradient, gradient), np.ones((len(self.mesh.cells), 1)))])["u"]
        return solver(self.system, matrix, symmetric=True), matrix[:, self.system.reduction.fixed]

    @cached_property
    def _wall(self) -> KDTree:
        facets = self.mesh.points[self.mesh.boundary_facets]
        return KDTree(np.concatenate([self.space.points[self.system.reduction.fixed], facets.mean(axis=1)]))

    def _free_space(self, x: np.ndarray, xi: np.ndarray) -> np.ndarray:
        return 1 / (4 * np.pi * np.maximum(np.linalg.norm(x[:, None] - xi, axis=2), 1e-7 * self.mesh.size))

    def _missed(self, x: Located, xi: Located) -> np.ndarray:
        """(x, ξ): the Laplacian's Green's function less that of the elements, by a solve for each ξ."""
        (factors, coupling), fixed, parts = self._laplacian, self.system.reduction.fixed, []
        at, size = self.space.evaluation(x), max(1, 5_000_000 // self.space.size)
        for sources in (xi[start : start + size] for start in range(0, len(xi), size)):
            points = self._points(sources)
            wall = self._free_space(self.space.points[fixed], points)
            field = factors.solve(self.space.evaluation(sources).T.toarray() - coupling @ wall)
            field[fixed] = wall
            parts.append(self._free_space(self._points(x), points) - at @ field)
        return np.concatenate(parts, axis=1)

    def _points(self, where: Located) -> np.ndarray:
        return where.interpolation(self.mesh) @ self.mesh.points

    def correction(self, x: Located, xi: Located) -> np.ndarray:
        """(x, ξ), for a conductivity of 1. It is symmetric: each point that is off the wall serves as the source."""
        points = [self._points(where) for where in (x, xi)]
        sizes = [(6 * self.mesh.cell_measures[where.cells]) ** (1 / 3) for where in (x, xi)]
        clear = [_ramp(self._wall.query(p)[0] / size, *_CLEARANCE) for p, size in zip(points, sizes, strict=True)]
        near = 1 - _ramp(2 * np.linalg.norm(points[0][:, None] - points[1], axis=2) / np.add.outer(*sizes), *_REACH)
        total = np.zeros(near.shape)
        if len(columns := np.flatnonzero(near.any(axis=0) & (clear[1] > 0))):
            total[:, columns] += self._missed(x, xi[columns]) * clear[1][columns] ** 2
        if len(rows := np.flatnonzero(near.any(axis=1) & (clear[0] > 0))):
            total[rows] += (self._missed(xi, x[rows]) * clear[0][rows] ** 2).T
        return near * total / np.maximum(np.add.outer(clear[0] ** 2, clear[1] ** 2), 0.01)
