"""What a learned kernel says about the PDE: its eigenpairs, its symmetry, and its values about a point."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg

from greenop.geometry.blocks import bisect
from greenop.geometry.mesh import mass_matrix
from greenop.operator.operator import Operator, contents_of


@dataclass(frozen=True)
class Modes:
    """`values` are the PDE's lowest eigenvalues: one over the Green's operator's largest. `shapes` is (k, n, c)."""

    values: np.ndarray
    shapes: np.ndarray


def leading_modes(operator: Operator, count: int = 6, sweeps: int = 8) -> Modes:
    """By subspace iteration through `solve`, so that no matrix is needed."""
    mesh, c, free = operator.mesh, operator.components, contents_of(operator).model.domain.free
    lumped, size = np.repeat(mesh.node_measures, c), min(2 * count + 20, len(free) * c)
    image = np.zeros((size, len(mesh.points), c))
    image[:, free] = np.random.default_rng(0).standard_normal((size, len(free), c))
    for _ in range(sweeps):
        basis = np.linalg.qr((image.reshape(size, -1) * np.sqrt(lumped)).T)[0].T / np.sqrt(lumped)
        image = operator.solve(basis.reshape(image.shape if c > 1 else image.shape[:2])).reshape(image.shape)
    # Interpolating a mode linearly damps it by half as much as the consistent mass matrix does. Measuring it
    # with the mean of the consistent and lumped masses cancels that bias, which is several percent on coarse meshes.
    by_node = basis.reshape(image.shape).transpose(1, 0, 2).reshape(len(mesh.points), -1)
    consistent = (mass_matrix(mesh.points, mesh.cells) @ by_node).reshape(-1, size, c).transpose(1, 0, 2)
    metric = (basis @ consistent.reshape(size, -1).T + np.eye(size)) / 2
    gains, mixes = linalg.eig(basis * lumped @ image.reshape(size, -1).T, metric)
    order = np.argsort(-np.abs(gains))[:count]
    shapes = (mixes[:, order].real.T @ basis).reshape(len(order), -1)
    shapes /= np.take_along_axis(shapes, np.abs(shapes).argmax(axis=1)[:, None], axis=1)
    return Modes((1 / (gains[order] + 1e-300)).real, shapes.reshape(len(order), -1, c))


def symmetry_defect(operator: Operator, points: int = 300) -> float:
    """|G - Gᵀ| / |G| over distinct pairs of nodes from all over the domain. It is 0 for a self-adjoint PDE."""
    x = operator.mesh.points[contents_of(operator).model.domain.free]
    x = x[[part[0] for part in bisect(x, min(points, len(x)))]]
    green = operator.green(x, x).reshape(len(x), len(x), operator.components, -1)
    green[np.diag_indices(len(x))] = 0
    return float(np.linalg.norm(green - green.transpose(1, 0, 3, 2)) / (np.linalg.norm(green) + 1e-300))


def probe_points(operator: Operator) -> np.ndarray:
    """The centres of two cells: the one farthest from the Dirichlet boundary, and one about half as far."""
    domain, mesh = contents_of(operator).model.domain, operator.mesh
    depth = domain.node_sites(domain.nodes["f"])[mesh.dim][mesh.cells].mean(axis=1)
    centres = mesh.points[mesh.cells].mean(axis=1)
    return centres[[depth.argmax(), np.abs(depth - 0.55 * depth.max()).argmin()]]


def green_about(operator: Operator, xi: np.ndarray) -> np.ndarray:
    """G(·, ξ) at the nodes, (n, c, c). At a node that ξ falls on, where G is infinite, the largest other value."""
    mesh, c = operator.mesh, operator.components
    green = operator.green(mesh.points, xi[None]).reshape(-1, c, c)
    same = np.linalg.norm(mesh.points - xi, axis=1) < 1e-6 * mesh.size
    green[same] = green[~same][np.abs(green[~same]).sum(axis=(1, 2)).argmax()]
    return green


def poisson_about(operator: Operator, x: np.ndarray) -> np.ndarray:
    """P(x, ·) at the nodes, (n, c, c), zero off the Dirichlet boundary: ∂u(x)/∂g over each node's share of it."""
    domain, c = contents_of(operator).model.domain, operator.components
    g = torch.zeros(c, len(domain.points), c, requires_grad=True)
    with torch.enable_grad():
        operator.solve(g=g if c > 1 else g[..., 0], at=x[None]).reshape(c, c).trace().backward()
    assert g.grad is not None
    poisson = g.grad.numpy().transpose(1, 0, 2).astype(float)
    poisson[domain.nodes["g"]] /= domain.masses["g"][:, None, None] * domain.length ** (domain.dim - 1)
    return poisson
