"""Results for ParaView and for spreadsheets."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from xml.sax.saxutils import escape

import meshio
import numpy as np

from greenop.io.atomic import replacing, write_file
from greenop.io.matching import Layout


def write_fields(path: Path, layout: Layout, fields: Mapping[str, np.ndarray]) -> None:
    """Nodal `fields`, each (n,) or (n, c), in the layout's point order: as CSV if `path` says so, or else as VTU."""
    data = {name: layout.to_points(values.reshape(len(values), -1)) for name, values in fields.items()}
    dim = layout.mesh.dim
    if path.suffix.lower() == ".csv":
        titles = [name if v.shape[1] == 1 else f"{name}:{k}" for name, v in data.items() for k in range(v.shape[1])]
        write_csv(path, [*"xyz"[:dim], *titles], np.column_stack([layout.points, *data.values()]).tolist())
        return

    def padded(values: np.ndarray) -> np.ndarray:
        """ParaView only takes three components for a vector."""
        return values[:, 0] if values.shape[1] == 1 else np.pad(values, ((0, 0), (0, int(values.shape[1] == dim == 2))))

    # meshio writes names into the XML as they are, in the platform's encoding.
    named = {
        escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode(): padded(v)
        for name, v in data.items()
    }
    mesh = meshio.Mesh(padded(layout.points), [("tetra" if dim == 3 else "triangle", layout.cells)], named)
    with replacing(path) as partial:
        meshio.vtu.write(partial, mesh)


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
