"""Each family's Green's operator converges to a closed form at its elements' rate, and the search finds the family."""

import warnings

import meshio
import numpy as np
import pytest
import skfem
from skfem.io.meshio import to_meshio
from support import distance, problem, quiet_fit, rel_l2

import greenop
from greenop.data.runs import Runs
from greenop.fem.space import Space
from greenop.identify import candidates
from greenop.identify.problem import Problem, Shared
from greenop.mesh.domain import Domain
from greenop.mesh.selection import dirichlet_facets
from greenop.mesh.shapes import box
from greenop.mesh.supports import supported
from greenop.pde.families import families
from greenop.pde.green import Green
from greenop.pde.model import Model

ALONE = {"networks": False}


def solved(family, mesh, element, coefficients, inputs, dirichlet=None):
    """u (n, c), for uniform `coefficients` and for `inputs` (n, c) at all nodes, or at all cells."""
    domain = supported(mesh, dirichlet, None, np.zeros((1, len(mesh.points), family.components)))
    counts = {"cells": len(Space(domain, element).cells), "supports": domain.dirichlet.sum()}
    values = {k: np.full((counts[family.over(k)], 1), float(v)) for k, v in coefficients.items()}
    green = Green(
        Model(family, element, known=values, smoothing={"f": (1.0,), "g": (1.0,)} if "2" in element else {}), domain
    )
    columns = {name: given[domain.nodes.get(name, slice(None)), :, None] for name, given in inputs.items()}
    return green.apply(columns, np.arange(len(mesh.points)))[..., 0]


def rate(error, coarse):
    return np.log2(error(coarse) / error(2 * coarse))


def boxes(folder, dim, resolution):
    """Quadrilaterals or hexahedra on the unit box, as a solver's file has them."""
    grid = (skfem.MeshQuad if dim == 2 else skfem.MeshHex).init_tensor(*[np.linspace(0, 1, resolution + 1)] * dim)
    whole = to_meshio(grid)
    meshio.write(folder / "mesh.vtu", meshio.Mesh(np.pad(whole.points, ((0, 0), (0, 3 - dim))), whole.cells))
    return greenop.read_mesh(folder / "mesh.vtu")


@pytest.mark.parametrize(
    ("dim", "element", "least"),
    [(1, "P1", 2), (2, "P1", 2), (2, "P2", 3), (2, "Q1", 2), (2, "S2", 3), (3, "P2", 3), (3, "Q1", 2), (3, "S2R", 3)],
)
def test_diffusion_converges(dim, element, least, tmp_path):
    waves = np.pi * np.array([0.5, 1, 1][:dim])

    def error(resolution):
        mesh = box(resolution, (0,) * dim, (1,) * dim) if element[0] == "P" else boxes(tmp_path, dim, resolution)
        exact = np.cos(waves * mesh.points - np.eye(dim)[0] * np.pi / 2).prod(axis=1, keepdims=True)
        f = (2 * waves @ waves + 3) * exact
        return distance(solved(families()["diffusion"](dim), mesh, element, {"a": 2, "r": 3}, {"f": f}, "xmin"), exact)

    assert rate(error, 4 if dim == 3 else 10) > least - 0.3


@pytest.mark.parametrize(("element", "least"), [("P1", 2), ("P2", 3), ("Q1I", 2)])
def test_elasticity_converges(element, least, tmp_path):
    def error(resolution):
        mesh = box(resolution, (0, 0), (1, 1)) if element[0] == "P" else boxes(tmp_path, 2, resolution)
        x, y = 2 * mesh.points.T
        exact = np.c_[np.cos(x) * np.sin(y), np.sin(x) * np.cos(y)]  # a gradient, so -div σ = -(λ + 2μ) lap u
        inputs = {"f": 8 * (3 + 2 * 1) * exact, "g": exact}
        return distance(solved(families()["elasticity"](2, 2), mesh, element, {"mu": 1, "lam": 3}, inputs), exact)

    assert rate(error, 8) > least - 0.3


