"""Results as other solvers write them."""

import meshio
import numpy as np
import pytest
import scipy.io
import writers
from support import as_meshio
from test_arrays import MESH, ORDER, F, U, assert_right, f_at, u_at

from greenop import InputError, read_mesh, read_samples
from greenop.io.matching import Layout
from greenop.io.writers import write_fields
from greenop.mesh.shapes import box

pytestmark = pytest.mark.filterwarnings("ignore:.*merged:greenop.InputWarning")


def write(path, order=None, mesh=MESH, **fields):
    order = np.arange(len(mesh.points)) if order is None else order
    path.parent.mkdir(exist_ok=True)
    data = {name: values[order] for name, values in fields.items()}
    meshio.write(path, as_meshio(mesh.points[order], np.argsort(order)[mesh.cells], **data))


def collection(path, files):
    rows = "".join(f'<DataSet timestep="{step}" file="{name}"/>' for step, name in files)
    path.write_text(f'<VTKFile type="Collection"><Collection>{rows}</Collection></VTKFile>')


@pytest.mark.parametrize(
    ("solution", "source"),
    [("u_{}.vtu", "f_{}.vtu"), ("heat{:03}.vtu", "load{}.vtk"), ("{}/u.vtu", "{}/f.vtu"), ("u/{}.vtu", "f/{}.vtu")],
)
def test_u_and_f_in_separate_files_are_paired(solution, source, tmp_path):
    for k, number in enumerate((1, 2, 10)):
        write(tmp_path / solution.format(number), u=U[k])
        write(tmp_path / source.format(number), ORDER, f=F[k])
    assert_right(read_samples(tmp_path / "**/*.vt?"), 3)
    (tmp_path / source.format(2)).rename(tmp_path / source.format(1).replace("1", "7", 1).replace("7/", "1/7"))
    with pytest.raises(InputError, match=f"nothing pairs with .*{solution.format(2)}"):
        read_samples(tmp_path / "**/*.vt?")


def test_series_are_paired_by_step_and_unnamed_fields_by_their_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, values, steps in (("u", U, range(6)), ("f", F, range(6)[::-1])):
        with meshio.xdmf.TimeSeriesWriter(f"{name}.xdmf") as series:
            series.write_points_cells(MESH.points, [("triangle", MESH.cells)])
            for k in steps:
                series.write_data(k, point_data={"f": values[k]})
    assert_right(read_samples("."))


def test_a_source_on_a_mesh_of_its_own(tmp_path):
    fine = box(30, (0, 0), (2, 1))
    for k, name in enumerate(("cold", "hot")):
        write(tmp_path / f"{name}_u.vtu", u=U[k])
        write(tmp_path / f"{name}_f.vtu", mesh=fine, f=f_at(fine.points)[k])
    assert_right(read_samples(tmp_path), 2, tolerance=1e-4)


def test_a_pvd_of_samples_of_fields_or_of_pieces(tmp_path):
    halves = [box(2, (start, 0), (start + 1, 1)) for start in (0, 1)]
    for k in range(2):
        write(tmp_path / f"parts/u{k}.vtu", u=U[k])
        write(tmp_path / f"parts/f{k}.vtu", f=F[k])
        write(tmp_path / f"parts/s{k}.vtu", np.roll(ORDER, k), u=U[k], f=F[k])
        for name, half in zip("ab", halves, strict=True):
            write(tmp_path / f"parts/{name}{k}.vtu", mesh=half, u=u_at(half.points)[k], f=f_at(half.points)[k])
    for names in ("s", "uf", "ab"):
        collection(tmp_path / "all.pvd", [(k, f"parts/{name}{k}.vtu") for k in range(2) for name in names])
        assert_right(read_samples(tmp_path / "all.pvd"), 2)
        assert_right(read_samples(tmp_path), 2)
    (tmp_path / "parts/b1.vtu").unlink()
    with pytest.raises(InputError, match=r"all\.pvd lists b1\.vtu"):
        read_samples(tmp_path)


def test_the_blocks_of_a_vtm_are_regions_and_groups(tmp_path):
    for name, half in (("steel", box(2, (0, 0), (1, 1))), ("copper", box(2, (1, 0), (2, 1)))):
        write(tmp_path / f"{name}.vtu", mesh=half, u=u_at(half.points)[0], f=f_at(half.points)[0])
    meshio.write(tmp_path / "inlet.vtu", meshio.Mesh([[0, 0, 0], [0, 0.5, 0]], [("line", [[0, 1]])]))
    rows = "".join(f'<DataSet name="{name}" file="{name}.vtu"/>' for name in ("steel", "copper", "inlet"))
    (tmp_path / "s.vtm").write_text(f'<VTKFile type="vtkMultiBlockDataSet"><Block>{rows}</Block></VTKFile>')
    assert_right(found := read_samples(tmp_path), 1)
    assert found.mesh.points[found.mesh.cells[found.mesh.regions["copper"]], 0].min() == 1
    assert found.mesh.points[found.mesh.boundary_groups["inlet"]].sum() == 0.5


