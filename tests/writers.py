"""Meshes as other programs write them, for the formats that greenop parses itself."""

import numpy as np
import scipy.io


def rows(array, separator=" "):
    return "".join(separator.join(map(repr, row)) + "\n" for row in np.asarray(array).tolist())


def numbered(array, separator=" ", first=1):
    return "".join(separator.join(map(repr, [k, *row])) + "\n" for k, row in enumerate(array.tolist(), first))


def comsol_native(mesh, version=4):
    def cells(name, array, entities):
        old = (
            (f"{array.shape[1]} # parameter values\n0 # parameters\n", "0 # up/down pairs\n")
            if version < 4
            else ("", "")
        )
        head = f"3 {name} # type name\n{array.shape[1]}\n{len(array)} # number of elements\n# Elements\n"
        return f"{head}{rows(array + 1)}{old[0]}{len(array)}\n{rows(entities[:, None])}{old[1]}"

    low, facets = mesh.points[mesh.boundary_facets, 0].max(axis=1) == mesh.points[:, 0].min(), mesh.boundary_facets
    names = ("edg", "tri", "tet")[mesh.dim - 2 :]
    return (
        "# Created by a test\n0 1\n2 # number of tags\n5 mesh1\n4 sel1\n2\n3 obj\n3 obj\n\n0 0 1\n4 Mesh # class\n"
        f"{version} # version\n{mesh.dim} # sdim\n{len(mesh.points)}\n1 # lowest index\n{rows(mesh.points)}2 # types\n"
        + cells(names[0], facets, low.astype(int))
        + cells(names[1], mesh.cells, np.ones(len(mesh.cells), int))
        + f"0 0 1\n9 Selection # class\n0\n10 Kühler #1 # Label\n5 mesh1\n{mesh.dim - 1}\n1\n1\n"
    )


def comsol_sectionwise(mesh, **fields):
    kind = "triangles" if mesh.dim == 2 else "tetrahedra"
    head = f"% Model: test.mph\n% Dimension: {mesh.dim}\n% Nodes: {len(mesh.points)}\n% Elements: {len(mesh.cells)}\n"
    data = "".join(f"% Data ({name})\n{rows(values[:, None])}" for name, values in fields.items())
    return f"{head}% Coordinates\n{rows(mesh.points)}% Elements ({kind})\n{rows(mesh.cells + 1)}{data}"


def tecplot(mesh, first=1):
    kind = "triangle" if mesh.dim == 2 else "tetrahedron"
    head = f"Variables={','.join('xyz'[: mesh.dim])}\n"
    head += f"Zone n={len(mesh.points)}, e={len(mesh.cells)}, f=fepoint, et={kind}\n"
    return head + rows(mesh.points) + rows(mesh.cells + first) + "1\n" * len(mesh.cells)


def abaqus_part(mesh):
    kind = "DC2D3" if mesh.dim == 2 else "DC3D4"
    nodes, elements = numbered(mesh.points, ", "), numbered(mesh.cells + 1, ", ")
    return f"*Node\n{nodes}** a comment\n*Element, type={kind}, elset=All\n{elements}"


def abaqus(mesh):
    return f"*Heading\n*Part, name=P\n{abaqus_part(mesh)}*End Part\n"


def freefem(mesh):
    facets, labelled = mesh.boundary_facets, "".join(f"{line} 0\n" for line in rows(mesh.points).splitlines())
    cells = rows(np.c_[mesh.cells + 1, [0] * len(mesh.cells)]) + rows(np.c_[facets + 1, [1] * len(facets)])
    return f"{len(mesh.points)} {len(mesh.cells)} {len(facets)}\n{labelled}{cells}"


def lattice(*sizes):
    """Points in the unit square or cube, and its quadrilaterals or hexahedra."""
    index = np.indices(sizes).reshape(len(sizes), -1).T
    ring = [[0, 0], [1, 0], [1, 1], [0, 1]]
    corners = ring if len(sizes) == 2 else [[*corner, top] for top in (0, 1) for corner in ring]
    starts = index[(index < np.subtract(sizes, 1)).all(axis=1)]
    return index / np.subtract(sizes, 1), np.ravel_multi_index(tuple((starts[:, None] + corners).T), sizes).T


def frd(points, hexahedra, displacements):
    def block(values):
        lines = (f" -1{2 * k + 1:10}" + "".join(f"{v:12.5E}" for v in row) + "\n" for k, row in enumerate(values))
        return "".join(lines) + " -3\n"

    text = f"    1C\n    2C{len(points):30}{1:38}\n{block(points)}    3C{len(hexahedra):30}{1:38}\n"
    for k, cell in enumerate(hexahedra, 1):
        text += f" -1{k:10}    1    0    1\n -2" + "".join(f"{2 * node + 1:10}" for node in cell) + "\n"
    text += " -3\n"
    for k, values in enumerate(displacements, 1):
        text += f"  100CL  101 1.000000000{len(points):12}{0:22}{k:5}{1:12}\n -4  DISP        4    1\n"
        text += " -5  D1          1    2    1    0\n" + block(values)
    return text + " 9999\n"


def gmsh_corner_views(mesh, **fields):
    """Each field is (steps, cells, 3). The elements are numbered backwards."""
    count = len(mesh.cells)
    labels = np.arange(count, 0, -1) * 2
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{len(mesh.points)}\n"
    text += f"{numbered(np.pad(mesh.points, ((0, 0), (0, 1))))}$EndNodes\n$Elements\n{count}\n"
    text += f"{rows(np.c_[labels, np.tile([2, 2, 1, 1], (count, 1)), mesh.cells + 1])}$EndElements\n"
    for name, steps in fields.items():
        for k, values in enumerate(steps):
            body = "".join(f"{label} 3 {rows([row])}" for label, row in zip(labels[::-1], values[::-1], strict=True))
            text += f'$ElementNodeData\n1\n"{name}"\n1\n0\n3\n{k}\n1\n{count}\n{body}$EndElementNodeData\n'
    return text


