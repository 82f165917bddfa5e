import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import distance, problem

from greenop import InputError
from greenop.geometry.domain import Domain
from greenop.geometry.shapes import box, pipe
from greenop.problems import cache
from greenop.problems.boundary import dirichlet_facets
from greenop.problems.equation import Equation
from greenop.problems.expressions import Expression
from greenop.problems.fem import ReferenceSolver
from greenop.problems.fields import random_field
from greenop.problems.generate import Sampling

POINTS = np.array([[0.5, 2.0, -1.0], [0.25, 3.0, 4.0]])
# The solver takes data that is linear in each cell, so these have linear f, g and flux, or converge at that rate.
MANUFACTURED = {
    "2d": (2, {"a": "1+x", "r": 2}, "sin(x)*exp(y)", "(2*sin(x) - cos(x))*exp(y)", None, None),
    "3d": (
        3,
        {"velocity": "[3,0,0]"},
        "sin(pi*x)*sin(pi*y)*sin(pi*z)",
        "3*pi*(pi*sin(pi*x) + cos(pi*x))*sin(pi*y)*sin(pi*z)",
        None,
        None,
    ),
    "robin": (2, {"robin": 2}, "cos(x+2*y)", "5*cos(x+2*y)", "xmin,xmax,ymin", "2*cos(x+2*y) - 2*sin(x+2*y)"),
    "stokes": (
        2,
        {"kind": "stokes", "a": 0.5},
        "[sin(x)*cos(y), -cos(x)*sin(y)]",
        "[sin(x)*cos(y) + y, x - cos(x)*sin(y)]",
        None,
        None,
    ),
    "stokes3d": (
        3,
        {"kind": "stokes"},
        "[sin(2*y), sin(2*z), sin(2*x)]",
        "[4*sin(2*y) + 1, 4*sin(2*z), 4*sin(2*x)]",
        None,
        None,
    ),
}


@pytest.mark.parametrize("name", MANUFACTURED)
def test_reference_solutions_converge_at_second_order(name):
    dim, pde, u, f, dirichlet, flux = MANUFACTURED[name]

    def error(resolution):
        mesh = box(resolution, (0,) * dim, (1,) * dim)
        domain = Domain.of(mesh, dirichlet_facets(mesh, dirichlet))
        source, exact, data = (
            text and Expression(text)(mesh.points).reshape(1, len(mesh.points), -1) for text in (f, u, flux)
        )
        miss = ReferenceSolver(domain, Equation(**pde)).solve(source, exact, data) - exact
        return np.sqrt(mesh.node_measures @ (miss[0] ** 2).sum(axis=1))

    coarse, fine = (error(n) for n in ((16, 32) if dim == 2 else (5, 10) if "kind" not in pde else (4, 8)))
    assert np.log2(coarse / fine) > 1.7
    assert fine < 0.02


def test_quadratic_elements_beat_linear_ones_on_exact_data():
    mesh = box(8, (0, 0), (1, 1))
    centre, ones = np.abs(mesh.points - 0.5).sum(axis=1).argmin(), np.ones((1, len(mesh.points), 1))
    p1, p2 = (
        ReferenceSolver(Domain.of(mesh), Equation(), order).solve(ones, 0 * ones)[0, centre, 0] for order in (1, 2)
    )
    torsion = 0.0736713532814  # the series' value at the centre of the square
    assert abs(p2 - torsion) < abs(p1 - torsion) / 50


@pytest.mark.parametrize("pde", [{"velocity": "[5,0,0]"}, {"kind": "stokes"}])
def test_multigrid_agrees_with_lu(pde):
    found = problem(box(4), 1, pde=pde, g="grf * (z == 1 and 0 < x < 1 and 0 < y < 1)" if "kind" not in pde else 0)
    iterative = ReferenceSolver(found.domain, Equation(**pde), method="iterative")
    assert distance(iterative.solve(found.train.f, found.train.u), found.train.u) < 1e-5


