"""What the examples share: -lap u = f on the unit square, by scikit-fem and as a learned operator."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import skfem
from matplotlib.figure import Figure
from scipy.sparse.linalg import splu
from skfem.models import laplace, mass

import greenop


class Square:
    def __init__(self, resolution: int = 24) -> None:
        grid = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, resolution + 1)] * 2)
        self.mesh, self.basis = greenop.Mesh(grid.p.T, grid.t.T), skfem.Basis(grid.refined(), skfem.ElementTriP2())
        self.stiffness, self.fixed = laplace.assemble(self.basis), self.basis.get_dofs().all()
        self.free = self.basis.complement_dofs(self.fixed)
        self.lift = skfem.Basis(grid, skfem.ElementTriP1()).probes(self.basis.doflocs).tocsr()  # linear -> quadratic
        self.load = mass.assemble(self.basis) @ self.lift
        self.lu = splu(self.stiffness[self.free][:, self.free].tocsc())
        rng = np.random.default_rng(0)
        f, g = (rng.standard_normal((10, len(self.mesh.points))) @ self.root(0.15) for _ in range(2))
        self.operator = greenop.fit(self.mesh, 30 * f, self.fem(30 * f, g))

    def root(self, length: float) -> np.ndarray:
        """R with RᵀR the squared-exponential covariance of the nodes."""
        x = self.mesh.points
        values, vectors = np.linalg.eigh(np.exp(-((x[:, None] - x) ** 2).sum(axis=2) / (2 * length**2)))
        return (vectors * np.sqrt(values.clip(0))).T

    def fem(self, f: np.ndarray, g: np.ndarray) -> np.ndarray:
        """P2 solutions on a mesh twice as fine, at the nodes, for batches of nodal f and g."""
        u = self.lift @ g.T
        u[self.free] = self.lu.solve((self.load @ f.T - self.stiffness[:, self.fixed] @ u[self.fixed])[self.free])
        return u[: len(self.mesh.points)].T

    def draw(self, path: Path, fields: Mapping[str, np.ndarray], marks: np.ndarray | None = None) -> None:
        figure = Figure((3.6 * len(fields), 3), layout="constrained")
        for axes, (title, values) in zip(figure.subplots(1, len(fields)), fields.items(), strict=True):
            figure.colorbar(axes.tricontourf(*self.mesh.points.T, self.mesh.cells, values, 14))
            axes.set(title=title, aspect="equal")
            if marks is not None:
                axes.plot(*marks.T, "w.", markersize=4)
        figure.savefig(path, dpi=80)


def distance(found: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))
