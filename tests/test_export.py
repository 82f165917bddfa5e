"""Exports are used as their users would, with no greenop, and compared with `solve`."""

import numpy as np
import pytest
import torch
from fitted import KINDS, fitted, released
from scipy.io import loadmat
from support import ROOT, distance

import greenop
from greenop.operator.export import files
from greenop.operator.operator import contents_of


@pytest.fixture(scope="module", params=["structured", *KINDS])
def stored(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("export") / "operator.safetensors"
    (fitted(request.param).op if request.param in KINDS else released(request.param)).save(path)
    return path


def inputs_for(op, batch):
    rng, shape = np.random.default_rng(batch), (batch, len(op.mesh.points), op.components)[: 2 + (op.components > 1)]
    names, parts = ["f", "g", "flux"][: 2 + ("flux" in op.directions)], [1, 1j][: 1 + op.complex]
    # In the units of training, so that a mistake in the response to one input is not lost beside the others.
    unit = contents_of(op).setting.unit
    return {name: unit(name).max() * rng.standard_normal((*shape, len(parts))) @ parts for name in names}


def probes(op):
    """Inside two cells, and on a boundary facet of each kind."""
    mesh = op.mesh
    held = np.isin(mesh.boundary_facets, op.dirichlet_nodes).all(axis=1)
    facets = mesh.boundary_facets[[held.argmax(), held.argmin()]]
    return np.r_[mesh.points[facets].mean(axis=1), mesh.points[mesh.cells[[3, -5]]].mean(axis=1)]


def exported(cli, stored, name, probed):
    op = greenop.load(stored)
    at = probes(op) if probed else None
    cli("export", f"operator={stored}", f"out={name}", *([f"at={at.tolist()}"] if probed else []))
    return op, at


@pytest.mark.parametrize("probed", [False, True])
@pytest.mark.parametrize("name", ["op.npz", "op.mat"])
def test_the_matrices_give_u_by_the_documented_formula(cli, stored, name, probed):
    op, at = exported(cli, stored, name, probed)
    file, first = (np.load(name), 0) if name.endswith("npz") else (loadmat(name), 1)
    free, dirichlet = (file[key].ravel() - first for key in ("free", "dirichlet"))
    assert np.array_equal(file["points"][file["cells"] - first], op.mesh.points[op.mesh.cells])
    given = {key: values[0] for key, values in inputs_for(op, 1).items()}
    u = file["G"] @ given["f"].ravel() + file["P"] @ given["g"][dirichlet].ravel() + file["offset"].ravel()
    assert ("Q" in file) == ("flux" in given)
    if "flux" in given:
        u = u + file["Q"] @ given["flux"].ravel()
    assert distance(u, op.solve(**given, at=at)[... if probed else free].ravel()) < 1e-4


@pytest.mark.parametrize("probed", [False, True])
def test_onnxruntime_agrees_with_solve(cli, stored, probed):
    onnx, runtime = pytest.importorskip("onnx"), pytest.importorskip("onnxruntime")
    op, at = exported(cli, stored, "op.onnx", probed)
    onnx.checker.check_model("op.onnx", full_check=True)
    session = runtime.InferenceSession("op.onnx", providers=["CPUExecutionProvider"])
    for batch in (1, 5):
        given = inputs_for(op, batch)
        kind = np.float64 if contents_of(op).dtype == torch.float64 else np.float32
        feed = {name: np.stack([v.real, v.imag], axis=-1) if op.complex else v for name, v in given.items()}
        (u,) = session.run(["u"], {name: values.astype(kind) for name, values in feed.items()})
        assert distance(u @ [1, 1j] if op.complex else u, op.solve(**given, at=at)) < 1e-4


@pytest.mark.parametrize("probed", [False, True])
def test_the_module_exports_with_a_free_batch_size(stored, probed):
    op = greenop.load(stored)
    at = probes(op) if probed else None
    module, example = op.module(at), tuple(map(torch.tensor, inputs_for(op, 3).values()))
    batch = {0: torch.export.Dim("batch")}
    program = torch.export.export(module, example, dynamic_shapes=(batch,) * len(example)).module()
    for size in (1, 7):
        given = inputs_for(op, size)
        assert distance(program(*map(torch.tensor, given.values())).numpy(), op.solve(**given, at=at)) < 1e-4
    assert distance(module(example[0][0]).numpy(), op.solve(example[0][0].numpy(), at=at)) < 1e-4
    with pytest.raises(greenop.InputError, match="f has shape"):
        module(torch.cat([example[0], example[0]], dim=1))


def test_the_offset_is_exported_in_double_precision(cli):
    fitted("rod in kelvin").op.save("rod.safetensors")
    cli("export", "operator=rod.safetensors", "out=op.npz", "at=[[2]]")
    # With f = 0 and g = 0, u = b x where a b = 9 (300 - 2 b).
    assert np.load("op.npz")["offset"] == pytest.approx([2 * 2700 / 22], rel=1e-3)
    assert np.load("op.npz")["G"].dtype == np.float64


def test_a_matrix_too_large_is_refused_and_its_probes_are_not(cli, monkeypatch, tmp_path):
    stored = ROOT / "tests/fixtures/v1/structured.safetensors"
    monkeypatch.setitem(files._FORMATS, ".npz", files._FORMATS[".npz"]._replace(most_bytes=2500))
    err = cli("export", f"operator={stored}", "out=op.npz", status=2).err
    assert "too large" in err and "at=" in err and not list(tmp_path.iterdir())
    assert len(exported(cli, stored, "op.npz", True)[1]) == len(np.load("op.npz")["G"])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [([], "out=op.npz"), (["out=op.h5"], "must end in"), (["out=op.npz", "at=[[9,9,9]]"], "outside the domain")],
)
def test_mistakes_leave_no_file(cli, tmp_path, arguments, cause):
    stored = ROOT / "tests/fixtures/v1/structured.safetensors"
    assert cause in cli("export", f"operator={stored}", *arguments, status=2).err and not list(tmp_path.iterdir())
