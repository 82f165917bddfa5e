"""A file's content as it is stored, before any cleaning."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from greenop.errors import InputError

_DIMENSIONS = {"vertex": 0, "line": 1, "curve": 1, "triangle": 2, "quad": 2, "polygon": 2, "pixel": 2}


@dataclass(eq=False)
class Block:
    """Cells of one kind, under meshio's name for it. Corners come first.

    `sets` names some of them by their numbers, and `data` holds a value for each.
    """

    kind: str
    cells: np.ndarray
    sets: dict[str, np.ndarray] = field(default_factory=dict)
    data: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        return next((dim for word, dim in _DIMENSIONS.items() if word in self.kind.lower()), 3)

    @property
    def simplex(self) -> bool:
        return self.dim < 2 or "triangle" in self.kind.lower() or "tetra" in self.kind.lower()

    @property
    def corners(self) -> np.ndarray:
        return self.cells[:, : self.dim + 1].astype(np.int64)

    def tag(self, tags: np.ndarray, names: Mapping[int, Sequence[str]] | None = None) -> None:
        """Make sets from a tag for each cell. A tag with no entry in `names` is its own name, unless it is 0."""
        order = np.argsort(tags, kind="stable")
        values, starts = np.unique(tags[order], return_index=True)
        for value, members in zip(values.tolist(), np.split(order, starts[1:]), strict=False):
            for name in (names or {}).get(value, [str(int(value))] if value else []):
                self.sets[name] = np.concatenate([self.sets.get(name, members[:0]), members])


@dataclass(eq=False)
class Raw:
    """A mesh file or, with no blocks, a table.

    Attributes:
        points: None for arrays that follow the mesh's own node order.
        data: values at the points. A name such as "u @ t=1" marks one of several samples. A column that cannot
            be read holds its error, which only matters if the column is wanted.
        exported: the format is one for results, whose writers double points. A mesher means what it writes.
        lines: for a table, the line of each row.
        stacked: arrays may have a first axis over samples.
        dirichlet: a mask over the points at which u is given, if the file says.
    """

    path: Path
    points: np.ndarray | None
    blocks: list[Block] = field(default_factory=list)
    data: dict[str, np.ndarray | InputError] = field(default_factory=dict)
    point_sets: dict[str, np.ndarray] = field(default_factory=dict)
    exported: bool = False
    lines: np.ndarray | None = None
    stacked: bool = False
    dirichlet: np.ndarray | None = None

    @classmethod
    def joined(cls, path: Path, parts: Sequence[Raw]) -> Raw:
        """Several pieces as one. Only fields that all of them have are kept."""
        if len(parts) == 1:
            return parts[0]
        points = [part.points for part in parts if part.points is not None]
        whole = cls(path, np.concatenate(points), exported=parts[0].exported)
        for part, start in zip(parts, np.cumsum([0, *map(len, points)]), strict=False):
            whole.blocks += [Block(b.kind, b.cells + start, b.sets, b.data) for b in part.blocks]
            for name, members in part.point_sets.items():
                whole.point_sets[name] = np.concatenate([whole.point_sets.get(name, members[:0]), members + start])
        for name in parts[0].data:
            values = [array for part in parts if isinstance(array := part.data.get(name), np.ndarray)]
            if len(values) == len(parts):
                whole.data[name] = np.concatenate(values)
        return whole


def positions(known: np.ndarray, wanted: np.ndarray, place: object, what: str = "node") -> np.ndarray:
    """Where each of the labels `wanted` is among those `known`."""
    order = np.argsort(known, kind="stable")
    found = np.searchsorted(known[order], wanted)
    missing = np.append(known[order], -(2**62))[found] != wanted
    if missing.any():
        raise InputError(f"{place} refers to {what} {wanted[missing][0]}, which is not defined.")
    return order[found]
