"""Quadrature rules on points, segments, triangles and tetrahedra, in barycentric coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import permutations, product

import numpy as np

from greenop.errors import listing, require

RULES = ("gauss1", "gauss2", "gauss3", "nodal", "monte_carlo")


def _orbits(*orbits: tuple[float, Sequence[float]]) -> tuple[np.ndarray, np.ndarray]:
    """A symmetric rule: each weight goes to every distinct permutation of its point."""
    pairs = [(point, weight) for weight, seed in orbits for point in sorted(set(permutations(seed)))]
    return np.array([point for point, _ in pairs]), np.array([weight for _, weight in pairs])


def _gauss(level: int, vertices: int) -> tuple[np.ndarray, np.ndarray]:
    """The paper's rules 1 to 3, of degree 1, 2 and 4 on triangles and 1, 2 and 3 on tetrahedra."""
    if vertices == 2:
        t, weights = np.polynomial.legendre.leggauss(level)
        return np.stack([1 + t, 1 - t], axis=1) / 2, weights / 2
    if level == 1:
        return _orbits((1.0, [1 / vertices] * vertices))
    if level == 2:
        b = (1 - 1 / np.sqrt(vertices + 1)) / vertices
        return _orbits((1 / vertices, [1 - (vertices - 1) * b] + [b] * (vertices - 1)))
    if vertices == 4:
        return _orbits((-4 / 5, [1 / 4] * 4), (9 / 20, [1 / 2, 1 / 6, 1 / 6, 1 / 6]))
    root, spread = np.sqrt(38 - 44 * np.sqrt(2 / 5)), np.sqrt(213125 - 53320 * np.sqrt(10))
    a, b = (8 - np.sqrt(10) + root) / 18, (8 - np.sqrt(10) - root) / 18
    return _orbits(((620 + spread) / 3720, [a, a, 1 - 2 * a]), ((620 - spread) / 3720, [b, b, 1 - 2 * b]))


@dataclass(frozen=True)
class Quadrature:
    """A rule by name. `monte_carlo` draws `points` uniform points in every simplex, once, from `seed`."""

    name: str = "gauss2"
    points: int = 1
    seed: int = 0

    def __post_init__(self) -> None:
        require(self.name in RULES, f"quadrature must be one of {listing(RULES)}, not {self.name!r}.")
        require(self.points >= 1, f"quadrature.points must be 1 or more, not {self.points}.")

    def on(self, simplices: int, vertices: int) -> tuple[np.ndarray, np.ndarray]:
        """Barycentric points (simplices, q, vertices), and weights (q,) that sum to 1."""
        if vertices == 1:  # the facets of a 1D mesh
            return np.ones((simplices, 1, 1)), np.ones(1)
        if self.name == "monte_carlo":
            points = np.random.default_rng(self.seed).dirichlet(np.ones(vertices), (simplices, self.points))
            return points, np.full(self.points, 1 / self.points)
        if self.name == "nodal":
            points, weights = np.eye(vertices), np.full(vertices, 1 / vertices)
        else:
            points, weights = _gauss(int(self.name[-1]), vertices)
        return np.broadcast_to(points, (simplices, *points.shape)), weights


@cache
def cone_rule(vertices: int, radial: int, across: int) -> tuple[np.ndarray, np.ndarray]:
    """Duffy's rule, for an integrand that is singular at vertex 0: its Jacobian vanishes there."""
    along = [np.polynomial.legendre.leggauss(n) for n in [radial] + [across] * (vertices - 2)]
    t = (np.array(list(product(*(points for points, _ in along)))) + 1) / 2
    weights = np.prod(list(product(*(weights for _, weights in along))), axis=1)
    weights = weights * np.prod(t ** np.arange(vertices - 2, -1, -1), axis=1)
    remaining = np.cumprod(np.c_[np.ones(len(t)), t], axis=1)
    return remaining * np.c_[1 - t, np.ones(len(t))], weights / weights.sum()
