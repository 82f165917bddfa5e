"""What formats say about their own steps, axes, marks and numbering."""

import re

import h5py
import meshio
import numpy as np
import pytest
import scipy.io
import writers
from support import as_meshio
from test_arrays import MESH, F, U, X, Y, assert_right, f_at, grid, u_at
from test_exports import collection, vtk_data, vtk_write, write
from test_runs import HEXES, MOVES, POINTS, checked, quadratic  # noqa: F401

from greenop import InputError, read_mesh, read_samples


def texts(*names):
    return np.array(names, "S8").view("S1").reshape(len(names), 8)


def test_calculix_imaginary_parts_and_long_exponents(tmp_path):
    text = writers.frd(POINTS, HEXES, MOVES[:2] * [1, 1e-20, 1])
    head, _, tail = text.rpartition("    2           1\n -4  DISP ")
    text = f"{head}    1           1\n -4  DISPI{tail}"
    for written in (text, re.sub(r" (?=\d\.\d{5}E)", "", re.sub(r"E([-+])", r"E\g<1>0", text))):
        (path := tmp_path / "job.frd").write_text(written)
        found = read_samples(path, u="DISP", f=0)
        assert found.u[0] / [1, 1e-20, 1] == pytest.approx(MOVES[0] + 1j * MOVES[1])


@pytest.mark.parametrize(("kind", "first"), [("SHELL4", 3), ("QUAD4", 1), ("TRI3", 3), ("TRI3", 1), ("TRISHELL3", 3)])
def test_an_exodus_shells_edges_come_after_its_faces(kind, first, tmp_path):
    points, quads = writers.lattice(3, 3)
    cells = np.r_[quads[:, :3], quads[:, [0, 2, 3]]] if kind.startswith("TRI") else quads
    arrays = {"coordx": points[:, 0], "coordy": points[:, 1], "coordz": np.zeros(9), "connect1": cells + 1}
    arrays |= {
        "eb_prop1": [1],
        "ss_prop1": [7],
        "ss_names": texts("bottom"),
        "elem_ss1": [1, 3],
        "side_ss1": [first] * 2,
    }
    mesh = read_mesh(writers.netcdf(tmp_path / "m.e", arrays, connect1={"elem_type": kind}))
    assert np.array_equal(mesh.boundary_groups["bottom"], mesh.box_faces["ymin"])


def test_an_initial_state_is_no_sample_unless_it_is_asked_for(tmp_path):
    def run(name, times, u):
        arrays = {"coordx": MESH.points[:, 0], "coordy": MESH.points[:, 1], "connect1": MESH.cells + 1, "eb_prop1": [1]}
        arrays |= {"name_nod_var": texts("u"), "vals_nod_var1": u, "time_whole": times}
        return writers.netcdf(tmp_path / name, arrays, connect1={"elem_type": "TRI3"})

    path = run("a.e", [0.0, 1, 2], [np.full(15, 300.0), U[0], U[1]])
    found = read_samples(path, f=0)
    assert found.u == pytest.approx(U[:2]) and "Step 0 is an initial state" in found.notes[0]
    assert len(read_samples(path, f=0, steps="all")) == 3
    assert read_samples(path, f=0, steps="last").u == pytest.approx(U[1:2])
    assert read_samples(path, f=0, steps=[1]).u == pytest.approx(U[:1])
    with pytest.raises(InputError, match=r"names step 3, but .*a\.e has the steps 0 to 2"):
        read_samples(path, f=0, steps=[3])
    assert len(read_samples(run("a.e", [0.0, 1], U[[5, 0]]), f=0)) == 2
    run("b.e", [0.0, 1], U[[5, 1]])
    assert read_samples(tmp_path, f=0).u == pytest.approx(U[:2])


@pytest.mark.parametrize("source", ["run.pvd", "."])
def test_a_series_tells_steps_in_time_from_numbered_samples(source, tmp_path, checked):  # noqa: F811
    for k in range(3):
        write(tmp_path / f"s{k}.vtu", u=U[k], f=F[k])
    for lapse in (1, 0.1):
        collection(tmp_path / "run.pvd", [(k * lapse, f"s{k}.vtu") for k in range(3)])
        assert checked(f"data.train={source}")[1].fields.get("steps", False) == (lapse != 1)
    assert checked(f"data.train={source}", "data.steps=[0,-1]")[1].train.u[..., 0] == pytest.approx(U[[0, 2]])