def vtk_data(kind):
    """[0, 2] x [0, 1], with the first sample."""
    vtk = pytest.importorskip("vtkmodules.vtkCommonDataModel")
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonCore import vtkPoints

    data, lines = getattr(vtk, f"vtk{kind}")(), (np.linspace(0, 2, 5), np.linspace(0, 1, 3), np.zeros(1))
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).transpose(2, 1, 0, 3).reshape(-1, 3)
    if hasattr(data, "SetDimensions"):
        data.SetDimensions(5, 3, 1)
    else:
        points = np.c_[MESH.points, np.zeros(15)]
        data.Allocate(16)
        for cell in MESH.cells.tolist():
            data.InsertNextCell(5, 3, cell)
    if kind == "ImageData":
        data.SetSpacing(0.5, 0.5, 1)
    elif kind == "RectilinearGrid":
        for axis, line in zip("XYZ", lines, strict=True):
            getattr(data, f"Set{axis}Coordinates")(numpy_to_vtk(line, deep=True))
    else:
        data.SetPoints(stored := vtkPoints())
        stored.SetData(numpy_to_vtk(points, deep=True))
    for name, field in (("u", u_at), ("f", f_at)):
        (array := numpy_to_vtk(field(points[:, :2])[0], deep=True)).SetName(name)
        data.GetPointData().AddArray(array)
    return data


def vtk_write(path, data, module, name, *settings):
    writer = getattr(pytest.importorskip(f"vtkmodules.vtk{module}"), f"vtk{name}Writer")()
    writer.SetFileName(str(path))
    writer.SetInputData(data)
    for setting in settings:
        getattr(writer, setting)()
    writer.Write()
    return path


@pytest.mark.parametrize("kind", ["ImageData", "RectilinearGrid", "StructuredGrid", "PolyData", "UnstructuredGrid"])
def test_what_vtk_writes_is_read_and_truncated_files_are_refused(kind, tmp_path, capfd):
    data = vtk_data(kind)
    paths = [vtk_write(tmp_path / "s.xml", data, "IOXML", f"XML{kind}")]
    paths.append(vtk_write(tmp_path / "s.vtk", data, "IOLegacy", "DataSet", "SetFileTypeToBinary"))
    paths += (
        [vtk_write(tmp_path / "s.vtkhdf", data, "IOHDF", "HDF")] if kind in ("PolyData", "UnstructuredGrid") else []
    )
    for path in paths:
        assert_right(read_samples(path), 1)
        path.write_bytes(path.read_bytes()[:-70])
        with pytest.raises(InputError, match=f"{path.name}.*truncated"):
            read_samples(path)
    assert capfd.readouterr() == ("", "")


def test_grids_are_limited(tmp_path, monkeypatch):
    text = '<VTKFile type="ImageData"><ImageData WholeExtent="0 9999 0 9999 0 {}"></ImageData></VTKFile>'
    (tmp_path / "s.vti").write_text(text.format(9999))
    with pytest.raises(InputError, match="the limit is"):
        read_mesh(tmp_path / "s.vti")
    (tmp_path / "s.vti").write_text(text.format(0))
    monkeypatch.setattr("greenop.limits.available_memory", lambda: 16 << 30)
    with pytest.raises(InputError, match=r"s\.vti, with 99,980,001 cells, needs about"):
        read_mesh(tmp_path / "s.vti")


def test_a_table_of_colours_in_a_binary_vtk_file(tmp_path):
    write(path := tmp_path / "s.vtk", u=U[0], f=F[0])
    path.write_bytes(path.read_bytes().replace(b"POINT_DATA", b"LOOKUP_TABLE t 2\n\xff\0\n\xff1 2 \nPOINT_DATA"))
    assert_right(read_samples(path), 1)


