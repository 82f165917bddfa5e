"""VTK's XML and legacy files, and the files that list others: .pvtu, .pvd and .vtm."""

import re
from pathlib import Path
from urllib.parse import unquote
from xml.etree import ElementTree

import meshio
import numpy as np
from meshio.vtk import _vtk_42, _vtk_51

from greenop.errors import InputError, require
from greenop.io.formats import vtk_library
from greenop.io.formats.guard import amended, as_file, from_meshio, guarded
from greenop.io.formats.tags import is_bookkeeping
from greenop.io.formats.vtk_cells import blocks_of
from greenop.io.formats.vtu_arrays import Decoder
from greenop.io.raw import Raw
from greenop.io.text import check_count, decode, read_bytes, read_text, wide_encoding

# What ParaView adds to a legacy file and meshio trips over: the data set's own fields, and notes on each array.
_NOTES = re.compile(
    rb"\n(?:(?<=UNSTRUCTURED_GRID\n)FIELD (?s:.*?)\n(?=POINTS \d+ )"
    rb"|METADATA\n(?:\S*\n)*(?:INFORMATION \d+\n(?:.+\n)*\n)?)"
)
# Each of meshio's two legacy readers knows only some types, and that of version 5.1 takes `int` for 64 bits.
_TYPES = _vtk_51.vtk_to_numpy_dtype_name | _vtk_42.vtk_to_numpy_dtype_name | {"vtkidtype": "i4", "signed_char": "i1"}
_NOT_FIELDS = re.compile(rb"<(FieldData|Array)\b(?:[^>]*/>|.*?</\1>)", re.DOTALL)
_BY_LIBRARY = ("ImageData", "RectilinearGrid", "StructuredGrid", "PolyData")
_LISTS = ("PUnstructuredGrid", *(f"P{kind}" for kind in _BY_LIBRARY), "vtkMultiBlockDataSet", "vtkPartitionedDataSet")


def members(path: Path) -> list[list[tuple[Path, str]]]:
    """For each time step, the files that `path` lists, with the names of their blocks."""
    text = read_text(path)
    root, steps = ElementTree.fromstring(text[max(text.find("<VTKFile"), 0) :]), dict[object, list[tuple[Path, str]]]()
    for k, (parent, item) in enumerate((outer, inner) for outer in root.iter() for inner in outer):
        if name := item.get("Source") or item.get("file"):
            # A list with neither times nor parts is one of samples.
            step = item.get("timestep", None if item.get("part") or parent.tag != "Collection" else k)
            part = path.parent / name.replace("\\", "/")
            part = part if part.exists() else path.parent / part.name  # writers store the path that they were given
            steps.setdefault(step, []).append((part, item.get("name") or parent.get("name") or ""))
    return list(steps.values())


def _listed(path: Path, step: list[tuple[Path, str]], depth: int) -> list[tuple[Raw, str]]:
    require(depth < 4, f"{path} lists itself.")
    parts = []
    for part, name in step:
        require(part.exists(), f"{path} lists {part.name}, which is not beside it.")
        with guarded(part):
            parts.append((read_legacy(part) if part.suffix.lower() == ".vtk" else read_xml(part, depth + 1), name))
    return parts


def read_steps(path: Path) -> list[Raw]:
    """The samples of a .pvd, each under the name of its own file."""
    with guarded(path):
        steps, raws = [_listed(path, step, 0) for step in members(path)], list[Raw]()
        require(steps, f"{path} lists no files.")
        for parts in steps:
            first = parts[0][0]
            repeated = all(part.same_mesh(first) and part.data.keys() == first.data.keys() for part, _ in parts)
            raws += [part for part, _ in parts] if repeated else [Raw.assembled(first.path, parts)]
    return raws


def _piece(path: Path, piece: ElementTree.Element, decoder: Decoder) -> Raw:
    def arrays(section: str) -> dict[str, np.ndarray]:
        return {item.get("Name", ""): decoder.array(item) for item in piece.findall(f"{section}/DataArray")}

    count, size = int(piece.attrib["NumberOfCells"]), int(piece.attrib["NumberOfPoints"])
    if not size:
        return Raw(path, np.zeros((0, 3)), exported=True)
    (points,), cells, on_cells = arrays("Points").values(), arrays("Cells"), arrays("CellData")
    flat = [cells[name].ravel() for name in ("connectivity", "offsets", "types")] if count else [np.zeros(0, int)] * 3
    if (
        len(points) != size
        or any(len(values) != count for values in flat[1:])
        or any(len(v) < count for v in on_cells.values())
    ):
        raise EOFError(f"it declares {size} points and {count} cells, but an array has another length")
    fields = {name: values for name, values in arrays("PointData").items() if not is_bookkeeping(name)}
    return Raw(path, points, blocks_of(flat[0], flat[1], flat[2], on_cells), dict(fields), exported=True)


