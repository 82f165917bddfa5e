"""Faults in the runs that an equation could be bent to explain. Each must be named, and must not become physics."""

from functools import partial

import numpy as np
import pytest
import skfem
from part import BASIS, GRID, MESH, SENSORS, X, Y, at_sensors, film, stiffness
from scipy.sparse.linalg import cg
from skfem.helpers import dot, grad
from support import distance, problem

import greenop
from greenop.clock import Stage
from greenop.mesh.shapes import box
from greenop.operator.operator import contents_of
from greenop.report.advice import NextRuns
from greenop.report.wording import verdict_sentence
from greenop.training.session import Session

pytestmark = pytest.mark.filterwarnings("ignore::greenop.InputWarning")
ALONE = {"model": {"networks": False}}
PLACES = [(0.25, 0.25), (0.75, 0.75), (1.25, 0.25), (1.75, 0.75)]
COLUMNS = [f"total:abs(x-{x})<0.125 and abs(y-{y})<0.125" for x, y in PLACES]
PLATE = greenop.Mesh(MESH.points, MESH.cells, regions={k: MESH.regions[k] for k in ("LEFT", "RIGHT")})
WATTS = np.random.default_rng(0).uniform(0.2, 2, (10, 4))
HELD = np.flatnonzero(GRID.p[0] == 0)


def patch(x, y):
    inside = (abs(X - x) < 0.125) & (abs(Y - y) < 0.125)
    vector = skfem.LinearForm(lambda v, _: inside[:, None] * v).assemble(BASIS)
    return vector / vector.sum()


HEATERS = np.array([patch(*place) for place in PLACES])


def rises(loads, matrix=None):
    matrix = stiffness((1, 5)) if matrix is None else matrix
    return np.array([skfem.solve(*skfem.condense(matrix, own, D=HELD)) for own in loads])


def fitted(u, watts, mesh=PLATE, **options):
    loads = dict(zip(COLUMNS, watts.T, strict=False))
    at = {"at": SENSORS, "g": 0} if u.shape[1] == len(SENSORS) else {}
    return greenop.fit(mesh, None, u, loads=loads, dirichlet="xmin", **ALONE | at | options)


def error_on_each_heater(op):
    return distance(op.solve(loads=dict(zip(COLUMNS, np.eye(4), strict=True))), rises(HEATERS))


@pytest.mark.parametrize(("factor", "seen"), [(2, np.asarray), (1000, np.asarray), (-1, np.asarray), (2, at_sensors)])
def test_a_wrong_factor_on_a_column_is_named_and_taken_out(factor, seen):
    op = fitted(seen(rises(WATTS[:6] @ HEATERS)), WATTS[:6] * [1, 1, 1, factor])
    said = float(op.warnings[0].partition("seems to be ")[2].split()[0])
    assert COLUMNS[3] in op.warnings[0] and said == pytest.approx(factor, rel=0.02)
    assert op.equation.startswith("-div(a grad u) = f;") and error_on_each_heater(op) < 0.01


def test_a_column_whose_load_acts_elsewhere_too_is_named_with_the_place():
    watts = np.c_[WATTS[:6, :3], WATTS[:6, 1] / 2]
    op = fitted(rises(watts @ HEATERS), watts[:, :3])
    assert all(words in op.warnings[0] for words in (COLUMNS[1], "elsewhere too", "(1.75, 0.75)", "about 0.5"))
    assert error_on_each_heater(op) < 1e-4


def test_a_load_with_no_column_is_named_with_the_place():
    op = fitted(rises(WATTS @ HEATERS), WATTS[:, :3])
    assert "has no column" in op.warnings[0] and "RIGHT" in op.warnings[0] and not op.identified


def test_a_solver_that_stopped_early_is_named_and_the_estimate_covers_it():
    free = np.setdiff1d(np.arange(BASIS.N), HELD)
    matrix = stiffness((1, 5))
    u = np.full((len(WATTS), BASIS.N), 295.0)
    for run, load in zip(u, WATTS @ HEATERS, strict=True):
        run[free] = cg(matrix[free][:, free], load[free] - matrix[free][:, HELD] @ run[HELD], rtol=1e-3)[0]
    op = fitted(u, WATTS)
    assert "converged" in " ".join(op.warnings) and not op.identified
    loads = dict(zip(COLUMNS, np.eye(4), strict=True))
    errors = np.sqrt(((op.solve(g=295, loads=loads) - 295 - rises(HEATERS)) ** 2).mean(axis=1))
    assert (errors < 2 * op.error(g=295, loads=loads, absolute=True)).all()