def test_stokes_flow_converges():
    def error(resolution):
        mesh = box(resolution, (0, 0), (1, 1))
        x, y = np.pi * mesh.points.T
        exact = np.c_[np.sin(x) ** 2 * np.sin(2 * y), -np.sin(2 * x) * np.sin(y) ** 2]
        f = -2 * np.pi**2 * np.c_[(2 * np.cos(2 * x) - 1) * np.sin(2 * y), (1 - 2 * np.cos(2 * y)) * np.sin(2 * x)]
        pressure = np.c_[np.cos(x), 3 * np.ones(len(x))]
        return distance(solved(families()["stokes"](2, 2), mesh, "P2", {"a": 1}, {"f": f + pressure}), exact)

    assert rate(error, 8) > 2.7


def test_axisymmetric_diffusion_converges():
    def error(resolution):
        mesh = box(resolution, (0, 0), (1, 1))
        r, z = mesh.points.T[..., None]
        exact = np.exp(-(r**2)) * np.cos(z)
        family, inputs = families()["diffusion"](2, axisymmetric=True), {"f": (5 - 4 * r**2) * exact, "g": exact}
        return distance(solved(family, mesh, "P2", {"a": 1}, inputs, ["xmax", "ymin", "ymax"]), exact)

    assert rate(error, 8) > 2.7


def test_a_thick_pipe_under_pressure_converges_to_lames_solution():
    def error(resolution):
        mesh = box(resolution, (1, 0), (2, 0.5))
        r, family = mesh.points[:, 0], families()["elasticity"](2, 2, axisymmetric=True)
        domain = supported(mesh, {"ymin": "y", "ymax": "y"}, None, np.zeros((1, len(r), 2)))
        moduli = {name: np.full((len(mesh.cells), 1), value) for name, value in {"mu": 1.0, "lam": 3.0}.items()}
        u = Green(Model(family, "P1", known=moduli, smoothing={}), domain).apply(
            {"pressure:xmin": np.ones((1, 1, 1))}, np.arange(len(r))
        )
        return distance(u[..., 0], np.c_[r / (3 * 2 * (3 + 1)) + 4 / (3 * 2 * r), 0 * r])

    assert rate(error, 8) > 1.7


def test_thermal_strain_converges():
    def error(resolution):
        mesh = box(resolution, (0, 0), (1, 1))
        x, y = 2 * mesh.points.T
        exact = np.c_[np.cos(x) * np.sin(y), np.sin(x) * np.cos(y)]  # the gradient of the thermoelastic potential
        inputs = {"f": -4 * (3 + 2 * 1) / 7 * (np.sin(x) * np.sin(y))[:, None], "g": exact}
        family = families()["thermal_strain"](2, 2)
        return distance(solved(family, mesh, "P2", {"mu": 1, "lam": 3, "thermal": 7}, inputs), exact)

    assert rate(error, 8) > 1.7  # the temperature is linear in each cell


@pytest.mark.parametrize(("edge", "centre"), [(1e9, 1.26532e-3), (0, 4.06235e-3)])
def test_a_thin_plate_converges_to_the_classical_deflection(edge, centre, tmp_path):
    """Of a clamped and of a hinged square, with D = 1 and a unit pressure."""

    def error(resolution):
        mesh, moduli = boxes(tmp_path, 2, resolution), {"mu": 0.35, "lam": 0.3, "shear": 3.5e5, "edge": edge}
        u = solved(families()["plate"](2), mesh, "S2R", moduli, {"cell_f": np.ones((len(mesh.cells), 1))})
        return abs(u.max() / centre - 1)

    assert error(24) < min(5e-3, error(6))


def two_blocks():
    left, right = box(6, (0, 0), (1, 1)), box(6, (1, 0), (2, 1))
    cells = np.r_[left.cells, right.cells + len(left.points)]
    return greenop.Mesh(np.r_[left.points, right.points], cells), np.arange(2 * len(left.points)) >= len(left.points)


