"""Choose a file's reader by its content."""

import re
from collections.abc import Callable
from pathlib import Path

from greenop.errors import InputError
from greenop.io.formats import abaqus, comsol, gmsh, meshers, npz, tables, tecplot, tetgen, vtk, xdmf
from greenop.io.formats.guard import guarded
from greenop.io.raw import Raw
from greenop.io.text import decode, read_bytes

Reader = Callable[[Path], Raw]
_MAGIC: dict[bytes, Reader] = {b"PK\x03\x04": npz.read, b"\x89HDF": meshers.read_med}
_SIGNS: dict[str, Reader] = {
    r"^\s*\$MeshFormat": gmsh.read,
    r"<VTKFile": vtk.read_xml,
    r"\A\s*# vtk DataFile": vtk.read_legacy,
    r"<Xdmf": xdmf.read,
    r"^\s*MeshVersionFormatted": meshers.read_medit,
    r"^\s*mesh3d\s*$": meshers.read_netgen,
    r"^\s*\d+ +Mesh\s*(#.*)?$": comsol.read_native,
    r"^\s*%\s*Coordinates[\s;,]*$": comsol.read_sectionwise,
    r"^\s*Zone\b.*=": tecplot.read,
    r"^\s*\*(Heading|Node|Part|Include)\b": abaqus.read,
    r"^(BEGIN BULK|GRID[ *,\t] *\d)": meshers.read_nastran,
}
_SUFFIXES: dict[str, Reader] = {
    ".node": tetgen.read,
    ".ele": tetgen.read,
    ".meshb": meshers.read_medit,
    ".mphtxt": comsol.read_native,
    **dict.fromkeys((".bdf", ".nas", ".fem"), meshers.read_nastran),
    **dict.fromkeys((".stl", ".obj", ".off", ".ply"), meshers.read_surface),
}


def _reader(path: Path) -> Reader:
    start = read_bytes(path, 1 << 16)
    if start[:4] in _MAGIC:
        return _MAGIC[start[:4]]
    text = decode(start)
    # Blank lines are dropped first, since the patterns would take quadratic time on a run of them.
    text = "\n".join(line[:300] for line in text.split("\n") if line.strip())
    for sign, reader in _SIGNS.items():
        if re.search(sign, text, re.MULTILINE | re.IGNORECASE):
            return reader
    if path.suffix.lower() in _SUFFIXES:
        return _SUFFIXES[path.suffix.lower()]
    if path.suffix.lower() in (".mph", ".mphbin"):
        raise InputError(f"{path} is in a binary COMSOL format. Export the mesh as .mphtxt, or the data as .vtu.")
    return tables.read


def read_raw(path: Path) -> Raw:
    with guarded(path):
        return _reader(path)(path)