def test_the_held_out_error_of_mixtures_is_the_equations_own():
    """Ridge would reproduce any of these runs exactly."""
    a = skfem.BilinearForm(lambda u, v, w: (1 + 0.1 * np.sin(9 * w.x[0])) * dot(grad(u), grad(v))).assemble(BASIS)
    op = fitted(rises(WATTS @ HEATERS, a), WATTS, pde={"only": ["a"]}, model={"ridge": True, "networks": False})
    assert "ridge" in op.equation and 0.003 < op.held_out_error < 0.2


def test_two_unnamed_layers_that_are_heated_on_one_face_are_two_constants():
    bare = greenop.Mesh(MESH.points, MESH.cells)
    watts = np.arange(1.0, 5)
    u = rises(np.outer(watts, film("xmax") @ np.ones(BASIS.N)), stiffness((1, 30)))
    op = greenop.fit(bare, None, u, loads={"total:xmax": watts}, dirichlet="xmin", **ALONE)
    assert op.coefficients()["a"][:, 0, 0] == pytest.approx(np.where(X < 1, 1, 30), rel=1e-4)


@pytest.fixture
def without_time(monkeypatch):
    """Fits share one journal, as a resumed run does. Calling the result leaves the later ones no time."""
    journal = []
    monkeypatch.setattr(Session, "search", lambda _, work: work(journal))
    return lambda: monkeypatch.setattr(Stage, "left", 0.0)


def test_an_unnamed_inclusion_is_one_material(without_time):
    inside = (abs(X - 1) < 0.25) & (abs(Y - 0.5) < 0.25)
    a = skfem.BilinearForm(lambda u, v, _: dot(np.where(inside, 10, 1)[:, None] * grad(u), grad(v))).assemble(BASIS)
    fit = partial(fitted, rises(WATTS @ HEATERS, a), WATTS, greenop.Mesh(MESH.points, MESH.cells))
    op = fit()
    assert op.coefficients()["a"][:, 0, 0] == pytest.approx(np.where(inside, 10, 1), rel=1e-4)
    without_time()
    assert fit().equation == op.equation


@pytest.mark.parametrize("count", [24, 600])
def test_sensors_find_an_unnamed_inclusion_that_is_a_box(count, without_time):
    inside = (abs(X - 1) < 0.25) & (abs(Y - 0.375) < 0.25)
    a = skfem.BilinearForm(lambda u, v, _: dot(np.where(inside, 0.1, 1)[:, None] * grad(u), grad(v))).assemble(BASIS)
    sensors = np.random.default_rng(2).uniform([0, 0], [2, 1], (count, 2))
    readings = rises(WATTS @ HEATERS, a) @ BASIS.probes(sensors.T).T
    readings += 0.002 * np.random.default_rng(0).standard_normal(readings.shape)
    fit = partial(fitted, readings, WATTS, greenop.Mesh(MESH.points, MESH.cells), at=sensors, g=0)
    op = fit()
    assert op.coefficients()["a"][:, 0, 0] == pytest.approx(np.where(inside, 0.1, 1), rel=0.05)
    assert op.equation.startswith("-div(a grad u) = f;")
    without_time()
    assert fit().equation == op.equation


@pytest.mark.parametrize(("nu", "plane"), [(0.3, "plane stress;"), (0.4, "plane strain;")])
def test_both_planes_are_given_unless_one_is_impossible(nu, plane):
    true = {"kind": "elasticity", "plane": "strain", "young": 7, "poisson": nu}
    found = problem(box(6, (0, 0), (1, 1)), 5, "xmin", true)
    op = greenop.fit(found.mesh, found.train.f, found.train.u, dirichlet="xmin")
    assert plane in op.equation and ("in plane strain, E = 7, ν = 0.3." in op.equation) == (nu == 0.3)
    for name in ("young", "poisson"):
        assert abs(op.coefficients()[name][0] - true[name]) <= 2 * op.uncertainty()[name][0] + 1e-9


