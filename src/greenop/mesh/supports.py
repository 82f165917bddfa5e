"""From what a user says about supports and periodic sides to a `Domain`."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from greenop.errors import InputError, listing, require
from greenop.mesh.domain import Constraints, Domain
from greenop.mesh.mesh import Mesh
from greenop.mesh.periodic import period
from greenop.mesh.seams import contact_facets, hanging_facets, seam_facets
from greenop.mesh.selection import Selection, dirichlet_facets, set_named, split_selection

Supports = Selection | Mapping[str, str]


def _axes(letters: object, count: int, label: str) -> np.ndarray:
    """A mask over `count` axes, from text such as xy or a list such as [x, y]."""
    given = [letter for letter in str(letters).lower() if letter not in " ,[]()'\""]
    known = "xyz"[:count]
    require(given and set(given) <= set(known), f"{label} must be letters from {known}, not {letters!r}.")
    return np.isin(np.arange(count), [known.index(letter) for letter in given])


def _set(mesh: Mesh, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The facets of a set, as a mask, and those of its nodes that none of them has."""
    name = set_named(mesh, name) or name
    nodes = np.asarray(mesh.node_sets.get(name, []), int)
    if name in mesh.node_sets and name not in {**mesh.box_faces, **mesh.boundary_groups}:
        plain = not mesh.elements and mesh.midsides is None  # or else a facet's corners are only part of a face
        facets = np.asarray(np.isin(mesh.boundary_facets, nodes).all(axis=1) & plain)
    else:
        facets = dirichlet_facets(mesh, name)
    return facets, np.setdiff1d(nodes[nodes < len(mesh.points)], mesh.boundary_facets[facets])


def _given(mesh: Mesh, supports: Supports, components: int) -> tuple[np.ndarray, np.ndarray]:
    """The components that are given on each boundary facet, and at each node."""
    facets = np.zeros((len(mesh.boundary_facets), components), bool)
    nodes = np.zeros((len(mesh.points), components), bool)
    supports = split_selection(mesh, supports)
    if isinstance(supports, np.ndarray) and supports.ndim == 2:
        require(
            supports.shape == nodes.shape,
            f"dirichlet has shape {supports.shape}, but a mask for each component must be {nodes.shape}.",
        )
        nodes = supports.astype(bool)
        return nodes[mesh.boundary_facets].all(axis=1), nodes
    if not isinstance(supports, Mapping | list):
        facets[dirichlet_facets(mesh, supports)] = True
        return facets, nodes
    require(len(supports), "dirichlet names no set. If u is given nowhere, say data.dirichlet=none.")
    for name in supports:
        letters = supports[name] if isinstance(supports, Mapping) else None
        whole = letters is None or letters is True or (components == 1 and str(letters) == "z" and mesh.dim == 2)
        held = (
            np.ones(components, bool) if whole else _axes(letters, components, f"The components of {name} in dirichlet")
        )
        own, pins = _set(mesh, str(name))
        facets[own] |= held
        nodes[pins] |= held
    return facets, nodes


def supported(mesh: Mesh, dirichlet: Supports, periodic: object, u: np.ndarray) -> Domain:
    """The domain of the solutions `u` (samples, n, c). Hanging nodes are found unasked."""
    periods: tuple[float, ...] = ()
    if periodic is not None and periodic is not False and str(periodic).lower() not in ("", "none", "false"):
        axes = _axes(periodic, mesh.dim, "periodic")
        periods = tuple(period(mesh, axis, u) if axes[axis] else 0.0 for axis in range(mesh.dim))
    hanging = bool(hanging_facets(mesh)[0].any())
    facets, nodes = _given(mesh, dirichlet, u.shape[2])
    facets[seam_facets(mesh, periods, hanging)] = False
    for component, given in enumerate(facets.T):
        nodes[mesh.boundary_facets[given], component] = False
    partial = (facets.any(axis=1) != facets.all(axis=1)).any()
    constraints = Constraints(facets if partial else None, nodes if nodes.any() else None, periods, hanging)
    return Domain.of(mesh, np.asarray(facets.any(axis=1)), constraints)


def require_held(domain: Domain) -> None:
    """Refuse supports of a solid that leave it free to slide or to turn."""
    dim, fixed = domain.dim, domain.fixed(domain.dim)
    axes = np.eye(dim)
    motions = {f"slide along {'xyz'[k]}": np.tile(axes[k], (len(fixed), 1)) for k in range(dim)}
    periodic = np.flatnonzero(domain.constraints.periods)
    for a, b in combinations(np.setdiff1d(range(dim), periodic), 2):
        turn = np.outer(domain.points[:, a], axes[b]) - np.outer(domain.points[:, b], axes[a])
        motions[f"turn about {'xyz'[3 - a - b]}"] = turn
    pieces = np.zeros_like(domain.pieces) if contact_facets(domain.mesh).any() else domain.pieces
    for piece in range(pieces.max() + 1):
        held = fixed & (pieces == piece)[:, None]
        rows = np.stack([motion[held] for motion in motions.values()], axis=1)
        sizes, modes = np.linalg.eigh(rows.T @ rows)
        if len(free := modes[:, sizes <= 1e-12 * max(sizes[-1], 1.0)].T):
            names = dict.fromkeys(list(motions)[np.abs(mode).argmax()] for mode in free)
            raise InputError(
                f"The supports leave a rigid motion free: the part can {listing(names)}. Fix more components in "
                "data.dirichlet, as the solver's model does."
            )
