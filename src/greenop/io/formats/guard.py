"""Calling meshio so that it neither prints, nor ends the process, nor drops anything unnoticed."""

import io
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path

import meshio
import numpy as np

from greenop.errors import InputError
from greenop.io.raw import Block, Raw

_LOSSES = re.compile(r"[^.]*(cannot handle|corrupt|not closed)[^\n]*")


@contextmanager
def guarded(path: Path) -> Iterator[None]:
    """Turn whatever a reader raises, or says that it skipped, into an InputError that names the file."""
    said = io.StringIO()
    try:
        with redirect_stderr(said), redirect_stdout(said), warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{path} declares more data than fits in memory. Is it damaged?") from None
    except (Exception, SystemExit) as error:  # meshio raises every kind, often with no text
        cause = str(error).strip().partition("\n")[0][:200] or type(error).__name__
        raise InputError(f"{path} is truncated or damaged, and cannot be read: {cause}. Export it again.") from None
    if loss := _LOSSES.search(" ".join(said.getvalue().split())):
        raise InputError(f"{path} cannot be read whole: {loss[0].strip().removeprefix('Warning: ')}")


@contextmanager
def as_file(content: bytes, suffix: str) -> Iterator[Path]:
    """meshio's readers need real files, in plain UTF-8."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mesh" + suffix)
        path.write_bytes(content)
        yield path


def from_meshio(path: Path, mesh: meshio.Mesh, exported: bool = False, tags: str | None = None) -> Raw:
    """`tags` names the cell field that holds group numbers. By default it is the first one of integers."""
    raw = Raw(path, mesh.points, exported=exported)
    raw.data = {name: values for name, values in mesh.point_data.items() if not is_bookkeeping(name)}
    for k, cells in enumerate(mesh.cells):
        block = Block(cells.type, cells.data)
        block.data = {name: values[k] for name, values in mesh.cell_data.items()}
        tag_by_data(block, tags)
        raw.blocks.append(block)
    return raw


def is_bookkeeping(name: str) -> bool:
    return bool(re.match(r"(gmsh|medit|netgen|nastran|tetgen):|(point|cell)_tags$|vtk[A-Z]", name))


def tag_by_data(block: Block, tags: str | None = None) -> None:
    whole = {
        name: values.ravel()
        for name, values in block.data.items()
        if isinstance(values, np.ndarray) and values.dtype.kind in "iu" and values.size == len(block.cells)
    }
    tags = "gmsh:physical" if tags is None and "gmsh:physical" in whole else tags
    chosen = next((v for name, v in whole.items() if name == tags or (tags is None and name[:3] != "vtk")), None)
    if chosen is not None and len(np.unique(chosen)) <= 2000:  # more than that are the cells' own numbers
        block.tag(chosen)
    block.data = {name: values for name, values in block.data.items() if not is_bookkeeping(name)}
