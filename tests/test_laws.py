"""Coefficients that follow a parameter or u, on the plate in `part`, against scikit-fem and NAFEMS."""

import csv
import json
import signal
from dataclasses import replace

import numpy as np
import pytest
import skfem
import torch
from part import BASIS, MESH, SENSORS, SIDES, WATTS, X, at_sensors, film, heater, history, solved, storage
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import spsolve
from skfem.helpers import dot, grad
from support import distance, metrics_of

import greenop
from greenop.data.runs import Runs
from greenop.generate.laws import stated_green
from greenop.identify.problem import Problem, Shared
from greenop.mesh.domain import Domain
from greenop.mesh.selection import dirichlet_facets
from greenop.mesh.shapes import box
from greenop.operator.operator import contents_of
from greenop.operator.parameters import ParameterCases
from greenop.pde.bases import Block
from greenop.pde.families.diffusion import Diffusion
from greenop.pde.newton import steady_state
from greenop.pde.stepping import Stepper
from greenop.terms.nonlinear import no_steady_state
from greenop.terms.powers import Powered

pytestmark = pytest.mark.filterwarnings("ignore::greenop.InputWarning")
SPEEDS = np.array([0.5, 4, 1, 3, 0.7, 2])
NEW = {"total:H1": 2.0, "total:H2": 7.0}
ALONE = {"model": {"networks": False}}


def off(u, truth, level=20):
    return distance(u - level, truth - level)


def fitted(u, loads=WATTS, **options):
    at = {"at": SENSORS} if np.shape(u)[-1] == len(SENSORS) else {}
    return greenop.fit(MESH, None, u, loads=loads, dirichlet=False, **ALONE | at | options)


def blown(loads, speeds):
    rows = ({name: np.broadcast_to(v, len(speeds))[k] for name, v in loads.items()} for k in range(len(speeds)))
    return np.array([solved(row, films={"ymin": 1 + 2 * v**0.7})[0] for row, v in zip(rows, speeds, strict=True)])


@pytest.fixture(scope="module")
def fan():
    return fitted(blown(WATTS, SPEEDS), parameters={"speed": SPEEDS})


def conduction(u, slope):
    factor = (np.where(X < 1, 2.0, 8.0) * (1 + slope * (u[BASIS.element_dofs].mean(axis=0) - 20)))[:, None]
    return skfem.BilinearForm(lambda w, v, _: factor * dot(grad(w), grad(v))).assemble(BASIS)


def warm(loads, slope=-0.05, emissivity=0.0, zero=273.15):
    """By Picard's iteration: (runs, nodes). The conductivity changes with u, and the top may radiate."""
    top = BASIS.boundary(SIDES["ymax"])
    found = []
    for watts in zip(*(np.atleast_1d(values) for values in loads.values()), strict=True):
        u = np.full(BASIS.N, 20.0)
        for _ in range(40):
            hot = np.asarray(top.interpolate(u)) + zero
            h = emissivity * 5.670374419e-8 * (hot**2 + (20 + zero) ** 2) * (hot + 20 + zero)
            sink = 3 * film("ymin") + skfem.BilinearForm(lambda w, v, _, h=h: h * w * v).assemble(top)
            u = 20 + spsolve(conduction(u, slope) + sink, watts[0] * heater("H1") + watts[1] * heater("H2"))
        found.append(u)
    return np.array(found)


STRONG = {name: 2 * values for name, values in WATTS.items()}


@pytest.fixture(scope="module")
def hot():
    return fitted(warm(STRONG), STRONG)


def test_the_law_of_a_parameter_is_found_and_printed(fan):
    assert "β on ymin = 1 + 2 speed^0.7" in fan.equation and fan.verdict == "good" and not fan.warnings
    assert fan.parameters == {"speed": (0.5, 4)} and fan.linear
    given = fan.given(speed=2.5)
    assert off(given.solve(loads=NEW), blown(NEW, [2.5])[0]) < 1e-4 and not given.parameters
    assert given.coefficients()["robin"].max() == pytest.approx(1 + 2 * 2.5**0.7, rel=1e-3)
    assert given.green([[0.5, 0.5]], [[1.5, 0.5]]).shape == (1, 1)


