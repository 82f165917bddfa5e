"""MINRES with multigrid for Stokes, on meshes that are too large to factorise."""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from greenop.fem import forms
from greenop.fem.multigrid import krylov, v_cycle
from greenop.fem.system import System
from greenop.mesh.mesh import mass_matrix


def _divergence(system: System) -> sparse.csr_array:
    """(nodes, unknowns of u): -∫ λ_i div u."""
    mesh = system.space.mesh
    local = forms.divergence(mesh.cell_measures, mesh.basis_gradients, system.reference("a", 1))
    rows, columns = np.broadcast_arrays(mesh.cells[:, :, None], system.cell_index[:, None])
    return sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())), (len(mesh.points), system.unknowns))


class Saddle:
    """A `Solver` for an incompressible system in which the symmetric matrix `viscous` acts on each component.

    `viscosity` is given at the nodes. `coupling` is as in `System`, with pressures in the user's units.
    """

    def __init__(self, system: System, viscous: sparse.csr_array, viscosity: np.ndarray) -> None:
        space, c, mesh = system.space, system.components, system.space.mesh
        self._schur, constraint = mass_matrix(mesh.points, mesh.cells).diagonal() / viscosity, _divergence(system)
        # A trace of compressibility fixes the pressure's free constant.
        trace = sparse.diags_array(-1e-8 * self._schur)
        blocks = [[sparse.kron(viscous, sparse.eye_array(c), format="csr"), constraint.T], [constraint, trace]]
        matrix, self.free = sparse.block_array(blocks, format="csr"), system.free
        self.coupling = matrix @ sparse.diags_array(1.0 - self.free)
        free, self._components = self.free[: system.unknowns : c], c
        self._cycle = v_cycle(viscous[free][:, free], space.lift[free][:, free[: len(mesh.points)]])
        self._solve = krylov(linalg.minres, matrix[self.free][:, self.free], self._precondition, 1e-11)
        self.nbytes = 20 * matrix.nnz

    def _precondition(self, b: np.ndarray) -> np.ndarray:
        forces, leaks = np.split(b, [-len(self._schur)])
        velocity = np.stack([self._cycle(part.copy()) for part in forces.reshape(-1, self._components).T], axis=1)
        return np.concatenate([velocity.ravel(), leaks / self._schur])

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        result = np.zeros(right.shape)
        result[self.free] = self._solve(right[self.free])
        return result
