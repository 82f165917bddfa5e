"""Carry a domain's boundary conditions and nodal data over to another mesh of it."""

from dataclasses import replace
from itertools import permutations

import numpy as np
from scipy.spatial import KDTree

from greenop.errors import InputError, require
from greenop.mesh.domain import Domain
from greenop.mesh.locate import Located
from greenop.mesh.mesh import Mesh
from greenop.mesh.walls import located_in, sided_points, stray_wall


def remeshed(domain: Domain, mesh: Mesh) -> tuple[Domain, Located]:
    """`domain` on `mesh`, and where the new nodes lie in the old mesh."""
    require(
        isinstance(mesh, Mesh), f"mesh must be a greenop.Mesh, such as read_mesh returns, not {type(mesh).__name__}."
    )
    _require_same_domain(domain.mesh, mesh)
    where = located_in(domain.mesh, sided_points(mesh))
    # The proportions take quadratic time. A model that depends on them has computed them already.
    proportions = vars(domain).get("proportions", domain.inherited)
    return replace(domain, mesh=mesh, dirichlet=_dirichlet_on(mesh, domain), inherited=proportions), where


def _require_same_domain(old: Mesh, new: Mesh) -> None:
    require(new.dim == old.dim, f"The new mesh is {new.dim}D, but the operator was trained in {old.dim}D.")
    advice = "A Green's function belongs to one domain: mesh the same shape, or train on samples from the new one."
    require(
        abs(new.measure / old.measure - 1) < 0.1,
        f"The new mesh ({_extent(new)}) {'does not fill' if new.measure < old.measure else 'reaches outside'} the "
        f"operator's domain ({_extent(old)}). {advice}",
    )
    for (mesh, name), (other, other_name) in permutations([(new, "the new mesh"), (old, "the operator's domain")]):
        if (point := stray_wall(mesh, other)) is not None:
            raise InputError(
                f"The new mesh is of another domain: {name} has a wall at {_place(point)} that {other_name} "
                f"lacks, as of a hole, a slit or a notch. {advice}"
            )


def _place(point: np.ndarray) -> str:
    return "(" + ", ".join(f"{value:.4g}" for value in point) + ")"


def _extent(mesh: Mesh) -> str:
    return f"measure {mesh.measure:.4g}, from {_place(mesh.points.min(axis=0))} to {_place(mesh.points.max(axis=0))}"


def _dirichlet_on(mesh: Mesh, domain: Domain) -> np.ndarray:
    """Each boundary facet of `mesh` takes the condition of the nearest old facet that faces the same way."""
    old = domain.mesh
    if domain.dirichlet.all() or not domain.dirichlet.any():
        return np.full(len(mesh.boundary_facets), domain.dirichlet[0])
    # Points well inside each old facet stand for it, so that facets on either side of an edge are not confused.
    spread = np.random.default_rng(0).dirichlet(np.ones(old.dim), 64)
    points = (spread @ old.points[old.boundary_facets]).reshape(-1, old.dim)
    tagged = np.c_[points, np.repeat(old.boundary_normals, len(spread), 0) * old.size / 20]
    asked = np.c_[mesh.points[mesh.boundary_facets].mean(1), mesh.boundary_normals * old.size / 20]
    return domain.dirichlet[KDTree(tagged).query(asked)[1] // len(spread)]


def carried(values: np.ndarray, old: Domain, new: Domain, where: Located, name: str) -> np.ndarray:
    """Interpolate `values` (k, old nodes of input `name`, c) to the new mesh's nodes of that input."""
    if not len(new.nodes[name]):
        return values
    weights = where[new.nodes[name]].interpolation(old.mesh)[:, old.nodes[name]]
    flat = weights @ values.transpose(1, 0, 2).reshape(values.shape[1], -1) / (weights.sum(axis=1)[:, None] + 1e-12)
    return flat.reshape(len(flat), len(values), values.shape[2]).transpose(1, 0, 2).astype(values.dtype)
