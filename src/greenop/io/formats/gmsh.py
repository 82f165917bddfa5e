"""Gmsh files, section by section through meshio.

meshio's own loop fails on Mesh.SaveAll and Mesh.SaveParametric, keeps one physical group for each entity and none
in a partitioned mesh, and ignores the node numbers and time steps of data sections.
"""

import os
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
from meshio._common import num_nodes_per_cell
from meshio.gmsh import _gmsh22, _gmsh40, _gmsh41
from meshio.gmsh.common import _fast_forward_to_end_block, _gmsh_to_meshio_type
from meshio.gmsh.main import _read_header

from greenop.errors import InputError, require
from greenop.io.formats.guard import as_file, from_meshio
from greenop.io.formats.views import add_corner_field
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
            raise EOFError(f"a section declares {count:,} numbers that it does not hold")
        return values

    def counts(self, count: int) -> list[int]:
        return self.take(f"u{self.size}", count).tolist()

    def tags(self, each: int = 1) -> list[int]:
        """A list that starts with its length."""
        return self.take("i4", each * self.counts(1)[0]).tolist()


@dataclass(frozen=True)
class _View:
    """A data section. `values` is (nodes or elements, values at each, components), padded with NaN."""

    section: str
    name: str
    step: int
    labels: np.ndarray
    values: np.ndarray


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
    raw, names, views = Raw(path, None), {}, list[_View]()
    physical: Groups = {}
    labels, elements = np.zeros(0, int), 0
    while line := file.readline():
        section = line.strip().decode(errors="replace").removeprefix("$")
        if section in ("Nodes", "ParametricNodes", "Elements"):
            _check_counts(path, file, section, old or text, size)
        if section == "PhysicalNames":
            names = _names(file)
        elif section in ("Entities", "PartitionedEntities"):
            physical |= _entities(_Numbers(file, text, size), section != "Entities")
        elif section in ("Nodes", "ParametricNodes"):
            before = raw.points, labels
            if section == "ParametricNodes":
                raw.points, tags = _old_parametric_nodes(_Numbers(file, text, size))
            else:
                raw.points, tags = _gmsh22._read_nodes(file, text) if old else _nodes(_Numbers(file, text, size))
            labels = np.asarray(tags, np.int64)
            check_count(int(labels.max(initial=0)), "as its highest node number", path)
            require(  # GetDP repeats the mesh before each view
                not views or (np.array_equal(np.asarray(before[0]), raw.points) and np.array_equal(before[1], labels)),
                f"{path} holds views on different meshes. Save each in a file of its own.",
            )
        elif section == "Elements":
            require(len(labels), f"{path} has no nodes.")
            elements = file.tell()
            raw.blocks = (
                _old_blocks(file, labels, text, names) if old else _blocks(file, labels, text, size, physical, names)
            )
        elif section in ("NodeData", "ElementData", "ElementNodeData"):
            views.append(_view(path, file, section, text))
        elif line.startswith(b"$") and not section.startswith("End"):
            _fast_forward_to_end_block(file, section)
    require(raw.blocks, f"{path} has no $Elements section. It is truncated, or it was saved before meshing.")
    file.seek(elements)
    on_cells = any(view.section != "NodeData" for view in views)
    _attach(raw, labels, _element_labels(_Numbers(file, text, size), old) if on_cells else labels[:0], views)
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


def _element_labels(numbers: _Numbers, old: bool) -> np.ndarray:
    """The elements' own numbers, which meshio drops."""
    parts, total = [np.zeros(0, np.int64)], int(numbers.file.readline()) if old else numbers.counts(4)[1]
    if old and numbers.text:
        return np.array([numbers.file.readline().split(None, 1)[0] for _ in range(total)], np.int64)
    while total > 0:
        header = numbers.take("i4", 3).tolist()
        kind, count, tags = header if old else (header[2], numbers.counts(1)[0], 0)
        width = 1 + tags + num_nodes_per_cell[_gmsh_to_meshio_type[kind]]
        parts.append(numbers.take("i4" if old else f"u{numbers.size}", count * width)[::width].astype(np.int64))
        total -= count
    return np.concatenate(parts)


