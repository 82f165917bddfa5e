"""The backbone finds the equation. The data comes from a finer mesh, or from closed forms."""

import numpy as np
import pytest
import torch
from support import distance, problem, quiet_fit, rel_l2

import greenop
from experiments.accuracy import green_error
from experiments.exact import box_green
from experiments.grids import fractional
from greenop.fem.midpoints import bend
from greenop.fem.space import Space
from greenop.identify.problem import Problem
from greenop.identify.search import Search
from greenop.identify.trials import Trials
from greenop.mesh.domain import Domain
from greenop.mesh.refine import refined
from greenop.mesh.shapes import box
from greenop.operator.evaluation import arguments
from greenop.operator.operator import contents_of
from greenop.report.spectrum import symmetry_defect

ALONE = {"networks": False}


def square(resolution=14, upper=(1, 1)):
    mesh = box(resolution, (0, 0), upper)
    inner = (np.abs(mesh.points[mesh.cells].mean(axis=1) - 0.5) < 3 / 14).all(axis=1)
    return mesh.named(mesh.boundary_groups, {"core": np.flatnonzero(inner), "shell": np.flatnonzero(~inner)})


def learned(mesh, train=8, model=ALONE, **options):
    found = problem(mesh, train, refine=1, length_scale=(0.2, 1), **options)
    found.op = quiet_fit(found, model=model)
    return found


@pytest.fixture(scope="module")
def mixed():
    """Every scalar term at once, with two materials."""
    pde = {"a": {"core": 40, "shell": 2}, "r": 30, "velocity": [12, -6], "robin": 5}
    return learned(square(), dirichlet=["xmin", "ymin"], pde=pde, flux="grf")


def test_the_spline_is_of_higher_order_than_the_mean_of_the_ends():
    errors = []
    for resolution in (8, 16):
        space = Space(Domain.of(mesh := box(resolution, (0, 0), (1, 1))), "P2")
        exact = 300 + np.sin(3 * space.points[:, 0] + 2 * space.points[:, 1])
        nodal = exact[: len(mesh.points)]
        errors.append(np.abs(space.lift @ nodal + bend(space, mesh.cells) @ nodal - exact).mean())
    assert errors[0] / errors[1] > 7


def test_every_scalar_coefficient_is_found_in_the_users_units(mixed):
    found, mesh = mixed.op.coefficients(), mixed.mesh
    for name, value in {"core": 40, "shell": 2}.items():
        assert np.allclose(found["a"][mesh.regions[name]], value * np.eye(2), rtol=0.05)
    assert np.allclose(found["velocity"], [12, -6], rtol=0.05)
    assert np.allclose(found["r"], 30, rtol=0.05)
    assert np.allclose(found["robin"], 5 * ~mixed.domain.dirichlet, rtol=0.05)
    assert rel_l2(mixed.op, mixed) < 5e-3
    assert "in core" in mixed.op.equation


def test_the_simplest_equation_is_chosen_and_the_networks_are_skipped():
    found = learned(square(), model={})
    assert found.op.equation.startswith("-div(a grad u) = f; a = ")
    assert contents_of(found.op).names == ["backbone"]
    assert found.op.verdict == "good"
    assert not found.op.offset.any()
    assert not found.op.warnings


def test_interfaces_are_found_without_tags():
    found = problem(square(), 10, pde={"a": {"core": 100, "shell": 1}}, refine=1)
    core, found.mesh = found.mesh.regions["core"], greenop.Mesh(found.mesh.points, found.mesh.cells)
    op = quiet_fit(found, model=ALONE)
    assert np.median(op.coefficients()["a"][core, 0, 0]) == pytest.approx(100, rel=0.3)
    assert rel_l2(op, found) < 0.01


def test_no_conductivity_for_each_cell_is_begun_that_the_time_would_not_allow(monkeypatch):
    found = problem(square(), 10, pde={"a": {"core": 100, "shell": 1}}, refine=1)
    found.mesh = greenop.Mesh(found.mesh.points, found.mesh.cells)
    monkeypatch.setattr("greenop.clock.Stage.left", 0.1)  # always some time, but little
    monkeypatch.setattr("greenop.identify.variation.fit_cells", lambda *_: pytest.fail("it was begun"))
    assert "rough fit" in quiet_fit(found, model=ALONE).equation