@pytest.mark.parametrize("order", ["sample y x", "y x case", "time x y", "lat member lon"])
def test_named_dimensions_decide_the_axes(order, tmp_path):
    names, lines = order.split(), (X[::3], Y[::2])
    x, y = ("lon", "lat") if "lat" in names else "xy"
    axes = [{x: 1, y: 2}.get(name, 0) for name in names]
    arrays = {
        x: lines[0],
        y: lines[1],
        "u": u_at(grid(*lines), 3).transpose(axes),
        "f": f_at(grid(*lines), 3).transpose(axes).T,
    }
    dimensions = {x: [x], y: [y], "u": names, "f": names[::-1]}
    assert_right(
        read_samples(writers.netcdf(tmp_path / "a.nc", arrays, dimensions, lon={"axis": "X"}, lat={"axis": "Y"})), 3
    )
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, values in arrays.items():
            file[name] = values
        for name, letter in ((x, "X"), (y, "Y")):
            file[name].attrs["axis"] = letter
        for name in "uf":
            for axis, label in zip(file[name].dims, dimensions[name], strict=True):
                axis.label = label
    assert_right(read_samples(tmp_path / "a.h5"), 3)


def test_netcdfs_marks_of_missing_values(tmp_path):
    for mark, attributes in ((9.969209968386869e36, {}), (-99.0, {"_FillValue": -99.0}), (1e3, {"valid_max": 50.0})):
        u = np.where(np.arange(15) == 7, mark, U)
        path = writers.netcdf(
            tmp_path / "a.nc", {"points": MESH.points, "cells": MESH.cells, "u": u, "f": F}, u=attributes
        )
        np.testing.assert_array_equal(read_samples(path).u, np.where(u == mark, np.nan, u))


