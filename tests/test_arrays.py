"""Data sets that are stored as arrays."""

import io
import pickle
import struct
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from scipy import sparse

from greenop import InputError, InputWarning, read_samples
from greenop.mesh.shapes import ball, box

MESH = box(4, (0, 0), (2, 1))
N, ORDER = len(MESH.points), np.random.default_rng(0).permutation(len(MESH.points))
X, Y = np.linspace(0, 2, 7), np.linspace(0, 1, 5) ** 2


def u_at(points, count=6):
    return np.stack([np.sin(k + points[..., 0]) + k * points[..., -1] ** 2 for k in range(count)])


def f_at(points, count=6):
    return np.stack([np.cos(k + 2 * points[..., 0]) * (1 + points[..., -1]) for k in range(count)])


def grid(*lines):
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)


def assert_right(found, count=6, measure=2, tolerance=1e-12):
    assert found.mesh.measure == pytest.approx(measure)
    assert found.u == pytest.approx(u_at(found.mesh.points, count), abs=1e-12)
    assert found.f == pytest.approx(f_at(found.mesh.points, count), abs=tolerance)


def save(path, **arrays):
    """In the container that the name of `path` stands for."""
    if path.suffix == ".npz":
        np.savez(path, **arrays)
    elif path.suffix == ".pt":
        torch.save({key: torch.tensor(values.copy()) for key, values in arrays.items()}, path)
    elif path.name == "v5.mat":
        scipy.io.savemat(path, arrays)
    elif path.name == "struct.mat":
        scipy.io.savemat(path, {"data": arrays}, do_compression=True)
    elif path.name == "v73.mat":
        with h5py.File(path, "w", userblock_size=512) as file:
            for key, values in arrays.items():
                parts = np.rec.fromarrays([values.real, values.imag], names="real,imag")
                file[key] = np.atleast_2d(parts if np.iscomplexobj(values) else values).T
                file[key].attrs["MATLAB_class"] = "double"
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update({f"run/{key}": values for key, values in arrays.items()})
    else:
        path.mkdir(exist_ok=True)
        for key, values in arrays.items():
            np.save(path / key, values)
    return path


U, F = u_at(MESH.points), f_at(MESH.points)
CONTAINERS = ["a.npz", "a.pt", "v5.mat", "v73.mat", "struct.mat", "a.h5", "folder"]
pytestmark = pytest.mark.filterwarnings("error::greenop.InputWarning")


@pytest.mark.parametrize("name", CONTAINERS)
def test_every_container_with_nodes_along_either_axis_and_cells_from_0_or_1(name, tmp_path):
    assert_right(read_samples(save(tmp_path / name, points=MESH.points, cells=MESH.cells, u=U, f=F)))
    turned = {"points": MESH.points.T, "cells": MESH.cells.T + 1.0, "u": U.T, "f": F.T}
    assert_right(read_samples(save(tmp_path / name, **turned)))
    found = read_samples(save(tmp_path / name, **turned | {"u": (U + 2j * F).T}))
    assert found.u == pytest.approx(U + 2j * F) and found.f.dtype == complex


@pytest.mark.parametrize(
    "mesh",
    [
        {"coords": MESH.points, "triangles": MESH.cells},
        {"x": MESH.points[:, 0], "y": MESH.points[:, 1], "tri": MESH.cells + 1},
        {"p": MESH.points.T, "t": MESH.cells.T},
        {"p": MESH.points.T, "t": np.c_[MESH.cells + 1, np.ones(len(MESH.cells))].T},
        {"Knoten": MESH.points, "elements": MESH.cells},
        {"vertices": np.c_[MESH.points, np.zeros(N)], "faces": MESH.cells},
    ],
    ids=lambda mesh: "-".join(mesh),
)
def test_the_usual_keys(mesh, tmp_path):
    assert_right(read_samples(save(tmp_path / "a.npz", **mesh, sol=U, rhs=F)))


@pytest.mark.parametrize("key", ["coords", "X", "where", "columns"])
def test_coordinates_are_never_ignored(key, tmp_path):
    points = MESH.points[ORDER]
    stored = {"x": points[:, 0], "y": points[:, 1]} if key == "columns" else {key: points}
    assert_right(read_samples(save(tmp_path / "a.npz", **stored, u=U[:, ORDER], f=F[:, ORDER]), MESH))
    path = save(tmp_path / "a.npz", **{name: 1000 * values for name, values in stored.items()}, u=U, f=F)
    with pytest.raises((InputError, InputWarning), match=r"length units|not the mesh's nodes"):
        read_samples(path, MESH)


