from itertools import product
from math import factorial, prod

import numpy as np
import pytest
import torch
from support import distance

from experiments.exact import ball_green, box_green
from greenop.mesh.domain import Domain
from greenop.mesh.shapes import ball
from greenop.neural.quadrature_layer import QuadraturePoints, integrate
from greenop.neural.rules import Quadrature, cone_rule


def worst_error(points, weights, degree):
    """Against the exact mean of a monomial of barycentric coordinates."""
    k = points.shape[1]
    return max(
        abs(
            weights @ (points**powers).prod(axis=1)
            - factorial(k - 1) * prod(map(factorial, powers)) / factorial(k - 1 + degree)
        )
        for powers in product(range(degree + 1), repeat=k)
        if sum(powers) == degree
    )


@pytest.mark.parametrize(
    ("name", "degrees"), [("nodal", (1, 1, 1)), ("gauss1", (1, 1, 1)), ("gauss2", (3, 2, 2)), ("gauss3", (5, 4, 3))]
)
def test_each_rule_is_exact_to_its_degree_and_no_further(name, degrees):
    for vertices, degree in zip((2, 3, 4), degrees, strict=True):
        points, weights = Quadrature(name).on(1, vertices)
        assert max(worst_error(points[0], weights, k) for k in range(degree + 1)) < 1e-15
        assert worst_error(points[0], weights, degree + 1) > 1e-6


def test_monte_carlo_and_cone_rules_integrate_polynomials():
    points, weights = Quadrature("monte_carlo", points=40_000).on(1, 4)
    assert worst_error(points[0], weights, 2) < 2e-3
    assert worst_error(*cone_rule(4, 3, 3), 3) < 1e-14


def closed_form_error(dim, resolution):
    """u = 1 - |x|² + x₀ in the unit ball, from its exact G and P."""
    mesh = ball(resolution, dim)
    domain = Domain(mesh, np.ones(len(mesh.boundary_facets), bool), np.zeros(dim), 1.0)
    x = np.random.default_rng(0).uniform(-0.3, 0.3, (30, dim))
    rules = {name: QuadraturePoints(support, Quadrature("gauss2")) for name, support in domain.supports.items()}
    r = np.linalg.norm(x[:, None] - rules["g"].points.numpy(), axis=2)
    kernels = {
        "f": ball_green(x, rules["f"].points.numpy()),
        "g": (1 - (x**2).sum(axis=1))[:, None] / (2 * np.pi * (dim - 1) * r**dim),
    }
    rows = {name: rules[name](torch.tensor(values)[:, None, None]) for name, values in kernels.items()}
    inputs = {"f": np.full(len(mesh.points), 2.0 * dim), "g": mesh.points[domain.nodes["g"], 0]}
    u = integrate(rows, {name: torch.tensor(values)[None, :, None] for name, values in inputs.items()})
    return distance(u[0, :, 0].numpy(), 1 - (x**2).sum(axis=1) + x[:, 0])


@pytest.mark.parametrize(("dim", "coarse"), [(2, 8), (3, 4)])
def test_the_layer_converges_with_the_exact_greens_function(dim, coarse):
    first, last = closed_form_error(dim, coarse), closed_form_error(dim, 4 * coarse)
    assert last < 3e-3
    assert np.log(first / last) / np.log(4) > 1.5


def test_the_series_for_a_box_has_the_free_space_singularity():
    x = np.full((1, 3), 0.5)
    near, far = (box_green(x, x + step * np.eye(1, 3), a=2.0, terms=80)[0, 0] for step in (0.05, 0.1))
    assert near - far == pytest.approx((1 / 0.05 - 1 / 0.1) / (8 * np.pi), rel=2e-3)
