import tempfile
from pathlib import Path

import meshio
import numpy as np
import pytest
import writers
from hypothesis import given
from hypothesis import strategies as st
from support import as_meshio

from greenop import InputError, InputWarning, read_samples
from greenop.io import datasets
from greenop.io.checks import warn_of_overlap
from greenop.io.frames import common_mesh, read_frames
from greenop.io.names import Names
from greenop.io.sources import read_files
from greenop.mesh.domain import Domain
from greenop.mesh.shapes import box

MESH = box(3, (0, 0), (2, 1))
N, RNG = len(MESH.points), np.random.default_rng(0)
U, F, ORDER = *RNG.standard_normal((2, 3, N)), RNG.permutation(N)
TABLE = np.c_[MESH.points, U[0], F[0]]


def read(source, mesh=MESH, skip=False, **names):
    raws = read_files(str(source))
    frames = read_frames(raws, mesh or common_mesh(raws, None, None), skip)
    samples = datasets.with_inputs(datasets.solutions(frames, Names(**names), None, []), frames, Names(**names), None)
    return samples.folded(Domain.of(frames[0].layout.mesh))


def assert_read(samples, count=3):
    assert samples.u[..., 0] == pytest.approx(U[:count]) and samples.f[..., 0] == pytest.approx(F[:count])


def write_folder(folder):
    for k, name in enumerate(["s2.vtu", "s9.vtk", "s10.vtu"]):
        order = np.roll(ORDER, k) if k else np.arange(N)
        meshio.write(
            folder / name, as_meshio(MESH.points[order], np.argsort(order)[MESH.cells], U=U[k, order], f=F[k, order])
        )


def test_a_folder_or_glob_in_any_node_order(tmp_path):
    write_folder(tmp_path)
    (tmp_path / "README.txt").write_text("These came from the cluster.")
    with pytest.warns(InputWarning, match="README.txt is not a sample"):
        assert_read(read(tmp_path, mesh=None))
    assert_read(read(tmp_path / "s*.vt?"))


def test_strays_are_refused_by_name_or_left_out(tmp_path):
    write_folder(tmp_path)
    other = box(2, (0, 0), (1, 1))
    meshio.write(tmp_path / "s1.vtu", as_meshio(other.points, other.cells, u=np.ones(9), f=np.ones(9)))
    with pytest.raises(InputError, match=r"s1\.vtu has 9 points.*data\.skip_foreign=true"):
        read(tmp_path, mesh=None)
    with pytest.warns(InputWarning, match=r"s1\.vtu"):
        assert_read(read(tmp_path, mesh=None, skip=True))


def test_one_npz_with_or_without_its_mesh(tmp_path):
    np.savez(tmp_path / "a.npz", u=U, f=F, notes=np.array([{}]))
    np.savez(tmp_path / "b.npz", u=U[:, ORDER], f=F[:, ORDER], points=MESH.points[ORDER])
    np.savez(tmp_path / "c.npz", u=U, f=F, points=MESH.points, cells=MESH.cells)
    for name, mesh in (("a", MESH), ("b", MESH), ("c", None)):
        assert_read(read(tmp_path / f"{name}.npz", mesh))
    for u, cause in ((U[:, 1:], r"shape \(3, 11\)"), (np.array([{}]), "Python objects")):
        np.savez(tmp_path / "bad.npz", u=u, f=F)
        with pytest.raises(InputError, match=cause):
            read(tmp_path / "bad.npz")


