"""VTU, PVTU and legacy VTK, through meshio."""

import re
from pathlib import Path
from typing import Any
from unittest.mock import patch
from urllib.parse import unquote
from xml.etree import ElementTree

import meshio
from meshio.vtk import _vtk_42, _vtk_51
from meshio.vtu import _vtu

from greenop.errors import require
from greenop.io.formats.guard import as_file, from_meshio
from greenop.io.formats.vtu_arrays import Reader
from greenop.io.raw import Raw
from greenop.io.text import check_count, decode, read_bytes, read_text, wide_encoding

# What ParaView adds to a legacy file and meshio trips over: the data set's own fields, and notes on each array.
_NOTES = re.compile(
    rb"\n(?:(?<=UNSTRUCTURED_GRID\n)FIELD (?s:.*?)\n(?=POINTS \d+ )"
    rb"|METADATA\n(?:\S*\n)*(?:INFORMATION \d+\n(?:.+\n)*\n)?)"
)
# Each of meshio's two legacy readers knows only some types, and that of version 5.1 takes `int` for 64 bits.
_TYPES = _vtk_51.vtk_to_numpy_dtype_name | _vtk_42.vtk_to_numpy_dtype_name | {"vtkidtype": "i4", "signed_char": "i1"}
_organize_piece = _vtu._organize_cells


def _organize_pieces(offsets: Any, cells: Any, data: Any) -> tuple[list[Any], dict[str, list[Any]]]:
    """meshio's own version keeps the last piece only."""
    pieces = [_organize_piece([o], [c], [d]) for o, c, d in zip(offsets, cells, data, strict=True) if len(c["types"])]
    shared = [name for name in pieces[0][1] if all(name in fields for _, fields in pieces)] if pieces else []
    blocks = [block for blocks, _ in pieces for block in blocks]
    return blocks, {name: [values for _, fields in pieces for values in fields[name]] for name in shared}


def piece_files(path: Path) -> list[Path]:
    """The files that a .pvtu refers to."""
    root = ElementTree.fromstring(read_text(path).strip())
    return [path.parent / piece.attrib["Source"] for piece in root.iter("Piece")]


def read_xml(path: Path, nested: bool = False) -> Raw:
    content = read_bytes(path)
    if wide_encoding(content) or b'encoding="raw"' not in content:
        content = decode(content).encode()
    content = content[max(content.find(b"<VTKFile"), 0) :]
    require(b"</VTKFile>" in content[-4096:], f"{path} ends before </VTKFile>. It is truncated.")
    tag, _, rest = content.partition(b">")
    kind = match[1].decode() if (match := re.search(rb"""\stype\s*=\s*["'](\w+)""", tag)) else "unknown"
    if kind == "PUnstructuredGrid" and not nested:
        return Raw.joined(path, [read_xml(piece, nested=True) for piece in piece_files(path)])
    require(
        kind == "UnstructuredGrid", f"{path} is a VTK {kind}, not an UnstructuredGrid. Give .vtu files of the volume."
    )
    markup, _, binary = rest.partition(b"<AppendedData")
    for what, count in re.findall(rb'NumberOf(Points|Cells)="\s*(\d+)', markup):
        check_count(int(count), what.decode().lower(), path)
    with patch.object(_vtu, "_organize_cells", _organize_pieces):
        found = Reader(path, tag, markup, binary)
    return from_meshio(path, meshio.Mesh(found.points, found.cells, found.point_data, found.cell_data), exported=True)


def read_legacy(path: Path) -> Raw:
    content = read_bytes(path)
    if wide_encoding(content) or not re.search(rb"\nBINARY\s", content[:1024], re.IGNORECASE):
        content = "\n".join(map(str.rstrip, decode(content).lstrip().split("\n"))).encode()
    require(
        not re.search(rb"\nDATASET\s+POLYDATA", content[:1024], re.IGNORECASE),
        f"{path} is VTK POLYDATA, a surface only. Save the volume mesh as an unstructured grid (.vtu).",
    )
    for what, count in re.findall(rb"\n(POINTS|CELLS) +(\d+) ", content):
        check_count(int(count), what.decode().lower(), path)
    # meshio wants a line end after binary data, and Gmsh writes none.
    with (
        as_file(_NOTES.sub(b"\n", content + b"\n"), ".vtk") as plain,
        patch.dict(_vtk_42.vtk_to_numpy_dtype_name, _TYPES),
        patch.dict(_vtk_51.vtk_to_numpy_dtype_name, _TYPES),
    ):
        raw = from_meshio(path, meshio.vtk.read(plain), exported=True)
    raw.data = {unquote(name): values for name, values in raw.data.items()}
    for block in raw.blocks:
        block.data = {unquote(name): values for name, values in block.data.items()}
    return raw
