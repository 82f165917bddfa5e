import csv
import gzip
import re
import tempfile
from functools import partial
from pathlib import Path

import h5py
import lz4.block
import meshio
import numpy as np
import pytest
import writers
from hypothesis import given
from hypothesis import strategies as st
from support import as_meshio

from greenop import InputError, Mesh, read_mesh
from greenop.io.formats.detect import read_raw
from greenop.mesh.shapes import box

pytestmark = pytest.mark.filterwarnings("ignore::greenop.InputWarning")
CUBE, SQUARE = box(2), box(3, (0, 0), (2, 1))
MESHIO = {
    "a22.msh": {"file_format": "gmsh22", "binary": False},
    "b22.msh": {"file_format": "gmsh22", "binary": True},
    "a41.msh": {"file_format": "gmsh", "binary": False},
    "b41.msh": {"file_format": "gmsh", "binary": True},
    "a.vtu": {"binary": False},
    "b.vtu": {},
    "a.vtk": {"binary": False},
    "b.vtk": {},
    "xml.xdmf": {"data_format": "XML"},
    **{f"m.{suffix}": {} for suffix in ("xdmf", "inp", "bdf", "mesh", "meshb", "vol", "vol.gz", "med")},
}
SAVED_AS = {
    "clean": lambda text: text.encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "cp1252": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
}


def assert_same(found, mesh):
    assert found.points == pytest.approx(mesh.points, abs=1e-9)
    assert np.array_equal(np.sort(found.cells), np.sort(mesh.cells))


@pytest.mark.parametrize("name", MESHIO)
def test_files_from_meshio_are_read_and_truncated_ones_refused(name, tmp_path, capfd):
    path = tmp_path / name
    for mesh in (SQUARE, CUBE):
        meshio.write(path, as_meshio(mesh.points, mesh.cells), **MESHIO[name])
        capfd.readouterr()
        assert_same(read_mesh(path), mesh)
    content = path.read_bytes()
    if name[0] in "ax" or path.suffix in (".inp", ".bdf", ".mesh", ".vol"):
        (tmp_path / "other name.txt").write_bytes(SAVED_AS["utf16"](content.decode()))
        assert_same(read_mesh(tmp_path / "other name.txt"), CUBE)
    path.write_bytes(
        content[: len(content) * 4 // 5].rstrip().rpartition(b",")[0]
        if path.suffix == ".inp"
        else content[: len(content) * 3 // 5]
    )
    with pytest.raises(InputError, match=re.escape(name)):
        read_mesh(path)
    assert capfd.readouterr() == ("", "")


@st.composite
def meshes(draw):
    mesh, rng = draw(st.sampled_from([CUBE, SQUARE])), np.random.default_rng(draw(st.integers(0, 999)))
    order = rng.permutation(len(mesh.points))
    return Mesh(mesh.points[order] * 10.0 ** draw(st.integers(-6, 4)), np.argsort(order)[rng.permutation(mesh.cells)])


@given(meshes(), st.sampled_from(list(writers.OWN)), st.sampled_from(list(SAVED_AS)))
def test_our_own_parsers_read_any_mesh_however_it_is_saved(mesh, kind, saved):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "a=b ü.mphtxt")).write_bytes(SAVED_AS[saved](writers.OWN[kind](mesh)))
        found = read_mesh(path)
    assert np.array_equal(found.points, mesh.points) and np.array_equal(found.cells, mesh.cells)
    if "native" in kind:
        assert (found.points[found.boundary_groups["Kühler #1"], 0] == 0).all()


@given(
    st.sampled_from(list(writers.OWN)),
    st.floats(0.05, 0.9),
    st.sampled_from(["", " oops ", " 1e999 ", " 99999999999 "]),
)
def test_damaged_text_is_refused_by_name_or_read_unharmed(kind, where, insert):
    text = writers.OWN[kind](CUBE)
    cut = int(where * len(text))
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "mesh.txt")).write_text(text[:cut] + (insert and insert + text[cut:]), encoding="utf-8")
        try:
            found = read_mesh(path)
        except InputError as error:
            assert "mesh.txt" in str(error)
        else:
            assert_same(found, CUBE)


def test_absurd_counts_are_refused(tmp_path):
    for text in (
        writers.tecplot(CUBE).replace("n=27", "n=99999999999"),
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n99999999999\n1 0 0 0\n$EndNodes\n",
        '<VTKFile type="UnstructuredGrid"><Piece NumberOfPoints="99999999999"></Piece></VTKFile>',
    ):
        (tmp_path / "big").write_text(text)
        with pytest.raises(InputError, match=r"99,999,999,999 .* the limit is"):
            read_mesh(tmp_path / "big")