def parsed_views(mesh, **fields):
    """Each field is (steps, nodes)."""
    points, text = np.pad(mesh.points, ((0, 0), (0, 1))), ""
    for name, steps in fields.items():
        lists = [(rows([points[cell].ravel()], ","), rows([steps[:, cell].ravel()], ",")) for cell in mesh.cells]
        text += f'View "{name}" {{\n' + "".join(f"ST({a.strip()}){{{b.strip()}}};\n" for a, b in lists) + "};\n"
    return text


OWN = {
    "native4": comsol_native,
    "native2": lambda mesh: comsol_native(mesh, 2),
    "sectionwise": comsol_sectionwise,
    "tecplot": tecplot,
    "tecplot0": lambda mesh: tecplot(mesh, 0),
    "abaqus": abaqus,
}


def netcdf(path, arrays, dimensions=None, **attributes):
    """The classic format. An array's dimensions are its own unless they are named; `attributes` are by array."""
    with scipy.io.netcdf_file(path, "w") as file:
        for name, values in arrays.items():
            values = np.asarray(values)
            axes = (dimensions or {}).get(name, [f"{name}{axis}" for axis in range(values.ndim)])
            for axis, size in zip(axes, values.shape, strict=True):
                if axis not in file.dimensions:
                    file.createDimension(axis, size)
            variable = file.createVariable(name, {"i": "i4", "f": "f8", "S": "c"}[values.dtype.kind], axes)
            variable[:] = values
            for key, value in attributes.get(name, {}).items():
                setattr(variable, key, value)
    return path


def foam_case(case, sizes, fields, binary=False):
    """An OpenFOAM case on [0, 2] x [0, 1] x [0, 0.1], with the patches inlet (x = 0), floor (y = 0), rest and sides.

    `fields` maps a time to T as a function of the points. T is fixed on inlet and floor. Returns the cells' centres.
    """
    points, hexes = lattice(*np.add(sizes, 1))
    points, known = points * [2, 1, 0.1], {}
    for cell, corners in enumerate(hexes):
        for face in corners[[[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]]]:
            known.setdefault(frozenset(face), [face]).append(cell)
    inner = sorted((entry for entry in known.values() if len(entry) == 3), key=lambda entry: entry[1:])
    patches = {"inlet": [], "floor": [], "rest": [], "sides": []}
    for entry in (entry for entry in known.values() if len(entry) == 2):
        x, y, z = points[entry[0]].T
        patches["sides" if not np.ptp(z) else "inlet" if not x.any() else "rest" if y.any() else "floor"].append(entry)
    faces = inner + [entry for entries in patches.values() for entry in entries]

    def listed(values):
        values = np.asarray(values)
        if binary:
            return b"%d\n(%b)\n" % (len(values), values.astype("<i4" if values.dtype.kind == "i" else "<f8").tobytes())
        items = (str(v) if values.ndim == 1 else f"({' '.join(map(str, v))})" for v in values.tolist())
        return f"{len(values)}\n({' '.join(items)})\n".encode()

    def write(name, kind, body):
        (path := case / name).parent.mkdir(parents=True, exist_ok=True)
        form = 'binary; arch "LSB;label=32;scalar=64"' if binary else "ascii"
        path.write_bytes(
            f"FoamFile {{ version 2.0; format {form}; class {kind}; object {path.name}; }}\n".encode() + body
        )

    corners, side = np.array([entry[0] for entry in faces]), "empty" if sizes[2] == 1 else "patch"
    write("system/controlDict", "dictionary", b"application laplacianFoam;\n")
    write("constant/polyMesh/points", "vectorField", listed(points))
    compact = listed(4 * np.arange(len(faces) + 1)) + listed(corners.ravel())
    plain = f"{len(corners)}\n({' '.join(f'4({a} {b} {c} {d})' for a, b, c, d in corners)})\n".encode()
    write("constant/polyMesh/faces", *(("faceCompactList", compact) if binary else ("faceList", plain)))
    write("constant/polyMesh/owner", "labelList", listed([entry[1] for entry in faces]))
    write("constant/polyMesh/neighbour", "labelList", listed([entry[2] for entry in inner]))
    write(
        "constant/polyMesh/cellZones",
        "regIOobject",
        b"1(heater { type cellZone; cellLabels List<label> %b; })" % listed([0]),
    )
    start, entries = len(inner), ""
    for name, own in patches.items():
        entries += f"{name} {{ type {side if name == 'sides' else 'patch'}; nFaces {len(own)}; startFace {start}; }}\n"
        start += len(own)
    write("constant/polyMesh/boundary", "polyBoundaryMesh", f"4\n(\n{entries})\n".encode())
    for time, field in fields.items():
        body = b"dimensions [0 0 0 1 0 0 0];\ninternalField nonuniform List<scalar> %b;\nboundaryField {\n"
        body %= listed(field(points[hexes].mean(axis=1)))
        for name in ("inlet", "floor"):
            values = listed(field(points[[entry[0] for entry in patches[name]]].mean(axis=1)))
            body += b"%b { type fixedValue; value nonuniform List<scalar> %b; }\n" % (name.encode(), values)
        body += b"rest { type zeroGradient; }\nsides { type %b; } }\n" % (
            b"empty" if side == "empty" else b"zeroGradient"
        )
        write(f"{time}/T", "volScalarField", body)
        write(f"{time}/U", "volVectorField", b"this is never read")
    return points[hexes].mean(axis=1)