def test_each_case_may_have_its_own_parameters(fan):
    speeds = np.linspace(0.6, 3.9, 25)
    loads = {"total:H1": np.linspace(1, 5, 25), "total:H2": 3.0}
    truth = blown(loads, speeds)
    assert off(fan.solve(loads=loads | {"parameter:speed": speeds}), truth) < 1e-4
    peaks, errors = fan.outputs(["max"], loads=loads | {"parameter:speed": speeds}, errors=True)
    assert peaks[:, 0] == pytest.approx(truth.max(axis=1), abs=1e-3) and errors.shape == (25, 1) and errors.max() < 0.01
    assert off(fan.solve(loads=NEW | {"parameter:speed": [1, 3, 1]}), blown(NEW, [1, 3, 1])) < 1e-4
    assert fan.evaluate(None, truth, loads=loads | {"parameter:speed": speeds})["rms_error"] < 1e-3


def test_beyond_its_range_the_estimate_grows_and_the_parameter_is_named():
    op = fitted(at_sensors(blown(WATTS, SPEEDS)), parameters={"speed": SPEEDS})
    inside = op.given(speed=2).error(loads=NEW, variation=True)
    with pytest.warns(
        greenop.InputWarning, match="The parameter speed reaches 40, but in training it went from 0.5 to 4"
    ):
        far = op.given(speed=40)
    assert far.error(loads=NEW, variation=True) > 3 * inside
    assert np.sqrt(np.mean((far.solve(loads=NEW) - blown(NEW, [40])[0]) ** 2)) < 2 * far.error(loads=NEW, absolute=True)


def test_a_law_may_be_stated():
    op = fitted(blown(WATTS, SPEEDS), parameters={"Speed": SPEEDS}, pde={"robin": {"ymin": "1+2*Speed**0.7"}})
    assert "as stated" in op.equation and off(op.given(Speed=9).solve(loads=NEW), blown(NEW, [9])[0]) < 1e-4


def test_faults_in_parameters_are_named(fan):
    with pytest.raises(greenop.InputError, match=r"needs its parameters: speed, from 0\.5 to 4"):
        fan.solve(loads=NEW)
    with pytest.raises(greenop.InputError, match=r"no parameter rpm\. It has: speed"):
        fan.given(rpm=3)
    with pytest.raises(greenop.InputError, match="uses 'rpm'; known are"):
        fitted(blown(WATTS, SPEEDS), parameters={"speed": SPEEDS}, pde={"robin": "3*rpm"})
    with pytest.raises(greenop.InputError, match="has 5 values, but there are 6 runs"):
        fitted(blown(WATTS, SPEEDS), parameters={"speed": SPEEDS[:5]})
    with pytest.raises(greenop.InputError, match="must be positive"):
        fan.changed(a={"LEFT": "3-speed"}).given(speed=3.5)
    op = fitted(solved(WATTS), parameters={"speed": 2, "colour": SPEEDS})
    assert "speed is 2 in every run" in op.warnings[0] and "No coefficient follows colour" in op.equation
    assert off(op.solve(loads=NEW), solved(NEW)[0]) < 1e-4


def test_a_conductivity_that_follows_u_is_found_unasked(hot):
    loads = {"total:H1": 14.0, "total:H2": 12.0}
    assert not hot.linear and hot.verdict == "good" and not hot.warnings and "and likewise elsewhere" in hot.equation
    with pytest.warns(greenop.InputWarning, match="u reaches"):
        u = hot.solve(loads=loads)
    assert off(u, warm(loads)[0]) < 1e-3 and hot.error(loads=loads, variation=True) < 0.01
    assert hot.outputs("max:H1", loads=loads) == pytest.approx(u[np.unique(MESH.cells[MESH.regions["H1"]])].max())
    assert hot.derived(loads=loads)["heat_flux"].shape == (BASIS.N, 2)