def test_gmsh_save_all_overlapping_groups_and_numbered_data(tmp_path):
    (path := tmp_path / "m.msh").write_text(
        '$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$PhysicalNames\n2\n1 1 "hot wall"\n1 2 "all"\n$EndPhysicalNames\n'
        "$Entities\n0 2 1 0\n1 0 0 0 1 0 0 2 1 2 0\n2 0 0 0 1 1 0 1 2 0\n1 0 0 0 1 1 0 0 0\n$EndEntities\n"
        "$Nodes\n1 4 1 9\n2 1 0 4\n9\n1\n2\n3\n0 1 0\n0 0 0\n1 0 0\n1 1 0\n$EndNodes\n"
        "$Elements\n3 4 1 4\n1 1 1 1\n1 1 2\n1 2 1 1\n2 2 3\n2 1 2 2\n3 1 2 3\n4 1 3 9\n$EndElements\n"
        '$NodeData\n1\n"u"\n1\n0.0\n3\n0\n1\n4\n1 10\n2 20\n3 30\n9 90\n$EndNodeData\n'
    )
    assert {name: len(facets) for name, facets in read_mesh(path).boundary_groups.items()} == {"hot wall": 1, "all": 2}
    assert read_raw(path).data["u"].ravel().tolist() == [90, 10, 20, 30]


SQUARE_AS_GMSH_SAVES_IT = {
    "partitioned, with parametric nodes": (
        b'$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n1 1 "inlet"\n$EndPhysicalNames\n'
        b"$Entities\n0 1 1 0\n1 0 0 0 1 0 0 1 1 0\n1 0 0 0 1 1 0 1 1 0\n$EndEntities\n"
        b"$PartitionedEntities\n2\n0\n0 2 1 0\n2 1 1 1 1 0 0 0 1 0 0 1 1 0\n3 2 1 2 1 2 0 0 0 1 1 0 1 1 0\n"
        b"2 2 1 1 1 0 0 0 1 1 0 1 1 0\n$EndPartitionedEntities\n"
        b"$Nodes\n2 4 1 4\n1 2 1 2\n1\n2\n0 0 0 .1\n1 0 0 .2\n2 2 1 2\n3\n4\n1 1 0 .3 .4\n0 1 0 .5 .6\n$EndNodes\n"
        b"$Elements\n3 4 1 4\n1 2 1 1\n1 1 2\n1 3 1 1\n2 2 3\n2 2 2 2\n3 1 2 3\n4 1 3 4\n$EndElements\n"
    ),
    "2.2, with parametric nodes": (
        b'$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n1 1 "inlet"\n$EndPhysicalNames\n'
        b"$ParametricNodes\n4\n1 0 0 0 0 1\n2 1 0 0 1 1 .5\n3 1 1 0 2 1 .5 .5\n4 0 1 0 0 2\n$EndParametricNodes\n"
        b"$Elements\n3\n1 1 2 1 1 1 2\n2 2 2 2 1 1 2 3\n3 2 2 2 1 1 3 4\n$EndElements\n"
    ),
    "Abaqus, with a truss on the boundary": (
        b"*Heading\n*NODE\n1,0,0,0\n2,1,0,0\n3,1,1,0\n4,0,1,0\n5,.5,0,0\n*ELEMENT, type=T3D3, ELSET=inlet\n1,1,5,2\n"
        b"*ELEMENT, type=CPS3\n2,1,2,3\n3,1,3,4\n"
    ),
}


@pytest.mark.parametrize("name", SQUARE_AS_GMSH_SAVES_IT)
def test_gmshs_other_ways_to_save_keep_their_groups(name, tmp_path):
    (path := tmp_path / "square").write_bytes(SQUARE_AS_GMSH_SAVES_IT[name])
    mesh = read_mesh(path)
    assert mesh.points.tolist() == [[0, 0], [1, 0], [1, 1], [0, 1]]
    assert {name: len(facets) for name, facets in mesh.boundary_groups.items()} == {"inlet": 1}


def test_binary_vtk_has_32_bit_ints_and_needs_no_last_line_end(tmp_path):
    mesh, path = box(2), tmp_path / "m.vtk"
    meshio.write(path, as_meshio(mesh.points, mesh.cells), "vtk", binary=True)
    tags = np.repeat([1, 2], 24).astype(">i4").tobytes()
    path.write_bytes(path.read_bytes() + b"CELL_DATA 48\nSCALARS part int 1\nLOOKUP_TABLE default\n" + tags)
    assert_same(found := read_mesh(path), mesh)
    assert {name: len(cells) for name, cells in found.regions.items()} == {"1": 24, "2": 24}


