"""Samples from the files of a data set."""

import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np

from greenop.errors import InputWarning, listing, require
from greenop.io.arrays.stacks import arranged
from greenop.io.fields import Frame, frames
from greenop.io.matching import Foreign, Layout, Matcher
from greenop.io.meshes import clean
from greenop.io.names import Names, missing
from greenop.io.pairing import holds, moved_to, paired
from greenop.io.raw import Raw
from greenop.io.samples import Samples
from greenop.mesh.mesh import Mesh


def has_fields(raw: Raw) -> bool:
    on_cells = any(values.dtype.kind == "f" for block in raw.blocks for values in block.data.values())
    return bool(raw.data or raw.cell_data) or on_cells


def unstacked(raws: Sequence[Raw], names: Names, mesh: Mesh | None, components: int | None = None) -> list[Raw]:
    alone = sum(map(has_fields, raws)) == 1
    return [arranged(raw, names, mesh, alone, components) if raw.stacked else raw for raw in raws]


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
        points = np.nan_to_num(np.asarray(raw.points, float)).clip(-1e100, 1e100)
        return len(points), *(f"{value:.3g}" for value in (np.abs(points).sum(), points.std() if points.size else 0))

    votes = Counter(map(signature, meshed))
    return clean(max(meshed, key=lambda raw: votes[signature(raw)]), merge, solution)


def read_frames(
    raws: Sequence[Raw],
    mesh: Mesh,
    skip_foreign: bool = False,
    names: Names | None = None,
    components: int | None = None,
) -> list[Frame]:
    """Every sample in `raws`. Files that are only a mesh are passed over, unless a sample has their suffix."""
    names = names or Names()
    raws = unstacked(raws, names, mesh, components)
    suffixes = {raw.path.suffix for raw in raws if has_fields(raw)}
    raws = [
        raw
        for raw in raws
        if not suffixes or has_fields(raw) or (raw.path.suffix in suffixes and "mesh" not in raw.path.stem.lower())
    ]
    layouts = _layouts(raws, mesh)
    if any(isinstance(found, Foreign) for found in layouts) and any(
        holds(raw, "u", names) and not holds(raw, "f", names) for raw in raws
    ):
        for k, raw in enumerate(raws):
            if isinstance(layouts[k], Foreign) and holds(raw, "f", names) and not holds(raw, "u", names):
                raws[k], layouts[k] = moved_to(raw, mesh, names), Layout.of(mesh)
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
    matched = [(raw, found) for raw, found in zip(raws, layouts, strict=True) if isinstance(found, Layout)]
    return paired([frame for raw, found in matched for frame in frames(raw, found)], names)


def source_of(frame: Frame, names: Names, components: int) -> np.ndarray:
    if isinstance(names.f, int | float):
        return np.full((len(frame.layout.mesh.points), components), float(names.f))
    if (found := frame.names("f", names.f)) is None:
        raise missing("f", names.f, frame.present, frame.place)
    return of_width(frame, "f", found, components, pairs=names.complex)


def flux_of(frame: Frame, names: Names, components: int, needed: np.ndarray) -> np.ndarray | None:
    if (found := frame.names("flux", names.flux)) is None and names.flux:
        raise missing("flux", names.flux, frame.present, frame.place)
    return None if found is None else of_width(frame, "flux", found, components, needed, names.complex)


def of_width(
    frame: Frame,
    role: str,
    names: Sequence[str],
    components: int | None,
    needed: np.ndarray | None = None,
    pairs: bool | None = None,
) -> np.ndarray:
    """With `pairs`, components that are twice too many are real and imaginary parts in turn."""
    values = frame.read(role, names, needed)
    if pairs and values.dtype.kind != "c" and values.shape[1] != components:
        require(
            values.shape[1] % 2 == 0,
            f"{frame.place}: data.complex=true takes pairs of real and imaginary parts, but {role} has "
            f"{values.shape[1]} components. Name them, as in data.{role}=[real,imaginary].",
        )
        values = values[:, ::2] + 1j * values[:, 1::2]
    require(
        components in (None, values.shape[1]),
        f"{frame.place}: {role} ({listing(names)}) has {values.shape[1]} components, but {components} are needed. "
        "Name the fields with data.u and data.f, such as data.u=[u,v,w] data.f=[fx,fy,fz].",
    )
    return values


def _solution_fields(frame: Frame, names: Names) -> list[str]:
    if (fields := frame.names("u", names.u)) is None:
        raise missing("u", names.u, frame.present, frame.place)
    source = None if isinstance(names.f, int | float) else frame.names("f", names.f)
    both = [name for name in fields if name in (source or ())]
    require(
        not both,
        f"{frame.place}: field {listing(both)} would be both u and f. Name the source with data.f=NAME, or say that "
        "there is none with data.f=0.",
    )
    return fields


def to_samples(
    found: Sequence[Frame], names: Names, flux_nodes: np.ndarray | None, components: int | None = None
) -> Samples:
    """A field named flux is read unasked, unless `flux_nodes`, where it must be finite, is None.

    If any field is complex, all are.
    """
    parts = []
    for frame in found:
        u = of_width(frame, "u", _solution_fields(frame, names), components, pairs=names.complex)
        components = u.shape[1]
        f = source_of(frame, names, components)
        flux = None if flux_nodes is None else flux_of(frame, names, components, flux_nodes)
        parts.append(Samples(f[None], u[None], None if flux is None else flux[None], (frame.place,)))
    without = [part.names[0] for part in parts if part.flux is None]
    require(len(without) in (0, len(parts)), f"{listing(without, 3)} has no field flux, though other samples do.")
    whole = Samples.joined(parts)
    return (
        whole.as_complex()
        if any(v is not None and v.dtype.kind == "c" for v in (whole.f, whole.u, whole.flux))
        else whole
    )


def of_kind(samples: Samples, complex_valued: bool) -> Samples:
    """`samples` for an operator that is complex, or real."""
    require(
        complex_valued or not np.iscomplexobj(samples.u),
        f"{samples.names[0]} holds complex fields, but the training samples are real.",
    )
    return samples.as_complex() if complex_valued else samples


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
