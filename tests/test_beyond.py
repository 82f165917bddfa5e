"""Other solvers' runs in time, with parameters and with nonlinear responses, as a user would type them."""

import numpy as np
import pytest
from support import distance

import greenop
from experiments.beyond import PROBLEMS, on_a_table
from experiments.solvers import MODELS

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::greenop.InputWarning")]


@pytest.fixture
def trained(shared_data, cli, tmp_path, monkeypatch):
    def train(folder, *keys):
        monkeypatch.chdir(shared_data / folder)
        cli("train", *keys, "report=false", f"out={tmp_path / 'run'}")
        return greenop.load(tmp_path / "run")

    return train


@pytest.fixture
def learned(shared_data, trained):
    """Each error is within its limit. Its estimate covers it, but for the six digits that the files have."""

    def learn(name, *limits, covered=True):
        problem = PROBLEMS[name]
        op = trained(problem.folder, *problem.keys(shared_data))
        for (error, estimate, digits), most in zip(problem.scores(shared_data, op), limits, strict=True):
            assert error < most and (error < 2 * (estimate + digits) or not covered)
        return op

    return learn


def test_a_power_module_from_three_step_responses(learned):
    op = learned("module_structured", 0.005, 0.01, covered=False)  # at 0.03%, the estimate is seven times too low
    assert on_a_table(op.changed(robin={"COOLED": 3000}), False, 338, "half_film").error < 0.005
    assert len(op.state_space([f"total:D{k}" for k in range(4)], [f"mean:D{k}" for k in range(4)]).A) <= 60


@pytest.mark.parametrize(
    ("name", "familiar", "unlike"),
    [
        pytest.param("logger_structured", 0.01, 0.02, marks=pytest.mark.long),
        ("plume_structured", 0.003, 0.01),
        pytest.param("die_in_time_networks", 0.01, 0.03, marks=pytest.mark.long),
        ("blocks_structured", 0.003, 0.01),
        pytest.param("kirchhoff_structured", 0.002, 0.005, marks=pytest.mark.long),
        pytest.param("kirchhoff_networks", 0.002, 0.005, marks=pytest.mark.long),
        pytest.param("die_with_parameters_networks", 0.01, 0.05, marks=pytest.mark.long),
        pytest.param("die_hot_networks", 0.015, 0.05, marks=pytest.mark.long),
    ],
)
def test_loads_that_no_run_had(learned, name, familiar, unlike):
    assert learned(name, familiar, unlike).verdict != "poor"


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("fan", "β on BLOWN = 8 + 12 speed^0.7"),
        pytest.param("radiator", "kelvin", marks=pytest.mark.long),
        ("nonlinear", "Laws: a "),
    ],
)
def test_calculix_runs_with_a_law(learned, name, law):
    op = learned(f"{name}_structured", 0.003, 0.02)
    assert law in op.equation and op.verdict == "good" and not op.warnings


def test_a_history_from_moose_gives_its_materials(trained, tmp_path):
    times = np.linspace(0, 200, 4001)
    flux = 5e5 * -np.expm1(-times)
    np.savetxt(
        tmp_path / "loads.csv",
        np.c_[times, flux, flux],
        delimiter=",",
        header="time,density:right,density:top",
        comments="",
    )
    keys = [
        "data.train=case13_out.e",
        "data.u=temperature",
        "data.time=true",
        "data.dirichlet=none",
        f"data.loads={tmp_path / 'loads.csv'}",
    ]
    found = trained("beyond/moose", *keys).coefficients()
    assert found["a"][:, 0, 0] == pytest.approx(384, rel=0.02)
    assert found["capacity"] == pytest.approx(8829 * 406, rel=0.02)
    assert found["robin"].max() == pytest.approx(1.25e5, rel=0.02)


def test_eight_moduli_of_an_elastic_block(shared_data):
    """Its tractions are given on the facets, since nodal ones would blur their edges."""
    data = np.load(shared_data / "beyond/elastic_block/elastic_block.npz")
    regions = {str(k): np.flatnonzero(data["region"] == k) for k in np.unique(data["region"])}
    mesh = greenop.Mesh(data["points"], data["cells"], regions=regions)
    x, y = mesh.points[mesh.boundary_facets].mean(axis=1).T
    flux = (data["params"][:, 8 + (3 * y).astype(int).clip(0, 2)] * (x > 1 - 1e-6))[..., None] * [1, 0]
    moduli = {f"E{k}": data["params"][:, k] for k in range(8)}
    known = {name: values[:15] for name, values in moduli.items()}
    op = greenop.fit(mesh, None, data["u"][:15], flux=flux[:15], dirichlet="xmin", parameters=known)
    u = [op.given(**{name: v[k] for name, v in moduli.items()}).solve(flux=flux[k]) for k in range(15, 20)]
    assert distance(np.array(u), data["u"][15:]) < 0.005


def test_histories_from_moose_with_a_conductivity_for_each(shared_data):
    data = np.load(shared_data / "beyond/moose/case18_histories.npz")
    mesh = greenop.read_mesh(shared_data / "beyond/moose/case18_histories.npz")
    times, conductivity, outer = data["time"], data["conductivity"], np.argsort(data["conductivity"])[[0, 2]]
    (middle,) = np.setdiff1d(range(3), outer)
    loads = {"density:xmax": 5e5 * -np.expm1(-times)}
    options = {"times": times, "dirichlet": False, "parameters": {"k": conductivity[outer]}}
    op = greenop.fit(mesh, None, data["u"][outer], loads={name: [v, v] for name, v in loads.items()}, **options)
    u = op.given(k=conductivity[middle]).simulate(times, loads=loads)
    assert distance(u - 20, data["u"][middle] - 20) < 0.02


@pytest.mark.slow
def test_an_orthotropic_board_is_found_with_no_false_alarm(cli, shared_data):
    """Its film and its parts' materials only pay together."""
    data = shared_data / "solvers"
    board = next(model for model in MODELS if model.label == "board")
    cli("train", *board.run(data).overrides, "report=false", "out=run")
    op = greenop.load("run")
    assert board.errors(data, op)[0].max() < 5e-4 and not op.warnings