def test_exodus_with_steps_blocks_and_sets(tmp_path):
    points, quads = writers.lattice(3, 3)
    points = points * [2, 1]

    def texts(*names):
        return np.array(names, "S8").view("S1").reshape(len(names), 8)

    arrays = {"coordx": points[:, 0], "coordy": points[:, 1], "connect1": quads[:2] + 1, "connect2": quads[2:] + 1}
    arrays |= {"name_nod_var": texts("u", "f"), "vals_nod_var1": u_at(points), "vals_nod_var2": f_at(points)}
    arrays |= {"eb_prop1": [10, 20], "eb_names": texts("", "copper"), "ns_prop1": [3], "node_ns1": [1, 2, 3]}
    arrays |= {"ss_prop1": [4], "ss_names": texts("right"), "elem_ss1": [3, 4], "side_ss1": [2, 2]}
    with scipy.io.netcdf_file(tmp_path / "s.e", "w") as file:
        for name, values in arrays.items():
            values = np.asarray(values)
            for axis, size in enumerate(values.shape):
                file.createDimension(f"{name}{axis}", size)
            dtype = {"i": "i4", "f": "f8", "S": "c"}[values.dtype.kind]
            variable = file.createVariable(name, dtype, [f"{name}{axis}" for axis in range(values.ndim)])
            variable[:], variable.elem_type = values, "QUAD4"
    assert_right(found := read_samples(tmp_path))
    mesh = found.mesh
    assert np.array_equal(mesh.boundary_groups["right"], mesh.box_faces["xmax"])
    assert np.array_equal(mesh.boundary_groups["3"], mesh.box_faces["xmin"])
    assert list(mesh.regions) == ["10", "20", "copper"] and mesh.points[mesh.cells[mesh.regions["20"]], 0].min() == 1


def test_exodus_as_vtk_writes_it(tmp_path):
    vtk_write(tmp_path / "s.exo", vtk_data("UnstructuredGrid"), "IOExodus", "ExodusII")
    assert_right(read_samples(tmp_path), 1)


def test_calculix_results(tmp_path):
    points, hexes = writers.lattice(3, 2, 2)
    points, moves = points - 1, np.random.default_rng(0).uniform(-1, 1, (2, 12, 3))
    (path := tmp_path / "job.frd").write_text(text := writers.frd(points, hexes, moves))
    found = read_samples(path, u="DISP", f=0)
    assert found.mesh.points == pytest.approx(points) and found.u == pytest.approx(moves, abs=1e-5)
    assert found.mesh.measure == pytest.approx(1)
    path.write_text(text[:-200])
    with pytest.raises(InputError, match=r"job\.frd ends within .* truncated"):
        read_samples(path, u="DISP", f=0)


def test_gmsh_values_at_the_corners_of_each_element(tmp_path):
    steps = np.random.default_rng(0).random(len(MESH.cells))[:, None] + np.zeros(3)
    (path := tmp_path / "s.msh").write_text(writers.gmsh_corner_views(MESH, u=U[:, MESH.cells], f=F[:, MESH.cells]))
    assert_right(read_samples(path))
    path.write_text(writers.gmsh_corner_views(MESH, u=U[:1, MESH.cells], f=steps[None]))
    assert MESH.node_measures @ read_samples(path).f[0] == pytest.approx(MESH.cell_measures @ steps[:, 0])
    with pytest.raises(InputError, match="field f jumps between cells"):
        read_samples(path, u="f", f="u")


def test_parsed_gmsh_views(tmp_path):
    (path := tmp_path / "s.pos").write_text(text := writers.parsed_views(MESH, u=U, f=F))
    assert_right(read_samples(tmp_path))
    for damaged, cause in ((text[:-50], "truncated"), (text.replace("ST(0.0,", "ST(Sin(1),", 1), "not evaluated")):
        path.write_text(damaged)
        with pytest.raises(InputError, match=cause):
            read_samples(tmp_path)


@pytest.mark.parametrize(
    "parts", [("u_re", "u_im"), ("real(u) (Pa)", "imag(u) (Pa)"), ("Real_u", "Imag_u"), ("u (Pa)", "imag(u) (Pa)")]
)
def test_named_real_and_imaginary_parts(parts, tmp_path):
    write(tmp_path / "s.vtu", f=F[0], **dict(zip(parts, U[:2], strict=True)))
    found = read_samples(tmp_path)
    assert found.u[0] == pytest.approx(U[0] + 1j * U[1]) and found.f.dtype == complex