def test_an_xdmf_series(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with meshio.xdmf.TimeSeriesWriter("series.xdmf") as series:
        series.write_points_cells(MESH.points, [("triangle", MESH.cells)])
        for k in range(3):
            series.write_data(0.5 * k, point_data={"u": U[k], "f": F[k]})
    assert_read(read("series.xdmf", mesh=None))


@pytest.mark.parametrize("separator", [",", "   ", " ", ";", "\t"])
def test_a_comsol_spreadsheet_with_a_parametric_sweep(tmp_path, separator):
    titles = ["X", "Y", *(f"{name} @ t=0, A={k}" for k in range(3) for name in ("T (K)", "ht.Q (W/m^3)"))]
    table = np.column_stack([MESH.points, *(field[k] for k in range(3) for field in (U, F))])[ORDER]
    head = "".join(
        f"% {key}{separator}{value}\n" for key, value in (("Dimension", 2), ("Nodes", N), ("Description", "x, y"))
    )
    (tmp_path / "t.txt").write_text(f"{head}% {separator.join(titles)}\n{writers.rows(table, separator)}")
    assert_read(read(tmp_path / "t.txt", u=["T"], f=["ht.q"]))


def test_comsol_sectionwise_data(tmp_path):
    (tmp_path / "s.txt").write_text(writers.comsol_sectionwise(MESH, **{"u (K)": U[0], "f": F[0]}))
    assert_read(read(tmp_path, mesh=None), 1)


@given(
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", "."), (", ", ".")]),
    st.sampled_from(
        [["x", "y", "u", "f"], ["X [m]", "Y [m]", "U (K)", "F (W/m^3)"], ['"Points:0"', '"Points:1"', '"u"', '"f"']]
    ),
    st.sampled_from(["", "Run 7: x, y and the fields\n\n", "sep=;\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
    st.sampled_from(["\n", "\r\n", "\n\n", "\r"]),
)
def test_tables_as_people_save_them(dialect, titles, title, encoding, end):
    separator, mark = dialect
    text = (
        title
        + separator.join(titles)
        + "\n"
        + writers.rows(TABLE[ORDER], "|").replace(".", mark).replace("|", separator)
    )
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "größe = 1.csv")).write_bytes(text.replace("\n", end).encode(encoding))
        assert_read(read(path), 1)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("0;1+2i;1;1", "the coordinate y is complex"),
        ("0;0;1;nan", "field f is blank, NaN or infinite at line 2"),
        ("0;0;1;", "field f is blank, NaN or infinite at line 2"),
        ("0;0;1,234;1", "line 2: '1,234' has a comma.*may group thousands"),
        ("0;0;1", "line 2 has 3 values"),
        ("0.1;0;1;1", r"1 nodes have no point in it, such as \[0.0, 0.0\]"),
    ],
)
def test_bad_tables_name_the_place_and_the_cause(tmp_path, row, cause):
    (tmp_path / "t.csv").write_text(f"x;y;u;f\n{row}\n{writers.rows(TABLE[1:], ';')}")
    with pytest.raises(InputError, match=rf"t\.csv.*{cause}"):
        read(tmp_path / "t.csv")


def test_vectors_as_arrays_or_components_and_a_source_on_cells(tmp_path):
    meshio.write(tmp_path / "a.vtu", as_meshio(MESH.points, MESH.cells, u=U[0], v=U[1], fx=F[0], fy=F[1]))
    mesh = as_meshio(MESH.points, MESH.cells, u=np.c_[U[:2].T, np.zeros(N)])
    mesh.cell_data["f"] = [cellwise := RNG.random((len(MESH.cells), 2))]
    meshio.write(tmp_path / "b.vtu", mesh)
    samples = read(tmp_path)
    assert samples.u[0] == pytest.approx(U[:2].T) and samples.u[1] == pytest.approx(U[:2].T)
    assert MESH.node_measures @ samples.f[1] == pytest.approx(MESH.cell_measures @ cellwise)


def test_a_missing_source_is_zero_only_when_the_user_says_so(tmp_path):
    meshio.write(tmp_path / "a.vtu", as_meshio(MESH.points, MESH.cells, u=U[0], pressure=F[0]))
    with pytest.raises(InputError, match=r"a\.vtu has no field f\. Its fields are: u, pressure\..*data\.f=0"):
        read(tmp_path)
    assert not read(tmp_path, f=0.0).f.any()


def test_a_test_sample_that_is_also_trained_on_is_reported(tmp_path):
    write_folder(tmp_path)
    with pytest.warns(InputWarning, match=r"1 of the test samples.*s9\.vtk"):
        warn_of_overlap(read(tmp_path)[:2], read(tmp_path)[1:])


def test_the_authors_heat_source_keeps_its_integral_across_doubled_points(shared_data):
    with pytest.warns(InputWarning, match="merged 100"):
        raws = read_files(str(shared_data / "authors/heat/test/res81.vtu"))
        mesh = common_mesh(raws, None, None)
    assert mesh.node_measures @ read(raws[0].path, mesh).f[0, :, 0] == pytest.approx(10 * 0.04 * 0.04 * 0.004)


@pytest.mark.parametrize("w", [0, 1])
def test_a_third_component_on_a_plane_mesh_is_not_dropped_in_silence(w, tmp_path):
    mesh = box(2, (0, 0), (1, 1))
    x, y = mesh.points.T
    meshio.write(tmp_path / "a.vtu", as_meshio(mesh.points, mesh.cells, u=x, v=y, w=w * x))
    found = read_samples(tmp_path, f=0)
    assert found.u.shape == (1, 9, 2) and any("without w" in note for note in found.notes) == bool(w)
    assert read_samples(tmp_path, u=["u", "v", "w"], f=0).u.shape == (1, 9, 3)
