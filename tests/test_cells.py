"""Cells that are not simplices, and meshes in 1D."""

import meshio
import numpy as np
import pytest
import writers
from scipy.spatial import ConvexHull

from greenop import InputError, Mesh, read_mesh, read_samples
from greenop.io.formats.detect import read_raw
from greenop.io.formats.guard import all_cells
from greenop.io.matching import Layout, Matcher
from greenop.io.writers import write_fields
from greenop.mesh.mesh import measures

pytestmark = pytest.mark.filterwarnings("ignore::greenop.InputWarning")


def wall(mesh):
    return measures(mesh.points[mesh.boundary_facets]).sum()


def renumbered(points, cells, seed):
    order = np.random.default_rng(seed).permutation(len(points))
    return points[order], [(kind, np.argsort(order)[rows]) for kind, rows in cells]


def mixed_cube():
    """27 hexahedra, of which a column is cut into wedges, and the middle of another into pyramids and tetrahedra."""
    points, hexes = writers.lattice(4, 4, 4)
    points = np.vstack([points, points[hexes[13]].mean(axis=0)])
    faces = hexes[13][[[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]]]
    wedges = hexes[:3][:, [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]].reshape(-1, 6)
    rest = np.delete(hexes, [0, 1, 2, 13], axis=0)
    return points, [("hexahedron", rest), ("wedge", wedges), ("pyramid", np.c_[faces, [64] * 6])]


@pytest.mark.parametrize("seed", range(4))
def test_mixed_cells_are_split_face_to_face_however_they_are_numbered_and_turned(seed, tmp_path):
    points, cells = mixed_cube()
    rng, inside = np.random.default_rng(seed), ((points > 0) & (points < 1)).all(axis=1)
    points[inside] += rng.uniform(-0.07, 0.07, (inside.sum(), 3))
    points = points @ np.linalg.qr(rng.standard_normal((3, 3)))[0]
    meshio.write(tmp_path / "m.vtu", meshio.Mesh(*renumbered(points, cells, seed)))
    mesh = read_mesh(tmp_path / "m.vtu")
    assert (len(mesh.points), mesh.measure, wall(mesh)) == (65, pytest.approx(1), pytest.approx(6))


def test_a_hexahedron_with_a_dent_gets_another_apex(tmp_path):
    points, hexes = writers.lattice(2, 2, 2)
    for corner in range(8):
        dented = points.copy()
        dented[corner] += 0.8 * (0.5 - points[corner]) * [1, 1, 1.6]
        meshio.write(tmp_path / "m.vtu", meshio.Mesh(dented, [("hexahedron", hexes)]))
        mesh = read_mesh(tmp_path / "m.vtu")
        corners = mesh.points[mesh.boundary_facets]
        assert mesh.measure == pytest.approx(np.linalg.det(corners).sum() / 6)  # nothing is counted twice
        assert mesh.measure < ConvexHull(dented).volume + 1e-12


def test_a_dart_is_cut_inside_and_a_bow_tie_is_refused(tmp_path):
    dart = np.array([[0, 0, 0], [2, 0, 0], [0.5, 0.5, 0], [0, 2, 0.0]])
    for start in range(4):
        for sense in (1, -1):
            meshio.write(tmp_path / "m.vtu", meshio.Mesh(dart, [("quad", [np.roll(range(4), start)[::sense]])]))
            assert read_mesh(tmp_path / "m.vtu").measure == pytest.approx(1)
    meshio.write(tmp_path / "m.vtu", meshio.Mesh(writers.lattice(2, 2)[0] * [1, 2], [("quad", [[0, 1, 2, 3]])]))
    with pytest.raises(InputError, match=r"m\.vtu: 1 cells are too flat or twisted"):
        read_mesh(tmp_path / "m.vtu")