def test_a_contact_conductance_is_found_from_a_closed_form():
    """With a = 2, a conductance of 5 and u given at x = 0, the modes cos(k y) are sums of exponentials in x."""
    (mesh, right), rng, samples = two_blocks(), np.random.default_rng(0), []
    x, y = mesh.points.T
    for weights in rng.standard_normal((6, 3)):
        k = np.pi
        slope = k * np.sinh(-k)  # of cosh k(x - 2) at the joint
        value = np.cosh(k) - 2 * slope / 5
        wave = np.where(right, np.cosh(k * (x - 2)), value * np.cosh(k * (x - 1)) + slope / k * np.sinh(k * (x - 1)))
        heated = x - x**2 / 4 + right * 2 * 0.5 / 5  # f = 1
        samples.append((weights[0] + 0 * x, weights[0] * heated + weights[1] + weights[2] * wave * np.cos(k * y) / 300))
    op = greenop.fit(mesh, *map(np.array, zip(*samples, strict=True)), dirichlet="xmin", model=ALONE)
    contact = op.coefficients()["contact"]
    assert contact[contact > 0] == pytest.approx(5, rel=0.02)
    assert op.coefficients()["a"][:, 0, 0] == pytest.approx(2, rel=0.02)
    assert "contact conductance = 5.0" in op.equation or "contact conductance = 4.9" in op.equation


def layered(resolution, upper):
    mesh = box(resolution, (0, 0), upper)
    top = mesh.points[mesh.cells, 1].mean(axis=1) > upper[1] / 2
    return mesh.named(mesh.boundary_groups, {"top": np.flatnonzero(top), "bottom": np.flatnonzero(~top)})


def learned(mesh, dirichlet, pde, **sampling):
    """The search is not told the equation."""
    found = problem(mesh, 8, dirichlet, pde, refine=1, length_scale=(0.3, 1), **sampling)
    found.pde = None
    op = quiet_fit(found, model=ALONE)
    assert rel_l2(op, found) < 0.01 and not op.warnings
    return op


def test_a_body_of_revolution_is_found_unasked():
    op = learned(box(10, (0, 0), (1, 1)), "ymin", {"a": 3, "axisymmetric": True})
    assert "axisymmetric" in op.equation and "grad u +" not in op.equation
    assert op.coefficients()["a"] == pytest.approx(np.tile(3 * np.eye(2), (200, 1, 1)), rel=0.01)


@pytest.mark.parametrize("model", ["ridge", "networks"])
def test_a_total_load_is_spread_over_the_body_of_revolution(model, tmp_path):
    mesh = layered(6, (2, 2))
    found = problem(mesh, 8, "ymin", {"a": 3, "axisymmetric": True})
    quiet_fit(found, model=model, max_steps=5).save(tmp_path)
    op, volume = greenop.load(tmp_path), np.pi * 2**2
    assert op.solve(loads={"total:top": volume}) == pytest.approx(op.solve(loads={"density:top": 1}), abs=1e-5)


def test_orthotropy_is_found_in_its_own_region():
    mesh = layered(12, (1, 1))
    a = learned(mesh, None, {"a": {"top": [[8, 0], [0, 1]], "bottom": 2}}).coefficients()["a"]
    assert distance(a[mesh.regions["top"]].mean(axis=0), np.diag([8, 1])) < 0.05
    assert distance(a[mesh.regions["bottom"]].mean(axis=0), 2 * np.eye(2)) < 0.05


def test_thermal_strain_is_found_with_a_temperature_as_the_input():
    pde = {"kind": "thermal_strain", "young": {"top": 70, "bottom": 210}, "poisson": 0.3}
    pde["coefficients"] = {"expansion": {"top": 2.3e-5, "bottom": 1.2e-5}, "stress_free": 293}
    mesh = layered(16, (2, 1))
    op = learned(mesh, "xmin", pde, f="330+30*grf", g=0, balance=False)
    (top, bottom), found = (mesh.regions[name][0] for name in ("top", "bottom")), op.coefficients()
    assert found["expansion"][[top, bottom]] == pytest.approx([2.3e-5, 1.2e-5], rel=0.05)
    assert found["young"][bottom] / found["young"][top] == pytest.approx(3, rel=0.1)
    assert np.isinf(op.uncertainty()["young"]).all()


