"""Samples from users' files: a folder, a glob, or one file that holds many."""

import glob
import os
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from greenop.errors import InputError, InputWarning, listing, require
from greenop.geometry.mesh import Mesh
from greenop.io.fields import Frame, frames
from greenop.io.formats.detect import read_raw
from greenop.io.formats.guard import guarded
from greenop.io.formats.tables import NotATable
from greenop.io.formats.vtk import piece_files
from greenop.io.matching import Foreign, Layout, Matcher
from greenop.io.meshes import clean
from greenop.io.names import missing
from greenop.io.raw import Raw
from greenop.io.samples import Samples

_SUFFIXES = ".vtu .pvtu .vtk .xdmf .xmf .msh .med .npz .csv .tsv .txt .dat .tec .mphtxt .gz".split()  # noqa: SIM905


@dataclass(frozen=True)
class Names:
    """The fields to read, where they are not the usual ones. A number in place of `f` is a constant source."""

    u: Sequence[str] | None = None
    f: Sequence[str] | float | None = None
    flux: Sequence[str] | None = None


def _natural(path: Path) -> list[object]:
    return [(int(part), part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", str(path)))]


def _of_split(files: list[Path], split: str) -> list[Path]:
    """A folder with train.npz beside test.npz holds several data sets, not one."""
    stems = {path.stem.lower() for path in files}
    return [path for path in files if path.stem.lower() == split] if {"train", "test"} <= stems else files


def list_files(source: str, split: str = "train") -> list[Path]:
    """In natural order, so that res2 comes before res10."""
    path = Path(source).expanduser()
    if os.path.isdir(path):
        require(os.access(path, os.R_OK | os.X_OK), f"{path} cannot be read: permission denied.")
        entries = [entry for entry in path.iterdir() if not entry.name.startswith((".", "~$"))]
        files = [entry for entry in entries if entry.suffix.lower() in _SUFFIXES and not entry.is_dir()]
        require(files, f"{path} holds no sample files. It has: {listing(sorted(entry.name for entry in entries))}.")
        files = _of_split(files, split)
    elif os.path.exists(path) or not re.search(r"[*?\[]", source):
        return [path]
    else:
        files = [Path(name) for name in glob.glob(str(path), recursive=True) if os.path.isfile(name)]
        require(files, f"No file matches {source}.")
    for parallel in [file for file in files if file.suffix.lower() == ".pvtu"]:
        with guarded(parallel):
            pieces = piece_files(parallel)
        files = [file for file in files if file not in pieces]
    return sorted(files, key=_natural)


def has_fields(raw: Raw) -> bool:
    return bool(raw.data) or any(values.dtype.kind == "f" for block in raw.blocks for values in block.data.values())


def read_files(source: str, split: str = "train") -> list[Raw]:
    """Text that is no table is passed over only if it cannot be a damaged sample: no sample has its suffix."""
    raws, notes = [], {}
    for path in list_files(source, split):
        try:
            raws.append(read_raw(path))
        except InputError as error:
            if not isinstance(error, NotATable) and not path.stem.lower().startswith(("readme", "notes")):
                raise
            notes[path] = error
    for path, problem in notes.items():
        plain = path.suffix.lower() in (".txt", ".csv", ".dat", ".tsv") and all(
            raw.path.suffix != path.suffix for raw in raws
        )
        if not raws or not (plain or path.stem.lower().startswith(("readme", "notes"))):
            raise problem
        warnings.warn(f"{path} is not a sample, and was left out.", InputWarning, stacklevel=2)
    return raws


def _layouts(raws: Sequence[Raw], mesh: Mesh) -> list[Layout | Foreign]:
    matcher, result = Matcher(mesh), list[Layout | Foreign]()
    for raw in raws:
        try:
            result.append(matcher.layout(raw))
        except Foreign as error:
            result.append(error)
    return result


def common_mesh(raws: Sequence[Raw], merge: bool | None, solution: Sequence[str] | None) -> Mesh:
    """The mesh that most of the files share."""
    meshed = [raw for raw in raws if raw.blocks]
    require(meshed, f"{raws[0].path} has no cells. Give the mesh too: mesh=file mesh.path=FILE.")

    def signature(raw: Raw) -> tuple[object, ...]:
        points = np.nan_to_num(np.asarray(raw.points, float))
        return len(points), *(f"{value:.3g}" for value in (np.abs(points).sum(), points.std() if points.size else 0))

    votes = Counter(map(signature, meshed))
    return clean(max(meshed, key=lambda raw: votes[signature(raw)]), merge, solution)


def read_frames(raws: Sequence[Raw], mesh: Mesh, skip_foreign: bool = False) -> list[Frame]:
    """Every sample in `raws`. Files that are only a mesh are passed over, unless a sample has their suffix."""
    suffixes = {raw.path.suffix for raw in raws if has_fields(raw)}
    raws = [
        raw
        for raw in raws
        if not suffixes or has_fields(raw) or (raw.path.suffix in suffixes and "mesh" not in raw.path.stem.lower())
    ]
    layouts = _layouts(raws, mesh)
    foreign = {raw.path.name: found for raw, found in zip(raws, layouts, strict=True) if isinstance(found, Foreign)}
    if foreign:
        first, good = next(iter(foreign.values())), len(raws) - len(foreign)
        if not good:
            raise first
        require(
            skip_foreign,
            f"{first} Of the {len(raws)} files, {good} match. Remove {listing(foreign)}, or pass "
            "data.skip_foreign=true.",
        )
        warnings.warn(f"Left out, as they belong to another mesh: {listing(foreign, 50)}.", InputWarning, stacklevel=2)
    return [
        frame
        for raw, found in zip(raws, layouts, strict=True)
        if isinstance(found, Layout)
        for frame in frames(raw, found)
    ]


def stored_dirichlet(found: Sequence[Frame]) -> np.ndarray | bool | None:
    """The mask over the nodes that the files hold, False if it is empty, or None if they hold none."""
    for frame in found:
        if (mask := frame.raw.dirichlet) is not None:
            count = len(frame.layout.points)
            require(mask.shape == (count,), f"{frame.raw.path}: dirichlet has shape {mask.shape}, not ({count},).")
            return frame.layout.to_nodes(mask.astype(float)) > 0 if mask.any() else False
    return None


def source_of(frame: Frame, names: Names, components: int) -> np.ndarray:
    if isinstance(names.f, int | float):
        return np.full((len(frame.layout.mesh.points), components), float(names.f))
    if (found := frame.names("f", names.f)) is None:
        raise missing("f", names.f, frame.present, frame.place)
    return of_width(frame, "f", found, components)


def flux_of(frame: Frame, names: Names, components: int, needed: np.ndarray) -> np.ndarray | None:
    if (found := frame.names("flux", names.flux)) is None and names.flux:
        raise missing("flux", names.flux, frame.present, frame.place)
    return None if found is None else of_width(frame, "flux", found, components, needed)


def of_width(
    frame: Frame, role: str, names: Sequence[str], components: int, needed: np.ndarray | None = None
) -> np.ndarray:
    values = frame.read(role, names, needed)
    require(
        values.shape[1] == components,
        f"{frame.place}: {role} ({listing(names)}) has {values.shape[1]} components, but {components} are needed. "
        "Name the fields with data.u and data.f, such as data.u=[u,v,w] data.f=[fx,fy,fz].",
    )
    return values


def to_samples(found: Sequence[Frame], names: Names, flux_nodes: np.ndarray, components: int | None = None) -> Samples:
    """A field named flux is read without being asked for if there are `flux_nodes` for it to act on."""
    parts = []
    for frame in found:
        if (fields := frame.names("u", names.u)) is None:
            raise missing("u", names.u, frame.present, frame.place)
        components = components or frame.read("u", fields).shape[1]
        u, f = of_width(frame, "u", fields, components), source_of(frame, names, components)
        flux = flux_of(frame, names, components, flux_nodes) if len(flux_nodes) or names.flux else None
        parts.append(Samples(f[None], u[None], None if flux is None else flux[None], (frame.place,)))
    without = [part.names[0] for part in parts if part.flux is None]
    require(len(without) in (0, len(parts)), f"{listing(without, 3)} has no field flux, though other samples do.")
    return Samples.joined(parts)


def warn_of_overlap(train: Samples, test: Samples) -> None:
    known, repeated = train.u.reshape(len(train), -1), []
    for k, u in enumerate(test.u.reshape(len(test), -1)):
        gaps = np.abs(known - u).max(axis=1)
        if gaps.min() <= 1e-6 * np.abs(u).max():
            repeated.append(f"{test.names[k]} (as {train.names[gaps.argmin()]})")
    if repeated:
        message = f"{len(repeated)} of the test samples are also in the training set, "
        message += f"so the test error is too low: {listing(repeated, 3)}."
        warnings.warn(message, InputWarning, stacklevel=2)
