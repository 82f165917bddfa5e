"""Carry a domain's boundary conditions and nodal data over to another mesh of it."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from greenop.errors import require
from greenop.geometry.domain import Domain
from greenop.geometry.locate import Located, locate
from greenop.geometry.mesh import Mesh
from greenop.operator.arguments import located

_SLACK = 0.35  # of a cell: a finer mesh of a curved wall bulges out of the coarse one


def remeshed(domain: Domain, mesh: Mesh) -> tuple[Domain, Located]:
    """`domain` on `mesh`, and where the new nodes lie in the old mesh."""
    old = domain.mesh
    require(
        isinstance(mesh, Mesh), f"mesh must be a greenop.Mesh, such as read_mesh returns, not {type(mesh).__name__}."
    )
    require(mesh.dim == old.dim, f"The new mesh is {mesh.dim}D, but the operator was trained in {old.dim}D.")
    where = located("the new mesh", mesh.points, old, _SLACK)
    require(
        locate(mesh, old.points, 1.0).inside.all() and abs(mesh.measure / old.measure - 1) < 0.1,
        f"The new mesh (measure {mesh.measure:.4g}) does not fill the operator's domain (measure {old.measure:.4g}). "
        "A Green's function belongs to one domain.",
    )
    # Points well inside each old facet stand for it, so that facets on either side of an edge are not confused.
    corners = old.points[old.boundary_facets]
    spread = np.random.default_rng(0).dirichlet(np.ones(old.dim), 64) if domain.mixed else np.eye(1, old.dim)
    tagged = np.c_[
        (spread @ corners).reshape(-1, old.dim), np.repeat(old.boundary_normals, len(spread), 0) * old.size / 20
    ]
    nearest = KDTree(tagged).query(
        np.c_[mesh.points[mesh.boundary_facets].mean(1), mesh.boundary_normals * old.size / 20]
    )[1]
    return replace(
        domain, mesh=mesh, dirichlet=domain.dirichlet[nearest // len(spread)], inherited=domain.proportions
    ), where


def carried(values: np.ndarray, old: Domain, new: Domain, where: Located, name: str) -> np.ndarray:
    """Interpolate `values` (k, old nodes of input `name`, c) to the new mesh's nodes of that input."""
    weights = where[new.nodes[name]].interpolation(old.mesh)[:, old.nodes[name]]
    flat = weights @ values.transpose(1, 0, 2).reshape(values.shape[1], -1) / (weights.sum(axis=1)[:, None] + 1e-12)
    return flat.reshape(len(flat), len(values), values.shape[2]).transpose(1, 0, 2).astype(values.dtype)