def test_collapsed_hexahedra_are_wedges(tmp_path):
    points, (cube,) = writers.lattice(2, 2, 2)
    halves = cube[[[0, 1, 2, 2, 4, 5, 6, 6], [0, 2, 3, 3, 4, 6, 7, 7]]]
    meshio.write(tmp_path / "m.vtu", meshio.Mesh(points, [("hexahedron", halves)]))
    mesh = read_mesh(tmp_path / "m.vtu")
    assert (len(mesh.cells), mesh.measure, wall(mesh)) == (6, pytest.approx(1), pytest.approx(6))


def test_hexahedra_with_points_of_their_own_are_joined(tmp_path):
    points, hexes = writers.lattice(3, 3, 3)
    apart = renumbered(points[hexes].reshape(-1, 3), [("hexahedron", np.arange(64).reshape(8, 8))], 0)
    meshio.write(tmp_path / "m.vtu", meshio.Mesh(*apart))
    mesh = read_mesh(tmp_path / "m.vtu")
    assert (len(mesh.points), wall(mesh)) == (27, pytest.approx(6))


def test_groups_and_regions_survive_the_split(tmp_path):
    points, hexes = writers.lattice(3, 3, 3)
    floor, left = hexes[points[hexes[:, 0], 2] == 0, :4], points[hexes[:, 0], 0] == 0
    tags = {"gmsh:physical": [np.full(4, 7), 1 + left], "gmsh:geometrical": [np.ones(4, int), np.ones(8, int)]}
    source = meshio.Mesh(points, [("quad", floor), ("hexahedron", hexes)], cell_data=tags)
    meshio.write(tmp_path / "m.msh", source, "gmsh22")
    (tmp_path / "m.inp").write_text(
        f"*Node\n{writers.numbered(points, ',')}*Element, type=DC3D8, elset=all\n{writers.numbered(hexes + 1, ',')}"
        "*Elset, elset=left\n1,2,3,4\n*Elset, elset=low\n1,3,5,7\n*Surface, name=7\nlow, S1\n"
    )
    for name, region in (("m.msh", "2"), ("m.inp", "left")):
        mesh = read_mesh(tmp_path / name)
        assert np.array_equal(mesh.boundary_groups["7"], mesh.box_faces["zmin"])
        assert mesh.points[mesh.cells[mesh.regions[region]], 0].max() == 0.5
        assert mesh.cell_measures[mesh.regions[region]].sum() == pytest.approx(0.5)


def test_corners_may_be_counted_in_binary_in_arrays(tmp_path):
    for sizes, binary in (((4, 3), [0, 1, 3, 2]), ((3, 3, 4), [0, 1, 3, 2, 4, 5, 7, 6])):
        points, cells = writers.lattice(*sizes)
        for rows in (cells, cells[:, binary]):
            np.savez(tmp_path / "m.npz", points=points, cells=rows)
            mesh = read_mesh(tmp_path / "m.npz")
            assert (mesh.measure, wall(mesh)) == pytest.approx((1, 2 * len(sizes)))


@pytest.mark.parametrize(
    ("kind", "corners", "edges", "volume"),
    [
        ("quad8", [0, 1, 2, 3], "01 12 23 30", 1),
        ("wedge15", [0, 1, 3, 4, 5, 7], "01 12 20 34 45 53 03 14 25", 1 / 2),
        ("pyramid13", [0, 1, 2, 3, 4], "01 12 23 30 04 14 24 34", 1 / 3),
        ("hexahedron20", range(8), "01 12 23 30 45 56 67 74 04 15 26 37", 1),
    ],
)
def test_results_are_written_on_the_users_own_cells_of_second_order(kind, corners, edges, volume, tmp_path):
    points, (cube,) = writers.lattice(2, 2, 2)
    points = points[cube[list(corners)]]
    points = np.vstack([points, *(points[[int(a), int(b)]].mean(axis=0) for a, b in edges.split())])
    with all_cells():
        meshio.write(tmp_path / "m.vtu", meshio.Mesh(points, [(kind, [range(len(points))])]))
    mesh = read_mesh(tmp_path / "m.vtu")
    assert (len(mesh.points), mesh.measure) == (len(corners), pytest.approx(volume))
    write_fields(tmp_path / "u.vtu", Matcher(mesh).layout(read_raw(tmp_path / "m.vtu")), {"u": mesh.points.sum(axis=1)})
    with all_cells():
        written = meshio.read(tmp_path / "u.vtu")
    assert written.cells_dict[kind].tolist() == [list(range(len(points)))]
    assert written.point_data["u"] == pytest.approx(points.sum(axis=1))