def test_parts_under_other_names_are_complex_only_on_request(tmp_path):
    write(tmp_path / "s.vtu", a=U[0], b=U[1], f=F[0])
    assert read_samples(tmp_path, u=["a", "b"], complex=True).u[0] == pytest.approx(U[0] + 1j * U[1])
    assert read_samples(tmp_path, u=["a", "b"], f=0).u[0] == pytest.approx(U[:2].T)


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), ("  ", "."), (";", ",")])
def test_comsols_complex_text(separator, mark, tmp_path):
    u = (U[0] + 1j * U[1]) * 1e-5
    u[3] = 2
    words = [f"{z.real:.15E}{z.imag:+.15E}i" if z.imag else "2" for z in u]
    rows = [
        separator.join([*map(str, point), word]).replace(".", mark)
        for point, word in zip(MESH.points, words, strict=True)
    ]
    (tmp_path / "t.txt").write_text("\n".join([separator.join(["% x", "y", "p (Pa)"]), *rows]))
    (tmp_path / "s.txt").write_text(writers.comsol_sectionwise(MESH) + "% Data (p (Pa))\n" + "\n".join(words))
    assert read_samples(tmp_path, u="p", f=0).u == pytest.approx(np.stack([u, u]), rel=1e-12)


@pytest.mark.parametrize("suffix", [".vtu", ".csv"])
def test_complex_results_have_both_parts_and_the_magnitude_and_read_back(suffix, tmp_path):
    u = (U[:2] + 1j * U[2:4]).T
    for values in (u, u[:, 0]):
        write_fields(tmp_path / f"s{suffix}", Layout.of(MESH), {"u": values})
        assert read_samples(tmp_path, MESH, f=0).u[0] == pytest.approx(values)
        assert read_samples(tmp_path, MESH, u="u_abs", f=0).u[0] == pytest.approx(abs(values))


def test_one_field_is_not_both_u_and_f(tmp_path):
    write(tmp_path / "s.vtu", f=U[0])
    for names in ({"u": "f"}, {"u": "F", "f": "f"}):
        with pytest.raises(InputError, match=r"field f would be both u and f.*data\.f=0"):
            read_samples(tmp_path, **names)


def test_absurd_coordinates_are_refused_by_file_and_line(tmp_path):
    table = np.c_[MESH.points, U[0], F[0]]
    table[4, 1] = 1e299
    (tmp_path / "s.csv").write_text("x,y,u,f\n" + writers.rows(table, ","))
    for options in ({"mesh": MESH}, {"triangulate": True}):
        with pytest.raises(InputError, match=r"s\.csv, line 6: a coordinate is 1e\+299"):
            read_samples(tmp_path, **options)


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("job.odb", b"\0\1\2", "Abaqus.*CSV"),
        ("m.cgns", b"\x89HDF\r\n", "CGNS.*ParaView"),
        ("m.msh", b'(0 "Grid")\n(2 3)\n', "Fluent.*ParaView"),
        ("m.xml", b"<?xml?>\n<dolfin>", "FEniCS.*meshio convert"),
        ("m.xdmf", b'<Xdmf><Domain><Grid><Topology TopologyType="2DCoRectMesh"/></Grid></Domain></Xdmf>', "ParaView"),
    ],
)
def test_formats_that_are_not_read_are_named_and_not_called_damaged(name, content, advice, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=advice) as error:
        read_samples(tmp_path / name)
    assert "damaged" not in str(error.value).replace(str(tmp_path), "")


def test_a_folder_with_no_samples_says_what_it_holds(tmp_path):
    (tmp_path / "job.odb").touch()
    (tmp_path / "run1").mkdir()
    with pytest.raises(InputError, match=r"It has: job\.odb, run1/\..*Abaqus.*/\*/\*"):
        read_samples(tmp_path)


@pytest.mark.parametrize(
    ("sources", "nodes", "measure", "total"),
    [
        ("ngsolve/legacy ngsolve/series ngsolve/series/sol.pvd", 129, 1.812506, 34.219336),
        ("fenicsx/pvd fenicsx/pvd/sol.pvd fenicsx/two_files fenicsx/xdmf", 117, 2, 38.953659),
        ("freefem/binary_vtk freefem/vtu", 111, 4.688499, 59.318876),
        ("getdp/pos getdp/v2 gmsh/views", 139, 1.5, 57.748306),
        ("calculix", 120, 1, 50.517996),
        ("scikit-fem pyvista/grid/legacy_image pyvista/grid/vti pyvista/grid/vtr pyvista/grid/vts", 117, 2, 39.347539),
        ("exodus pyvista/disc/vtm pyvista/disc/vtp", 145, 3.121445, 110.96314),
    ],
)
def test_the_shared_exports(sources, nodes, measure, total, shared_data):
    for source in sources.split():
        found = read_samples(
            shared_data / "exports" / source, **({"u": "NDTEMP", "f": 0} if source == "calculix" else {})
        )
        assert (found.u.shape[1], found.mesh.measure, found.u[0].sum()) == pytest.approx((nodes, measure, total), 5e-6)