def test_it_stays_linear_if_it_is_told_to():
    op = fitted(warm(STRONG), STRONG, model={"networks": False, "nonlinear": False})
    assert op.linear and "nonlinear" in " ".join(op.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(("zero", "words"), [(273.15, "Celsius"), (0.0, "kelvin")])
def test_radiation_is_named_with_its_scale(zero, words):
    loads = {name: 400 * values for name, values in WATTS.items()}
    shift = 273.15 - zero
    op = fitted(warm(loads, 0, 0.8) + shift, loads)
    assert words in op.equation and op.coefficients()["emissivity"].max() == pytest.approx(0.8, rel=0.02)
    new = {"total:H1": 3000.0, "total:H2": 100.0}
    assert off(op.solve(loads=new) - shift, warm(new, 0, 0.8)[0]) < 3e-3


def test_a_nonlinear_answer_is_differentiable(hot):
    watts, ambient = (torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in ([9.0, 3.0], [22.0, 19.0]))
    size = torch.ones((), dtype=torch.float64, requires_grad=True)

    def peaks(watts, ambient, size):
        return hot.outputs(["mean:H2"], size.expand(BASIS.N), loads={"total:H1": watts, "ambient": ambient})

    assert torch.autograd.gradcheck(peaks, (watts, ambient, size), eps=1e-3, atol=1e-5)


def test_where_there_is_no_solution_it_says_so(hot):
    leaking = hot.changed(a={"LEFT": 2, "RIGHT": 8}, load="0.3*exp((u-20)/2)")
    assert leaking.solve(loads={"total:H1": 1.0}).max() < 25
    with pytest.raises(greenop.InputError, match="no steady state"):
        leaking.solve(loads={"total:H1": 40.0})
    with pytest.raises(greenop.InputError, match=r"no steady state|negative"):
        hot.solve(loads={"total:H1": 300.0})


def test_what_needs_a_linear_operator_takes_the_linearisation_and_says_so(hot, tmp_path):
    with pytest.warns(greenop.InputWarning, match="linearisation about a uniform u of 20"):
        module = hot.module(loads=list(NEW))
    assert off(module(loads=torch.tensor([list(NEW.values())], dtype=torch.float64)).numpy()[0], solved(NEW)[0]) < 1e-3
    with pytest.warns(greenop.InputWarning, match="linearisation"):
        assert hot.green([[0.5, 0.5]], [[1.5, 0.5]]) > 0


def test_laws_are_stored_and_move_to_another_mesh(fan, hot, tmp_path):
    for op, loads in ((fan, NEW | {"parameter:speed": 3}), (fan.given(speed=3), NEW), (hot, NEW)):
        op.save(tmp_path / "op.safetensors")
        loaded = greenop.load(tmp_path / "op.safetensors")
        assert loaded.solve(loads=loads) == pytest.approx(op.solve(loads=loads))
        assert loaded.error(loads=loads) == pytest.approx(op.error(loads=loads))
        assert off(op.on(MESH).solve(loads=loads), op.solve(loads=loads)) < 1e-5


def test_the_jacobian_of_every_kind_of_law_matches_differences():
    loads = {name: values[:, None, None] * 30 for name, values in WATTS.items()}
    u = 280 + 3 * solved(WATTS)[..., None]
    field = np.random.default_rng(0).uniform(1, 2, (6, len(MESH.cells)))
    runs = Runs(0 * u, u, applied=loads, parameters={"speed": SPEEDS[:, None], "k": field})
    problem = Problem(Shared(Domain.of(MESH, dirichlet_facets(MESH, False)), runs), runs)
    laws = [("robin", "ymin", "speed", "power"), ("robin", "", "speed", "exponent"), ("factor", "", "u", "1")]
    laws += [("scale", "LEFT", "u", "power"), ("r", "", "u", "2"), ("scale", "", "k", "power")]
    blocks = [*map(Block, ("scale", "robin", "r", "emissivity", "ambient", "surroundings"))]
    problem.shared.scales = replace(problem.shared.scales, level=340.0)
    model = problem.shared.model(Diffusion(2), "P2").having(
        [*blocks, *(Block(own[0], "law", *own[1:]) for own in laws)]
    )
    model = model.at(
        np.random.default_rng(1).uniform(0.05, 0.2, len(model.theta))
        + model.by_entry([b in blocks for b in model.blocks]) * 3
    )
    jacobian = problem.simulate(model).jacobian()
    for k, step in enumerate(1e-4 * np.eye(len(model.theta))):
        high, low = (problem.simulate(model.at(model.theta + own)).residual for own in (step, -step))
        assert distance(jacobian[..., k].T, (high - low) / 2e-4) < 1e-3, model.blocks[k]


def benchmark(mesh, held, **settings):
    return stated_green(Domain.of(mesh, dirichlet_facets(mesh, held)), settings, {"u": (0, 300, 1000)})


def test_nafems_t2_a_bar_that_radiates():
    green = benchmark(box(10, (0,), (0.1,)), "xmin", a=55.6, emissivity=0.98, surroundings=300)
    excitation = green.excitation({"g": np.full((1, 1, 1), 1000.0)}, fixed_load=True)
    assert steady_state(green.model, green.discretisation, excitation).x[10, 0] == pytest.approx(927, abs=0.05)


def test_nafems_t3_a_bar_in_time():
    green = benchmark(box(40, (0,), (0.1,)), None, a=35, capacity=7200 * 440.5)
    times = np.linspace(0, 32, 65)
    amounts = 100 * np.sin(np.pi * times / 40)[:, None]
    stepper = Stepper(green.model, green.discretisation, green.excitation({"g": np.array([0.0, 1])[:, None, None]}))
    *_, last = stepper.history(np.zeros((green.system.size, 1)), times, amounts)
    assert last[32, 0] == pytest.approx(36.6, abs=0.05)


def test_nafems_t4_a_plate_with_a_film():
    mesh = box(40, (0, 0), (0.6, 1))
    green = benchmark(mesh, "ymin", a=52, robin={"xmax": 750, "ymax": 750})
    u = green.apply({"g": np.full((len(green.domain.nodes["g"]), 1, 1), 100.0)}, np.arange(len(mesh.points)))
    assert u[np.linalg.norm(mesh.points - [0.6, 0.2], axis=1).argmin()].item() == pytest.approx(18.3, abs=0.06)


def warming(times, watts):
    """(times, nodes), by SciPy's BDF."""
    inverse = np.linalg.inv(storage((30, 12)).toarray())

    def rate(_, u):
        return inverse @ (watts * heater("H1") - (conduction(u, -0.05) + 3 * film("ymin")) @ (u - 20))

    def jacobian(_, u):
        return -inverse @ (conduction(u, -0.05) + 3 * film("ymin")).toarray()

    return solve_ivp(rate, times[[0, -1]], np.full(BASIS.N, 20.0), "BDF", times, jac=jacobian, rtol=1e-7).y.T


def test_a_nonlinear_operator_takes_a_history_in_steps_of_any_length(hot):
    op = hot.changed(capacity={"LEFT": 30, "RIGHT": 12})
    times = np.array([0, 0.1, 5, 60.0])
    assert off(op.simulate(times, loads={"total:H1": 12.0}), warming(times, 12)) < 2e-3
    with pytest.raises(greenop.InputError, match="no solution beyond time"):
        op.changed(a={"LEFT": 2, "RIGHT": 8}, load="0.3*exp((u-20)/2)").simulate([0, 200], loads={"total:H1": 40.0})


@pytest.mark.slow
def test_a_law_of_u_is_learned_from_histories():
    times = np.r_[0, np.geomspace(0.05, 40, 60)]
    op = fitted([warming(times, 12), warming(times, 6)], {"total:H1": [12.0, 6.0]}, times=times)
    assert not op.linear and off(op.simulate(times[::6], loads={"total:H1": 13.0}), warming(times[::6], 13)) < 0.01


@pytest.mark.slow
def test_a_law_of_a_parameter_is_learned_from_histories():
    times = np.r_[0, np.geomspace(0.05, 40, 15)]
    step = {"total:H1": 5 + 0 * times}
    u = [history(times, step, beta=3 * speed) for speed in (0.5, 1, 2)]
    op = fitted(u, {"total:H1": [5.0] * 3}, times=times, parameters={"speed": [0.5, 1, 2]})
    assert off(op.simulate(times, loads=step | {"parameter:speed": 1.5}), history(times, step, beta=4.5)) < 2e-3


def test_the_command_line_takes_parameters_from_a_table(fan, cli, tmp_path):
    fan.save(tmp_path / "op.safetensors")
    (tmp_path / "cases.csv").write_text("run,total:H1,total:H2,parameter:speed [m/s]\na,2,7,1\nb,2,7,3\n")
    cli("predict", "operator=op.safetensors", "loads=cases.csv", "outputs=[max]", "out=t.csv")
    peaks = [float(row["max"]) for row in csv.DictReader((tmp_path / "t.csv").read_text().splitlines())]
    assert peaks == pytest.approx(blown(NEW, [1, 3]).max(axis=1), abs=1e-3)
    assert "Wrote 2 files" in cli("predict", "operator=op.safetensors", "loads=cases.csv").out
    assert "needs its parameters" in cli("export", "operator=op.safetensors", "out=op.npz", status=2).err
    cli("export", "operator=op.safetensors", "parameters={speed:2}", "out=op.npz")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "model", "most"),
    [
        pytest.param("darcy", "structured", 0.02, marks=pytest.mark.long),
        ("cubic", "structured", 1e-3),
        ("kirchhoff", "networks", 0.01),
        ("blown", "networks", 0.03),
    ],
)
def test_the_built_in_cases_go_through_files_to_a_report(case, model, most, cli, tmp_path):
    cli("generate", f"case={case}", "mesh.resolution=16" if case != "cubic" else "seed=0", "out=data")
    train, test = (f"data/{split}" + ".npz" * (case in ("darcy", "blown")) for split in ("train", "test"))
    steps = ["trainer.max_steps=300"] * (model == "networks")
    cli("train", f"data.train={train}", f"data.test={test}", f"model={model}", *steps, "out=run")
    assert metrics_of("run")["test"]["rel_l2"] < most
    assert ('"laws"' in (tmp_path / "run/report.html").read_text()) == (model == "structured")
    cli("evaluate", "operator=run", f"data.test={test}", "out=errors.json")
    assert json.loads((tmp_path / "errors.json").read_text())["test"]["rel_l2"] < most
    cli("predict", "operator=run", f"inputs={test}")
    cli("inspect", "operator=run", f"data.test={test}")


