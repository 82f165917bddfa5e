"""Histories of the plate in `part`, against its exact solution in time."""

import csv
import re
import shutil
import subprocess
import warnings
import zipfile
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from part import BASIS, MESH, SENSORS, X, at_sensors, film, heater, history, solved, stiffness, storage
from scipy import io, signal
from scipy.linalg import eigh
from support import distance

import greenop
from greenop.data.histories import Instants, LoadHistory
from greenop.pde.modes import Modes

pytestmark = pytest.mark.filterwarnings("ignore::greenop.InputWarning")
STEPS = np.r_[0, np.geomspace(0.02, 60, 24)]
CYCLE = np.arange(0, 40.01, 0.1)
WAVES = {"total:H1": 4 + 3 * np.sin(CYCLE / 2), "total:H2": 6.0 * (np.sin(CYCLE) > 0)}
OUTPUTS = ["mean:H1", "mean:H2"]
MEANS = np.array([heater("H1"), heater("H2")])
NO_NETWORKS = {"model": {"networks": False}}


def off(u, truth):
    return distance(u - 20, truth - 20)


def fitted(u, times, loads, **options):
    return greenop.fit(MESH, None, u, times=times, loads=loads, dirichlet=False, **NO_NETWORKS | options)


@pytest.fixture(scope="module")
def op():
    """From one step response, in which H2 is never on."""
    return fitted(history(STEPS, {"total:H1": 5 + 0 * STEPS})[None], STEPS, {"total:H1": [5.0]})


@pytest.fixture(scope="module")
def truth():
    return history(CYCLE, WAVES)


def test_one_step_response_answers_for_a_source_that_was_never_on(op, truth):
    u, errors = op.simulate(CYCLE, loads=WAVES, errors=True)
    assert off(u, truth) < 1e-3
    assert np.linalg.norm(u - truth) < 2 * np.linalg.norm(errors) < 0.02 * np.linalg.norm(truth - 20)
    assert op.verdict == "good" and not op.warnings
    assert off(op.solve(loads={"total:H2": 3}), solved({"total:H2": 3})[0]) < 1e-3


def test_the_capacity_is_a_coefficient_like_any_other(op):
    expected = np.where(X < 1, 30, 12)
    assert op.coefficients()["capacity"] == pytest.approx(expected, rel=2e-3)
    assert (op.uncertainty()["capacity"] < 0.02 * expected).all()
    other = op.changed(capacity={"LEFT": 5}, robin={"ymin": 6}).simulate(CYCLE, loads=WAVES)
    assert off(other, history(CYCLE, WAVES, capacities=(5, 12), beta=6)) < 2e-3


def test_a_steady_operator_takes_a_history_once_it_is_given_a_capacity(truth):
    loads = {"total:H1": np.array([4, 0, 3.0]), "total:H2": np.array([0, 6, 3.0])}
    steady = greenop.fit(MESH, None, solved(loads), loads=loads, dirichlet=False, **NO_NETWORKS)
    with pytest.raises(greenop.InputError, match="steady: it has no capacity"):
        steady.simulate(CYCLE, loads=WAVES)
    with pytest.raises(greenop.InputError, match="no capacity"):
        steady.changed(capacity={"LEFT": 30}).simulate(CYCLE, loads=WAVES)
    assert off(steady.changed(capacity={"LEFT": 30, "RIGHT": 12}).simulate(CYCLE, loads=WAVES), truth) < 2e-3


