"""`greenop predict`, with operators that are trained on closed forms."""

import re

import meshio
import numpy as np
import pytest
import torch
import writers
from support import ROOT, as_meshio
from test_terms import COLUMNS, made

import greenop
from greenop.report.wording import in_units, percent

TRAIN = ["train", "report=false", "out=run"]
X = np.linspace(0, 1, 41)
K = np.pi * np.arange(4)[:, None]
MIX = np.random.default_rng(0).standard_normal((12, 4))


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def test_a_complex_problem_with_no_dirichlet_boundary(cli):
    r = 3 + 4j  # -u'' + r u = f, with insulated ends
    np.savez("a.npz", x=X, f=MIX @ np.cos(K * X), u=MIX @ (np.cos(K * X) / (K**2 + r)), dirichlet=np.zeros(41, bool))
    cli(*TRAIN, "data.train=a.npz")
    said = cli("predict", "operator=run", "f=2i*cos(pi*x)", "out=u.csv")
    found, exact = table("u.csv"), 2j * np.cos(np.pi * X) / (np.pi**2 + r)
    assert found["u_real"] + 1j * found["u_imag"] == pytest.approx(exact, abs=1e-3) and not said.err
    assert found["u_abs"] == pytest.approx(abs(exact), abs=1e-3)
    cli("predict", "operator=run", "inputs=u.csv", "out=again.csv")
    assert table("again.csv")["u_imag"] == pytest.approx(found["u_imag"], abs=1e-6)
    assert "no Dirichlet boundary" in cli("predict", "operator=run", "f=1", "g=300", status=2).err


def test_quadrilaterals_derived_fields_and_warnings(cli, tmp_path):
    points, quads = writers.lattice(13, 13)
    x, y = points.T
    sines = np.stack([np.sin(x + y), np.sin(2 * x) * np.cos(y), np.cos(3 * x - y), np.sin(2 * y)])
    sources = 5 * np.array([2, 5, 10, 4])[:, None] * sines  # -5 lap u = f
    np.savez("a.npz", points=points, cells=quads, u=MIX @ sines + MIX[::-1] @ [x, y, x * y, x**0], f=MIX @ sources)
    cli(*TRAIN, "data.train=a.npz")
    said = cli("predict", "operator=run", "f=10*sin(x+y)", "g=sin(x+y)", "derived=true")
    written, slope = meshio.read("u.vtu"), np.cos(x + y)[:, None] * [1, 1, 0]
    assert np.array_equal(written.cells_dict["quad"], quads) and not said.err
    assert written.point_data["u"] == pytest.approx(np.sin(x + y), abs=1e-3)
    assert written.point_data["gradient"] == pytest.approx(slope, abs=0.02)
    assert written.point_data["heat_flux"] == pytest.approx(-5 * slope, abs=0.1)
    assert float(re.search(r"estimated error <?([\d.]+)%; lowest coverage", said.out)[1]) < 1, said.out

    (tmp_path / "s.csv").write_text("x,y,f\n" + writers.rows(np.c_[points, x][::-1], ","))
    cli("predict", "operator=run", "inputs=s.csv", "g=0", "out=s.vtu")
    assert np.array_equal(meshio.read("s.vtu").cells_dict["quad"], len(points) - 1 - quads)

    assert "g varied in training, but is left out" in cli("predict", "operator=run", "f=1").err
    assert "left out" not in cli("predict", "operator=run", "f=1", "g=0").err
    np.savez("b.npz", points=points, cells=quads, u=MIX @ sines * x * (1 - x) * y * (1 - y), f=MIX[::-1] @ sources)
    cli("train", "report=false", "data.train=b.npz", "model=ridge", "out=unrelated")
    said = cli("predict", "operator=unrelated", "f=sin(x+y)", "g=0")
    assert "estimated error is large for u.vtu" in said.err and "verdict is poor" in said.err


def test_operators_of_version_1_warn_by_coverage(cli):
    said = cli("predict", f"operator={ROOT / 'tests/fixtures/v1/paper.safetensors'}", "f=sin(9*x)*sin(8*y)", "g=0")
    assert "Low coverage for u.vtu" in said.err and "estimated" not in said.out