def test_medit_cells_of_second_order_under_the_plain_keyword(tmp_path):
    points = writers.rows(np.c_[writers.lattice(3, 3)[0], np.zeros(9, int)]).replace(" 0.0\n", " 0\n")
    cells = "Quadrilaterals\n1\n1 7 9 3 4 8 6 2 5 4\nEnd\n"
    (tmp_path / "m.mesh").write_text(f"MeshVersionFormatted 2\nDimension 2\nVertices\n9\n{points}{cells}")
    mesh = read_mesh(tmp_path / "m.mesh")
    assert (len(mesh.points), mesh.measure, list(mesh.regions)) == (4, 1, ["4"])


def test_a_source_on_mixed_cells_keeps_its_integral(tmp_path):
    points, cells = mixed_cube()
    sources = [np.random.default_rng(0).random(len(rows)) for _, rows in cells]
    meshio.write(tmp_path / "s.vtu", meshio.Mesh(points, cells, {"u": points[:, 0]}, {"f": sources}))
    found = read_samples(tmp_path)
    exact = sum(own.sum() / 27 / parts for own, parts in zip(sources, (1, 2, 6), strict=True))
    assert found.mesh.node_measures @ found.f[0] == pytest.approx(exact)
    assert {k: rows.tolist() for k, rows in found.mesh.elements.items()} == {k: rows.tolist() for k, rows in cells}


@pytest.mark.parametrize("suffix", [".vtu", ".csv"])
def test_1d_results_read_back(suffix, tmp_path):
    x = np.array([0.3, 0, 1, 0.5, 0.1])
    mesh = Mesh(x[:, None], [[1, 4], [4, 0], [0, 3], [3, 2]])
    write_fields(tmp_path / f"s{suffix}", Layout.of(mesh), {"u": x**2, "f": -x})
    found = read_samples(tmp_path)
    assert found.mesh.points[:, 0].tolist() == x.tolist() and found.mesh.measure == pytest.approx(1)
    assert found.u[0] == pytest.approx(x**2) and sorted(found.mesh.boundary_nodes) == [1, 2]


def test_the_ends_of_a_1d_mesh_keep_their_names(tmp_path):
    (tmp_path / "m.msh").write_text(
        '$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n0 1 "tip"\n$EndPhysicalNames\n$Nodes\n3\n1 0 0 0\n'
        "2 2 0 0\n3 1 0 0\n$EndNodes\n$Elements\n3\n1 15 2 1 2 2\n2 1 2 5 1 1 3\n3 1 2 6 1 3 2\n$EndElements\n"
    )
    mesh = read_mesh(tmp_path / "m.msh")
    assert mesh.points[mesh.boundary_groups["tip"]].tolist() == [[[2]]] and list(mesh.regions) == ["5", "6"]


def test_regions_are_written_with_their_names(tmp_path):
    mesh = Mesh(np.arange(4.0)[:, None], [[0, 1], [1, 2], [2, 3]], regions={'<"Kühler">': [0, 2], "all": [0, 1, 2]})
    write_fields(tmp_path / "m.vtu", Layout.of(mesh), {}, regions=True)
    assert {name: cells.tolist() for name, cells in read_mesh(tmp_path / "m.vtu").regions.items()} == mesh.regions
