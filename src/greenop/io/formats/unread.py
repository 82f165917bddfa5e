"""Formats that greenop knows but does not read, each with the way to convert it."""

import re
from pathlib import Path

_PARAVIEW = "Open it in ParaView, and save it as .vtu."
_MESHIO = "Convert it: meshio convert FILE mesh.vtu."
_FORMATS = {
    ".mph .mphbin": ("a binary COMSOL format", "Export the mesh as .mphtxt, or the data as .vtu."),
    ".odb .cae": ("a binary Abaqus format", "Write the mesh as .inp, and the nodal values as CSV with x, y and z."),
    ".rst .rth .cdb .db": ("an Ansys format", "Convert it to .vtu, with PyDPF or ansys-mapdl-reader."),
    ".op2 .f06 .xdb": ("a Nastran result format", "Convert it to .vtu with pyNastran."),
    ".cas .cff": ("Fluent's format", _PARAVIEW),
    ".cgns": ("the CGNS format", _PARAVIEW),
    ".case .encas": ("EnSight's format", _PARAVIEW),
    ".plt .szplt": ("a binary Tecplot format", _PARAVIEW),
    ".bp .bp4 .bp5": ("the ADIOS2 format", "Write XDMF or VTK from FEniCSx instead. Or: " + _PARAVIEW),
    ".unv": ("the I-deas universal format", "Open it in Gmsh or Salome, and save it as .msh or .med."),
    ".su2 .ugrid .avs .f3grid .mdpa": ("another solver's mesh format", _MESHIO),
    ".step .stp .iges .igs .brep .geo": ("a format for geometry", "Mesh it in Gmsh, and give the .msh."),
    ".xls .xlsx .ods": ("a spreadsheet format", "Save it as CSV."),
    ".pkl .pickle .joblib": ("Python's pickle format, which can run code", "Save the arrays with numpy.savez."),
    ".parquet .feather .zarr .rds .rdata": ("a format for tables or arrays", "Save it as CSV or .npz."),
}
_SIGNS = {
    r"<dolfin\b": ("FEniCS's old XML format", _MESHIO),
    r"\A\s*\((0|1|2|10) [\"(\d]": ("Fluent's mesh format", _PARAVIEW),
    r"\A\s*\$(NOD|PostFormat)\b": ("a Gmsh format of version 1", "Open it in Gmsh, and save it as .msh 4.1 or 2.2."),
    r"\AMFEM ": ("MFEM's format", "Write it with ParaViewDataCollection, and give the .pvd."),
    r"\A\s*(/\*[^\n]*\n)(.*\n){0,12}FoamFile": ("the format of OpenFOAM's single files", "Give the case's folder."),
    r"\A# Created by Octave": ("Octave's text format", "Save it with save -v7."),
}


def _message(path: Path, found: tuple[str, str] | None) -> str | None:
    return found and f"{path} is in {found[0]}; greenop does not read that. {found[1]}"


def by_suffix(path: Path) -> str | None:
    return _message(
        path, next((v for suffixes, v in _FORMATS.items() if path.suffix.lower() in suffixes.split()), None)
    )


def by_content(path: Path, text: str) -> str | None:
    return _message(path, next((found for sign, found in _SIGNS.items() if re.search(sign, text)), None))
