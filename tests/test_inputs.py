"""The shared small inputs, from the command's first word to the values that their README gives."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import KDTree
from support import distance

from greenop import read_samples
from greenop.mesh.shapes import box

SQUARE = ["mesh=square", "mesh.lower=[0,0]", "mesh.upper=[1,1]", "mesh.resolution=10"]
TRAIN = ["train", "report=false", "out=run"]


@pytest.fixture
def inputs(shared_data):
    return shared_data / "inputs"


def predicted(cli, points, f, g):
    """u at the nodes at `points`, which must come with no warning."""
    assert not cli("predict", "operator=run", f"f={f}", f"g={g}", "out=u.csv").err
    table = np.genfromtxt("u.csv", delimiter=",", names=True)
    nodes = np.column_stack([table[axis] for axis in "xy"[: len(points[0])]])
    return [table["u"][np.isclose(nodes, point).all(axis=1)].item() for point in points]


@pytest.mark.filterwarnings("ignore::greenop.InputWarning")
@pytest.mark.parametrize(
    ("name", "mesh"),
    [(name, None) for name in ("npy", "coords_key.npz", "split")]
    + [(f"grid.{suffix}", mesh) for suffix in ("npz", "h5", "mat", "pt") for mesh in (None, box(10, (0, 0), (1, 1)))],
)
def test_each_form_holds_the_same_poisson_samples(name, mesh, inputs):
    good, found = read_samples(inputs / "good.npz"), read_samples(inputs / name, mesh)
    distances, nodes = KDTree(found.mesh.points).query(good.mesh.points)
    assert distances.max() < 1e-6 and found.mesh.measure == pytest.approx(1)
    for field in ("f", "u"):
        assert distance(getattr(found, field)[:, nodes], getattr(good, field)[: 4 if name == "split" else None]) < 1e-6


@pytest.mark.parametrize(
    ("name", "settings"), [("grid.npz", []), ("grid.mat", SQUARE), ("cloud.npz", ["data.triangulate=true"])]
)
def test_the_poisson_samples_give_the_known_peak(name, settings, cli, inputs):
    said = cli(*TRAIN, f"data.train={inputs / name}", *settings)
    assert "Verdict: good" in said.out and said.err.count("warning") == name.startswith("grid")
    assert predicted(cli, [(0.5, 0.5)], f=1, g=0) == pytest.approx([0.0731], abs=1e-4)


def test_a_fin_in_kelvin(cli, inputs):
    assert not cli(*TRAIN, f"data.train={inputs / 'fin_kelvin.npz'}", "data.dirichlet=xmin").err
    found = predicted(cli, [(0.5, 0.5), (1, 0.5), (2, 0.5)], f=0, g=350)
    assert found == pytest.approx([322.7, 309.3, 301.4], abs=0.1)


def test_coordinates_in_another_order_than_the_mesh(cli, inputs):
    files = f"data.train={inputs / 'convection_coords.npz'}", f"mesh.path={inputs / 'square.vtu'}"
    assert not cli(*TRAIN, *files, "model.networks=false").err
    assert predicted(cli, [(0.8, 0.5), (0.5, 0.8)], f=1, g=0) == pytest.approx([0.0582, 0.0351], abs=2e-4)


def test_a_line(cli, inputs):
    assert not cli(*TRAIN, f"data.train={inputs / 'line.npz'}").err
    assert predicted(cli, [(0.5,)], f=1, g=0) == pytest.approx([0.125], abs=5e-4)


def test_a_coefficient_given_as_the_source(cli, inputs):
    said = cli(*TRAIN, f"data.train={inputs / 'coefficient_as_f.npz'}", "trainer.max_steps=20")
    assert "f seems to be a coefficient" in said.err
    assert json.loads(Path("run/metrics.json").read_text())["verdict"] == "poor"


def test_a_mesh_with_a_hole_is_another_domain(cli, inputs):
    cli(*TRAIN, f"data.train={inputs / 'good.npz'}")
    said = cli("predict", "operator=run", "f=1", f"mesh.path={inputs / 'square_with_hole.vtu'}", status=2)
    assert "another domain" in said.err and not Path("u.vtu").exists()


@pytest.mark.parametrize(
    ("name", "settings", "words"),
    [
        ("named_f", ["data.u=f"], "both u and f"),
        ("cloud.npz", [], "data.triangulate=true"),
        ("far_points", [], "s0.csv, line"),
    ],
)
def test_refusals(name, settings, words, cli, inputs):
    assert words in cli(*TRAIN, f"data.train={inputs / name}", *settings, status=2).err
    assert not Path("run").exists()