def test_a_square_array_goes_the_way_of_the_others_or_asks(tmp_path):
    u, f = u_at(MESH.points, N), f_at(MESH.points, N)
    path = save(tmp_path / "a.npz", u=u.T, f=f.T)
    with pytest.raises(InputError, match=r"a\.npz: u has shape \(15, 15\).*data\.axes=sn .* data\.axes=ns"):
        read_samples(path, MESH)
    assert_right(read_samples(path, MESH, axes="ns"), N)
    x, y = np.linspace(0, 2, 12)[:, None], np.linspace(0, 2, 41)[:, None]
    path = save(tmp_path / "v5.mat", X=x, Y=y, U=u_at(x, 12).T, F=f_at(y, 12).T, U_hom=x, XG=np.ones((50, 1)))
    assert_right(read_samples(path), 12, tolerance=3e-5)  # a straight line between the points is 4e-3 off


@pytest.mark.parametrize("order", ["snc", "scn", "ncs", "nsc"])
def test_systems(order, tmp_path):
    both = np.stack([U, F], axis=-1)
    stored = np.einsum(f"snc->{order}", both)
    assert read_samples(save(tmp_path / "a.npz", u=stored, f=-stored), MESH).f == pytest.approx(-both)
    assert read_samples(tmp_path / "a.npz", MESH, complex=True).u == pytest.approx(U + 1j * F)


@pytest.mark.parametrize("order", ["sxy", "syx", "xys", "yxs", "scxy", "sxyc"])
def test_a_grid_with_coordinates_needs_no_guess(order, tmp_path):
    u, f = (np.einsum(f"sxyc->{order}", field(grid(X, Y))[..., None]) for field in (u_at, f_at))
    assert_right(read_samples(save(tmp_path / "a.npz", x=X, y=Y, u=u, f=f)))


def test_grids_from_meshgrid_bent_or_in_3d_or_one_in_each_file(tmp_path):
    x, y = np.meshgrid(X, np.linspace(0, 1, 7))
    bent = np.stack([x + y, y], axis=-1)
    assert_right(read_samples(save(tmp_path / "a.npz", X=x + y, Y=y, u=u_at(bent), f=f_at(bent))))
    assert_right(read_samples(save(tmp_path / "a.npz", grid=bent, u=u_at(bent), f=f_at(bent))))
    solid = grid(X, Y, z := np.linspace(0, 3, 4))
    assert_right(read_samples(save(tmp_path / "a.npz", x=X, y=Y, z=z, u=u_at(solid), f=f_at(solid))), measure=6)
    for k in range(6):
        save(tmp_path / f"s{k}.npz", x=X, y=Y, u=u_at(grid(X, Y))[k], f=f_at(grid(X, Y))[k])
    assert_right(read_samples(tmp_path / "s*.npz"))


def test_grids_that_are_flattened_or_share_one_axis_or_have_a_source_on_cells(tmp_path):
    points = grid(X, Y)
    u, f = (field(points).swapaxes(1, 2).reshape(6, -1) for field in (u_at, f_at))
    assert_right(read_samples(save(tmp_path / "a.npz", x=X, y=Y, u=u, f=f), axes="syx"))
    path = save(tmp_path / "a.npz", x=X, u=u_at(grid(X, X)), f=f_at(grid(X, X)))
    assert_right(read_samples(path, axes="sxy"), measure=4)
    path = save(tmp_path / "a.npz", points=points.reshape(-1, 2), u=u_at(points), f=f_at(points))
    with pytest.warns(InputWarning, match="last axis varying fastest"):
        assert_right(read_samples(path, triangulate=True))
    cells = np.random.default_rng(0).random((6, 6, 4))
    found = read_samples(save(tmp_path / "a.npz", x=X, y=Y, u=u_at(points), f=cells))
    assert found.f @ found.mesh.node_measures == pytest.approx(np.diff(X) @ cells @ np.diff(Y))


