"""The PDE's residual, for the physics-informed baselines.

Derivatives are central differences of the network. That costs 2 dim + 1 evaluations for any number of outputs,
far less than nested autodiff, and it takes a coefficient that jumps.
"""

import numpy as np
import torch
from torch import Tensor, nn

from greenop.baselines.inputs import require_dirichlet
from greenop.errors import InputError
from greenop.mesh.mesh import measures
from greenop.neural.model import Inputs, Setting

_STEP = 0.005  # of the domain's size: smaller steps drown in float32 rounding
_FLUX_WEIGHT = 3.0  # few nodes carry the flux condition


class Physics(nn.Module):
    """Row i is the PDE at node i or, on the flux boundary, the boundary condition, scaled to be like an error in u.

    Attributes:
        stiffness: the mean of a, in model units.
        outputs: how many a network needs: u's components, and the pressure if the family has one.
    """

    points: Tensor  # (nodes, stencil, dim)
    weights: Tensor  # (nodes, stencil)
    pressure: Tensor  # (nodes, stencil, dim)
    slopes: Tensor  # (stencil, dim)
    loads: Tensor  # (nodes,)
    open: Tensor  # (nodes,) on the flux boundary
    flux_nodes: Tensor
    fixed: Tensor  # the Dirichlet nodes' positions

    def __init__(self, setting: Setting, name: str) -> None:
        super().__init__()
        domain, equation, mesh = setting.domain, setting.equation, setting.domain.mesh
        require_dirichlet(domain, name)
        if equation is None:
            raise InputError(
                f"model={name} is physics-informed, but the PDE is not known for these samples. "
                "State it, as in pde.kind=diffusion pde.a=1 pde.r=0, or choose a model that learns from data alone."
            )
        if {setting.components, setting.source_components} != {equation.components(mesh.dim)}:
            raise InputError(f"pde.kind={equation.kind} does not fit solutions of {setting.components} components.")
        n, dim, length = len(mesh.points), mesh.dim, domain.length
        steps = np.concatenate([np.zeros((1, dim)), np.eye(dim), -np.eye(dim)])
        cells = np.empty(n, int)
        cells[mesh.cells] = np.arange(len(mesh.cells))[:, None]
        a = np.stack(
            [equation.coefficient("a", mesh, mesh.points + s * _STEP * length / 2, cells) for s in steps], axis=1
        )
        slopes = steps / (2 * _STEP)
        weights = -a / (_STEP * length) ** 2
        weights[:, 0] = equation.coefficient("r", mesh, mesh.points, cells) - weights[:, 1:].sum(axis=1)
        weights += equation.flow(mesh.points) @ slopes.T / length
        ratio, reach = setting.units.u[0] / setting.units.f[0], min(2 * domain.proportions[0], 0.5)
        self.stiffness = ratio * float(a.mean()) / length**2
        weights, pressure = weights * ratio, np.tile(slopes * self.stiffness / reach, (n, 1, 1))
        scale = np.full(n, self.stiffness / reach**2)
        if len(nodes := domain.nodes["flux"]):
            normals, facets = np.zeros((n, dim)), domain.facets["flux"]
            areas = mesh.boundary_normals[~domain.dirichlet] * measures(domain.points[facets])[:, None]
            np.add.at(normals, facets, areas[:, None])
            normals = normals[nodes] / (dim * domain.masses["flux"][:, None])  # the mean, so shorter at an edge
            weights[nodes] = a[nodes, :1] * (normals @ slopes.T) * ratio / length**2
            weights[nodes, 0] = equation.coefficient("robin", mesh, mesh.points[nodes], cells[nodes]) * ratio / length
            pressure[nodes], scale[nodes] = 0, self.stiffness / reach / _FLUX_WEIGHT
            pressure[nodes, 0] = -normals * self.stiffness / reach
        self.components, self.reach = setting.components, reach
        self.outputs = equation.family(dim).unknowns.fields
        arrays = {
            "points": domain.points[:, None] + _STEP * steps,
            "weights": weights / scale[:, None],
            "pressure": pressure / scale[:, None, None],
            "slopes": slopes,
            "loads": 1 / scale,
            "open": np.isin(np.arange(n), nodes),
            "flux_nodes": nodes,
            "fixed": domain.points[domain.nodes["g"]],
        }
        for key, array in arrays.items():
            self.register_buffer(key, torch.tensor(array), persistent=False)

    def squared_residual(self, values: Tensor, nodes: Tensor, inputs: Inputs) -> Tensor:
        """From `values` (samples, nodes, stencil, outputs) at `points[nodes]`: summed over nodes, as a loss is."""
        right = inputs["f"].masked_fill(self.open[:, None], 0)
        if "flux" in inputs:
            right = right.index_add(1, self.flux_nodes, inputs["flux"])
        u = values[..., : self.components]
        residual = (u * self.weights[nodes, :, None]).sum(dim=2) - right[:, nodes] * self.loads[nodes, None]
        if self.outputs > self.components:
            residual = residual + (values[..., -1:] * self.pressure[nodes]).sum(dim=2)
            residual = torch.cat([residual, self.reach * (u * self.slopes).sum(dim=(2, 3))[..., None]], dim=2)
        return residual.square().mean(dim=(0, 2)).sum()


def drawn(count: int, among: int, step: int, device: torch.device) -> Tensor:
    """A random subset that depends on the step alone, so that ranks agree and a resumed run repeats it."""
    return torch.randperm(among, generator=torch.Generator().manual_seed(step))[:count].to(device)