def _corner_rows(numbers: _Numbers, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    labels, values = np.zeros(count, np.int64), np.full((count, 8, width), np.nan)
    for k in range(count):
        if numbers.text:
            label, nodes, *words = numbers.file.readline().split()
            row = np.array(words, float)
        else:
            label, nodes = numbers.take("i4", 2).tolist()
            row = numbers.take("f8", int(nodes) * width)
        labels[k], values[k, : int(nodes)] = int(label), row.reshape(int(nodes), width)[:8]  # corners come first
    return labels, values


def _view(path: Path, file: BinaryIO, section: str, text: bool) -> _View:
    strings, _, integers = ([file.readline() for _ in range(min(int(file.readline()), 100))] for _ in range(3))
    step, width, count = map(int, integers[:3])
    check_count(count * width, "values", f"{path}, in ${section},")
    if section == "ElementNodeData":
        require(count <= os.fstat(file.fileno()).st_size, f"{path} ends within its ${section}. It is truncated.")
        labels, values = _corner_rows(_Numbers(file, text, 8), count, width)
    elif text:
        rows = np.fromfile(file, count=count * (1 + width), sep=" ").reshape(count, 1 + width)
        labels, values = rows[:, 0].astype(np.int64), rows[:, None, 1:]
    else:
        records = np.fromfile(file, [("number", "i4"), ("values", "f8", (width,))], count)
        labels, values = records["number"].astype(np.int64), records["values"][:, None]
    _fast_forward_to_end_block(file, section)
    return _View(section, decode(strings[0]).strip().strip('"'), step, labels, values)


def _fields(views: list[_View]) -> dict[str, list[_View]]:
    """Sections with one name and step are partitions of a field, or else, on the same nodes, further samples."""
    found, repeats = defaultdict[tuple[str, int, int], list[_View]](list), Counter[tuple[str, int, bytes]]()
    for view in views:
        key = view.name, view.step, np.sort(view.labels).tobytes()
        found[view.name, view.step, repeats[key]].append(view)
        repeats[key] += 1
    steps = Counter(name for name, _, _ in found)
    return {
        name + f" @ {step}" * (steps[name] > 1) + f" ({repeat})" * (repeat > 0): parts
        for (name, step, repeat), parts in found.items()
    }


def _attach(raw: Raw, nodes: np.ndarray, elements: np.ndarray, views: list[_View]) -> None:
    dim, ends = max(block.dim for block in raw.blocks), np.cumsum([len(block.cells) for block in raw.blocks])
    filling = np.repeat([block.dim == dim for block in raw.blocks], np.diff(ends, prepend=0))
    for name, parts in _fields(views).items():
        section, known = parts[0].section, nodes if parts[0].section == "NodeData" else elements
        values = np.full((len(known), *parts[0].values.shape[1:]), np.nan)
        for part in parts:
            if section == "NodeData" or np.isin(part.labels, known).all():
                values[positions(known, part.labels, f"{raw.path}, field {name},")] = part.values
        if section != "NodeData" and np.isnan(values[filling, 0, 0]).any():
            # Some writers number a view's elements apart from the mesh's, in rising order.
            for chosen in (np.ones_like(filling), filling):
                if len(parts) == 1 and chosen.sum() == len(parts[0].labels):
                    values[chosen] = parts[0].values[np.argsort(parts[0].labels)]
        if section == "NodeData":
            raw.data[name] = values[:, 0]
            continue
        solid = [pair for pair in zip(raw.blocks, np.split(values, ends[:-1]), strict=True) if pair[0].dim == dim]
        if gaps := sum(int(np.isnan(own[:, 0, 0]).sum()) for _, own in solid):
            raw.data[name] = InputError(f"{raw.path}: field {name} has no value on {gaps} of the elements.")
        elif section == "ElementData":
            for block, own in solid:
                block.data[name] = own[:, 0]
        else:
            add_corner_field(raw, name, [(block, own[:, : block.corners.shape[1]]) for block, own in solid])