def test_a_bare_grid_says_what_is_assumed_and_lets_the_user_set_it(tmp_path):
    points = grid(*[np.linspace(0, 1, 5)] * 2)
    path = save(tmp_path / "a.pt", x=f_at(points), y=u_at(points))
    with pytest.warns(InputWarning, match=r"\[sample, ix, iy\].*\(0, 0\) to \(1, 1\).*data\.axes=syx.*data\.box"):
        assert_right(read_samples(path), measure=1)
    points = points * [2, 1] - 1
    path = save(tmp_path / "a.npz", u=u_at(points).swapaxes(1, 2), f=f_at(points).swapaxes(1, 2))
    assert_right(read_samples(path, axes="syx", box=[[-1, -1], [1, 0]]))
    with pytest.raises(InputError, match="which axis counts the samples"):
        read_samples(save(tmp_path / "a.npz", u=u_at(points, 5), f=f_at(points, 5)))
    points = grid(np.linspace(0, 2, 5), np.linspace(0, 1, 3))
    assert_right(read_samples(save(tmp_path / "a.npz", u=u_at(points), f=f_at(points)), MESH))


def test_nodal_arrays_without_their_mesh_are_not_taken_for_a_line(tmp_path):
    x = np.linspace(0, 2, 9)[:, None]
    path = save(tmp_path / "a.npz", u=u_at(x), f=f_at(x))
    with pytest.raises(InputError, match=r"mesh\.path=FILE.*data\.axes=sx"):
        read_samples(path)
    assert_right(read_samples(path, axes="sx", box=[0, 2]))


def test_a_source_on_other_points_is_interpolated_or_refused(tmp_path):
    errors = []
    for count in (12, 24):
        sensors = grid(np.linspace(0, 2, 2 * count), np.linspace(0, 1, count)).reshape(-1, 2)
        path = save(tmp_path / "a.npz", points=MESH.points, cells=MESH.cells, u=U, points_f=sensors, f=f_at(sensors))
        errors.append(np.abs(read_samples(path).f - F).max())
    assert errors[1] < errors[0] / 6 and errors[1] < 1e-4
    for wrong in (sensors * 1000, sensors / 2):
        with pytest.raises(InputError, match="do not cover the domain"):
            read_samples(save(tmp_path / "a.npz", u=U, points_f=wrong, f=f_at(sensors)), MESH)


@pytest.mark.parametrize("mesh", [MESH, ball(6, 2), box(2)], ids=["grid", "disc", "cube"])
def test_points_are_triangulated_if_the_user_asks(mesh, tmp_path):
    path = save(tmp_path / "a.npz", points=mesh.points, u=u_at(mesh.points), f=f_at(mesh.points))
    with pytest.raises(InputError, match=r"data\.triangulate=true"):
        read_samples(path)
    assert_right(found := read_samples(path, triangulate=True), measure=mesh.measure)
    assert len(found.mesh.boundary_facets) == len(mesh.boundary_facets)


def test_triangulating_over_a_hole_warns(tmp_path):
    points = ball(40, 2).points
    points = points[np.linalg.norm(points, axis=1) > 0.4]
    with pytest.warns(InputWarning, match="bridges a gap"):
        read_samples(save(tmp_path / "a.npz", points=points, u=u_at(points), f=f_at(points)), triangulate=True)


def test_regions_and_the_dirichlet_boundary(tmp_path):
    left, tags = MESH.points[:, 0] == 0, np.arange(len(MESH.cells)) % 2
    stored = {"points": MESH.points, "cells": MESH.cells, "u": U, "f": F, "flux": -F, "region": tags}
    for marks in (left, left[:, None] * 1.0, np.flatnonzero(left)):
        found = read_samples(save(tmp_path / "a.npz", **stored, dirichlet=marks))
        assert np.array_equal(found.dirichlet, left) and found.flux == pytest.approx(-F)
    assert {name: set(tags[cells]) for name, cells in found.mesh.regions.items()} == {"0": {0}, "1": {1}}
    assert read_samples(save(tmp_path / "a.npz", **stored, dirichlet=left & False)).dirichlet is False
    assert read_samples(save(tmp_path / "a.npz", **stored)).dirichlet is None
    path = save(tmp_path / "a.npz", points=MESH.points[ORDER], u=U[:, ORDER], f=F[:, ORDER], dirichlet=left[ORDER])
    assert np.array_equal(read_samples(path, MESH).dirichlet, left)
    with pytest.warns(InputWarning, match="dirichlet is not used"):
        assert read_samples(save(tmp_path / "a.npz", **stored, dirichlet=U[:, left])).dirichlet is None


