import meshio
import numpy as np
import pytest
from support import as_meshio

from greenop import InputError, InputWarning, read_mesh
from greenop.mesh.shapes import box

CUBE = box(2)


def two_cubes(path, other=CUBE, shift=(1, 0, 0), **fields):
    points = np.vstack([CUBE.points, other.points + shift])
    meshio.write(
        path, as_meshio(points, np.vstack([CUBE.cells, other.cells + 27]), **{k: f(points) for k, f in fields.items()})
    )
    return path


def side(points):
    return (np.arange(len(points)) >= 27) * 1.0


def test_an_exporters_doubles_are_merged_even_where_the_source_jumps(tmp_path):
    path = two_cubes(tmp_path / "m.vtu", u=lambda p: p[:, 0], f=side)
    with pytest.warns(InputWarning, match="merged 9 points"):
        assert len(read_mesh(path).points) == 45
    assert len(read_mesh(path, merge=False).points) == 54


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("jump.vtu", {"u": side}),
        ("unmatched.vtu", {"other": box(4)}),
        ("edge.vtu", {"shift": (1, 1, 0)}),
        ("mesher.inp", {}),
    ],
)
def test_bodies_in_contact_stay_apart(tmp_path, name, options):
    path, count = two_cubes(tmp_path / name, **options), 27 + len(options.get("other", CUBE).points)
    with pytest.warns(InputWarning, match="bodies in contact"):
        assert len(read_mesh(path).points) == count
    assert len(read_mesh(path, merge=True).points) < count


def test_a_mesh_with_separate_points_for_each_cell_is_joined(tmp_path):
    meshio.write(tmp_path / "m.vtu", as_meshio(CUBE.points[CUBE.cells].reshape(-1, 3), np.arange(192).reshape(-1, 4)))
    with pytest.warns(InputWarning, match="merged 165"):
        assert len(read_mesh(tmp_path / "m.vtu").boundary_facets) == 48


def test_mid_side_nodes_unused_points_and_repeated_cells_are_dropped(tmp_path):
    points = [[9, 9, 9], [0, 0, 2], [0, 1, 2], [1, 0, 2], [0, 0.5, 2], [0.5, 0.5, 2], [0.5, 0, 2]]
    meshio.write(tmp_path / "m.vtk", meshio.Mesh(points, [("triangle6", [[1, 2, 3, 4, 5, 6], [2, 3, 1, 5, 6, 4]])]))
    mesh = read_mesh(tmp_path / "m.vtk")
    assert (mesh.points.tolist(), len(mesh.cells), mesh.measure) == ([[0, 0], [0, 1], [1, 0]], 1, 0.5)


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ([("polygon", [[0, 9, 18, 21, 3]]), ("triangle", [[3, 21, 6]])], "1 polygons and 1 triangles"),
        ([("triangle", CUBE.boundary_facets)], "surface only: it has 48 triangles"),
        ([("tetra", [*CUBE.cells, [0, 1, 2, 3]])], "1 of 49 cells are degenerate"),
        ([("line", [[0, 1]])], "only 1 lines"),
    ],
)
def test_other_cells_are_refused_with_their_counts(tmp_path, cells, cause):
    meshio.write(tmp_path / "m.vtu", meshio.Mesh(CUBE.points, cells))
    with pytest.raises(InputError, match=rf"m\.vtu.*{cause}"):
        read_mesh(tmp_path / "m.vtu")