def test_two_components_that_exchange_are_learned_in_time():
    """Each has its own capacity. The truth is the sum over the modes of scikit-fem's matrices."""
    mass = storage((1, 1)).toarray()
    matrix = np.kron(np.diag([2, 0.2]), stiffness((1, 1)).toarray()) + np.kron([[3, -3], [-3, 3]], mass)
    free = np.tile(MESH.points[:, 0] > 0, 2)
    rates, shapes = eigh(matrix[free][:, free], np.kron(np.diag([4, 10]), mass)[free][:, free])

    def step_response(f, times):
        u = np.zeros((len(times), len(free)))
        u[:, free] = -np.expm1(-np.outer(times, rates)) / rates * ((mass @ f).T.ravel()[free] @ shapes) @ shapes.T
        return u.reshape(len(times), 2, -1).swapaxes(1, 2)

    waves = np.random.default_rng(0).normal(0, 2, (4, 2, 2))
    *sources, unseen = np.cos(MESH.points @ waves)
    u = np.array([step_response(f, STEPS) for f in sources])
    f = np.broadcast_to(np.array(sources)[:, None], u.shape)
    options = {"times": STEPS, "dirichlet": "xmin", "pde": {"kind": "exchange"}, **NO_NETWORKS}
    op = greenop.fit(greenop.Mesh(MESH.points, MESH.cells), f, u, **options)
    true = {"a1": 2, "a2": 0.2, "k": 3, "capacity": 4, "capacity2": 10}
    assert {name: values.mean() for name, values in op.coefficients().items()} == pytest.approx(true, rel=0.01)
    assert distance(op.simulate(CYCLE, unseen, g=0), step_response(unseen, CYCLE)) < 2e-3


def test_any_step_is_stable_and_a_time_that_stands_twice_is_a_jump(op):
    times = np.array([0, 1e-3, 7, 7, 8, 1e4, 1e4, 1e4 + 3])
    loads = {"total:H1": np.array([0, 5, 5, 0, 0, 2, 9, 9.0]), "ambient": np.array([20, 20, 20, 30, 30, 30, 25, 25.0])}
    assert off(op.simulate(times, loads=loads), history(times, loads)) < 1e-3
    held = op.simulate([0, 7, 9], loads={"total:H1": [5, 1, 8]}, hold="previous")
    assert off(held, history(np.array([0, 7, 7, 9.0]), {"total:H1": np.array([5, 5, 1, 1.0])})[[0, 1, 3]]) < 1e-3


def test_a_history_may_start_from_any_state_and_be_read_anywhere(op):
    start = 20 + 3 * MESH.points[:, 0] * MESH.points[:, 1]
    u = op.simulate(CYCLE, loads=WAVES, initial=start, at=SENSORS)
    assert off(u, at_sensors(history(CYCLE, WAVES, start=start), noise=0)) < 2e-3


def test_blocks_of_even_steps_give_what_single_steps_give():
    rng = np.random.default_rng(0)
    rates = np.array([0.1, 3.0, 2 + 5j, 2 - 5j])
    modes = Modes(
        rates, rng.normal(size=(4, 2))[[0, 1, 2, 2]], rng.normal(size=(1, 4))[:, [0, 1, 2, 2]], np.ones((1, 2))
    )
    times = np.sort(np.r_[0.01 * np.arange(2003), 0.01 * np.array([5, 640, 2001])])
    amounts = rng.normal(size=(len(times), 2))
    start = np.array([1.0, 2, 3, 3], complex)
    expected = modes.outputs(modes.states(amounts, np.r_[np.nan, np.diff(times)], [start]), amounts)
    assert np.concatenate(list(modes.history(amounts.__getitem__, times, start))) == pytest.approx(expected, abs=1e-9)


def test_runs_may_have_their_own_times_and_be_steady_or_have_gaps(truth):
    times = [STEPS, np.linspace(0, 9, 13), None]
    ramp = times[1] / 2
    u = [history(STEPS, {"total:H1": 5 + 0 * STEPS}), history(times[1], {"total:H1": ramp}), solved({"total:H1": 2})[0]]
    u[1][np.random.default_rng(0).random(u[1].shape) < 0.1] = np.nan
    op = fitted(u, times, {"total:H1": [5.0, ramp, 2.0]})
    assert off(op.simulate(CYCLE, loads=WAVES), truth) < 3e-3


