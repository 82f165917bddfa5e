"""Meshes as other programs write them, for the formats that greenop parses itself."""

import numpy as np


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


OWN = {
    "native4": comsol_native,
    "native2": lambda mesh: comsol_native(mesh, 2),
    "sectionwise": comsol_sectionwise,
    "tecplot": tecplot,
    "tecplot0": lambda mesh: tecplot(mesh, 0),
    "abaqus": abaqus,
}