def test_sensors_that_miss_a_material_leave_the_peak_open_and_say_what_would_help():
    """No sensor is on the right, where the heater is."""
    sensors = SENSORS * [0.45, 1]
    watts = np.arange(1.0, 7)
    u = rises(np.outer(watts, HEATERS[3]), stiffness((2, 0.3)))
    readings = u @ BASIS.probes(sensors.T).T + 0.02 * np.random.default_rng(0).standard_normal((6, len(sensors)))
    op = greenop.fit(PLATE, None, readings, at=sensors, g=0, loads={COLUMNS[3]: watts}, dirichlet="xmin")
    peak = contents_of(op).assessment.peak
    assert "sensors only" in verdict_sentence(op) and "not measured" in op.warnings[0] and not op.identified
    assert peak.sensor[0] > 1 and "material of RIGHT" in NextRuns.of(op).sentence
    near, far = op.error(loads={COLUMNS[3]: 6}, at=[sensors[0], PLACES[3]], absolute=True)
    assert near < 0.05 and abs(peak.value - u.max()) < 2 * peak.error and far > 50 * near


def test_no_run_is_suggested_that_mixes_those_made():
    loads = {"total:H1": WATTS[:4, 0], "total:H2": WATTS[:4, 1]}
    u = np.outer(loads["total:H1"], rises([patch(0.5, 0.875)])[0])
    op = greenop.fit(MESH, None, u, loads=loads, dirichlet="xmin", **ALONE)
    suggested = [{name for name, value in run["loads"].items() if value} for run in op.suggest(5)]
    assert suggested and not any(names <= set(loads) for names in suggested)


@pytest.mark.parametrize("steps", [[0.02] * 6, [0.005, 0.01, 0.02, 0.04, 0.08, 0.16]])
def test_several_histories_are_named_as_steps_in_time(steps):
    mass = skfem.BilinearForm(lambda u, v, _: u * v).assemble(BASIS)
    u = []
    for heater in HEATERS[:3]:
        last = np.zeros(BASIS.N)
        for step in steps:
            last = rises([heater + mass @ last / step], stiffness((1, 5)) + mass / step)[0]
            u.append(last)
    assert "in time" in " ".join(fitted(np.array(u), np.repeat(np.eye(3), len(steps), axis=0)).warnings)


def test_a_film_that_changes_between_runs_is_named():
    films = np.random.default_rng(0).uniform(1, 4, len(WATTS))
    u = [rises([load], stiffness((1, 5)) + h * film("ymin"))[0] for load, h in zip(WATTS @ HEATERS, films, strict=True)]
    assert "changes between runs" in " ".join(fitted(np.array(u), WATTS).warnings)


def test_train_says_what_check_notices():
    watts = WATTS[[0, 1, 2, 3, 3]]
    u = rises(watts @ HEATERS) * np.array([1, 1, 1, 1, 1.2])[:, None]
    assert "same inputs but different solutions" in " ".join(fitted(u, watts).warnings)


@pytest.mark.slow
def test_a_pulse_that_is_moved_along_is_linear(shared_data):
    path = shared_data / "misjudged/pina/advection.npz"
    op = greenop.fit(greenop.read_samples(path, axes="sn"), dirichlet=False)
    f, u = (np.load(path)[name][:20] for name in ("f_test", "u_test"))
    assert "nonlinear" not in " ".join(op.warnings) and not op.solve(0 * f).any()
    assert distance(op.solve(2 * f), 2 * u) < 0.01


def test_a_nonlinearity_beside_an_ambient_is_estimated_in_proportion(shared_data):
    train, test = (greenop.read_samples(shared_data / f"misjudged/leakage/{name}.npz") for name in ("train", "test"))
    op = greenop.fit(train, dirichlet=False, **ALONE)
    errors = np.sqrt(((op.solve(test.cell_f) - test.u) ** 2).mean(axis=1))
    estimates = op.error(test.cell_f, absolute=True)
    assert (errors < 2 * estimates).all() and np.median(estimates) < 5 * np.median(errors)


def test_one_sample_that_fixes_no_equation_is_not_fair(cli):
    small = ["mesh.resolution=6", "case.n_train=1", "case.n_test=1", "sampling.refine=0", "trainer.max_steps=20"]
    printed = cli("train", "case=package", *small, "report=false", "out=run").out
    assert "Verdict: poor. One sample does not fix an equation" in printed
    assert "nothing could be checked" in cli("predict", "operator=run", "f=1", "out=u.vtu").err
