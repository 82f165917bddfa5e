"""`greenop.read_samples`, and the steps of it that the commands share."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from greenop.errors import InputError, require
from greenop.io import datasets
from greenop.io.fields import Frame
from greenop.io.formats.detect import read_raw
from greenop.io.grids import connected
from greenop.io.matching import Matcher
from greenop.io.meshes import clean
from greenop.io.names import Names
from greenop.io.pairing import holds, named_by_file
from greenop.io.raw import Raw
from greenop.io.sources import read_files
from greenop.mesh.mesh import Mesh

FieldNames = str | Sequence[str] | None


@dataclass(frozen=True, eq=False)
class Source:
    """Files that are matched to their mesh. `dirichlet` is the mask that they hold, False if that is empty."""

    mesh: Mesh
    frames: list[Frame]
    dirichlet: np.ndarray | bool | None

    @property
    def notes(self) -> list[str]:
        """What was decided in reading them."""
        raws = (part.raw for frame in self.frames for part in (frame, *frame.partners))
        return list(dict.fromkeys(note for raw in raws for note in raw.notes))


@dataclass(frozen=True, eq=False)
class DataSet:
    """What `read_samples` found, as `greenop.fit` takes it.

    Attributes:
        f, u, flux: (samples, n), or (samples, n, c) for a system. `flux` is None if the files have none.
        dirichlet: the files' mask over the nodes; False if it is empty, and None if they have none.
        names: where each sample came from.
        notes: what was decided in reading them.
    """

    mesh: Mesh
    f: np.ndarray
    u: np.ndarray
    flux: np.ndarray | None
    dirichlet: np.ndarray | bool | None
    names: tuple[str, ...]
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.u)

    def __repr__(self) -> str:
        return f"DataSet({len(self)} samples on {self.mesh})"


def _own_mesh(raws: list[Raw], names: Names, merge: bool | None, triangulate: bool) -> tuple[list[Raw], Mesh]:
    if not any(raw.blocks for raw in raws):
        raws = datasets.unstacked(raws, names, None)
    solved = [raw for raw in raws if holds(raw, "u", names)] or raws
    meshed = [raw for raw in solved if raw.blocks] or [raw for raw in raws if raw.blocks]
    if not meshed:
        meshed = [connected(next((raw for raw in solved if raw.points is not None), solved[0]), triangulate)]
    return raws, datasets.common_mesh(meshed, merge, names.u)


def _mask_of(frame: Frame) -> np.ndarray | None:
    """An array, or a point field, that is named dirichlet and holds only 0 and 1."""
    field = frame.nodal.get("dirichlet")
    return field.ravel() if isinstance(field, np.ndarray) and np.isin(field, (0, 1)).all() else frame.raw.dirichlet


def _stored_dirichlet(masks: Sequence[tuple[Path, np.ndarray]]) -> np.ndarray | bool | None:
    for path, mask in masks[1:]:
        require(
            np.array_equal(mask, masks[0][1]),
            f"{path} and {masks[0][0]} mark different nodes as dirichlet. All samples need one Dirichlet boundary.",
        )
    return None if not masks else masks[0][1] if masks[0][1].any() else False


def open_source(
    source: str,
    mesh: Mesh | Path | None,
    names: Names,
    merge: bool | None = None,
    triangulate: bool = False,
    skip_foreign: bool = False,
    split: str = "train",
    components: int | None = None,
) -> Source:
    """`mesh` is by default the one that most of the files share. `split` chooses where a source holds several."""
    raws = named_by_file(read_files(source, split, names), names)
    masked = [raw for raw in raws if raw.dirichlet is not None and not datasets.has_fields(raw)]
    if isinstance(mesh, Path):
        own = read_raw(mesh.expanduser())
        raws = [raw for raw in raws if raw.path.resolve() != own.path.resolve() or datasets.has_fields(raw)] or raws
        masked = [own] * (own.dirichlet is not None)
        mesh = clean(connected(own, triangulate) if triangulate and not own.blocks else own, merge)
    elif mesh is None:
        raws, mesh = _own_mesh(raws, names, merge, triangulate)
    frames = datasets.read_frames(raws, mesh, skip_foreign, names, components)
    files = {frame.raw: frame for frame in frames}.values()
    marks = [(frame.raw, frame.layout, mask) for frame in files if (mask := _mask_of(frame)) is not None]
    marks = marks or [(raw, Matcher(mesh).layout(raw), np.asarray(raw.dirichlet)) for raw in masked]
    masks = [
        (raw.path, own.to_nodes(mask.astype(float)) > 0) for raw, own, mask in marks if len(mask) == len(own.points)
    ]
    return Source(mesh, frames, _stored_dirichlet(masks))


def _flux_nodes(found: Source, names: Names) -> np.ndarray | None:
    """Where the flux must be finite, or None not to read one. Without a mask, `fit` will know and check."""
    first, facets = found.frames[0], found.mesh.boundary_facets
    if found.dirichlet is not None:
        fixed = np.broadcast_to(found.dirichlet, len(found.mesh.points))[facets].all(axis=1)
        return None if fixed.all() and not names.flux else np.unique(facets[~fixed])
    flux, u, nowhere = first.names("flux", None), first.names("u", names.u), np.zeros(0, int)
    try:  # solvers also write the vector -a grad u under this name
        like_u = flux and u and first.read("flux", flux, nowhere).shape == first.read("u", u).shape
    except InputError:
        like_u = False
    return nowhere if names.flux or like_u else None


def read_samples(
    source: str | os.PathLike[str],
    mesh: Mesh | str | os.PathLike[str] | None = None,
    u: FieldNames = None,
    f: FieldNames | float = None,
    flux: FieldNames = None,
    *,
    axes: str | None = None,
    box: Sequence[Sequence[float]] | None = None,
    complex: bool = False,
    triangulate: bool = False,
    merge: bool | None = None,
    skip_foreign: bool = False,
) -> DataSet:
    """Read example solutions from a folder, a glob or a file. docs/data.md lists the formats.

    Args:
        mesh: a mesh or its file. By default the one that most of the files share.
        u, f, flux: the fields' names, where they are not the usual ones. A number for `f` is a constant source.
        axes: a letter for each axis of the arrays: s for samples, n for nodes, x, y, z for a grid, c for components.
        box: the lowest and the highest corner of a grid that has no coordinates.
        complex: take pairs of components as real and imaginary parts.
        triangulate: make cells for points that have none, over their convex hull.
        merge: as for `read_mesh`.
        skip_foreign: leave out files from another mesh, and do not refuse them.
    """
    require(isinstance(source, str | os.PathLike), f"source must be a path or a glob, not {type(source).__name__}.")
    require(isinstance(mesh, Mesh | str | os.PathLike | None), f"mesh must be a Mesh or a path, not {type(mesh)}.")
    names = Names.of(u, f, flux, axes, box, complex)
    given = mesh if isinstance(mesh, Mesh | None) else Path(mesh)
    found = open_source(os.fspath(source), given, names, merge, triangulate, skip_foreign)
    samples = datasets.to_samples(found.frames, names, _flux_nodes(found, names))
    part = (..., 0) if samples.u.shape[2] == 1 else ...
    fluxes = None if samples.flux is None else samples.flux[part]
    return DataSet(
        found.mesh, samples.f[part], samples.u[part], fluxes, found.dirichlet, samples.names, tuple(found.notes)
    )
