"""Reference elements: their shape functions and their quadrature rules.

| name | cell | what solvers call it |
|---|---|---|
| P1, P2 | simplex | linear and quadratic Lagrange; C3D4 and C3D10 |
| Q1 | quadrilateral or hexahedron | bilinear or trilinear; C3D8 |
| Q1I | the same | with incompatible modes, which keep it from locking in bending; C3D8I |
| S2, S2R | the same | quadratic serendipity, with full or reduced integration; C3D20 and C3D20R |
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import numpy as np
from skfem import quadrature

from greenop.errors import listing, require
from greenop.mesh.mesh import local_edges

NAMES = ("P1", "P2", "Q1", "Q1I", "S2", "S2R")
_SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
_BOX_CORNERS = {2: _SQUARE, 3: [[*corner, z] for z in (0, 1) for corner in _SQUARE]}  # in VTK's order
_SIMPLEX_RULES = {1: quadrature.get_quadrature_line, 2: quadrature.get_quadrature_tri, 3: quadrature.get_quadrature_tet}


@cache
def simplex_rule(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points (q, dim) in the unit simplex, and weights that sum to 1, exact up to `degree`."""
    if dim == 0 or degree < 2:
        return np.full((1, dim), 1 / (dim + 1)), np.ones(1)
    # From degree 5 on, scikit-fem's rules for tetrahedra are exact to one degree less than they are listed under.
    points, weights = _SIMPLEX_RULES[dim](degree + (dim == 3 and degree > 4))
    return points.T, weights / weights.sum()


@cache
def box_rule(dim: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The same in the unit square or cube, with `count` Gauss points along each axis."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return np.array(list(product((1 + points) / 2, repeat=dim))), np.prod(
        list(product(weights / 2, repeat=dim)), axis=1
    )


@dataclass(frozen=True)
class Element:
    """Its shape functions are those of its corners, then of its `edges`, then its incompatible `modes`."""

    name: str
    dim: int

    def __post_init__(self) -> None:
        require(self.name in NAMES, f"The element must be one of {listing(NAMES)}, not {self.name!r}.")

    @property
    def simplex(self) -> bool:
        return self.name.startswith("P")

    @property
    def order(self) -> int:
        return int(self.name[1])

    @property
    def modes(self) -> int:
        return self.dim if self.name == "Q1I" else 0

    @property
    def linear(self) -> Element:
        """The element of the corners alone."""
        return element("P1" if self.simplex else "Q1", self.dim)

    @property
    def measure(self) -> float:
        return 1 / float(np.prod(range(1, self.dim + 1))) if self.simplex else 1.0

    @cached_property
    def corners(self) -> np.ndarray:
        return np.eye(self.dim + 1)[:, 1:] if self.simplex else np.array(_BOX_CORNERS[self.dim], float)

    @cached_property
    def edges(self) -> np.ndarray:
        """(e, 2): the corners that each mid-side node lies between."""
        pairs = local_edges(len(self.corners))
        along_an_axis = np.abs(np.diff(self.corners[pairs], axis=1)).sum(axis=(1, 2)) == 1
        return pairs[:0] if self.order == 1 else pairs if self.simplex else pairs[along_an_axis]

    @cached_property
    def _polynomials(self) -> tuple[np.ndarray, np.ndarray]:
        """The exponents (k, dim) of the monomials, and the shape functions' coefficients (k, k) in them."""
        powers = np.array(list(product(range(self.order + 1), repeat=self.dim)))
        powers = powers[powers.sum(axis=1) <= self.order if self.simplex else (powers == 2).sum(axis=1) < 2]
        nodes = np.concatenate([self.corners, self.corners[self.edges].mean(axis=1)])
        return powers, np.linalg.inv(np.prod(nodes[:, None] ** powers, axis=2))

    def shapes(self, points: np.ndarray) -> np.ndarray:
        """(..., k) at `points` (..., dim). The modes only soften the element, and take no part in its values."""
        powers, coefficients = self._polynomials
        ladder = np.stack([np.ones(points.shape), points, points**2], axis=-1)
        values = ladder[..., np.arange(self.dim), powers].prod(axis=-1) @ coefficients
        values[np.abs(values) < 1e-13] = 0
        return np.concatenate([values, np.zeros((*values.shape[:-1], self.modes))], axis=-1)

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """(..., k, dim). A central difference is exact, since no exponent is above 2."""
        at, step = points[..., None, :], np.eye(self.dim)
        slopes = (self.shapes(at + step) - self.shapes(at - step)).swapaxes(-1, -2) / 2
        if self.modes:
            slopes[..., -self.modes :, :] = step * (4 - 8 * at)
        return slopes

    def rule(self, derivatives: int, extra: int = 0, reduced: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """For the product of two shape functions with so many derivatives, times a polynomial of degree `extra`."""
        if self.simplex:
            return simplex_rule(self.dim, 2 * self.order - (2 if reduced else derivatives) + extra)
        reduced = reduced or (self.name == "S2R" and derivatives > 0)
        return box_rule(self.dim, self.order + (not reduced))

    def sample_points(self, count: int) -> np.ndarray:
        """(count, dim): the centre, for a coefficient that is constant in a cell; or points that fix a linear one."""
        if count == 1:
            return self.corners.mean(axis=0, keepdims=True)
        if not self.simplex:
            return box_rule(self.dim, 2)[0]
        inner = (1 - 1 / np.sqrt(count + 1)) / count
        return (inner + (1 - count * inner) * np.eye(count)[::-1])[:, 1:]

    def interpolation(self, points: np.ndarray, count: int) -> np.ndarray:
        """(..., count): the weights that take a coefficient from the `sample_points` to `points`."""
        if count == 1:
            return np.ones((*points.shape[:-1], 1))
        return self.linear.shapes(points) @ np.linalg.inv(self.linear.shapes(self.sample_points(count)))


@cache
def element(name: str, dim: int) -> Element:
    return Element(name, dim)
