"""x = T x_free + T_g g: supports for each component, periodic sides and hanging nodes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import sparse

from greenop.fem.space import Space, box_cells, sparse_rows
from greenop.mesh.domain import Domain
from greenop.mesh.mesh import incidence, local_edges
from greenop.mesh.periodic import across, side_nodes
from greenop.mesh.seams import cells_beyond, hanging_facets

Ties = tuple[np.ndarray, sparse.csr_array]  # some degrees of freedom, and the rows that give each from the others


def _periodic(space: Space) -> list[Ties]:
    """The far side follows the near one, by interpolation where their nodes do not pair."""
    ties, points = [], space.points[: space.nodes]
    for axis in np.flatnonzero(space.domain.constraints.periods).tolist():
        far = side_nodes(points, axis, points[:, axis].max())
        ties.append((far, space.evaluation(across(space.mesh, points[far], axis, points[:, axis].min()))))
    return ties


def _hanging(space: Space) -> list[Ties]:
    """What lies on a small facet takes the values of the large cell beyond it."""
    mesh, small = space.mesh, np.flatnonzero(hanging_facets(space.mesh)[0])
    facets, beyond = mesh.boundary_facets[small], space.owners[cells_beyond(mesh)[small]]
    dofs = np.c_[facets, space.edge_dofs(facets[:, local_edges(mesh.dim)])]
    own = (dofs >= 0) & ~(dofs[:, :, None] == space.dofs[beyond][:, None]).any(axis=2)
    slaves, first = np.unique(dofs[own], return_index=True)
    cells = beyond[np.nonzero(own)[0][first]]
    start = np.broadcast_to(space.element.sample_points(1), (len(cells), 1, mesh.dim))
    reference = space.inverted(cells, space.points[slaves, None], start)[:, 0]
    return [(slaves, sparse_rows(space.dofs[cells], space.element.shapes(reference), space.size))]


def _resolved(size: int, ties: Sequence[Ties], fixed: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """The matrix that sets every degree of freedom from those that follow no other, and a mask of those that do."""
    follows, matrix = np.zeros(size, bool), sparse.csr_array((size, size))
    for slaves, rows in ties:
        new = ~(follows | fixed)[slaves]
        rows = sparse.csr_array(rows[new])
        rows.data[np.abs(rows.data) < 1e-5] = 0  # coordinates in files are rounded
        rows.eliminate_zeros()
        matrix = matrix + incidence(slaves[new, None], size).T @ (sparse.diags_array(1 / rows.sum(axis=1)) @ rows)
        follows[slaves[new]] = True
    matrix = sparse.csr_array(matrix + sparse.diags_array(1.0 * ~follows))
    for _ in range(6):  # a master may itself follow others, as at the corner of a periodic square
        if follows[matrix.indices].any():
            matrix = sparse.csr_array(matrix @ matrix)
    return matrix, follows


def _ties(space: Space) -> list[Ties]:
    return _periodic(space) + (_hanging(space) if space.domain.constraints.hanging else [])


def _fixed(space: Space, components: int) -> np.ndarray:
    """(size, components). An edge is held if it is on a held facet, or if it joins pins, as along a knife edge."""
    domain, fixed = space.domain, np.zeros((space.size, components), bool)
    for component, (facets, nodes) in enumerate(
        zip(domain.fixed_facets(components).T, domain.fixed(components).T, strict=True)
    ):
        fixed[space.dofs_on(space.mesh.boundary_facets[facets]), component] = True
        pins = nodes & ~fixed[: len(nodes), component]
        fixed[: space.nodes, component] |= np.r_[pins, pins[space.edges].any(axis=1) & nodes[space.edges].all(axis=1)]
    return fixed


class Reduction:
    """For unknowns numbered `dof * fields + field`. The first `components` fields are u, which supports hold.

    The fields `linear` have no mid-side values of their own, as the pressure of Taylor-Hood elements has none.

    Attributes:
        fixed: a mask over the unknowns.
        free: the numbers of those that are solved for.
        spread: (unknowns, unknowns) sets all from the free and the fixed ones. T and T_g are its columns.
    """

    def __init__(self, space: Space, fields: int, components: int, linear: Sequence[int] = ()) -> None:
        fixed = np.pad(_fixed(space, components), ((0, 0), (0, fields - components)))
        ties, edges = _ties(space), np.arange(len(space.mesh.points), space.nodes)
        straight = edges, sparse_rows(space.edges, np.full(space.edges.shape, 0.5), space.size)
        parts = [_resolved(space.size, [straight, *ties] if k in linear else ties, fixed[:, k]) for k in range(fields)]
        blocks = [
            sparse.kron(matrix, sparse.coo_array(np.diag(np.eye(fields)[k]))) for k, (matrix, _) in enumerate(parts)
        ]
        self.spread = sparse.csr_array(sum(blocks[1:], blocks[0]))
        self.spread.eliminate_zeros()
        self.fixed = fixed.ravel()
        self.free = np.flatnonzero(~self.fixed & ~np.stack([follows for _, follows in parts], axis=1).ravel())
        self.basis = sparse.csr_array(self.spread[:, self.free])


@lru_cache(maxsize=2)
def conforming(domain: Domain) -> sparse.csr_array:
    """(n, n): sets each node on a far periodic side, and each hanging node, from those that it follows."""
    space, n = Space(domain, "P1" if box_cells(domain.mesh) is None else "Q1"), len(domain.points)
    held = np.asarray(_fixed(space, domain.constraints.components).all(axis=1))
    return sparse.csr_array(_resolved(space.size, _ties(space), held)[0][:n, :n])
