"""Gmsh's parsed .pos views, as GetDP writes them, and other fields that are stored at each corner of each cell."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from greenop.errors import InputError, require
from greenop.io import doubles
from greenop.io.cells import split
from greenop.io.raw import CORNERS, Block, Raw
from greenop.io.text import bad_number, read_text
from greenop.mesh.mesh import measures

_KINDS = {"P": "vertex", "L": "line", "T": "triangle", "Q": "quad", "S": "tetra", "H": "hexahedron"}
_KINDS |= {"I": "wedge", "Y": "pyramid"}
_WIDTHS = {"S": 1, "V": 3, "T": 9}
_ELEMENT = re.compile(r"\b([SVT])([PLTQSHIY])2?\s*\(([^(){}]*)\)\s*\{([^(){}]*)\}")


def add_corner_field(raw: Raw, name: str, parts: Sequence[tuple[Block, np.ndarray]]) -> None:
    """Average values (cells, corners, c) at each point by volume, which keeps the integral of a source that jumps."""
    points, blocks = np.asarray(raw.points, float), [block for block, _ in parts]
    cells, parents = split(points[:, : blocks[0].dim], blocks, raw.path)
    sizes = np.bincount(parents, measures(points[cells, : blocks[0].dim])) + 1e-300
    weights = np.repeat(sizes, np.concatenate([np.full(len(values), values.shape[1]) for _, values in parts]))
    nodes = np.concatenate([block.corners.ravel() for block in blocks])
    values = np.concatenate([values.reshape(-1, values.shape[2]) for _, values in parts])
    sums = np.stack([np.bincount(nodes, weights * column, len(points)) for column in values.T], axis=1)
    raw.data[name] = sums / np.bincount(nodes, weights, len(points))[:, None]
    _, first, inverse = np.unique(nodes, return_index=True, return_inverse=True)
    if doubles.jumps(values, first[inverse]):
        raw.jumping.add(name.partition(" @ ")[0])


def _numbers(path: Path, name: str, rows: list[str]) -> np.ndarray:
    words = [row.split(",") for row in rows]
    require(len(set(map(len, words))) == 1, f"{path}: the cells of view {name} hold different counts of numbers.")
    try:
        return np.array(words, float)
    except ValueError:
        wrong = (
            word for row in words for word in row if not re.fullmatch(r"\s*[-+]?\d*\.?\d+(?i:e[-+]?\d+)?\s*", word)
        )
        raise bad_number(next(wrong, "").strip(), f"{path}, view {name}") from None


def _view(path: Path, name: str, body: str) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """For each kind of cell of the highest dimension: its corners (m, k, 3) and values (steps, m, k, c)."""
    rows, found = defaultdict(list), []
    for field, letter, coordinates, values in _ELEMENT.findall(body):
        rows[_WIDTHS[field], _KINDS[letter]].append((coordinates, values))
    whole = len(re.findall(r"\b[SVT][PLTQSHIY]2?\s*\(", body)) == sum(map(len, rows.values()))
    require(whole, f"{path}: a cell of view {name} is not a plain list of numbers. Formulas are not evaluated.")
    dims = {kind: Block(kind, np.zeros((0, 0))).dim for _, kind in rows}
    for (width, kind), texts in rows.items():
        if dims[kind] == max(dims.values()):
            points, values = (_numbers(path, name, list(column)) for column in zip(*texts, strict=True))
            points = points.reshape(len(points), -1, 3)
            values = values.reshape(len(points), -1, points.shape[1], width).swapaxes(0, 1)
            found.append((kind, points[:, : CORNERS[kind]], values[:, :, : CORNERS[kind]]))
    return found


def read(path: Path) -> Raw:
    text = re.sub(r"(?s)/\*.*?\*/|//[^\n]*", "", read_text(path))
    _, *pieces = re.split(r'\bView\s*"([^"\n]*)"\s*\{', text)
    for name, body in zip(pieces[::2], pieces[1::2], strict=True):
        require(body.count("}") > body.count("{"), f"{path} ends within view {name}. It is truncated.")
    views = [(name, _view(path, name, body)) for name, body in zip(pieces[::2], pieces[1::2], strict=True)]
    if not (corners := [points.reshape(-1, 3) for _, parts in views for _, points, _ in parts]):
        raise InputError(f"{path} has no view with cells.")
    points, first, inverse = np.unique(np.concatenate(corners), axis=0, return_index=True, return_inverse=True)
    order = np.argsort(first)
    numbers = iter(np.split(np.argsort(order)[inverse.ravel()], np.cumsum([len(part) for part in corners])))
    raw, seen = Raw(path, points[order], exported=True), Counter[str]()
    for name, parts in (view for view in views if view[1]):
        blocks = [Block(kind, next(numbers).reshape(len(points), -1)) for kind, points, _ in parts]
        raw.blocks = max(raw.blocks or blocks, blocks, key=lambda own: (own[0].dim, sum(len(b.cells) for b in own)))
        for step in range(len(parts[0][2]) if blocks[0].dim else 0):
            steps = [(block, values[step]) for block, (_, _, values) in zip(blocks, parts, strict=True)]
            add_corner_field(raw, f"{name} @ {seen[name]}", steps)
            seen[name] += 1
    for name in (name for name, count in seen.items() if count == 1):
        raw.data[name] = raw.data.pop(f"{name} @ 0")
    return raw