def test_curved_fibres_are_found():
    a = [["1+9*cos(x)^2", "9*cos(x)*sin(x)"], ["9*cos(x)*sin(x)", "1+9*sin(x)^2"]]
    found = learned(box(14, (0, 0), (1, 1)), pde={"a": a})
    angle = found.mesh.points[found.mesh.cells, 0].mean(axis=1)
    fibre = np.c_[np.cos(angle), np.sin(angle)]
    assert distance(found.op.coefficients()["a"], np.eye(2) + 9 * fibre[:, :, None] * fibre[:, None]) < 0.05


def test_elasticity_and_stokes_are_told_apart():
    pde = {"kind": "elasticity", "young": 2e11, "poisson": 0.3}
    solid = learned(box(12, (0, 0), (2, 1)), dirichlet="xmin", pde=pde, flux="grf", g=0).op
    assert solid.coefficients()["young"] == pytest.approx(2e11, rel=0.03)
    assert solid.coefficients()["poisson"] == pytest.approx(0.3, rel=0.05)
    assert not solid.warnings  # g is always zero at a clamp
    flow = learned(box(10, (0, 0), (1, 1)), pde={"kind": "stokes", "a": 0.02}, g=0).op
    assert flow.coefficients()["viscosity"] == pytest.approx(0.02, rel=0.03)


def test_a_source_in_one_region_stays_there():
    found = learned(square(), pde={"a": {"core": 50, "shell": 1}}, f={"core": "1+grf"}, g=0)
    assert rel_l2(found.op, found) < 5e-3


@pytest.mark.parametrize(("mesh", "limit"), [(box(20, (0, 0), (1, 1)), 0.01), (box(6), 0.025)])
def test_the_kernel_is_the_closed_form(mesh, limit):
    op = learned(mesh, train=4).op
    assert green_error(op, box_green) < limit
    assert symmetry_defect(op) < 1e-5


@pytest.mark.filterwarnings("ignore::greenop.InputWarning")
def test_a_non_local_problem_is_learned_as_well_as_by_the_networks_alone():
    f, u = (values[:, ::2, ::2].reshape(30, -1) for values in fractional(30, 0))
    op, alone = (greenop.fit(square(), f[:24], u[:24], max_steps=150, model=m) for m in ({}, {"backbone": False}))
    assert "No equation fits" in op.equation
    assert distance(op.solve(f[24:]), u[24:]) < distance(alone.solve(f[24:]), u[24:])


@pytest.mark.filterwarnings("ignore::greenop.InputWarning")
def test_the_backbone_is_dropped_where_none_fits():
    x, amplitudes = np.linspace(0, 1, 40), np.random.default_rng(0).standard_normal((12, 8))
    f = amplitudes @ np.sin(np.pi * np.outer(np.arange(1, 9), x))
    op = greenop.fit(box(39, (0,), (1,)), f, f[:, ::-1], max_steps=20)  # u(x) = f(1 - x)
    assert op.coefficients() == {}
    assert "No equation fits" in op.equation


def test_the_result_does_not_depend_on_units_position_or_node_order(mixed):
    order = np.random.default_rng(0).permutation(len(mixed.mesh.points))
    mesh = greenop.Mesh(
        7 + 1e-3 * mixed.mesh.points[order], np.argsort(order)[mixed.mesh.cells], {}, mixed.mesh.regions
    )
    train, test = ({k: v[:, order] for k, v in arguments(s).items()} for s in (mixed.train, mixed.test))
    units = {"f": 1e9, "g": 1e-4, "flux": 1e6}
    op = greenop.fit(
        mesh, 1e9 * train["f"], 1e-4 * train["g"], flux=1e6 * train["flux"], dirichlet=["xmin", "ymin"], model=ALONE
    )
    u = op.solve(**{name: units[name] * values for name, values in test.items()})
    assert distance(u / 1e-4, mixed.op.solve(**arguments(mixed.test))[:, order]) < 1e-4


@pytest.fixture(scope="module")
def every_term(mixed):
    op = quiet_fit(mixed, model={"networks": True, "ridge": True, "offset": True}, max_steps=20)
    assert all(word in op.equation for word in ("-div", "BsNN", "ridge", "offset"))
    return op


def test_a_sum_is_the_same_stored_streamed_compressed_and_at_points(every_term, mixed, tmp_path):
    given = arguments(mixed.test)
    u = every_term.solve(**given)
    every_term.save(tmp_path / "op")
    streamed = greenop.load(tmp_path / "op")
    assert np.array_equal(greenop.load(tmp_path / "op").solve(**given), u)
    streamed.memory_budget = 0
    assert distance(streamed.solve(**given), u) < 1e-5
    assert distance(every_term.compress(1e-4).solve(**given), u) < 1e-3
    assert distance(every_term.solve(**given, at=mixed.mesh.points[::7]), u[:, ::7]) < 1e-5
    assert distance(every_term.on(mixed.mesh).solve(**given), u) < 1e-5
    assert np.array_equal(streamed.error(**given).round(4), every_term.error(**given).round(4))