def read_xml(path: Path, depth: int = 0) -> Raw:
    content = read_bytes(path)
    if wide_encoding(content) or b'encoding="raw"' not in content:
        content = decode(content).encode()
    content = content[max(content.find(b"<VTKFile"), 0) :]
    require(b"</VTKFile>" in content[-4096:], f"{path} ends before </VTKFile>. It is truncated.")
    tag, _, rest = content.partition(b">")
    kind = match[1].decode() if (match := re.search(rb"""\stype\s*=\s*["'](\w+)""", tag)) else "unknown"
    if kind in (*_LISTS, "Collection"):
        require(steps := members(path), f"{path} lists no files.")
        return Raw.assembled(path, _listed(path, steps[0], depth))
    markup, _, binary = rest.partition(b"<AppendedData")
    for what, count in re.findall(rb'NumberOf(Points|Cells|Polys|Lines|Strips|Verts)="\s*(\d+)', markup):
        check_count(int(count), what.decode().lower(), path)
    if kind in _BY_LIBRARY:
        return vtk_library.read_xml(path, content, kind)
    require(kind == "UnstructuredGrid", f"{path} is a VTK {kind}, which is not read. In ParaView, save it as .vtu.")
    root = ElementTree.fromstring(b"<VTKFile>" + _NOT_FIELDS.sub(b"", markup) + b"</VTKFile>" * bool(binary))
    decoder = Decoder(path, tag, markup, binary)
    pieces = [_piece(path, piece, decoder) for piece in root.iter("Piece")]
    require(pieces, f"{path} has no cells.")
    return Raw.joined(path, [piece for piece in pieces if piece.blocks] or pieces[:1])


def _without_colours(content: bytes) -> bytes:
    """meshio reads a table of colours as text even in a binary file, such as FreeFEM's."""
    for table in reversed(list(re.finditer(rb"\nLOOKUP_TABLE +\S+ +(\d+) *\n", content))):
        content = content[: table.start()] + content[table.end() + 4 * int(table[1]) :]
    return content


def _by_meshio(path: Path, content: bytes) -> Raw:
    with (
        guarded(path),
        as_file(_NOTES.sub(b"\n", content + b"\n"), ".vtk") as plain,  # Gmsh ends binary data with no line end
        amended(_vtk_42.vtk_to_numpy_dtype_name, _TYPES),
        amended(_vtk_51.vtk_to_numpy_dtype_name, _TYPES),
    ):
        raw = from_meshio(path, meshio.vtk.read(plain), exported=True)
    raw.data = {unquote(name): values for name, values in raw.data.items()}
    for block in raw.blocks:
        block.data = {unquote(name): values for name, values in block.data.items()}
    return raw


def read_legacy(path: Path) -> Raw:
    content = read_bytes(path)
    if wide_encoding(content) or not re.search(rb"\nBINARY\s", content[:1024], re.IGNORECASE):
        content = "\n".join(map(str.rstrip, decode(content).lstrip().split("\n"))).encode()
    else:
        content = _without_colours(content)
    for what, count in re.findall(rb"\n(POINTS|CELLS|POLYGONS|LINES|POINT_DATA|CELL_DATA) +(\d+)\s", content):
        check_count(int(count), what.decode().lower(), path)
    kind = match[1].decode().upper() if (match := re.search(rb"(?i)\nDATASET\s+(\w+)", content[:1024])) else ""
    if kind and kind != "UNSTRUCTURED_GRID":
        return vtk_library.read_legacy(path, content + b"\n", f"VTK {kind}")
    try:
        raw = _by_meshio(path, content)
    except InputError:
        raw = None
    # meshio knows neither normals, voxels nor Lagrange cells, and drops the cell data of polygons.
    if raw is None or any(block.shape is None for block in raw.blocks):
        return vtk_library.read_legacy(path, content + b"\n", "legacy VTK with polygons")
    return raw
