"""OpenFOAM's case folders, in text or binary. VTK makes cells of the mesh's faces, and the rest is read here."""

from pathlib import Path
from typing import Any

import numpy as np

from greenop.errors import InputError, listing, require
from greenop.io.blocks import solid_blocks
from greenop.io.formats import vtk_library
from greenop.io.formats.foam_dictionaries import FoamEntries, foam_entries, foam_file, foam_list, named_dictionaries
from greenop.io.formats.foam_fields import FoamField
from greenop.io.formats.foam_folders import foam_sets, foam_times, mesh_folders
from greenop.io.names import Names, resolve
from greenop.io.planes import collapsed
from greenop.io.raw import Raw


def _patches(case: Path, time: float) -> dict[str, FoamEntries]:
    folders = [case / "constant/polyMesh", *mesh_folders(case, time)]
    paths = [folder / "boundary" for folder in folders if foam_file(folder / "boundary").exists()]
    require(paths, f"{case}/constant/polyMesh has no boundary.")
    return named_dictionaries(foam_entries(paths[-1], case))


def _mesh_reader(case: Path) -> Any:
    reader = vtk_library.new("IOGeometry", "OpenFOAMReader")
    reader.SetFileName(str(case / "case.foam"))  # only its folder counts
    reader.CreateCellToPointOff()
    reader.UpdateInformation()
    return reader


def _parts(case: Path, reader: Any, time: float) -> list[tuple[Raw, str]]:
    """The cells, and then each patch with its name."""
    for _ in range(2):  # VTK lists the fields and the patches of a time only when it comes to it
        reader.DisableAllCellArrays()
        reader.DisableAllPointArrays()
        reader.DisableAllLagrangianArrays()
        for name in map(reader.GetPatchArrayName, range(reader.GetNumberOfPatchArrays())):
            reader.SetPatchArrayStatus(name, not name.startswith(("group/", "lagrangian/")))
        reader.UpdateTimeStep(time)
    parts = vtk_library.named_parts(case, reader.GetOutputDataObject(0))
    require(parts and parts[0][0].dim == 3, f"{case} has no mesh that can be read. Run checkMesh on it.")
    return [(parts[0][0], ""), *parts[1:]]


def _step(case: Path, parts: list[tuple[Raw, str]], time: float, fields: dict[str, FoamField]) -> Raw:
    """The mesh at `time` with `fields` on it. The `numbers` of its patches' blocks are those of the mesh's faces."""
    inner, patches = parts[0][0], _patches(case, time)
    for part, name in parts:
        part.data = {}
        for block in part.blocks:
            block.data = {}
            block.numbers = block.numbers + (int(patches[name]["startFace"][0]) if name else 0)
    count = sum(len(block.cells) for block in inner.blocks)
    owner = foam_entries(mesh_folders(case, time)[0] / "owner", case)[""] if fields else []
    owners = np.array(foam_list(owner), float).astype(np.int64)
    for key, field in fields.items():
        if field.home == "point":
            inner.data[key] = field.internal(len(np.asarray(inner.points)))
            continue
        values = field.internal(count)
        for part, name in parts:
            start = int(patches[name]["startFace"][0]) if name else 0
            own = values
            if name:
                own = field.on_patch(name, values[owners[start : start + int(patches[name]["nFaces"][0])]], time)
            for block in part.blocks:
                block.data[key] = own[block.numbers - start]
    return Raw.assembled(case, parts)