@pytest.mark.parametrize(("name", "kind"), [("ObjectId", int), ("material_id", float), ("layer", int)])
def test_regions_come_from_the_field_whose_name_says_so(name, kind, tmp_path):
    mesh = as_meshio(MESH.points, MESH.cells)
    mesh.cell_data = {"GlobalElementId": [np.arange(16)], "rank": [np.arange(16) // 4], "serial": [np.arange(16) + 5]}
    mesh.cell_data[name] = [(1 + np.arange(16) % 2).astype(kind)]
    meshio.write(tmp_path / "m.vtu", mesh)
    regions = read_mesh(tmp_path / "m.vtu").regions
    assert {key: cells.tolist() for key, cells in regions.items()} == {"1": [*range(0, 16, 2)], "2": [*range(1, 16, 2)]}


@pytest.mark.parametrize(
    ("components", "wanted", "weights"),
    [(("Y", "X"), "w", [[0, 1], [1, 0]]), (("Imag", "Real"), "w", [1j, 1]), (("p", "T"), "w:T", [0, 1])],
)
def test_the_names_of_vtks_components_decide(components, wanted, weights, tmp_path):
    from vtkmodules.util.numpy_support import numpy_to_vtk

    data, array = vtk_data("UnstructuredGrid"), numpy_to_vtk(U[:2].T.copy(), deep=True)
    array.SetName("w")
    for k, name in enumerate(components):
        array.SetComponentName(k, name)
    data.GetPointData().AddArray(array)
    path = vtk_write(tmp_path / "s.vtu", data, "IOXML", "XMLUnstructuredGrid")
    assert read_samples(path, u=wanted, f=0).u[0] == pytest.approx(U[:2].T @ weights)


def test_a_legacy_vtk_file_with_a_wrong_cell_size_is_refused(tmp_path):
    meshio.write(path := tmp_path / "m.vtk", as_meshio(MESH.points, MESH.cells), "vtk42", binary=False)
    path.write_text(re.sub(r"(CELLS.*\n)3", r"\g<1>99999", path.read_text()))
    with pytest.raises(InputError, match=r"damaged.*list of cells"):
        read_mesh(path)


def test_matlabs_cells_in_version_7_3(tmp_path):
    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:

        def stored(name, values, kind=b"double"):
            file.create_dataset(name, data=values.T).attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name].ref

        stored("points", MESH.points)
        stored("cells", MESH.cells + 1.0)
        for name, samples in (("u", U), ("f", F)):
            references = [stored(f"#refs#/{name}{9 - k}", values[:, None]) for k, values in enumerate(samples)]
            stored(name, np.array([references], h5py.ref_dtype), b"cell")
    path.write_bytes(b"MATLAB 7.3".ljust(512) + path.read_bytes()[512:])
    assert_right(read_samples(path))


def test_matlabs_quadratic_triangles_with_their_regions_and_edges(tmp_path):
    points, cells = quadratic(MESH.points, MESH.cells, [[0, 1], [1, 2], [2, 0]])
    left = MESH.box_faces["xmin"].T + 1
    mesh = {"p": points.T, "t": np.c_[cells + 1, 1 + np.arange(16) // 8].T, "e": np.r_[left, np.full((5, 2), 4)]}
    scipy.io.savemat(path := tmp_path / "a.mat", mesh | {"u": u_at(points).T, "f": f_at(points).T})
    assert_right(found := read_samples(path))
    assert found.mesh.regions["2"].tolist() == [*range(8, 16)] and len(found.mesh.midsides.edges) == len(points) - 15
    assert np.array_equal(found.mesh.boundary_groups["4"], found.mesh.box_faces["xmin"])


def test_gmshs_interpolation_schemes_are_evaluated(tmp_path):
    corners = MESH.points[MESH.cells]
    (x, y), (a, b), (c, d) = corners[:, 0].T, (corners[:, 1] - corners[:, 0]).T, (corners[:, 2] - corners[:, 0]).T
    # x² + y in the monomials of each cell's own coordinates
    modes = np.stack([x**2 + y, 2 * x * a + b, 2 * x * c + d, a**2, 2 * a * c, c**2], axis=1)
    powers = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [2, 0, 0], [1, 1, 0], [0, 2, 0]])

    def braced(values):
        return str(values.tolist()).replace("[", "{").replace("]", "}")

    flat = np.pad(corners, ((0, 0), (0, 0), (0, 1))).reshape(-1, 9)
    cells = "".join(f"ST({braced(own)[1:-1]}){braced(values)};\n" for own, values in zip(flat, modes, strict=True))
    (tmp_path / "s.pos").write_text(
        f'View "u" {{\n{cells}INTERPOLATION_SCHEME{braced(np.eye(6))}{braced(powers)};\n}};\n'
    )
    text = writers.gmsh_corner_views(MESH) + '$InterpolationScheme\n"P2"\n1\n3\n2\n'
    text += f"6 6\n{writers.rows(np.eye(6))}6 3\n{writers.rows(powers)}$EndInterpolationScheme\n"
    rows = "".join(f"{k} 6 {row}\n" for k, row in enumerate(writers.rows(modes).splitlines(), 1))
    (tmp_path / "s.msh").write_text(
        f'{text}$ElementNodeData\n2\n"u"\n"P2"\n1\n0\n3\n0\n1\n16\n{rows}$EndElementNodeData\n'
    )
    for name in ("s.pos", "s.msh"):
        found = read_samples(tmp_path / name, f=0)
        assert found.u == pytest.approx(found.mesh.points[None, :, 0] ** 2 + found.mesh.points[:, 1])


def test_the_shared_faults(shared_data):
    files = shared_data / "faults/files"
    harmonic = read_samples(files / "harmonic.frd", u="DISP", f=0)
    assert harmonic.u.shape[::2] == (2, 3)
    assert (
        harmonic.u.imag == pytest.approx(read_samples(files / "harmonic.frd", u="DISPI", f=0).u)
        and harmonic.u.imag.any()
    )
    for mesh in map(read_mesh, files.glob("shell4_*.e")):
        assert np.array_equal(mesh.boundary_groups["bottom"], mesh.box_faces["ymin"])
        assert np.array_equal(mesh.boundary_groups["right"], mesh.box_faces["xmax"])
    assert len(read_samples(files / "exodus_initial_step")) == 10
    named = read_samples(files / "cf_yx.nc")
    assert named.u[0] == pytest.approx(named.mesh.points[:, 0])
    filled = read_samples(files / "default_fill.nc").u
    assert np.isnan(filled).any() and np.nanmax(filled) < 100
    assert len(read_mesh(files / "ids_first.vtu").regions) == 2
    windows, usual = (
        read_samples(p, u="NDTEMP", f=0)
        for p in (files / "windows_exponents.frd", shared_data / "exports/calculix/job.frd")
    )
    assert np.array_equal(windows.u, usual.u) and np.array_equal(windows.mesh.points, usual.mesh.points)
    with h5py.File(files / "cells_v73.mat") as file:
        assert np.array_equal(read_samples(files / "cells_v73.mat").u, [file[f"#refs#/u{k}"][0] for k in range(6)])
    assert read_samples(files / "pet_quadratic.mat").u.shape == (12, 36)
    scheme = read_samples(files / "p2_scheme.pos")
    assert scheme.u[0] == pytest.approx(scheme.mesh.points[:, 0] ** 2 + scheme.mesh.points[:, 1])