def test_an_ambient_of_300_kelvin_does_not_flatter_the_estimate(cli):
    def estimate(ambient, source):
        run = f"run{ambient}"
        np.savez("a.npz", x=X, f=MIX @ np.cos(K * X), u=ambient + MIX @ (np.cos(K * X) / (K**2 + 3)))
        cli("train", "report=false", "data.train=a.npz", "data.dirichlet=none", f"out={run}", "resume=true")
        said, op = cli("predict", f"operator={run}", f"f={source}").out, greenop.load(run)
        assert f"estimated error {percent(op.error(source))};" in said
        assert f"{in_units(op.error(source, absolute=True))} in u's units" in said
        assert f"{percent(op.error(source, variation=True))} of what the inputs change" in said
        return op.error(source, variation=True)

    cold, warm = (estimate(ambient, "cos(25*pi*x)") for ambient in (0, 300))
    assert cold / 2 < warm < cold * 2
    assert not cli("predict", "operator=run300", "f=0").err
    assert "writes no .npz file" in cli("predict", "operator=run300", "inputs=a.npz", "out=u.npz", status=2).err


def test_each_row_of_a_table_gets_its_own_file(cli, tmp_path):
    op = made(columns=COLUMNS)
    op.save("op.safetensors")
    (tmp_path / "cases.csv").write_text("case;PAD:y;pressure:ymax;value:xmin:x\nlight;0,5;0;0\n../up: 2;1;-3;0,25\n")
    assert "2 files to predictions" in cli("predict", "operator=op.safetensors", "loads=cases.csv").out
    assert sorted(path.name for path in tmp_path.rglob("*.vtu")) == ["_up_ 2.vtu", "light.vtu"]
    expected = op.solve(loads={"total:PAD:y": 1, "pressure:ymax": -3, "value:xmin:x": 0.25})
    assert meshio.read("predictions/_up_ 2.vtu").point_data["u"][:, :2] == pytest.approx(expected)
    assert "loads of training" in cli("predict", "operator=op.safetensors", "f=[1,0]").err
    for text, out, cause in [
        ("run,PAD:y\na,1\nA,2\n", "new", "lines 2 and 3"),
        ("run,PAD:y\na,1\nb,2\n", "u.csv", "must be a folder"),
        ("run,PAD:y\na,1\n", "cases.csv", "overwrite the table"),
        ("run,PAT:y\na,1\n", "new", "nearest are PAD"),
    ]:
        (tmp_path / "cases.csv").write_text(text)
        assert cause in cli("predict", "operator=op.safetensors", "loads=cases.csv", f"out={out}", status=2).err
    assert not (tmp_path / "new").exists()


def test_a_source_that_training_did_without_is_not_dropped_in_silence(cli, tmp_path):
    op = made(columns=COLUMNS)
    op.save("op.safetensors")
    (tmp_path / "cases.csv").write_text("run,PAD:y,value:xmin:x\nnew,1,0\n")
    f = np.ones((len(op.mesh.points), 2))
    as_meshio(op.mesh.points, op.mesh.cells, f=f, g=0 * f).write("new.vtu")
    line = ["predict", "operator=op.safetensors", "loads=cases.csv", "inputs=new.vtu"]
    assert "data.f=f to use it" in cli(*line).err
    assert "holds a source" not in cli(*line, "data.f=f", "out=both").err
    expected = op.solve(f, loads={"total:PAD:y": 1})
    assert meshio.read("both/new.vtu").point_data["u"][:, :2] == pytest.approx(expected)


def test_a_module_does_not_drop_g_where_a_value_column_takes_its_place():
    op = made(columns=COLUMNS)
    g = torch.ones(1, len(op.mesh.points), 2)
    with pytest.raises(greenop.InputError, match=r"value:xmin:x from loads.*loads=\[\]"):
        op.module()(g=g)
    assert op.module(loads=[])(g=g).numpy() == pytest.approx(op.solve(g=g).numpy(), abs=1e-5)