def test_a_batch_may_be_a_list(fan):
    f = np.outer([1.0, 2, 3], np.ones(BASIS.N))
    loads = {"parameter:speed": [0.5, 2, 4]}
    each = [fan.given(speed=speed).solve(own) for own, speed in zip(f, loads["parameter:speed"], strict=True)]
    assert fan.solve(list(f), loads=loads) == pytest.approx(np.array(each))


def test_a_fan_that_is_off_has_an_answer_and_an_estimate(fan):
    off_ = fan.given(speed=0)
    assert off(off_.solve(loads=NEW), blown(NEW, [0])[0]) < 0.01 and np.isfinite(off_.error(loads=NEW))


def test_a_changed_operator_prints_its_new_laws(fan):
    assert "speed^0.7" not in fan.changed(robin={"ymin": 50}).equation
    assert "at speed = 1." in fan.given(speed=1).changed(a={"LEFT": 3}).equation


def test_new_radiation_says_which_scale_it_took(hot):
    loads = {"total:H1": 10.0, "total:H2": 8.0}
    with pytest.warns(greenop.InputWarning, match="takes u to be in degrees Celsius"):
        radiating = hot.changed(emissivity={"ymax": 0.8})
    assert off(radiating.solve(loads=loads), warm(loads, emissivity=0.8)[0]) < 2e-3
    cold = hot.changed(emissivity={"ymax": 0.8}, celsius=False)
    assert off(cold.solve(loads=loads), warm(loads, emissivity=0.8, zero=0)[0]) < 2e-3