def test_abaqus_instances_are_placed_and_keep_their_surfaces(tmp_path):
    (path := tmp_path / "m.inp").write_text(
        writers.abaqus(CUBE)
        + "*Assembly, name=A\n*Instance, name=I, part=P\n*End Instance\n*Instance, name=J, part=P\n"
        "1., 0., 0.\n1., 0., 0., 1., 0., 1., -90.\n*End Instance\n*Elset, elset=_some, internal, instance=J, "
        "generate\n1, 48, 1\n"
        "*Surface, type=ELEMENT, name=Skin\n_some, S1\n_some, S2\n_some, S3\n_some, S4\n*End Assembly\n"
    )
    mesh = read_mesh(path)
    assert (len(mesh.points), mesh.measure) == (54, pytest.approx(2))
    skin = mesh.points[mesh.boundary_groups["Skin"]]
    assert (
        len(skin) == 48
        and skin.min(axis=(0, 1)) == pytest.approx([1, -1, 0])
        and skin.max(axis=(0, 1)) == pytest.approx([2, 0, 1])
    )


def test_every_piece_of_a_vtu_is_kept(tmp_path):
    texts = []
    for k, cells in enumerate(np.split(CUBE.cells, 2)):
        used, local = np.unique(cells, return_inverse=True)
        meshio.write(tmp_path / f"{k}.vtu", as_meshio(CUBE.points[used], local.reshape(-1, 4)), binary=False)
        texts.append((tmp_path / f"{k}.vtu").read_text())
    second = re.search("<Piece.*</Piece>", texts[1], re.DOTALL)[0]
    (tmp_path / "m.vtu").write_text(texts[0].replace("</Piece>", "</Piece>" + second).replace('"0.1"', '"2.2"'))
    pieces = '<PUnstructuredGrid><Piece Source="0.vtu"/><Piece Source="1.vtu"/></PUnstructuredGrid>'
    (tmp_path / "m.pvtu").write_text(f'<VTKFile type="PUnstructuredGrid">{pieces}</VTKFile>')
    for name in ("m.vtu", "m.pvtu"):
        mesh = read_mesh(tmp_path / name)
        assert (len(mesh.points), len(mesh.cells), len(mesh.boundary_facets)) == (27, 48, 48)


@pytest.mark.parametrize("pack", [None, partial(lz4.block.compress, store_size=False)], ids=["plain", "LZ4"])
def test_appended_arrays_keep_their_names_and_strings_are_passed_over(pack, tmp_path):
    stored = bytearray()

    def array(name, values, kind, more="", tag="DataArray"):
        data, offset = bytes(values), len(stored)
        header = [1, len(data), 0, len(data := pack(data))] if pack else [len(data)]
        stored.extend(np.array(header, "<u4").tobytes() + data)
        return f'<{tag} type="{kind}" Name="{name}" {more} format="appended" offset="{offset}"  />'

    # With its header each field takes a multiple of 3 bytes, so that raw and base64 offsets coincide.
    mesh = Mesh(np.vstack([np.zeros(3), np.eye(3), np.ones(3)]), [[0, 1, 2, 3], [1, 2, 3, 4]])
    fields = dict(zip("abcdef", np.random.default_rng(0).random((6, 5), np.float32), strict=True))
    on_points = "".join(array(name, values, "Float32") for name, values in fields.items())
    note = array("Title", b"made by a solver\0", "String", tag="Array")
    points = array("Points", mesh.points.ravel(), "Float64", 'NumberOfComponents="3"')
    cells = {"connectivity": mesh.cells.ravel(), "offsets": np.array([4, 8]), "types": np.full(2, 10)}
    cells = "".join(array(name, values.astype("<i8"), "Int64") for name, values in cells.items())
    (path := tmp_path / "m.vtu").write_bytes(
        f"""<VTKFile type="UnstructuredGrid" {'compressor="vtkLZ4DataCompressor"' * bool(pack)}><UnstructuredGrid>
        <FieldData>{note}</FieldData><Piece NumberOfPoints="5" NumberOfCells="2"><PointData>{on_points}</PointData>
        <Points>{points}</Points><Cells>{cells}</Cells></Piece></UnstructuredGrid><AppendedData encoding="raw">
        _""".encode()
        + stored
        + b"\n</AppendedData></VTKFile>"
    )
    assert_same(read_mesh(path), mesh)
    assert {k: v.tolist() for k, v in read_raw(path).data.items()} == {k: v.tolist() for k, v in fields.items()}


