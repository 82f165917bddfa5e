"""The folders of an OpenFOAM case: which times are read, and which mesh and sets go with each."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from greenop.errors import listing, require
from greenop.io.formats.foam_dictionaries import foam_entries, foam_file, foam_list, named_dictionaries
from greenop.io.names import Names
from greenop.io.steps import chosen_steps

_PLACES = ("cell", "face", "point")


class FoamSet(NamedTuple):
    """A zone or a set. `place` tells whether its `labels` are the numbers of cells, faces or points."""

    place: str
    name: str
    labels: np.ndarray


def _processors(case: Path) -> list[Path]:
    """The folders of a parallel run: one for each process, or collated ones such as processors4."""
    return [entry for entry in case.glob("processor*") if re.fullmatch(r"processors?\d*(_\d+-\d+)?", entry.name)]


def case_of(path: Path) -> Path | None:
    """The case that `path` is, or that it marks as a .foam file does."""
    folder = path.parent if path.suffix.lower() in (".foam", ".openfoam") else path
    if not folder.is_dir():
        return None
    return folder if any((home / "constant/polyMesh").is_dir() for home in (folder, *_processors(folder))) else None


def _time_folders(case: Path) -> list[Path]:
    folders = (entry for entry in case.iterdir() if re.fullmatch(r"\d+\.?\d*(e[-+]?\d+)?", entry.name))
    return sorted((entry for entry in folders if entry.is_dir()), key=lambda entry: float(entry.name))


def _has_fields(time: Path) -> bool:
    """Some tools leave a time with only a mesh, sets or their own state, which are all folders."""
    return any(entry.is_file() for entry in time.iterdir())


def _unreconstructed(case: Path) -> list[float]:
    """The times after 0 whose fields are only in the folders of a parallel run."""
    whole = {float(time.name) for time in _time_folders(case) if _has_fields(time)}
    apart = [time for folder in _processors(case) if folder.is_dir() for time in _time_folders(folder)]
    return sorted({float(time.name) for time in apart if _has_fields(time)} - whole - {0})


def foam_times(case: Path, names: Names) -> tuple[list[Path], list[str]]:
    """The folders that `names.steps` chooses, and a warning if some that it means have not been reconstructed.

    Time 0 holds the initial state, so it is read only by its number, for a history, or for the mesh alone.
    """
    times = _time_folders(case)
    apart = _unreconstructed(case) if names.u and names.steps != "first" else []
    where = (
        f"{case}: the results at time {listing((f'{time:g}' for time in apart), 6)} are only in its processor folders."
    )
    if times and (isinstance(names.steps, list) or names.steps == "first"):
        chosen = [times[k] for k in chosen_steps(names.steps, len(times), case)]
        return chosen, [f"{where} data.steps does not count them until you run reconstructPar."] if apart else []
    times = list(filter(_has_fields, times))
    solved = [folder for folder in times if float(folder.name) > 0]
    latest = float(solved[-1].name) if solved else 0
    require(
        solved or not apart, f"{case} has no results after time 0 outside its processor folders. Run reconstructPar."
    )
    require(
        not apart or apart[-1] < latest,
        f"{where} Run reconstructPar in it, or choose an earlier time by its number with data.steps.",
    )
    require(solved or not names.u, f"{case} has no results after time 0. Run its solver, or leave it out.")
    if names.steps != "all":
        return solved[-1:], []
    notes = [f"{where} They are left out until you run reconstructPar."] if apart else []
    return times if names.time else solved, notes


def mesh_folders(case: Path, time: float) -> list[Path]:
    """The polyMesh folder that has the cells at `time`, and then any later ones up to it.

    Tools such as renumberMesh write their mesh into a new time, where it holds from then on. A later folder without
    faces only moves the points or adds sets.
    """
    times = [folder for folder in _time_folders(case) if float(folder.name) <= time]
    folders = [folder / "polyMesh" for folder in (case / "constant", *times)]
    start = max((k for k, folder in enumerate(folders) if foam_file(folder / "faces").exists()), default=0)
    for part in ("points", "faces", "owner"):
        advice = " Run reconstructParMesh in the case." * bool(_processors(case))
        require(foam_file(folders[start] / part).exists(), f"{folders[start]} has no {part}.{advice}")
    return [folder for folder in folders[start:] if folder.is_dir()]


def foam_sets(case: Path, folders: list[Path]) -> list[FoamSet]:
    """The zones and the sets in the `mesh_folders`. VTK reads no sets, and gives zones as meshes of their own.

    A zone comes before a set of its name, since it is what the solver used, and what a renumbering keeps right.
    """
    sets, zones = {}, {}
    for folder in folders:
        for path in sorted(path for path in folder.glob("sets/*") if path.is_file()):
            entries = foam_entries(path, case)
            place = "".join(entries.get("FoamFile", {}).get("class", [])).removesuffix("Set")
            if place in _PLACES:
                sets[place, path.name.removesuffix(".gz")] = entries.get("", [])
        for place in (place for place in _PLACES if foam_file(folder / f"{place}Zones").is_file()):
            for name, zone in named_dictionaries(foam_entries(folder / f"{place}Zones", case)).items():
                zones[place, name] = zone.get(f"{place}Labels", [])
    return [FoamSet(*key, np.array(foam_list(items), float).astype(np.int64)) for key, items in (sets | zones).items()]