def test_a_solvers_own_steps_are_not_taken_for_physics(truth):
    matrix, mass = (stiffness((2, 8)) + 3 * film("ymin")).toarray(), storage((30, 12)).toarray()
    times = np.r_[0, np.geomspace(0.1, 60, 12)]
    rise = [np.zeros(BASIS.N)]
    for step in np.diff(times):
        rise.append(np.linalg.solve(mass / step + matrix, mass @ rise[-1] / step + 5 * heater("H1")))
    op = fitted(20 + np.array(rise)[None, 1:], times[1:], {"total:H1": [5.0]})
    assert "implicit Euler" in op.equation and off(op.simulate(CYCLE, loads=WAVES), truth) < 2e-3
    lag = distance(op.simulate(times, loads={"total:H1": 5.0})[1:] - 20, np.array(rise)[1:])
    assert float(re.search(r"put them ([\d.]+)% off", op.equation)[1]) == pytest.approx(100 * lag, rel=0.5)


def logged(duration, step, count=8):
    """Times, loads that change at random, and the field from a warm start."""
    rng = np.random.default_rng(3)
    times = np.arange(0, duration, step)
    loads = {name: np.repeat(rng.uniform(0, 8, count), -(-len(times) // count))[: len(times)] for name in WAVES}
    loads["total:H2"] = np.roll(loads["total:H2"], 7)
    return times, loads, history(times, loads, start=solved({"total:H1": 3})[0])


@pytest.mark.slow
def test_sensors_with_offsets_and_lags_of_their_own_are_seen_through(truth):
    times, loads, u = logged(150, 0.25, 12)
    rng = np.random.default_rng(2)
    offsets, lags = rng.normal(0, 0.15, len(SENSORS)), rng.uniform(0.2, 1.0, len(SENSORS))
    read = [
        own[0] + signal.lsim(([1], [lag, 1]), own - own[0], times)[1]
        for own, lag in zip(at_sensors(u, noise=0).T, lags, strict=True)
    ]
    read = np.transpose(read) + offsets - offsets.mean() + rng.normal(0, 0.005, (len(times), len(SENSORS)))
    op = fitted(read[None], times, {name: own[None] for name, own in loads.items()}, at=SENSORS)
    assert "offsets and lags" in op.equation and off(op.simulate(CYCLE, loads=WAVES), truth) < 0.02


@pytest.mark.parametrize(("times", "words"), [(STEPS[:13], "too short"), (np.arange(0, 400, 40.0), "too coarse")])
def test_a_log_that_cannot_fix_a_response_says_which(times, words):
    op = fitted(history(times, {"total:H1": 5 + 0 * times})[None], times, {"total:H1": [5.0]})
    assert [words in warning for warning in op.warnings if "histories are too" in warning] == [True]
    fast = np.arange(0, 20, 0.05)
    with pytest.warns(greenop.InputWarning, match="longer than any" if words == "too short" else "change faster"):
        op.simulate(fast, loads={"total:H1": 5.0 * (np.sin(3 * fast) > 0)})


def test_bad_histories_are_refused(op):
    with pytest.raises(greenop.InputError, match="go back, from 2 to 1"):
        op.simulate([0, 2, 1], loads={"total:H1": 1})
    with pytest.raises(greenop.InputError, match="2 values in time, but there are 3 times"):
        op.simulate([0, 1, 2], loads={"total:H1": [1, 2]})
    with pytest.raises(greenop.InputError, match="must cover them all"):
        fitted(np.ones((1, 3, BASIS.N)), [0, 1, 2], {"total:H1": [[1, 2]]})
    with pytest.raises(greenop.InputError, match="not linear in the loads"):
        op.state_space(outputs=["max:H1"])


def test_it_is_the_same_once_stored_and_on_another_mesh(op, tmp_path):
    op.save(tmp_path / "op.safetensors")
    u = op.simulate(CYCLE, loads=WAVES, outputs=OUTPUTS)
    assert greenop.load(tmp_path / "op.safetensors").simulate(CYCLE, loads=WAVES, outputs=OUTPUTS) == pytest.approx(u)
    assert off(op.on(MESH).simulate(CYCLE, loads=WAVES, outputs=OUTPUTS), u) < 1e-6


def test_a_state_space_follows_the_true_history_under_lsim(op, truth, tmp_path):
    rough, system = (op.state_space(list(WAVES), OUTPUTS, tolerance) for tolerance in (3e-2, 1e-3))
    assert len(rough.A) < len(system.A) < 12 and np.linalg.eigvals(system.A).real.max() < 0
    system.save(tmp_path / "model.mat")
    read = io.loadmat(tmp_path / "model.mat")
    y = signal.lsim([read[key] for key in "ABCD"], np.transpose(list(WAVES.values())), CYCLE)[1] + read["offset"].T
    assert off(y, truth @ MEANS.T) < 2e-3
    assert [own.item() for own in read["loads"].ravel()] == list(WAVES)


ODD = 'x"\n.end */ <a>&'


@pytest.fixture(scope="module")
def oddly_named(op):
    return op.on(greenop.Mesh(MESH.points, MESH.cells, regions={**MESH.regions, ODD: MESH.regions["H2"]}))


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_a_subcircuit_follows_the_true_history_under_ngspice(oddly_named, tmp_path):
    oddly_named.state_space(["total:H1", f"total:{ODD}", "ambient"], ["mean:H1", f"mean:{ODD}"]).save(
        tmp_path / "m.cir"
    )
    sources = [
        f"I{k} 0 p{k} PWL({' '.join(f'{t:g} {w:g}' for t, w in zip(CYCLE + 1e-6, watts, strict=True))})".replace(
            "PWL(", "PWL(0 0 "
        )
        for k, watts in enumerate(WAVES.values())
    ]
    control = [".control", "tran 0.01 40 0 0.01", "wrdata out.txt v(t0) v(t1)", "quit", ".endc", ".end"]
    lines = ["test", ".include m.cir", *sources, "Vamb amb 0 35", "X1 p0 p1 t0 t1 amb m", *control]
    (tmp_path / "test.cir").write_text("\n".join(lines))
    subprocess.run(["ngspice", "-b", "test.cir"], cwd=tmp_path, check=True, capture_output=True)
    table = np.loadtxt(tmp_path / "out.txt")
    y = np.transpose([np.interp(CYCLE, table[:, 0], table[:, k]) for k in (1, 3)])
    assert off(y - 15, history(CYCLE, WAVES) @ MEANS.T) < 3e-3


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_an_fmu_follows_the_true_history_under_fmpy(oddly_named, tmp_path):
    from fmpy import read_model_description, simulate_fmu
    from fmpy.validation import validate_fmu

    path = str(tmp_path / "my model.fmu")
    oddly_named.state_space(["total:H1", f"total:{ODD}"], OUTPUTS).save(path)
    assert not validate_fmu(path)
    names = [variable.name for variable in read_model_description(path).modelVariables]
    assert names[1] == "total:" + ODD.replace("\n", " ")
    inputs = np.array(list(zip(CYCLE, *WAVES.values(), strict=True)), [(name, float) for name in ("time", *names[:2])])
    result = simulate_fmu(path, stop_time=40, output_interval=0.002, input=inputs, set_input_derivatives=False)
    y = np.transpose([np.interp(CYCLE, result["time"], result[name]) for name in OUTPUTS])
    assert off(y, history(CYCLE, WAVES) @ MEANS.T) < 3e-3


def test_an_fmu_has_its_source_where_there_is_no_compiler(op, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "false")
    with pytest.warns(greenop.InputWarning, match="C source but no binary"):
        op.state_space().save(tmp_path / "m.fmu")
    assert zipfile.ZipFile(tmp_path / "m.fmu").namelist() == ["modelDescription.xml", "sources/m.c"]


def write_table(path, columns):
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])


def test_the_command_line_predicts_and_exports_in_time(op, truth, cli, tmp_path):
    op.save(tmp_path / "op.safetensors")
    write_table("cycle.csv", {"time [ms]": 1000 * CYCLE} | WAVES)
    told = cli("predict", "operator=op.safetensors", "loads=cycle.csv", "outputs=[mean:H1,max:H2]", "out=t.csv")
    table = np.genfromtxt("t.csv", delimiter=",", skip_header=1)
    assert table[:, 0] == pytest.approx(CYCLE) and off(table[:, 1], truth @ MEANS[0]) < 1e-3 and "Highest" in told.out
    write_table("short.csv", {"time": CYCLE[:4]} | {name: own[:4] for name, own in WAVES.items()})
    cli("predict", "operator=op.safetensors", "loads=short.csv", "out=series")
    last = ElementTree.parse("series/history.pvd").findall(".//DataSet")[-1]
    assert float(last.get("timestep")) == pytest.approx(0.3)
    assert off(meshio.read(f"series/{last.get('file')}").point_data["u"].ravel(), truth[3]) < 3e-3
    assert "states" in cli("export", "operator=op.safetensors", "state_space=true", "out=m.npz").out
    cli("export", "operator=op.safetensors", "outputs=[mean:H2]", "out=m.cir")
    assert 'amb: the voltage is "ambient"' in (tmp_path / "m.cir").read_text()


@pytest.mark.slow
def test_a_loggers_table_with_clock_times_trains_from_the_command_line(truth, cli, tmp_path):
    times, loads, _ = logged(300, 1.0, 20)
    grid = np.repeat(times, 2)[1:]
    u = history(grid, {name: np.repeat(own, 2)[:-1] for name, own in loads.items()}, start=solved({"total:H1": 3})[0])
    read = at_sensors(u[::2]).round(3)
    read[40, 2] = -999
    clock = [
        f"{(23 + (t + 3500) // 3600) % 24:02.0f}:{(t + 3500) // 60 % 60:02.0f}:{(t + 20) % 60:02.0f}" for t in times
    ]
    write_table("log.csv", {"Time": clock} | loads | {f"TC{k} [°C]": own for k, own in enumerate(read.T)})
    write_table("sensors.csv", {"name": [f"TC{k}" for k in range(12)], "x": SENSORS[:, 0], "y": SENSORS[:, 1]})
    np.savez("mesh.npz", points=MESH.points, cells=MESH.cells, region=(X > 1) * 1)
    sets = {"total:H1": "total:abs(x-0.5)<0.25 and y>0.75", "total:H2": "total:abs(x-1.5)<0.25 and y<0.25"}
    text = (
        (tmp_path / "log.csv").read_text().replace("total:H1", sets["total:H1"]).replace("total:H2", sets["total:H2"])
    )
    (tmp_path / "log.csv").write_text(text)
    keys = ["mesh.path=mesh.npz", "data.train=log.csv", "data.sensors=sensors.csv", "data.dirichlet=none"]
    assert "300 times from 0 to 299" in cli("check", *keys).out
    told = cli("train", *keys, "data.hold=previous", "out=run")
    assert "-999" in told.out + told.err and "Thermal impedance" in (tmp_path / "run/report.html").read_text()
    u = greenop.load("run").simulate(CYCLE, loads={sets[name]: own for name, own in WAVES.items()})
    assert off(u, truth) < 0.02


@pytest.mark.slow
def test_the_networks_alone_learn_time_and_know_what_they_have_not_seen(cli):
    cli("generate", "case=die_in_time", "mesh.resolution=10", "out=data")
    cli("train", "data.train=data/train.npz", "model=networks", "trainer.max_steps=400", "report=false", "out=run")
    op, test = greenop.load("run"), np.load("data/test.npz")
    with warnings.catch_warnings(action="ignore"):
        u, errors = op.simulate(test["times"], test["f"][0], errors=True)
    rise = test["u"][0] - test["u"][0, 0]
    assert np.linalg.norm(u - test["u"][0]) < min(0.03 * np.linalg.norm(rise), 2 * np.linalg.norm(errors))
    assert len(op.state_space(["total:x>0"], ["mean"]).A) < 15


def test_a_step_response_that_settles_within_one_step_still_gives_the_steady_equation():
    times = np.arange(0, 400, 40.0)
    op = fitted(history(times, {"total:H1": 5 + 0 * times})[None], times, {"total:H1": [5.0]})
    assert op.coefficients()["robin"].max() == pytest.approx(3, rel=0.01) and op.linear


ROD = greenop.Mesh(np.linspace(0, 1, 21)[:, None], np.c_[0:20, 1:21], regions={"LEFT": np.arange(10)})
ALONG = ROD.points[:, 0]


def on_the_rod(sizes, slope=0.0):
    """With the steady states of -2 u'' = a few sines. The ends are at 20, and at 20 + `slope`."""
    n = np.pi * np.arange(1, sizes.shape[1] + 1)
    return sizes @ np.sin(np.outer(n, ALONG)), 20 + slope * ALONG + sizes / (2 * n**2) @ np.sin(np.outer(n, ALONG))


def test_a_state_space_keeps_each_held_face_at_its_own_value():
    op = greenop.fit(ROD, *on_the_rod(100 * np.eye(4), slope=60)).changed(capacity=3)
    for loads in (["total:LEFT"], ["total:LEFT", "value:xmin"]):
        system = op.state_space(loads, [[0.1], [0.9]])
        assert system.offset + system.C @ system.rest + system.D @ system.usual == pytest.approx([26, 74], abs=0.01)


def test_a_history_starts_where_it_is_told_to_beside_a_fixed_load():
    f, u = on_the_rod(np.random.default_rng(0).normal(0, 100, (10, 4)))
    hidden = 30 * np.sin(np.pi * ALONG)
    op = greenop.fit(ROD, f, u + hidden, model={"networks": False}).changed(capacity=3)
    times = np.array([0, 0.05, 0.2, 2])
    expected = 20 - np.outer(np.expm1(-2 * np.pi**2 / 3 * times), hidden)
    assert op.simulate(times, g=20, initial=20.0) == pytest.approx(expected, abs=0.2)


def test_held_rows_do_not_ramp_before_a_jump(op):
    doubled = op.simulate([0, 1, 1, 2], loads={"total:H1": [0, 5, 8, 8]}, hold="previous")
    assert doubled[[0, 2, 3]] == pytest.approx(op.simulate([0, 1, 2], loads={"total:H1": [0, 8, 8]}, hold="previous"))
    table = LoadHistory("table", np.array([0.0, 4]), {"value:xmin": np.array([20.0, 80])})
    held = Instants(np.arange(5.0), np.zeros(5, int), [table], "previous").table_loads()
    assert held["value:xmin"].tolist() == [20, 20, 20, 20, 80]


def test_the_highest_value_is_sought_between_the_rows(op, cli, tmp_path):
    op.save(tmp_path / "op.safetensors")
    write_table("ramp.csv", {"time": np.array([0, 10, 20.0]), "total:H1": np.array([0, 9, 0.0])})
    told = cli("predict", "operator=op.safetensors", "loads=ramp.csv", "outputs=[mean:H1]", "out=t.csv").out
    fine = np.linspace(0, 20, 201)
    true = history(fine, {"total:H1": 9 - 0.9 * np.abs(fine - 10)}) @ MEANS[0]
    assert true.max() > true[100] + 0.1
    assert float(told.split("reaches ")[1].split()[0]) == pytest.approx(true.max(), abs=0.02)


def test_a_thin_layer_is_found_from_a_log_beside_stated_materials():
    """The layer conducts a hundredth as well as the rest."""
    layered = greenop.Mesh(
        ROD.points, ROD.cells, regions={"CHIP": np.arange(4), "GLUE": np.arange(4, 5), "SINK": np.arange(5, 20)}
    )
    times = np.arange(0, 41.0)
    watts = 10.0 * (np.sin(times / 3) >= 0)
    conductances = np.where(np.arange(20) == 4, 1.0, 100.0) * 20
    differences = np.diff(np.eye(21), axis=0)
    matrix = differences.T * conductances @ differences + np.diag(np.eye(21)[-1] * 4)
    lumped = 30 * layered.node_measures[:, None]
    system = (-matrix / lumped, np.eye(21, 1) / lumped, np.eye(21)[[0, 2, 8, 20]], np.zeros((4, 1)))
    read = 20 + signal.lsim(system, watts, times, interp=False)[1] + np.random.default_rng(0).normal(0, 0.003, (41, 4))
    options = {"at": ROD.points[[0, 2, 8, 20]], "hold": "previous", "pde": {"a": {"CHIP": 100, "SINK": 100}}}
    loads = {"total:xmin": watts[None]}
    op = greenop.fit(layered, None, read[None], times=times, loads=loads, dirichlet=False, **options)
    assert op.coefficients()["a"][4].item() == pytest.approx(1, rel=0.05) and op.verdict == "good"