def test_thermal_strain_is_found_from_uniform_temperatures():
    pde = {"kind": "thermal_strain", "young": {"top": 70, "bottom": 210}, "poisson": 0.3}
    pde["coefficients"] = {"expansion": {"top": 2.3e-5, "bottom": 1.2e-5}, "stress_free": 293}
    mesh, ovens = layered(16, (2, 1)), np.linspace(310, 400, 6)[:, None, None]
    found = problem(mesh, 1, "xmin", pde, f=294, g=0, balance=False, refine=1)
    u = (ovens - 293) * found.train.u
    with warnings.catch_warnings(action="ignore", category=greenop.InputWarning):
        op = greenop.fit(mesh, ovens[..., 0] + 0 * u[..., 0], u, dirichlet="xmin", model=ALONE)
    assert distance(op.solve(f=250.0), -43 * found.train.u[0]) < 0.01


@pytest.mark.parametrize(("edge", "word"), [(None, "clamped"), (0, "hinged")])
def test_a_plate_is_found_with_its_edges(edge, word):
    pde = {"kind": "plate", "young": 12e3 * 0.91 * 125, "poisson": 0.3}
    pde["coefficients"] = {"thickness": 0.02, "edge": edge}
    op = learned(box(14, (0, 0), (1, 1)), None, pde, g=0)
    assert f"a plate in bending with {word} edges" in op.equation
    assert op.coefficients()["bending_stiffness"] == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize(("element", "least"), [("P1", 2), ("P2", 3)])
def test_two_species_that_exchange_converge(element, least):
    def error(resolution):
        mesh = box(resolution, (0, 0), (1, 1))
        x, y = np.pi * mesh.points.T
        exact = np.c_[np.sin(x) * np.sin(y), np.sin(2 * x) * np.sin(y)]
        f = np.pi**2 * exact * [2 * 2, 5 * 0.25] + 30 * (exact - exact[:, ::-1])
        family = families()["exchange"](2, 2)
        return distance(solved(family, mesh, element, {"a1": 2, "a2": 0.25, "k": 30}, {"f": f}), exact)

    assert rate(error, 10) > least - 0.3


def test_an_exchange_between_two_species_is_found_unasked():
    """In the plane, where two components might also be a displacement, a velocity or a complex field."""
    stated = {"a1": 2, "a2": 0.25, "k": 30}
    op = learned(box(10, (0, 0), (1, 1)), None, {"kind": "exchange", "coefficients": stated})
    for name, value in stated.items():
        assert op.coefficients()[name] == pytest.approx(value, rel=0.03)


@pytest.mark.parametrize(("components", "sources"), [(1, 1), (2, 2), (2, 1)])
def test_every_candidate_keeps_the_fields_that_its_family_cannot_do_without(components, sources):
    mesh = box(3, (0, 0), (1, 1))
    random = np.random.default_rng(0)
    runs = Runs(*(random.normal(size=(3, len(mesh.points), count)) for count in (sources, components)))
    inverse = Problem(Shared(Domain.of(mesh, dirichlet_facets(mesh, "xmin")), runs), runs)
    for family in candidates.possible_families(inverse, candidates.Hints()):
        simplest = candidates.simplest(inverse, family, family.elements(mesh)[0])[0]
        leaps = [*candidates.leaps(inverse, simplest, graded=True), *candidates.smooth_leaps(inverse, simplest)]
        for model in [*leaps, *candidates.variants(inverse, simplest).values()]:
            assert set(simplest.blocks) <= set(model.blocks), str(model)
