"""Stated coefficients, what-if, the ambient, tables of results and a bench's files, against scikit-fem and CalculiX."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from part import BASIS, MESH, REGIONS, SENSORS, WATTS, at_sensors, fitted, heater, solved
from scipy.integrate import trapezoid
from support import ROOT, distance, problem, quiet_fit

import greenop
from greenop.io.matching import Layout
from greenop.io.writers import write_fields
from greenop.mesh.shapes import box
from greenop.operator.answers import results_of
from greenop.operator.operator import solving_of
from greenop.report.findings import headline, resistances

pytestmark = pytest.mark.filterwarnings("ignore::greenop.InputWarning")
NEW = {"total:H1": 7.0, "total:H2": -2.0}
LEFT, RIGHT = (np.flatnonzero(REGIONS[name])[0] for name in ("LEFT", "RIGHT"))


@pytest.fixture(scope="module")
def op():
    return fitted(solved(WATTS))


def conductivities(op, of="coefficients"):
    return getattr(op, of)()["a"][[LEFT, RIGHT], 0, 0]


def test_a_stated_value_is_held_and_the_rest_is_fitted():
    op = fitted(at_sensors(solved(WATTS)), pde={"a": {"left": 2}, "only": ["a", "robin", "ambient"]})
    (held, found), (none, deviation) = conductivities(op), conductivities(op, "uncertainty")
    assert (held, none) == (2, 0) and abs(found - 8) < 3 * deviation < 1
    assert not op.warnings and headline(op)[1][0][1] == ["LEFT", "2"]


@pytest.mark.parametrize("spread", [0, 0.05])
def test_a_value_that_the_samples_contradict_is_named(spread):
    op = fitted(solved(WATTS), pde={"a": {"LEFT": 2, "RIGHT": 4}, "spread": {"a": spread}})
    (warning,) = (text for text in op.warnings if "contradict" in text)
    assert "pde.a on RIGHT = 4" in warning and "2 times that, or 8" in warning
    assert conductivities(op) == pytest.approx([2, 8 if spread else 4], rel=1e-2)
    assert np.abs(op.solve(loads=NEW) - solved(NEW)[0]).mean() < 2 * op.error(loads=NEW, absolute=True)


def test_with_everything_stated_one_run_is_enough():
    one = {name: values[:1] for name, values in WATTS.items()}
    known = {"a": {"LEFT": 2, "RIGHT": 8}, "robin": {"ymin": 3}, "ambient": 20, "only": ["a"]}
    op = fitted(at_sensors(solved(one)), one, pde=known)
    assert op.verdict == "good" and op.identified and np.abs(op.solve(loads=NEW) - solved(NEW)[0]).max() < 0.05


def test_only_shuts_out_a_term_that_is_there():
    found = problem(box(8, (0, 0), (1, 1)), 6, pde={"r": 30})
    op = greenop.fit(found.mesh, found.train.f, found.train.u, pde={"only": ["a"]})
    assert not op.coefficients()["r"].any() and "Added" not in op.equation and op.verdict != "good"


def test_a_solid_takes_its_plane_and_its_ratio_without_a_kind():
    true = {"kind": "elasticity", "plane": "strain", "young": 7, "poisson": 0.33}
    found = problem(box(6, (0, 0), (1, 1)), 5, "xmin", true)
    op = greenop.fit(
        found.mesh, found.train.f, found.train.u, dirichlet="xmin", pde={"plane": "strain", "poisson": 0.33}
    )
    assert op.coefficients()["young"] == pytest.approx(7, rel=0.01)
    stiffer = op.changed(young=2 * op.coefficients()["young"][0])
    assert distance(2 * stiffer.solve([1, 0]), op.solve([1, 0])) < 1e-4


@pytest.mark.parametrize(
    ("pde", "cause"),
    [
        ({"a": {"TIM": 2}}, "pde.a on TIM names no set"),
        ({"a": {"LEFT": -2}}, "must be positive"),
        ({"a": 0}, "must be positive"),
        ({"robin": {"ymin": -1}}, "must be positive"),
        ({"viscosity": 1}, "viscosity"),
        ({"a": 1, "spread": {"robin": 0.1}}, "no value is stated"),
        ({"a": 1, "only": ["colour"]}, "No equation for such samples"),
        ({"only": ["a"]}, "Nothing would hold u"),
        ({"conductivity": 1}, "conductivity"),
    ],
)
def test_a_statement_that_cannot_hold_is_refused(pde, cause):
    with pytest.raises(greenop.InputError, match=cause):
        fitted(solved(WATTS), pde=pde)


def test_a_changed_operator_answers_as_the_changed_part_does(op, tmp_path):
    op.changed(a={"RIGHT": 1}).changed(robin={"ymin": 9, "ymax": 0.5}, ambient=40).save(tmp_path / "op.safetensors")
    other = greenop.load(tmp_path / "op.safetensors")
    truth = solved(NEW | {"ambient": 40}, (2, 1), {"ymin": 9, "ymax": 0.5})[0]
    assert np.abs(other.solve(loads=NEW) - truth).max() < 1e-3 and other.error(loads=NEW, absolute=True) < 0.01
    assert "Changed since training" in other.equation and conductivities(op) == pytest.approx([2, 8], rel=1e-4)
    finer = other.on(box(24, (0, 0), (2, 1)))
    assert distance(finer.solve(1.0, at=SENSORS) - 40, other.solve(1.0, at=SENSORS) - 40) < 0.01


def test_a_change_to_what_no_run_felt_is_not_sure():
    """The right half is a dead end: it has no heater and no film, and its seam is nearly at one temperature."""
    loads = {"total:LEFT": np.arange(1.0, 7)}
    u = np.outer(loads["total:LEFT"], 0.5 * np.minimum(MESH.points[:, 0], 1) * (2 - np.minimum(MESH.points[:, 0], 1)))
    op = greenop.fit(MESH, None, u, loads=loads, dirichlet="xmin")
    with pytest.warns(greenop.InputWarning, match="never felt pde.a on RIGHT"):
        other = op.changed(a={"RIGHT": 0.1})
    assert not other.identified and other.error(loads={"total:H2": 1}) > 0.3 > 100 * other.error(
        loads={"total:LEFT": 1}
    )


def test_a_correction_that_cannot_follow_a_change_is_named_and_counted():
    found = problem(box(8, (0, 0), (1, 1)), 8, refine=1)
    op = quiet_fit(found, model={"ridge": True, "networks": False})
    with pytest.warns(greenop.InputWarning, match="comes from ridge regression"):
        other = op.changed(a=100)
    f = found.train.f[0, :, 0]
    assert distance(other.solve(f), op.solve(f) / 100) < 2 * other.error(f)


def test_an_operator_with_no_coefficients_by_name_cannot_be_changed(square, op):
    with pytest.raises(greenop.InputError, match="has no equation"):
        square.op.changed(a=2)
    with pytest.raises(greenop.InputError, match="train it again"):
        greenop.load(ROOT / "tests/fixtures/v3/rollers.safetensors").changed(young=2)
    for change, cause in (
        ({"young": 2}, "no coefficient young"),
        ({"robin": 0}, "nothing holds u"),
        ({"a": -1}, "positive"),
    ):
        with pytest.raises(greenop.InputError, match=cause):
            op.changed(**change)


def test_the_ambient_is_an_input_that_training_need_not_have_varied(op):
    for loads in (NEW | {"ambient": 45.0}, NEW | {"ambient:ymin": -5.0}):
        assert np.abs(op.solve(loads=loads) - solved(loads)[0]).max() < 1e-3
    module = op.module(loads=["total:H1", "ambient"])
    assert module(loads=torch.tensor([3.0, 30.0])).numpy() == pytest.approx(
        solved({"total:H1": 3, "ambient": 30})[0], abs=1e-3
    )
    with pytest.raises(greenop.InputError, match="no film there"):
        op.solve(loads={"ambient:ymax": 3})


@pytest.mark.parametrize("model", ["structured", "networks"])
def test_runs_at_several_ambients_train_with_a_column(model):
    loads = WATTS | {"ambient": np.array([20, 35, 5, 20, 60, 41.0])}
    op = fitted(solved(loads), loads, model=model, max_steps=150 if model == "networks" else None)
    mixture = {"total:H1": 2.0, "total:H2": 3.0}
    assert np.abs(op.solve(loads=mixture | {"ambient": 100}) - solved(mixture | {"ambient": 100})[0]).max() < 0.05
    assert np.abs(op.solve(loads=mixture) - solved(mixture | {"ambient": 27.5})[0]).max() < 0.05


def test_two_ambients_in_one_part_are_fitted_as_two():
    films, airs = {"ymin": 3.0, "ymax": 1.0}, {"ambient:ymax": 24.0}
    op = fitted(solved(WATTS | airs, films=films))
    assert np.abs(op.solve(loads=NEW) - solved(NEW | airs, films=films)[0]).max() < 1e-3
    rows = {row[0]: float(row[2].split()[0]) for row in headline(op)[1][1][1:]}
    assert rows == pytest.approx({"ymin": 20, "ymax": 24}, abs=0.01)
    hotter = NEW | {"ambient:ymax": 50.0}
    assert np.abs(op.solve(loads=hotter) - solved(hotter, films=films)[0]).max() < 1e-2
    with pytest.raises(greenop.InputError, match="several of this operator's ambients"):
        op.solve(loads={"ambient": 30})


@pytest.mark.parametrize("airs", [[20, 20, 20, 26, 20, 20], [20, 23, 17, 26, 20, 20]])
@pytest.mark.parametrize("seen", [np.asarray, at_sensors])
def test_runs_at_another_ambient_are_named_as_that(airs, seen):
    op = fitted(seen(solved(WATTS | {"ambient": np.array(airs, float)})))
    assert (
        "sample 3 at 2" in op.warnings[0] and "ambient" in op.warnings[0] and "wrong file" not in " ".join(op.warnings)
    )
    assert np.abs(op.solve(loads=NEW) - solved(NEW)[0]).max() < 0.2


def test_outputs_are_those_of_the_fields_however_many_the_cases(op):
    names = ["max:H1", "min:right", "mean:H2", "mean:ymin", [0.3, 0.4]]
    many = {"total:H1": np.linspace(-3, 9, 50), "total:H2": 2.0, "ambient": np.linspace(40, 0, 50)}
    u = solved(many | {"total:H2": np.full(50, 2.0)})
    bottom = np.flatnonzero(MESH.points[:, 1] == 0)
    expected = [u[:, MESH.cells[REGIONS["H1"]]].max(axis=(1, 2)), u[:, MESH.cells[REGIONS["RIGHT"]]].min(axis=(1, 2))]
    expected += [
        u @ heater("H2"),
        trapezoid(u[:, bottom], dx=1 / 16),
        u @ BASIS.probes(np.array([[0.3], [0.4]])).toarray()[0],
    ]
    values, errors = op.outputs(names, loads=many, errors=True)
    assert values == pytest.approx(np.transpose(expected), abs=1e-3) and (errors > 0).all() and errors.max() < 0.01
    last = {name: np.ravel(own)[-1] for name, own in many.items()}
    assert op.outputs(names, loads=last) == pytest.approx(values[-1])
    watts = torch.ones(9, dtype=torch.float64, requires_grad=True)
    op.outputs(["mean:H2"], loads={"total:H1": watts}).sum().backward()
    assert watts.grad.numpy() == pytest.approx(float(resistances(op)[2][1]), rel=1e-3)


@pytest.mark.parametrize(
    ("output", "cause"),
    [("max:TIM", "names no set"), ("top:H1", "must be a point"), ("max:H1:colour", "must be a component"),
     ("max:H1:y", "does not have"), ("max:H1:von_mises", "needs von_mises"), ([5, 5], "outside the domain")],
)  # fmt: skip
def test_an_output_that_does_not_exist_is_refused(op, output, cause):
    with pytest.raises(greenop.InputError, match=cause):
        op.outputs([output], loads=NEW)


def test_predict_writes_one_table_for_a_changed_part(op, cli, monkeypatch):
    op.save("op.safetensors")
    Path("cases.csv").write_text("run,total:H1 [W],ambient (°C)\n=cmd(),1,20\nhot,5,30\nb,2,25\nc,3,0\n")
    command = ["predict", "operator=op.safetensors", "loads=cases.csv", "out=results.csv"]
    said = cli(*command, "outputs=[max:H1,[0.5,1]]", "pde.robin={ymin:6}")
    with open("results.csv") as file:
        rows = list(csv.DictReader(file))
    assert (
        list(rows[0]) == ["run", "max:H1", "[0.5,1]", "error:max:H1", "error:[0.5,1]"] and rows[0]["run"] == "'=cmd()"
    )
    assert float(rows[1]["max:H1"]) == pytest.approx(
        solved({"total:H1": 5, "ambient": 30}, films={"ymin": 6}).max(), abs=1e-3
    )
    assert "Hottest case: hot" in said.out and "in H1" in said.out and not said.err
    before = Path("results.csv").read_bytes()
    assert "names no set" in cli(*command, "outputs=[max:TIM]", status=2).err
    monkeypatch.setattr("greenop.limits.available_memory", lambda: 100)
    assert "Split it" in cli(*command, "outputs=[max:H1]", status=2).err and Path("results.csv").read_bytes() == before


def write_bench(readings, with_loads=False):
    write_fields(Path("part.vtu"), Layout.of(MESH), {}, regions=True)
    names = [f"TC{k + 1}" for k in range(len(SENSORS))]
    places = [
        f"{name};{1000 * x:.3f};{1000 * y:.3f}".replace(".", ",") for name, (x, y) in zip(names, SENSORS, strict=True)
    ]
    Path("sensors.csv").write_text("\n".join(["Name;X [mm];Y [mm]", *places[::-1]]))
    loads = [",".join(WATTS), *(",".join(map(str, row)) for row in np.transpose(list(WATTS.values())))]
    rows = [",".join(f"{name} (°C)" for name in names), *(",".join(f"{v:.4f}" for v in row) for row in readings)]
    runs = ["run", *(f"test {k}" for k in range(len(readings)))]
    lines = [",".join([run, row, *[own] * with_loads]) for run, row, own in zip(runs, rows, loads, strict=True)]
    Path("logger.csv").write_text("\n".join(["Logger,LR8400", "Interval,1 s", *lines]))
    Path("loads.csv").write_text("\n".join(map(",".join, zip(runs, loads, strict=True))))
    return [
        "mesh.path=part.vtu",
        "data.train=logger.csv",
        "data.sensors=sensors.csv",
        "data.scale=0.001",
        "data.dirichlet=none",
    ]


@pytest.mark.parametrize("wrong", [-999, 27.0])
def test_a_loggers_table_trains_without_its_one_wild_reading(cli, wrong):
    readings = at_sensors(solved(WATTS))
    readings[1, 4] = wrong
    said = cli("train", *write_bench(readings, with_loads=True), "data.u=T", "report=false", "out=run")
    assert f"left out: {wrong:.5g} at" in said.err and "test 1" in said.err and "disagree" not in said.err
    assert "T's units" in said.out and "u's units" not in said.out
    assert np.abs(greenop.load("run").solve(loads=NEW) - solved(NEW)[0]).max() < 0.1


def test_sensors_and_columns_must_match(cli):
    keys = ["check", *write_bench(at_sensors(solved(WATTS))), "data.loads=loads.csv"]
    assert "Nothing looks wrong" in cli(*keys).out
    assert "data.scale=0.001" in cli(*keys, "data.scale=null", status=2).err
    places = Path("sensors.csv").read_text()
    Path("sensors.csv").write_text(places.replace("TC3;", "TC33;"))
    assert "the column TC3 (°C), but sensors.csv gives no place" in cli(*keys, status=2).err
    Path("sensors.csv").write_text(places + "\nTC99;1;1")
    assert "a place for TC99" in cli(*keys, status=2).err


def test_what_read_samples_returns_is_fitted_and_evaluated_whole(cli):
    write_bench(at_sensors(solved(WATTS)))
    samples = greenop.read_samples("logger.csv", "part.vtu", loads="loads.csv", sensors="sensors.csv", scale=0.001)
    op = greenop.fit(samples, dirichlet=False)
    assert op.evaluate(samples)["rms_error"] < 0.007
    assert op.evaluate(replace(samples, u=samples.u + 1))["rms_error"] == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_the_bench_with_all_but_one_material_stated(shared_data):
    folder = shared_data / "beyond/bench"
    samples = greenop.read_samples(
        folder / "logger.csv",
        folder / "model.inp",
        loads=folder / "loads.csv",
        sensors=folder / "sensors_mm.csv",
        scale=1e-3,
    )
    dies = [name[6:] for name in samples.loads]
    known = dict.fromkeys(dies, 120) | dict.fromkeys(["CUTOP", "CUBOT", "BASE"], 390)
    op = greenop.fit(
        samples, dirichlet=False, pde={"a": known | {"DIEATT": 55, "SOLDER2": 55, "CERAMIC": 24, "SINK": 170}}
    )
    mesh, truth = op.mesh, np.load(folder / "truth.npz")
    found, deviations, layer = op.coefficients(), op.uncertainty(), mesh.regions["TIM"][0]
    for name, place, true in (("a", (layer, 2, 2), 2), ("robin", found["robin"].argmax(), 4000), ("ambient", 0, 65)):
        assert abs(found[name][place] - true) < 2 * deviations[name][place] < 0.15 * true
    full = {f"total:{die}": 120 if die.startswith("I") else 50 for die in dies}
    loads = {name: np.append(values, full[name]) for name, values in samples.loads.items()}
    u = 65 + np.transpose(list(loads.values())) @ truth["rise_per_watt"]
    order = np.linalg.norm(truth["points"][:, None] - mesh.points, axis=2).argmin(axis=0)
    peaks = np.transpose([u[:, order][:, mesh.cells[mesh.regions[die]]].max(axis=(1, 2)) for die in dies])
    assert np.abs(op.outputs([f"max:{die}" for die in dies], loads=loads) - peaks).max() < 1
    assert op.changed(robin={"COOLED": 8000}).outputs("max", loads=full) == pytest.approx(146.75, abs=1.5)
    assert op.changed(a={"TIM": 5}).outputs("max", loads=full) == pytest.approx(158.52, abs=1.5)


@pytest.mark.slow
def test_peaks_count_the_mid_side_nodes(shared_data, cli):
    folder = shared_data / "beyond/lug"
    keys = {"mesh": folder / "model.inp", "loads": folder / "loads.csv"}
    samples, stresses = (greenop.read_samples(folder / "train", u=name, **keys) for name in ("DISP", "STRESS"))
    op = greenop.fit(samples, dirichlet={"BOLTS": "xyz", "ROLLER": "z"})
    mixtures = np.r_[np.eye(4), np.random.default_rng(0).normal(size=(8, 4))]
    loads = {name: mixtures @ values for name, values in samples.loads.items()}
    u, s = (np.tensordot(mixtures, np.concatenate([own.u, own.midside], axis=1), 1) for own in (samples, stresses))
    mises = np.sqrt(
        ((s[..., :3] - np.roll(s[..., :3], 1, axis=2)) ** 2).sum(axis=2) / 2 + 3 * (s[..., 3:] ** 2).sum(axis=2)
    )
    table = results_of(solving_of(op), ["max:all:von_mises", "max"], {"loads": loads}, errors=True)
    assert table.values[:, 0].numpy() == pytest.approx(mises.max(axis=1), rel=0.02)
    assert (table.nodes[:, 0] == mises.argmax(axis=1)).all()
    largest = table.values[:, 1].numpy() / np.linalg.norm(u, axis=2).max(axis=1)
    assert largest[:4] == pytest.approx(1, rel=1e-3)
    assert largest[4:] == pytest.approx(1, rel=2e-3)  # in a mixture the loads' displacements partly cancel
    assert (np.abs(table.values[:, 0].numpy() - mises.max(axis=1)) < 2 * table.errors[:, 0]).all()
