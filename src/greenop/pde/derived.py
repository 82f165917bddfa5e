"""What engineers read off a solution: its gradient and, where the backbone knows the material, flux or stress."""

from collections.abc import Mapping

import numpy as np

from greenop.fem.forms import sample_points
from greenop.fem.midpoints import bend
from greenop.fem.space import Space
from greenop.mesh.domain import Domain
from greenop.mesh.mesh import Mesh
from greenop.pde.green import Green

_QUADRATIC_NODES = 30_000  # on a finer mesh, with no backbone, the slope of each cell is good enough


def _at_nodes(mesh: Mesh, values: np.ndarray) -> np.ndarray:
    """(cells, vertices, ..., s) -> (s, n, ...): the mean over the cells around each node."""
    shares = mesh.cell_measures.reshape(-1, *[1] * (values.ndim - 1)) / (mesh.dim + 1)
    total = np.zeros((len(mesh.points), *values.shape[2:]), values.dtype)
    np.add.at(total, mesh.cells, values * shares)
    return np.moveaxis(total, -1, 0) / mesh.node_measures.reshape(-1, *[1] * (values.ndim - 3))


def _at_vertices(values: np.ndarray, vertices: int) -> np.ndarray:
    """A coefficient (cells, Q, ...) as (cells, vertices, ...)."""
    if values.shape[1] == 1:
        return np.repeat(values, vertices, axis=1)
    return np.einsum("vq,mq...->mv...", np.linalg.inv(sample_points(vertices, vertices)), values)


def _slopes(domain: Domain, green: Green | None, inputs: Mapping[str, np.ndarray], u: np.ndarray) -> np.ndarray:
    """(cells, vertices, d, c, s). The backbone has its own mid-edge values, and a spline gives those of the rest."""
    mesh = domain.mesh
    space = green.system.space if green else Space(mesh, 1 + (len(mesh.points) <= _QUADRATIC_NODES))
    field = green.field(inputs) if green else np.zeros((space.size, *u.shape[1:]))
    rest = (u - field[: len(u)]).reshape(len(u), -1)
    field = field + (space.lift @ rest + bend(space, mesh.cells) @ rest).reshape(field.shape)
    return space.gradients(field, np.eye(mesh.dim + 1))


def von_mises(stress: np.ndarray, normal: np.ndarray | float = 0.0) -> np.ndarray:
    """Of `stress` (..., d, d). In 2D, `normal` is the stress across the plane."""
    trace = np.einsum("...ii", stress) + normal
    squares = (np.abs(stress) ** 2).sum(axis=(-1, -2)) + np.abs(normal) ** 2
    return np.sqrt(np.maximum(1.5 * squares - 0.5 * np.abs(trace) ** 2, 0))


def derived_fields(
    domain: Domain, green: Green | None, inputs: Mapping[str, np.ndarray], u: np.ndarray
) -> dict[str, np.ndarray]:
    """From `inputs` and their solutions `u` (n, c, s). Each result is (s, n, ...); gradient[..., i, j] is ∂u_i/∂x_j."""
    mesh, slopes = domain.mesh, _slopes(domain, green, inputs, u)
    gradient = _at_nodes(mesh, slopes).swapaxes(2, 3)
    found = {"gradient": gradient}
    known = {k: _at_vertices(v, mesh.dim + 1) for k, v in (green.backbone.coefficients if green else {}).items()}
    if green and green.backbone.family == "diffusion":
        formula = "mv,mvdcs->mvcds" if known["a"].ndim == 2 else "mvde,mvecs->mvcds"
        found["heat_flux"] = -_at_nodes(mesh, np.einsum(formula, known["a"], slopes))
    if "mu" in known:
        pressure = np.einsum("mv,mvdds->mvs", known["lam"], slopes)
        shear = known["mu"][..., None, None, None] * (slopes + slopes.swapaxes(2, 3))
        found["stress"] = _at_nodes(mesh, shear + pressure[:, :, None, None] * np.eye(mesh.dim)[..., None])
        found["von_mises"] = von_mises(
            found["stress"], _at_nodes(mesh, pressure) if green and green.backbone.plane_strain else 0.0
        )
    return found