@pytest.mark.parametrize("budget", [0, 1 << 30])
def test_gradients_are_those_of_the_solution(every_term, mixed, budget):
    op, rng = every_term.to("cpu"), np.random.default_rng(0)
    op.memory_budget = budget
    given, step = (
        {k: torch.tensor(rng.standard_normal(len(op.mesh.points))) for k in ("f", "g", "flux")} for _ in "ab"
    )
    weights = torch.tensor(rng.standard_normal(len(op.mesh.points)))
    (op.solve(**{k: v.requires_grad_() for k, v in given.items()}) @ weights).backward()
    change = (op.solve(**{k: given[k] + step[k] for k in given}) - op.solve(**given)) @ weights
    assert float(sum(given[k].grad @ step[k] for k in given)) == pytest.approx(float(change.detach()), rel=1e-8)


def test_an_operator_moves_to_a_finer_mesh_with_its_materials(mixed):
    fine = problem(refined(mixed.domain)[0].mesh, 1, mixed.dirichlet, mixed.pde, flux="grf")
    assert rel_l2(mixed.op.on(fine.mesh), fine) < 0.01


@pytest.mark.parametrize("quick", [False, True])
def test_a_cantilever_that_looks_like_a_flow_is_grown_as_a_solid(monkeypatch, quick):
    """Where no element of the flow is quick, as on a large mesh, it is not fitted at all."""
    found = problem(box(8, (0, 0), (2, 1)), 3, "xmin", {"kind": "elasticity", "poisson": 0.3}, g=0, refine=1)
    fitted, usual = [], Trials.fit

    def fit(trials, model, *given, **options):
        fitted.append(model.family.name)
        return usual(trials, model, *given, **options)

    monkeypatch.setattr(Trials, "fit", fit)
    monkeypatch.setattr("greenop.identify.candidates._divergence", lambda _: 0.2)
    monkeypatch.setattr(Search, "is_quick", lambda _, own: quick or own.family.name != "stokes")
    assert "σ(u)" in quiet_fit(found, model=ALONE).equation
    assert fitted.count("stokes") == quick


def test_a_solid_past_the_memory_is_refused_before_anything_is_built(monkeypatch):
    found = problem(box(6), 3, "xmin", {"kind": "elasticity"}, g=0)
    monkeypatch.setattr("greenop.identify.room.available_memory", lambda: 1e6)
    monkeypatch.setattr("greenop.pde.simulator.Space", lambda *_: pytest.fail("a space was built"))
    with pytest.raises(greenop.InputError, match=r"too large for elasticity.* from 343 nodes to about 40\."):
        quiet_fit(found)


def test_the_networks_say_why_they_learn_alone_if_no_equation_can_be_solved(monkeypatch):
    monkeypatch.setattr(Problem, "simulate", lambda *_: None)
    op = quiet_fit(problem(box(6, (0, 0), (1, 1)), 6), max_steps=2)
    assert any("No equation could be tried" in said and "could not be solved" in said for said in op.warnings)


def test_large_meshes_get_linear_elements_and_no_matrix(monkeypatch):
    monkeypatch.setattr("greenop.identify.moves._SLOWEST", 0.0)
    monkeypatch.setattr("greenop.terms.solving._SMALL", 0.0)
    found = learned(box(40, (0, 0), (1, 1)), train=5, model={})
    assert contents_of(found.op).green.model.element == "P1"
    assert rel_l2(found.op, found) < 3e-3
    assert 0 < found.op.nbytes < len(found.mesh.points) ** 2
    assert "_table" not in vars(contents_of(found.op).domain)  # which takes quadratic time


@pytest.mark.parametrize("name", ["serpentine", "inclusions", "lug"])
@pytest.mark.slow
def test_engineering_parts_from_ten_samples(shared_data, name):
    train = greenop.read_samples(shared_data / "field" / name / "train.npz")
    flux = None if train.flux is None else train.flux[:10]
    op = greenop.fit(train.mesh, train.f[:10], train.u[:10], flux=flux, dirichlet=train.dirichlet)
    for part, limit in {"test": 0.005, "spots": 0.015}.items():
        other = greenop.read_samples(shared_data / "field" / name / f"{part}.npz")
        assert op.evaluate(other.f, other.u, other.flux)["rel_l2"] < limit
    assert not op.warnings
