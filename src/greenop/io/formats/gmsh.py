"""Gmsh files, section by section through meshio.

meshio's own loop fails on Mesh.SaveAll, keeps one physical group for each entity, and ignores the node numbers
and time steps of data sections.
"""

import re
from collections import Counter
from pathlib import Path
from typing import Any, BinaryIO

import meshio
import numpy as np
from meshio.gmsh import _gmsh22, _gmsh41
from meshio.gmsh.common import _fast_forward_to_end_block
from meshio.gmsh.main import _read_header

from greenop.errors import InputError, require
from greenop.io.formats.guard import as_file, from_meshio
from greenop.io.raw import Block, Raw, positions
from greenop.io.text import check_count, decode, read_bytes, wide_encoding

Names = dict[tuple[int, int], str]


def read(path: Path) -> Raw:
    content = read_bytes(path)
    if wide_encoding(content) or not re.search(rb"\$MeshFormat\s+\S+ 1 ", content[: 1 << 16]):
        content = decode(content).encode()
    content = content[max(content.find(b"$MeshFormat"), 0) :]
    require(re.search(rb"\$End\w+\s*$", content[-4096:]), f"{path} ends within a section. It is truncated.")
    with as_file(content, ".msh") as plain, plain.open("rb") as file:
        file.readline()
        version, size, text = _read_header(file)
        if version in ("4", "4.0") and not re.search(rb"\$Nodes\s+\d+ \d+ \d+ \d+", content):
            return from_meshio(path, meshio.gmsh.read(plain))
        require(version[0] in "24", f"{path} is in Gmsh format {version}. Save it as version 4.1 or 2.2.")
        return _sections(path, file, version[0] == "2", size, text)


def _sections(path: Path, file: BinaryIO, old: bool, size: int, text: bool) -> Raw:
    raw, names, views = Raw(path, None), {}, []
    physical: Any = ({}, {}, {}, {})
    labels = np.zeros(0, int)
    while line := file.readline():
        section = line.strip().decode(errors="replace").removeprefix("$")
        if section in ("Nodes", "Elements"):
            _check_counts(path, file, section, old or text, size)
        if section == "PhysicalNames":
            names = _names(file)
        elif section == "Entities":
            physical, _ = _gmsh41._read_entities(file, text, size)
        elif section == "Nodes":
            raw.points, tags, *_ = _gmsh22._read_nodes(file, text) if old else _gmsh41._read_nodes(file, text, size)
            labels = np.asarray(tags, np.int64) + (not old)
            check_count(int(labels.max(initial=0)), "as its highest node number", path)
        elif section == "Elements":
            require(len(labels), f"{path} has no nodes.")
            raw.blocks = (
                _old_blocks(file, labels, text, names) if old else _blocks(file, labels, text, size, physical, names)
            )
        elif section in ("NodeData", "ElementData"):
            views.append((section, *_view(path, file, section, text)))
        elif line.startswith(b"$"):
            _fast_forward_to_end_block(file, section)
    require(raw.blocks, f"{path} has no $Elements section. It is truncated, or it was saved before meshing.")
    _attach(raw, labels, views)
    return raw


def _check_counts(path: Path, file: BinaryIO, section: str, text: bool, size: int) -> None:
    start = file.tell()
    counts = file.readline().split()[:2] if text else np.frombuffer(file.read(2 * size), f"u{size}")
    for count in counts:
        check_count(int(count), section.lower(), f"{path}, in ${section},")
    file.seek(start)


def _names(file: BinaryIO) -> Names:
    rows = [decode(file.readline()).split(None, 2) for _ in range(min(int(file.readline()), 1_000_000))]
    _fast_forward_to_end_block(file, "PhysicalNames")
    return {(int(dim), int(tag)): name.strip().strip('"') for dim, tag, name in rows}


def _old_blocks(file: BinaryIO, labels: np.ndarray, text: bool, names: Names) -> list[Block]:
    cells: list[tuple[str, np.ndarray]] = []
    physical = _gmsh22._read_cells(file, cells, labels, text)[1].get("gmsh:physical", {})
    blocks, used = [Block(kind, rows) for kind, rows in cells], Counter[str]()
    for block in blocks:
        tags = physical.get(block.kind, np.zeros(0, int))[used[block.kind] :][: len(block.cells)]
        used[block.kind] += len(block.cells)
        block.tag(tags, {tag: [name] for (dim, tag), name in names.items() if dim == block.dim})
    return blocks


def _blocks(file: BinaryIO, labels: np.ndarray, text: bool, size: int, physical: Any, names: Names) -> list[Block]:
    cells, tags, _ = _gmsh41._read_elements(file, labels - 1, None, None, text, size, {})
    blocks = [Block(part.type, part.data) for part in cells]
    for block, entity in zip(blocks, tags.get("gmsh:geometrical", []), strict=True):
        for tag in physical[block.dim].get(entity[0], []):
            block.sets[names.get((block.dim, abs(tag)), str(abs(tag)))] = np.arange(len(block.cells))
    return blocks


def _view(path: Path, file: BinaryIO, section: str, text: bool) -> tuple[str, int, np.ndarray, np.ndarray]:
    """A data section's name, time step, node or element numbers, and values."""
    strings, _, integers = ([file.readline() for _ in range(min(int(file.readline()), 100))] for _ in range(3))
    step, width, count = map(int, integers[:3])
    check_count(count * width, "values", f"{path}, in ${section},")
    if text:
        rows = np.fromfile(file, count=count * (1 + width), sep=" ").reshape(count, 1 + width)
        numbers, values = rows[:, 0].astype(np.int64), rows[:, 1:]
    else:
        records = np.fromfile(file, [("number", "i4"), ("values", "f8", (width,))], count)
        numbers, values = records["number"].astype(np.int64), records["values"]
    _fast_forward_to_end_block(file, section)
    return decode(strings[0]).strip().strip('"'), step, numbers, values


def _attach(raw: Raw, labels: np.ndarray, views: list[tuple[str, str, int, np.ndarray, np.ndarray]]) -> None:
    steps = Counter(name for _, name, *_ in views)
    top = [block for block in raw.blocks if block.dim == max(other.dim for other in raw.blocks)]
    for section, name, step, numbers, values in views:
        name = f"{name} @ {step}" if steps[name] > 1 else name
        if section == "NodeData":
            nodal = np.full((len(labels), values.shape[1]), np.nan)
            nodal[positions(labels, numbers, f"{raw.path}, field {name},")] = values
            raw.data[name] = nodal
            continue
        # meshio drops the elements' numbers, which Gmsh writes in rising order.
        for blocks in (raw.blocks, top):
            ends = np.cumsum([len(block.cells) for block in blocks])
            if ends[-1] == len(values):
                for block, part in zip(blocks, np.split(values[np.argsort(numbers)], ends[:-1]), strict=True):
                    block.data[name] = part
                break
        else:
            raw.data[name] = InputError(f"{raw.path}: field {name} covers only {len(values)} of the elements.")