def test_test_samples_are_never_trained_on_by_accident(tmp_path):
    for name, sign in (("train", 1), ("test", -1), ("spots", 2)):
        save(tmp_path / f"{name}.npz", u=sign * U, f=sign * F)
    assert_right(found := read_samples(tmp_path, MESH))
    assert "spots.npz, test.npz" in found.notes[0]
    for name in ("a.npz", "folder"):
        assert_right(read_samples(save(tmp_path / name, u_train=U, f_train=F, u_test=-U, f_test=-F), MESH))
    assert read_samples(tmp_path / "a.npz", MESH, u="u_test", f="f_test").u == pytest.approx(-U)
    (tmp_path / "sets").mkdir()
    for name, sign in (("train", 1), ("test", -1)):
        save(tmp_path / "sets" / name, u=sign * U, f=sign * F)
    assert_right(read_samples(tmp_path / "sets", MESH))


def test_samples_in_numbered_groups_or_files(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for k in range(12):
            file.update({f"s{k}/u": u_at(MESH.points, 12)[k], f"s{k}/f": f_at(MESH.points, 12)[k]})
            file.update({f"s{k}/mesh/points": MESH.points, f"s{k}/mesh/cells": MESH.cells})
    assert_right(read_samples(tmp_path / "a.h5"), 12)
    folder = save(tmp_path / "folder", u_0=U[0], u_1=U[1], f_0=F[0], f_1=F[1])
    assert_right(read_samples(folder, MESH), 2)
    (folder / "f_1.npy").rename(folder / "f_2.npy")
    with pytest.raises(InputError, match="same sample numbers"):
        read_samples(folder, MESH)


def test_other_arrays_in_a_folder_of_samples_are_left_out(tmp_path):
    save(tmp_path / "a.npz", u=U, f=F)
    save(tmp_path / "v5.mat", u=-U, f=F)
    with pytest.warns(InputWarning, match=r"v5\.mat"):
        assert_right(read_samples(tmp_path, MESH))


def test_other_keys_and_files_do_not_get_in_the_way(tmp_path):
    centres = np.random.default_rng(0).random((6, 2))
    for others in ({"x": centres[:, 0], "y": centres[:, 1]}, {"pos": centres}, {"valid": np.ones(6)}):
        assert_right(read_samples(save(tmp_path / "a.npz", u=U, **{"f (W/m^3)": F}, **others), MESH))
    (tmp_path / "parameters.csv").write_text("x,power\n0.1,3\n0.2,4\n")
    with pytest.warns(InputWarning, match=r"parameters\.csv is not a sample"):
        assert_right(read_samples(tmp_path, MESH))


def test_counts_must_agree(tmp_path):
    with pytest.raises(InputError, match=r"different numbers of samples: \{'u': 6, 'f': 5\}"):
        read_samples(save(tmp_path / "a.npz", u=U, f=F[:5]), MESH)


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_in_a_file_is_run(tmp_path):
    bait = Touch(tmp_path / "touched")
    torch.save({"u": bait}, tmp_path / "a.pt")
    torch.save({"u": bait}, tmp_path / "old.pt", _use_new_zipfile_serialization=False)
    np.save(tmp_path / "u.npy", np.array([bait]))
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(bait))
    for name in ("a.pt", "old.pt", "u.npy", "a.pkl"):
        with pytest.raises(InputError, match=r"never loaded|can run code"):
            read_samples(tmp_path / name, MESH)
    assert not bait.path.exists()