def test_coefficients_by_region_equal_the_formula():
    by_region, by_formula = (
        problem(pipe(2), 2, pde={"a": a}).train.u for a in ({"left": 1, "right": 2}, "where(x < 0.08, 1, 2)")
    )
    assert by_region == pytest.approx(by_formula)


def test_random_fields_have_the_stated_covariance():
    rng, scales = np.random.default_rng(0), np.array([0.2, 0.7])
    points = rng.random((12, 2))
    draws = np.array([random_field(points, scales, rng) for _ in range(5000)])
    exact = np.exp(-(((points[:, None] - points) / scales) ** 2).sum(axis=2) / 2)
    assert np.abs(draws.T @ draws / len(draws) - exact).max() < 0.06


def test_both_inputs_matter_by_default():
    found = problem(box(8, (0, 0), (100, 100)), 30)
    from_f = found.solver.solve(found.train.f, 0 * found.train.u)[:, found.domain.free]
    assert 0.3 < np.linalg.norm(from_f) / np.linalg.norm(found.train.u[:, found.domain.free] - from_f) < 3


def test_the_cache_follows_content_and_survives_damage(tmp_path, monkeypatch):
    monkeypatch.setenv("GREENOP_CACHE", str(tmp_path))
    domain = Domain.of(box(4, (0, 0), (1, 1)))

    def make(**pde):
        made = []
        return cache.generated(domain, Equation(**pde), Sampling(), {"train": 2}, progress=made.append)[
            "train"
        ].u, bool(made)

    (first, made), (again, made_again) = make(), make()
    assert made and not made_again and np.array_equal(first, again)
    next(tmp_path.glob("*.npz")).write_bytes(b"PK\3\4 cut short")
    assert np.array_equal(make()[0], first)
    assert make(r=5)[1]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("sin(pi*x)*y", [2, 3 / 2**0.5]),
        ("-2^2 + Z", [-5, 0]),
        ("x < 0.3 | z < 0", [1, 1]),
        ("−x²", [-0.25, -0.0625]),
        ("[y, 1]", [[2, 1], [3, 1]]),
    ],
)
def test_expressions(text, values):
    assert Expression(text)(POINTS) == pytest.approx(np.array(values))


@pytest.mark.parametrize(
    "text",
    [
        "9**9**9",
        "x.__class__",
        "__import__('os')",
        "(lambda: 1)()",
        "x[0]",
        "'a'*9",
        "1j",
        "0,5",
        "q",
        "",
        "x+" * 2000 + "x",
        "-" * 900 + "x",
        "log(z)",
    ],
)
def test_unsafe_or_senseless_expressions_are_refused(text):
    with pytest.raises(InputError):
        Expression(text)(POINTS)


leaves = st.sampled_from([("x", POINTS[:, 0]), ("y", POINTS[:, 1]), ("2.5", 2.5), ("pi", np.pi)])
formulas = st.recursive(
    leaves,
    lambda inner: st.one_of(
        st.tuples(inner, inner).map(lambda p: (f"({p[0][0]} - {p[1][0]})", p[0][1] - p[1][1])),
        st.tuples(inner, inner).map(lambda p: (f"{p[0][0]}*{p[1][0]}", p[0][1] * p[1][1])),
        inner.map(lambda p: (f"cos({p[0]})", np.cos(p[1]))),
    ),
    max_leaves=8,
)


@given(formulas)
def test_random_formulas_agree_with_numpy(formula):
    assert Expression(formula[0])(POINTS) == pytest.approx(formula[1] + np.zeros(2), abs=1e-9)


@given(st.text("xyz+-*/^()[]<>=.,e0129 sinp_'", max_size=16))
def test_any_text_gives_finite_numbers_or_an_input_error(text):
    try:
        values = Expression(text)(POINTS)
    except InputError as error:
        assert "expression" in str(error)
    else:
        assert np.isfinite(values).all()