def _add_sets(raw: Raw, time: float) -> None:
    """A set of faces becomes a boundary group, as far as it lies on the boundary."""
    patches, inside = {name for block in raw.blocks if block.dim == 2 for name in block.sets}, []
    folders = mesh_folders(raw.path, time)
    sets = foam_sets(raw.path, folders)
    for place, name, labels in sets:
        if place == "point":
            raw.point_sets[name] = labels[labels < len(np.asarray(raw.points))]
        elif place == "cell" or name not in patches:
            blocks = [block for block in raw.blocks if block.dim == (3 if place == "cell" else 2)]
            for block in blocks:
                block.sets[name] = np.flatnonzero(np.isin(block.numbers, labels))
            if place == "face" and sum(len(block.sets[name]) for block in blocks) < len(labels):
                inside.append(name)
    if inside:
        raw.notes.append(f"The faces of {listing(inside)} that are inside the mesh are left out of those sets.")
    if folders[0] != (first := raw.path / "constant/polyMesh"):
        lost = sorted({own.name for own in foam_sets(raw.path, [first])} - {own.name for own in sets})
        note = f"The mesh of a later time is read, which lacks these sets of constant/polyMesh: {listing(lost)}."
        if lost:
            raw.notes.append(note)


def _fields(case: Path, time: Path, solution: list[str], inputs: list[str]) -> dict[str, FoamField]:
    """A field on all faces, as the flux that solvers write is, is no input."""
    patches, found = _patches(case, float(time.name)), {}
    for name in (*solution, *(name for name in inputs if foam_file(time / name).exists())):
        require(
            foam_file(time / name).exists(),
            f"{time} has no field {name}, though a later time has. Choose the times that have it with data.steps.",
        )
        field = FoamField(time / name, foam_entries(time / name, case), patches)
        if field.home in ("vol", "point"):
            found[name] = field
        require(name in found or name in inputs, f"{field.path} is on the faces, but u must be on cells or points.")
    return found


def _mark_dirichlet(raw: Raw, field: FoamField) -> None:
    patches = [name for name, patch in field.patches.items() if int(patch["nFaces"][0])]
    raw.dirichlet_sets = list(filter(field.fixes, patches))
    others = [name for name in patches if name not in raw.dirichlet_sets and not field.is_free(name)]
    if others:
        raw.notes.append(
            "These patches have types that need not fix u, so they are Dirichlet only if data.dirichlet names them: "
            f"{listing(f'{name} ({field.kind(name)})' for name in others)}."
        )


def read(case: Path, names: Names) -> Raw:
    """Only the fields that are asked for are read. With none, it is the mesh alone."""
    times, doubts = foam_times(case, names)
    numbers = [float(time.name) for time in times] or [0.0]
    patches = _patches(case, numbers[0])
    files = [path for time in times[-1:] for path in sorted(time.iterdir()) if path.is_file()]
    present = [path.name.removesuffix(".gz") for path in files]
    solution = resolve("u", names.u, present, 3, case) or [] if names.u else []
    inputs = [name for role in ("f", "flux") for name in resolve(role, names.given(role), present, 3, case) or []]
    steps, fields = [], {}
    with vtk_library.watched(case):
        reader = _mesh_reader(case)
        for k, number in enumerate(numbers):
            fields = _fields(case, times[k], solution, inputs) if times else {}
            steps.append(_step(case, _parts(case, reader, number), number, fields))
    raw = Raw.series(case, steps)
    raw.times = {str(k) if len(times) > 1 else "": number for k, number in enumerate(numbers)}
    _add_sets(raw, numbers[-1])
    if any(patch.get("type") == ["empty"] for patch in patches.values()) and (
        flat := collapsed(raw, solid_blocks(raw))
    ):
        raw = flat
        raw.notes.append("The mesh is one cell thick, and is read as a plane one.")
    unread = [name for name in present if name not in solution + inputs]
    raw.data |= dict.fromkeys(unread, InputError(f"{case} has the fields {listing(unread)}. Name u with data.u=NAME."))
    raw.exported, raw.steps_chosen, raw.doubts = False, True, doubts
    if solution:
        which = "last time is" if names.steps in (None, "last") else f"times {listing(t.name for t in times)} are"
        raw.notes.append(f"Each OpenFOAM case's {which} read; data.steps chooses others.")
        _mark_dirichlet(raw, fields[solution[0]])
    return raw