def test_declared_sizes_are_limited(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("u", (10**6, 10**6), "f8", chunks=True)
    torch.save({"u": torch.zeros(1).expand(10**6, 10**6)}, tmp_path / "a.pt")
    torch.save({"u": [torch.zeros(1).expand(10**4, 10**4)] * 100}, tmp_path / "many.pt")
    for name in ("a.h5", "a.pt", "many.pt"):
        with pytest.raises(InputError, match="the limit is"):
            read_samples(tmp_path / name)


def matlab_element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def test_a_whole_matlab_workspace(tmp_path):
    """With a stiffness matrix, a string, which MATLAB stores as an object, and an anonymous function."""
    path = save(tmp_path / "v5.mat", p=MESH.points, t=MESH.cells + 1, u=U, f=F, K=sparse.eye(10**5, format="csc"))
    scipy.io.savemat(number := io.BytesIO(), {"a": np.uint32(1)})
    names = b"".join(matlab_element(1, name) for name in (b"title", b"MCOS", b"string"))
    text = matlab_element(14, matlab_element(6, struct.pack("<II", 17, 0)) + names + number.getvalue()[128:])
    function = Path(scipy.io.__file__).parent / "matlab/tests/data/parabola.mat"
    path.write_bytes(path.read_bytes() + text + (function.read_bytes()[128:] if function.exists() else b""))
    assert_right(read_samples(path))


@pytest.mark.parametrize("classic", [True, False])
def test_packed_and_missing_values_of_netcdf(classic, tmp_path):
    def written(packed):
        arrays = {"u": (U, {}), "f": (packed, {"scale_factor": 1e-4, "add_offset": 0.5, "_FillValue": -32767})}
        with (scipy.io.netcdf_file if classic else h5py.File)(tmp_path / "a.nc", "w") as file:
            for name, size in {"s": 6, "n": N}.items() if classic else ():
                file.createDimension(name, size)
            for name, (values, attributes) in arrays.items():
                if classic:
                    variable = file.createVariable(name, values.dtype, ("s", "n"))
                    variable[:] = values
                    for pair in attributes.items():
                        setattr(variable, *pair)
                else:
                    file.create_dataset(name, data=values).attrs.update(attributes)
                    file[name].dims[0].attach_scale(file.require_dataset("s", (6,), "f4"))
        return tmp_path / "a.nc"

    packed = np.round((F - 0.5) * 1e4).astype(np.int16)
    assert_right(read_samples(written(packed), MESH), tolerance=1e-4)
    packed[2, 7] = -32767
    with pytest.raises(InputError, match="@ 2: field f is NaN or infinite at point 7"):
        read_samples(written(packed), MESH)


def test_a_virtual_array_is_not_read_as_zeros(tmp_path):
    def written(home):
        layout = h5py.VirtualLayout(F.shape, float)
        layout[:] = h5py.VirtualSource(home, "stored", F.shape)
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file.update(u=U, stored=F)
            file.create_virtual_dataset("f", layout)
        return tmp_path / "a.h5"

    assert_right(read_samples(written("."), MESH))
    with pytest.raises(InputError, match="f is stored in another file"):
        read_samples(written("left_behind.h5"), MESH)


def test_numbered_keys_are_samples_unless_they_can_be_components(tmp_path):
    arrays = {f"{name}_{k}": values[k] for name, values in {"u": U, "f": F}.items() for k in range(6)}
    assert_right(read_samples(save(tmp_path / "a.npz", **arrays), MESH))
    assert_right(read_samples(tmp_path / "a.npz", MESH, u="u_0", f="f_0"), 1)
    found = read_samples(save(tmp_path / "a.npz", u_0=U, u_1=2 * U, f_0=F, f_1=F), MESH)
    assert found.u == pytest.approx(np.stack([U, 2 * U], axis=2))


@pytest.mark.parametrize("side", [6, 11])
def test_a_grid_with_as_many_samples_as_nodes(side, tmp_path):
    mesh, points = box(side - 1, (0, 0), (1, 1)), grid(*[np.linspace(0, 1, side)] * 2)
    path = save(tmp_path / "a.npz", u=u_at(points, side**2), f=f_at(points, side**2))
    assert_right(read_samples(path, mesh, axes="sxy"), side**2, measure=1, tolerance=1e-9)


def test_a_meshgrid_is_not_taken_for_inputs_and_targets(tmp_path):
    x, y, z = np.meshgrid(X, X, X, indexing="ij")
    with pytest.raises(InputError, match=r"has no field u\. Its fields are: .*T.*data\.u=NAME"):
        read_samples(save(tmp_path / "a.npz", X=x, Y=y, Z=z, T=np.stack([x * y, z]), Q=np.stack([x, y])))


@pytest.mark.parametrize("name", CONTAINERS[:-1])
def test_truncated_containers_are_called_so(name, tmp_path):
    path = save(tmp_path / name, u=U, f=F)
    path.write_bytes(path.read_bytes()[:-400])
    with pytest.raises(InputError, match=rf"{name} is truncated"):
        read_samples(path, MESH)


def test_the_shared_arrays(shared_data):
    known = read_samples(shared_data / "inputs/good.npz")
    for name in ("grid.npz", "grid.h5", "grid.mat", "grid.pt", "npy", "coords_key.npz", "cloud.npz", "split"):
        with warnings.catch_warnings(action="ignore"):
            found = read_samples(shared_data / "inputs" / name, known.mesh)
        assert found.u == pytest.approx(known.u[: len(found)], abs=1e-7)
        assert found.f == pytest.approx(known.f[: len(found)], abs=1e-6)
    line = read_samples(shared_data / "line/helmholtz.mat")
    u, h = line.u, 1 / 99
    residual = (u[:, 2:] - 2 * u[:, 1:-1] + u[:, :-2]) / h**2 + 225 * u[:, 1:-1] - line.f[:, 1:-1]
    assert np.linalg.norm(residual) < 0.02 * np.linalg.norm(line.f)