@pytest.mark.parametrize("law", [{"load": "0.1*exp((u-20)/3)"}, {"r": "0.001*u**2", "ambient": 5}])
def test_the_linearisation_is_the_tangent(hot, law):
    """The constant source keeps u at 20, where nothing then flows through the film."""
    op = hot.changed(robin=0, **{"r": 1} | law)
    f = -0.1 if "load" in law else 0.4 * 15
    high, low = (op.solve(f + own, loads={"total:H1": own}) for own in (1e-3, -1e-3))
    module = op.module(loads=["total:H1"], fields=["f"])
    source = torch.full((1, BASIS.N), f + 1e-3, dtype=torch.float64)
    linear = module(source, loads=torch.tensor([[1e-3]], dtype=torch.float64)).numpy()[0]
    assert distance(linear - (high + low) / 2, (high - low) / 2) < 0.02


def test_a_cool_probe_does_not_hide_that_u_has_left_its_range(hot):
    loads = {"total:H1": 16.0, "total:H2": 12.0}
    with pytest.warns(greenop.InputWarning, match="u reaches"):
        hot.solve(loads=loads, at=[[2, 0]])
    with pytest.warns(greenop.InputWarning, match="u reaches"):
        hot.changed(capacity=1).simulate([0, 30], loads=loads, at=[[2, 0]])


