"""Gmsh files, section by section through meshio.

meshio's own loop fails on Mesh.SaveAll and Mesh.SaveParametric, keeps one physical group for each entity and none
in a partitioned mesh, and ignores the node numbers and time steps of data sections.
"""

import os
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
from meshio.gmsh import _gmsh22, _gmsh40, _gmsh41
from meshio.gmsh.common import _fast_forward_to_end_block
from meshio.gmsh.main import _read_header

from greenop.errors import InputError, require
from greenop.io.formats.guard import as_file, from_meshio
from greenop.io.raw import Block, Raw, positions
from greenop.io.text import check_count, decode, read_bytes, wide_encoding

Names = dict[tuple[int, int], str]
Groups = dict[tuple[int, int], list[int]]  # an entity's dimension and number -> its physical groups


@dataclass(frozen=True)
class _Numbers:
    """The next numbers of a section, be it text or binary. `size` is that of the file's size_t."""

    file: BinaryIO
    text: bool
    size: int

    def take(self, dtype: str, count: int) -> np.ndarray:
        fits = 0 <= count <= os.fstat(self.file.fileno()).st_size
        values = np.fromfile(self.file, dtype, count * fits, sep=" " * self.text)
        if len(values) != count:
            raise ValueError(f"a section declares {count:,} numbers that it does not hold")
        return values

    def counts(self, count: int) -> list[int]:
        return self.take(f"u{self.size}", count).tolist()

    def tags(self, each: int = 1) -> list[int]:
        """A list that starts with its length."""
        return self.take("i4", each * self.counts(1)[0]).tolist()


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
            return from_meshio(path, _gmsh40.read_buffer(file, text, size))
        require(version[0] in "24", f"{path} is in Gmsh format {version}. Save it as version 4.1 or 2.2.")
        return _sections(path, file, version[0] == "2", size, text)


def _sections(path: Path, file: BinaryIO, old: bool, size: int, text: bool) -> Raw:
    raw, names, views = Raw(path, None), {}, []
    physical: Groups = {}
    labels = np.zeros(0, int)
    while line := file.readline():
        section = line.strip().decode(errors="replace").removeprefix("$")
        if section in ("Nodes", "ParametricNodes", "Elements"):
            _check_counts(path, file, section, old or text, size)
        if section == "PhysicalNames":
            names = _names(file)
        elif section in ("Entities", "PartitionedEntities"):
            physical |= _entities(_Numbers(file, text, size), section != "Entities")
        elif section in ("Nodes", "ParametricNodes"):
            if section == "ParametricNodes":
                raw.points, tags = _old_parametric_nodes(_Numbers(file, text, size))
            else:
                raw.points, tags = _gmsh22._read_nodes(file, text) if old else _nodes(_Numbers(file, text, size))
            labels = np.asarray(tags, np.int64)
            check_count(int(labels.max(initial=0)), "as its highest node number", path)
        elif section == "Elements":
            require(len(labels), f"{path} has no nodes.")
            raw.blocks = (
                _old_blocks(file, labels, text, names) if old else _blocks(file, labels, text, size, physical, names)
            )
        elif section in ("NodeData", "ElementData"):
            views.append((section, *_view(path, file, section, text)))
        elif line.startswith(b"$") and not section.startswith("End"):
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


def _entities(numbers: _Numbers, partitioned: bool) -> Groups:
    if partitioned:
        numbers.counts(1)
        numbers.tags(each=2)  # ghosts
    groups = {}
    for dim, count in enumerate(numbers.counts(4)):
        for _ in range(count):
            tag, *parent = numbers.take("i4", 3 if partitioned else 1).tolist()
            if partitioned:
                numbers.tags()
            numbers.take("f8", 6 if dim else 3)
            physical = numbers.tags()
            if not parent or parent[0] == dim:  # a cut between partitions carries the groups of the body it cuts
                groups[dim, tag] = physical
            if dim:
                numbers.tags()
    return groups


def _nodes(numbers: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    points, tags = [np.zeros((0, 3))], [np.zeros(0, np.int64)]
    for _ in range(numbers.counts(4)[0]):
        dim, _, parametric = numbers.take("i4", 3).tolist()
        (count,), width = numbers.counts(1), 3 + dim * parametric
        tags.append(numbers.take(f"u{numbers.size}", count).astype(np.int64))
        points.append(numbers.take("f8", count * width).reshape(count, width)[:, :3])
    return np.concatenate(points), np.concatenate(tags)


def _old_parametric_nodes(numbers: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    points, tags = [], []
    for _ in range(int(numbers.file.readline())):
        tags.append(numbers.take("i4", 1)[0])
        points.append(numbers.take("f8", 3))
        dim = numbers.take("i4", 2)[0]
        numbers.take("f8", dim % 3)  # only curves and surfaces have parameters
    return np.array(points), np.array(tags)


def _old_blocks(file: BinaryIO, labels: np.ndarray, text: bool, names: Names) -> list[Block]:
    cells: list[tuple[str, np.ndarray]] = []
    physical = _gmsh22._read_cells(file, cells, labels, text)[1].get("gmsh:physical", {})
    blocks, used = [Block(kind, rows) for kind, rows in cells], Counter[str]()
    for block in blocks:
        tags = physical.get(block.kind, np.zeros(0, int))[used[block.kind] :][: len(block.cells)]
        used[block.kind] += len(block.cells)
        block.tag(tags, {tag: [name] for (dim, tag), name in names.items() if dim == block.dim})
    return blocks


def _blocks(file: BinaryIO, labels: np.ndarray, text: bool, size: int, physical: Groups, names: Names) -> list[Block]:
    cells, tags, _ = _gmsh41._read_elements(file, labels - 1, None, None, text, size, {})
    blocks = [Block(part.type, part.data) for part in cells]
    for block, entity in zip(blocks, tags.get("gmsh:geometrical", []), strict=True):
        for tag in physical.get((block.dim, entity[0]), []):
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
