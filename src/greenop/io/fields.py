"""Take u, f and the flux out of one file, as arrays over a mesh's nodes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from greenop.errors import InputError, require
from greenop.io import doubles
from greenop.io.matching import Layout
from greenop.io.meshes import solid_blocks
from greenop.io.names import resolve, split_label, with_complex
from greenop.io.raw import Raw


@dataclass(frozen=True, eq=False)
class Frame:
    """One sample of a file: a view of its fields by name. `label` is empty if the file holds only this one.

    `partners` are the files that hold its other fields.
    """

    raw: Raw
    layout: Layout
    label: str
    nodal: Mapping[str, np.ndarray | InputError]
    cellwise: Mapping[str, np.ndarray]
    partners: tuple["Frame", ...] = ()

    @property
    def place(self) -> str:
        return f"{self.raw.path} @ {self.label}" if self.label else str(self.raw.path)

    @property
    def present(self) -> list[str]:
        return list(dict.fromkeys(name for part in (self, *self.partners) for name in (*part.nodal, *part.cellwise)))

    def names(self, role: str, given: Sequence[str] | None) -> list[str] | None:
        return resolve(role, given, self.present, self.layout.mesh.dim, self.place)

    def read(self, role: str, names: Sequence[str], needed: np.ndarray | None = None) -> np.ndarray:
        """(n, c). Values may be NaN at nodes that are not `needed`; they become 0, unless none is needed."""
        parts, dim = (self, *self.partners), self.layout.mesh.dim
        homes = [next(part for part in parts if name in part.nodal or name in part.cellwise) for name in names]
        values = np.concatenate(
            [home._field(role, name, needed) for home, name in zip(homes, names, strict=True)], axis=1
        )
        if len(names) == 1 and values.shape[1] == 3 and not values[:, dim:].any():
            return values[:, :dim]  # VTK pads vectors to three components
        return values

    def _field(self, role: str, name: str, needed: np.ndarray | None) -> np.ndarray:
        layout, nodal = self.layout, name in self.nodal
        stored = self.nodal[name] if nodal else self.cellwise[name]
        if isinstance(stored, InputError):
            raise stored
        where = f"{self.place}: field {name}"
        require(stored.dtype.kind in "fiubc", f"{where} holds {stored.dtype}, not numbers.")
        require(
            nodal or role == "f",
            f"{where} is given on cells, but {role} is needed at the points. Export point data: in FreeFEM, "
            "give savevtk order=[1,1]; in ParaView, apply Cell Data to Point Data.",
        )
        require(
            role != "u" or name not in self.raw.jumping,
            f"{where} jumps between cells, but u must be continuous. Export it at the nodes.",
        )
        count = len(layout.points) if nodal else layout.cell_count
        require(
            stored.shape[:1] == (count,),
            f"{where} has shape {stored.shape}, but there are {count} {'points' if nodal else 'cells'}.",
        )
        values = stored.astype(np.complex128 if stored.dtype.kind == "c" else np.float64).reshape(count, -1)
        bad = ~np.isfinite(values).all(axis=1)
        matters = (
            np.isin(layout.nodes, np.arange(len(layout.mesh.points)) if needed is None else needed) if nodal else True
        )
        if len(found := np.flatnonzero(bad & matters)):
            k = found[0]
            spot = f"line {self.raw.lines[k]}" if self.raw.lines is not None else f"{'point' if nodal else 'cell'} {k}"
            raise InputError(
                f"{where} is NaN or infinite at {spot}" + (f" and {len(found) - 1} more." if len(found) > 1 else ".")
            )
        values[bad] = np.nan if needed is not None and not len(needed) else 0
        if not nodal:
            return layout.cells_to_nodes(values)
        result, used = layout.to_nodes(values), layout.nodes >= 0
        if role == "u" and used.sum() > len(result):
            first = np.unique(layout.nodes[used], return_index=True)[1]
            require(
                not doubles.jumps(values[used], first[layout.nodes[used]]),
                f"{where} has different values at points that lie on one another. For bodies in contact, give "
                "mesh.merge=false.",
            )
        return result


def cell_fields(raw: Raw) -> dict[str, np.ndarray]:
    solid = solid_blocks(raw) if raw.blocks else []
    shared = [name for block in solid[:1] for name in block.data if all(name in other.data for other in solid)]
    return raw.cell_data | {name: np.concatenate([block.data[name] for block in solid]) for name in shared}


def frames(raw: Raw, layout: Layout) -> list[Frame]:
    """The samples in a file. A field with no label belongs to all of them."""
    nodal, cellwise = with_complex(raw.data), with_complex(cell_fields(raw))
    sides: list[Mapping[str, object]] = [nodal, cellwise]
    grouped: dict[str, tuple[dict, dict]] = {"": ({}, {})}
    for side, fields in enumerate(sides):
        for name, values in fields.items():
            field, label = split_label(name)
            grouped.setdefault(label, ({}, {}))[side][field] = values
    common = grouped.pop("")
    return [
        Frame(raw, layout, label if len(grouped) > 1 else "", common[0] | own[0], common[1] | own[1])
        for label, own in (grouped or {"": ({}, {})}).items()
    ]
