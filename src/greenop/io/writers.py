"""Results for ParaView and for spreadsheets."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from xml.sax.saxutils import escape

import meshio
import numpy as np

from greenop.io.atomic import replacing, write_file
from greenop.io.formats.guard import REGION, all_cells
from greenop.io.matching import Layout
from greenop.io.raw import Block

# The cells of second order whose nodes meshio puts in VTK's order.
_QUADRATIC = {"line3": 3, "triangle6": 6, "quad8": 8, "quad9": 9, "tetra10": 10, "pyramid13": 13, "wedge15": 15}
_QUADRATIC |= {"wedge18": 18, "hexahedron20": 20, "hexahedron27": 27}


def _real_fields(fields: Mapping[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    for name, values in fields.items():
        if np.iscomplexobj(values):
            yield from {f"{name}_real": values.real, f"{name}_imag": values.imag, f"{name}_abs": np.abs(values)}.items()
        else:
            yield name, values


def _quoted(name: str) -> str:
    """meshio writes names into the XML as they are, in the platform's encoding."""
    return escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()


def _cells(layout: Layout, simplices: bool) -> list[tuple[str, np.ndarray]]:
    """The user's own cells: the file's, or else those that the mesh was split from, unless `simplices` are wanted."""
    if not layout.blocks and layout.mesh.elements and not simplices:
        listed = np.flatnonzero(layout.nodes >= 0)
        point = listed[np.unique(layout.nodes[listed], return_index=True)[1]]
        return [(shape, point[cells]) for shape, cells in layout.mesh.elements.items()]
    blocks = layout.blocks or [Block(("line", "triangle", "tetra")[layout.mesh.dim - 1], layout.cells)]
    return [
        (block.kind, block.cells.astype(np.int64))
        if _QUADRATIC.get(block.kind) == block.cells.shape[1]
        else (str(block.shape), block.corners)
        for block in blocks
    ]


def write_fields(path: Path, layout: Layout, fields: Mapping[str, np.ndarray], regions: bool = False) -> None:
    """Nodal `fields`, each (n, ...), in the layout's point order: as CSV if `path` says so, or else as VTU.

    A complex field u is written as u_real, u_imag and u_abs. With `regions`, a VTU file of the mesh's own cells
    gets a mask over them for each region, which is read back as that region.
    """
    at_points = {name: layout.to_points(values.reshape(len(values), -1)) for name, values in fields.items()}
    data, dim = dict(_real_fields(at_points)), layout.mesh.dim
    if path.suffix.lower() == ".csv":
        titles = [name if v.shape[1] == 1 else f"{name}:{k}" for name, v in data.items() for k in range(v.shape[1])]
        write_csv(path, [*"xyz"[:dim], *titles], np.column_stack([layout.points, *data.values()]).tolist())
        return

    def padded(values: np.ndarray) -> np.ndarray:
        """ParaView only takes three components for a vector."""
        return values[:, 0] if values.shape[1] == 1 else np.pad(values, ((0, 0), (0, int(values.shape[1] == dim == 2))))

    named, numbers = {_quoted(name): padded(v) for name, v in data.items()}, np.arange(len(layout.cells))
    kept = layout.mesh.regions if regions and not layout.blocks else {}
    masks = {_quoted(REGION + name): [np.isin(numbers, cells).astype(np.uint8)] for name, cells in kept.items()}
    with replacing(path) as partial, all_cells():
        meshio.vtu.write(
            partial,
            meshio.Mesh(np.pad(layout.points, ((0, 0), (0, 3 - dim))), _cells(layout, bool(masks)), named, masks),
        )


def _inert(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@"):
        try:
            float(value)
        except ValueError:
            return "'" + value
    return value


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_inert(value) for value in row] for row in [header, *rows])
    write_file(path, text.getvalue())


def write_records(path: Path, records: Sequence[Mapping[str, object]]) -> None:
    """One row for each record, and a column for each key that any of them has."""
    header = list(dict.fromkeys(key for record in records for key in record))
    write_csv(path, header, ([record.get(key, "") for key in header] for record in records))
