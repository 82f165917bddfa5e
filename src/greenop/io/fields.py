"""Take u, f and the flux out of one file, as arrays over a mesh's nodes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from greenop.errors import InputError, require
from greenop.io import doubles
from greenop.io.matching import Layout
from greenop.io.meshes import solid_blocks
from greenop.io.names import resolve, split_label
from greenop.io.raw import Raw


@dataclass(frozen=True, eq=False)
class Frame:
    """One sample of a file: a view of its fields by name. `label` is empty if the file holds only this one."""

    raw: Raw
    layout: Layout
    label: str
    nodal: Mapping[str, np.ndarray | InputError]
    cellwise: Mapping[str, np.ndarray]

    @property
    def place(self) -> str:
        return f"{self.raw.path} @ {self.label}" if self.label else str(self.raw.path)

    @property
    def present(self) -> list[str]:
        return list({**self.nodal, **self.cellwise})

    def names(self, role: str, given: Sequence[str] | None) -> list[str] | None:
        return resolve(role, given, self.present, self.layout.mesh.dim, self.place)

    def read(self, role: str, names: Sequence[str], needed: np.ndarray | None = None) -> np.ndarray:
        """(n, c). Values may be NaN at nodes that are not `needed`."""
        values = np.concatenate([self._field(role, name, needed) for name in names], axis=1)
        if len(names) == 1 and values.shape[1] == 3 and self.layout.mesh.dim == 2 and not values[:, 2].any():
            return values[:, :2]  # VTK pads plane vectors
        return values

    def _field(self, role: str, name: str, needed: np.ndarray | None) -> np.ndarray:
        layout, nodal = self.layout, name in self.nodal
        stored = self.nodal[name] if nodal else self.cellwise[name]
        if isinstance(stored, InputError):
            raise stored
        where = f"{self.place}: field {name}"
        require(stored.dtype.kind != "c", f"{where} is complex. Store its real and imaginary parts as separate fields.")
        require(stored.dtype.kind in "fiub", f"{where} holds {stored.dtype}, not numbers.")
        require(
            nodal or role == "f", f"{where} is given on cells, but {role} is needed at the points. Export point data."
        )
        count = len(layout.points if nodal else layout.cells)
        require(
            stored.shape[:1] == (count,),
            f"{where} has shape {stored.shape}, but there are {count} {'points' if nodal else 'cells'}.",
        )
        values = stored.astype(np.float64).reshape(count, -1)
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
        values[bad] = 0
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


def _unstacked(raw: Raw, layout: Layout) -> tuple[dict[str, np.ndarray | InputError], dict[str, np.ndarray]]:
    """Arrays (samples, n, ...) as one field for each sample. Those that are as long as the cells are on cells."""
    nodal: dict[str, np.ndarray | InputError] = {}
    cellwise: dict[str, np.ndarray] = {}
    n, m = len(layout.points), len(layout.cells)
    for name, values in raw.data.items():
        if isinstance(values, InputError):
            nodal[name] = values
        elif values.shape[1:2] in ((n,), (m,)):
            into = nodal if values.shape[1] == n else cellwise
            into.update({f"{name} @ {k}": sample for k, sample in enumerate(values)})
        elif values.shape[:1] in ((n,), (m,)) and values[0].size <= 9:
            (nodal if len(values) == n else cellwise).update({name: values})
        else:
            nodal[name] = InputError(
                f"{raw.path}: {name} has shape {values.shape}, but this mesh needs (samples, {n}) or (samples, "
                f"{n}, components)."
            )
    return nodal, cellwise


def frames(raw: Raw, layout: Layout) -> list[Frame]:
    """The samples in a file. A field with no label belongs to all of them."""
    nodal, cellwise = _unstacked(raw, layout) if raw.stacked else (raw.data, {})
    if raw.blocks and not raw.stacked:
        solid = solid_blocks(raw)
        shared = [name for name in solid[0].data if all(name in block.data for block in solid)]
        cellwise = {name: np.concatenate([block.data[name] for block in solid]) for name in shared}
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