@pytest.mark.parametrize("kind", ["parameters", "times"])
def test_lifted_networks_of_another_size_are_stored(kind, tmp_path):
    small = {"model": {"name": "networks", "rank": 2}, "net": {"hidden": [4, 4]}, "max_steps": 2}
    times = np.array([0, 1, 2, 4.0])
    if kind == "times":
        op = fitted([history(times, {"total:H1": 5 + 0 * times})], {"total:H1": [5.0]}, times=times, **small)
    else:
        op = fitted(blown(WATTS, SPEEDS), parameters={"speed": SPEEDS}, **small).given(speed=2)
    op.save(tmp_path / "op.safetensors")
    assert off(greenop.load(tmp_path / "op.safetensors").solve(loads=NEW), op.solve(loads=NEW)) < 1e-5
    f, flux = np.random.default_rng(0).normal(size=(2, len(MESH.points)))
    by_matrix = op.solve(f, flux=flux)
    op = greenop.load(tmp_path / "op.safetensors")
    op.memory_budget = 0
    assert off(by_matrix, op.solve(f, flux=flux)) < 1e-4


@pytest.mark.parametrize("slope", [0.1, pytest.param(0.2, marks=pytest.mark.slow)])
def test_a_law_is_found_on_a_few_nodes_however_strong_it_is(slope):
    """With the larger slope, the conductivity falls to a quarter in one run."""
    x = np.linspace(0, 1, 13)
    n = np.pi * np.arange(1, 5)
    sizes = np.random.default_rng(0).normal(0, 20, (8, 4)) / np.arange(1, 5)
    f, linear = (own @ np.sin(np.outer(n, x)) for own in (sizes, sizes / (2 * n**2)))
    u = (np.sqrt(1 + 2 * slope * linear) - 1) / slope
    op = greenop.fit(greenop.Mesh(x[:, None], np.c_[0:12, 1:13]), f, u, **ALONE)
    assert not op.linear and op.verdict == "good" and distance(op.solve(f, 0), u) < 0.01


@pytest.mark.parametrize(
    ("f", "loads"), [(None, {"total:H1": np.linspace(5, 0, 300), "ambient": 25.0}), (None, NEW), ("x*y", {})]
)
def test_a_long_table_is_interpolated_between_a_few_operators(fan, f, loads):
    loads = loads | {"parameter:speed": np.random.default_rng(0).uniform(0.5, 4, 300)}
    outputs = ["max:H2", "mean:H1", [1, 0.5], "max:H1:gradient"]
    assert ParameterCases(contents_of(fan), {"f": f, "g": None, "flux": None, "loads": loads}).interpolated(outputs)
    few = {name: np.broadcast_to(values, 300)[:5] for name, values in loads.items()}
    assert fan.outputs(outputs, f, loads=loads)[:5] == pytest.approx(fan.outputs(outputs, f, loads=few), abs=1e-6)


@pytest.fixture
def runaway(monkeypatch):
    """Nonlinear samples, on which powers of u find no steady state. They first raise the signals in the list."""
    signals = []

    def run_away(self, linear, sample):
        while signals:
            signal.raise_signal(signals.pop())
        raise no_steady_state(0.5, sample)

    monkeypatch.setattr(Powered, "_continued", run_away)
    x = np.linspace(0, 1, 25)
    n = np.pi * np.arange(1, 5)
    sizes = np.random.default_rng(0).normal(0, 20, (12, 4)) / np.arange(1, 5)
    f, linear = (own @ np.sin(np.outer(n, x)) for own in (sizes, sizes / (2 * n**2)))
    return (greenop.Mesh(x[:, None], np.c_[0:24, 1:25]), f, (np.sqrt(1 + 0.2 * linear) - 1) / 0.1), signals


def test_a_run_that_is_stopped_before_its_second_training_resumes_into_it(runaway, cli):
    (mesh, f, u), signals = runaway
    np.savez("train.npz", points=mesh.points, cells=mesh.cells, f=f, u=u)
    job = ["train", "data.train=train.npz", "model=networks", "trainer.max_steps=20", "report=false", "out=run"]
    signals.append(signal.SIGTERM)
    cli(*job, status=128 + signal.SIGTERM)
    cli(*job, "resume=true")
    assert greenop.load("run").linear and metrics_of("run")["steps"] == 20


def test_networks_whose_powers_run_away_train_again_without_them(runaway):
    samples, _ = runaway
    op = greenop.fit(*samples, model="networks", max_steps=20)
    assert op.linear and any("trained again as a linear operator" in message for message in op.warnings)
    assert distance(op.solve(samples[1], 0), samples[2]) < 0.2
    with pytest.raises(greenop.InputError, match="no fixed point"):
        greenop.fit(*samples, model={"name": "networks", "nonlinear": True}, max_steps=2)
