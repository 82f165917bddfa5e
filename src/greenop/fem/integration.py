"""Quadrature points in the cells, on boundary facets and on faces in contact, with the shape functions there."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from greenop.fem.elements import simplex_rule
from greenop.fem.space import Space
from greenop.mesh.seams import cells_beyond, contact_facets


@dataclass(frozen=True, eq=False)
class Points:
    """q points in each of m pieces, which are cells or facets.

    Attributes:
        cells: (m,) the cell that each piece belongs to.
        reference: (m or 1, q, d) the points in the reference cell.
        weights: (m, q), with 2πr in them if the problem is axisymmetric.
        dofs: (m, k) and values: (m or 1, q, k), of the shape functions. On a face in contact those are of the jump.
        normals: (m, q, d) outward, on facets.
    """

    space: Space
    cells: np.ndarray
    reference: np.ndarray
    weights: np.ndarray
    dofs: np.ndarray
    values: np.ndarray
    normals: np.ndarray | None = None

    @cached_property
    def positions(self) -> np.ndarray:
        return self.space.positions(self.cells, self.reference)

    @cached_property
    def _inverses(self) -> tuple[np.ndarray, np.ndarray | None]:
        """∂ξ/∂x, and the same for incompatible modes: Taylor's choice, with which they pass the patch test."""
        space = self.space
        if space.geometry.name == "P1":
            return space.mesh.basis_gradients[:, None, 1:], None
        jacobians = space.jacobians(self.cells, self.reference)
        if not space.element.modes:
            return np.linalg.inv(jacobians), None
        central = space.jacobians(self.cells, space.element.sample_points(1)[None])
        ratios = np.linalg.det(central) / np.linalg.det(jacobians)
        return np.linalg.inv(jacobians), np.linalg.inv(central) * ratios[..., None, None]

    def gradients(self, part: slice) -> np.ndarray:
        """(m, q, k, d), for a part of the cells."""
        element, (inverses, for_modes) = self.space.element, self._inverses
        slopes, inverses = element.slopes(self.reference[0]), inverses[part]
        if inverses.shape[1] == 1:
            return (slopes.reshape(-1, element.dim) @ inverses[:, 0]).reshape(-1, *slopes.shape)
        gradients = slopes @ inverses
        if for_modes is not None:
            gradients[:, :, -element.modes :] = slopes[:, -element.modes :] @ for_modes[part]
        return gradients

    def integrals(self) -> np.ndarray:
        """(m, k): ∫ φ over each piece."""
        return (self.weights[:, None] @ self.values)[:, 0]


def _revolved(space: Space, cells: np.ndarray, reference: np.ndarray, axisymmetric: bool) -> np.ndarray | float:
    return 2 * np.pi * space.positions(cells, reference)[..., 0].clip(min=0) if axisymmetric else 1.0


def in_cells(space: Space, rule: tuple[np.ndarray, np.ndarray], axisymmetric: bool = False) -> Points:
    cells, reference = np.arange(len(space.cells)), rule[0][None]
    if space.geometry.name == "P1":
        sizes = space.mesh.cell_measures[:, None]
    else:
        sizes = np.abs(np.linalg.det(space.jacobians(cells, reference))) * space.element.measure
    weights = sizes * rule[1] * _revolved(space, cells, reference, axisymmetric)
    return Points(space, cells, reference, weights, space.dofs, space.element.shapes(reference))


def on_facets(space: Space, facets: np.ndarray, axisymmetric: bool = False) -> Points:
    """On these boundary facets, by their numbers. Each is a simplex in the reference cell of the cell behind it."""
    mesh, element = space.mesh, space.element
    degree = 2 * (element.order + (not element.simplex and mesh.dim == 3)) + axisymmetric
    (points, weights), cells = simplex_rule(mesh.dim - 1, degree), space.owners[mesh.facet_cells[facets]]
    corners = space.corner_coordinates(cells, mesh.boundary_facets[facets])
    reference = np.c_[1 - points.sum(axis=1), points] @ corners
    tangents = (corners[:, None, 1:] - corners[:, None, :1]) @ space.jacobians(cells, reference).swapaxes(2, 3)
    if mesh.dim == 1:
        areas = mesh.boundary_normals[facets, None]
    elif mesh.dim == 2:
        areas = np.stack([tangents[..., 0, 1], -tangents[..., 0, 0]], axis=-1)
    else:
        areas = np.cross(tangents[..., 0, :], tangents[..., 1, :]) / 2
    sizes = np.linalg.norm(areas, axis=2)
    weights = sizes * weights * _revolved(space, cells, reference, axisymmetric)
    normals = np.broadcast_to(areas / sizes[..., None], reference.shape)
    return Points(space, cells, reference, weights, space.dofs[cells], element.shapes(reference), normals)


def on_contacts(space: Space, axisymmetric: bool = False) -> Points:
    """On the faces of parts whose nodes coincide. Each face is met from both sides, so each counts half."""
    facets = np.flatnonzero(contact_facets(space.mesh))
    near, beyond = on_facets(space, facets, axisymmetric), space.owners[cells_beyond(space.mesh)[facets]]
    start = np.broadcast_to(space.element.sample_points(1), near.reference.shape)
    far = space.element.shapes(space.inverted(beyond, near.positions, start))
    dofs, jumps = np.c_[near.dofs, space.dofs[beyond]], np.concatenate([near.values, -far], axis=2)
    return Points(space, near.cells, near.reference, near.weights / 2, dofs, jumps, near.normals)