def test_paraviews_notes_in_a_legacy_file_are_passed_over(tmp_path):
    (path := tmp_path / "m.vtk").write_text(
        "# vtk DataFile Version 4.2\nx\nASCII\nDATASET UNSTRUCTURED_GRID\nFIELD FieldData 1\nTitle 1 1 string\nhi\n\n"
        "POINTS 3 double\n0 0 0 1 0 0 0 1 0\nMETADATA\nINFORMATION 0\n\nCELLS 1 4\n3 0 1 2\nCELL_TYPES 1\n5\n"
        "POINT_DATA 3\nFIELD FieldData 2\nheat%20flux 2 3 double\n1 2 3 4 5 6\nMETADATA\nCOMPONENT_NAMES\nX\n\n\n"
        "INFORMATION 1\nNAME L2_NORM_RANGE LOCATION vtkDataArray\nDATA 2 0 1\n\nf 1 3 float\n7 8 9\n"
    )
    found = {name: values.ravel().tolist() for name, values in read_raw(path).data.items()}
    assert found == {"heat flux": [1, 2, 3, 4, 5, 6], "f": [7, 8, 9]}


def test_netgens_edge_descriptors_name_the_boundary(tmp_path):
    (path := tmp_path / "m.vol").write_text(
        "mesh3d\ndimension\n2\ngeomtype\n0\nsurfaceelements\n1\n2 1 0 0 3 1 2 3\nedgesegmentsgi3\n2\n"
        "1 2 -1 -1 0 1 0\n2 3 -1 -1 0 1 1\npoints\n3\n0 0 0\n1 0 0\n0 1 0\nedgedescriptors\n2\n"
        "1 1 0 0 0 -1 1 0 floor\n2 1 0 0 0 -1 1 0 hot wall\nendmesh\n"
    )
    groups = read_mesh(path).boundary_groups
    assert {name: sorted(facets.ravel()) for name, facets in groups.items()} == {"floor": [0, 1], "hot wall": [1, 2]}


def test_freefems_own_mesh(tmp_path):
    for mesh in (SQUARE, CUBE):
        (tmp_path / "Th.msh").write_text(writers.freefem(mesh))
        assert_same(found := read_mesh(tmp_path / "Th.msh"), mesh)
        assert len(found.boundary_groups["1"]) == len(mesh.boundary_facets)


def test_tetgen_with_comments_and_markers(tmp_path):
    (tmp_path / "m.node").write_text(f"# points\n27 3 0 0\n{writers.numbered(CUBE.points)}# the end\n")
    (tmp_path / "m.ele").write_text(f"48 4 0\n{writers.numbered(CUBE.cells + 1)}")
    (tmp_path / "m.face").write_text(f"8 1\n{writers.numbered(np.c_[CUBE.boundary_groups['zmax'] + 1, [7] * 8])}")
    assert_same(mesh := read_mesh(tmp_path / "m.ele"), CUBE)
    assert (mesh.points[mesh.boundary_groups["7"], 2] == 1).all()


def test_unknown_netgen_sections_and_missing_med_records_are_passed_over(tmp_path):
    for name in ("m.vol", "m.med"):
        meshio.write(tmp_path / name, as_meshio(CUBE.points, CUBE.cells))
    (tmp_path / "m.vol").write_text(
        (tmp_path / "m.vol").read_text().replace("\npoints", "\nfacedescriptors\n1\n1 1 0 0 1\n\npoints")
    )
    with h5py.File(tmp_path / "m.med", "r+") as file:
        del file["FAS"]
    for name in ("m.vol", "m.med"):
        assert_same(read_mesh(tmp_path / name), CUBE)


def test_the_public_files_match_their_manifest(shared_data):
    with (shared_data / "meshes/manifest.csv").open(encoding="utf-8") as file:
        manifest = list(csv.DictReader(file))
    refusals = {
        "NO CELLS": "no cells",
        "SURFACE ": "surface only",
        "companio": "xdmf",
    }
    for row in manifest:
        path = shared_data / "meshes" / row["file"]
        if cause := refusals.get(row["note"][:8]):
            with pytest.raises(InputError, match=cause):
                read_mesh(path)
            continue
        mesh = read_mesh(path)
        if split := {"NOT PURE": (16 + 2 * 36, 22), "NO SIMPL": (6 * 26, 2 * 60)}.get(row["note"][:8]):
            assert (len(mesh.cells), len(mesh.boundary_facets)) == split
            assert mesh.measure == pytest.approx(float(row["measure"] or 0.9629629), rel=1e-6)
            continue
        found = mesh.dim, len(mesh.points), len(mesh.cells), mesh.measure, len(mesh.boundary_facets)
        assert found == pytest.approx(
            [float(row[key]) for key in ("dim", "vertices", "cells", "measure", "boundary_facets")], rel=1e-9
        )
        for name, stored, exterior in re.findall(r"([^;]+)=(\d+)(?: \((\d+) exterior\))?", row["groups"]):
            assert len(mesh.boundary_groups.get(name, [])) == int(exterior or stored)
    assert len(read_mesh(shared_data / "authors/heat/heat_sink_v2_domain.mphtxt").boundary_facets) == 2722
