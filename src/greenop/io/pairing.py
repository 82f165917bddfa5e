"""Samples whose u and f are in separate files or series."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from greenop.errors import InputError, listing
from greenop.io.blocks import solid_blocks
from greenop.io.fields import Frame, cell_fields
from greenop.io.names import Names, bare, resolve, split_label, with_complex
from greenop.io.raw import Raw
from greenop.io.resample import resampled
from greenop.mesh.mesh import Mesh

_WORDS = {"u": {"u", "sol", "solution"}, "f": {"f", "source", "force", "forcing", "rhs"}, "flux": {"flux"}}


def holds(raw: Raw, role: str, names: Names) -> bool:
    keys = [*with_complex(raw.data), *raw.cell_data, *(name for block in raw.blocks for name in block.data)]
    present = {split_label(key)[0] for key in keys}
    return any(resolve(role, names.given(role), present, dim, raw.path) for dim in (1, 2, 3))


def named_by_file(raws: Sequence[Raw], names: Names) -> list[Raw]:
    """FEniCS calls a function f or f_12 unless it is told otherwise. Then u.xdmf beside f.xdmf says which is which."""
    words = [set(re.findall("[a-z]+", raw.path.stem.lower())) for raw in raws]
    roles = [next((role for role, usual in _WORDS.items() if usual & own), None) for own in words]
    if names.u or names.given("f") or not {"u", "f"} <= set(roles) or any(holds(raw, "u", names) for raw in raws):
        return list(raws)
    result = []
    for raw, role in zip(raws, roles, strict=True):
        data = {f"{role} @ {split_label(key)[1]}": values for key, values in raw.data.items()}
        note = "Each file's only field is named after the file."
        result.append(replace(raw, data=data, notes=[note]) if role and len(data) == len(raw.data) else raw)
    return result


def moved_to(raw: Raw, mesh: Mesh, names: Names) -> Raw:
    """A file that holds f on points or cells of its own, with f at the mesh's nodes instead."""
    points, data = np.asarray(raw.points, float), dict[str, np.ndarray | InputError]()
    homes = [(points, with_complex(raw.data))]
    if raw.blocks:
        centres = np.concatenate([points[block.corners].mean(axis=1) for block in solid_blocks(raw)])
        homes.append((centres, with_complex(cell_fields(raw))))
    for home, fields in homes:
        wanted = resolve("f", names.given("f"), {split_label(key)[0] for key in fields}, mesh.dim, raw.path) or []
        for key, values in fields.items():
            if split_label(key)[0] in wanted:
                failed = isinstance(values, InputError)
                data[key] = values if failed else resampled(home, np.asarray(values), mesh.points, f"{raw.path}: {key}")
    return Raw(raw.path, None, data=data, notes=[f"f is interpolated from its own {len(points)} points."])


def _by_name(frame: Frame) -> object:
    """The path without the words that name a field: run3/u_b.vtu goes with run3/f_b.vtu."""
    words = {bare(name) for name in frame.present}.union(*_WORDS.values())
    parts = re.findall(r"[^\W\d_]+|\d+", str(frame.raw.path.with_suffix("")).lower())
    return tuple(int(part) if part.isdecimal() else part for part in parts if part not in words), frame.label


def _by_number(frame: Frame) -> object:
    return tuple(map(int, re.findall(r"\d+", str(frame.raw.path.with_suffix(""))))), frame.label


def _matched(solutions: list[Frame], others: list[Frame], key: Callable[[Frame], object]) -> list[Frame]:
    """The solutions with their partners. A key that two solutions share, or two sources, pairs nothing."""
    groups, taken = defaultdict[object, list[Frame]](list), [key(frame) for frame in solutions]
    for frame in others:
        groups[key(frame)].append(frame)
    result, counts = [], Counter(taken)
    for frame, own in zip(solutions, taken, strict=True):
        fields = [frozenset(partner.present) for partner in groups[own]]
        clear = counts[own] == 1 and len(set(fields)) == len(fields)
        result.append(replace(frame, partners=tuple(groups[own])) if clear else frame)
    return result


def paired(frames: Sequence[Frame], names: Names) -> list[Frame]:
    """Join each file or step that holds u to those of the same name or number that hold the other fields."""
    solutions = [frame for frame in frames if frame.names("u", names.u)]
    others = [frame for frame in frames if not frame.names("u", names.u)]
    sources = [frame for frame in others if frame.names("f", names.given("f")) or frame.names("flux", names.flux)]
    if not solutions or not sources or all(set(sources[0].present) <= set(frame.present) for frame in solutions):
        return list(frames)
    if len(others) == 1 and not others[0].label and not re.search(r"\d", others[0].raw.path.stem):
        others[0].raw.notes.append(f"All samples share the fields of {others[0].raw.path}.")
        if not any(_by_name(frame) == _by_name(others[0]) for frame in solutions) or len(solutions) == 1:
            return [replace(frame, partners=(others[0],)) for frame in solutions]
    tries = [_matched(solutions, others, key) for key in (_by_name, _by_number)]
    best = max(tries, key=lambda found: sum(bool(frame.partners) for frame in found))
    used = {partner for frame in best for partner in frame.partners}
    if lone := [frame for frame in best if not frame.partners] + [frame for frame in others if frame not in used]:
        raise InputError(
            f"u and f are in separate files, but nothing pairs with {listing((frame.place for frame in lone), 4)}. "
            "Give each pair the same name or number, as u_7.vtu and f_7.vtu, and each series the same steps."
        )
    return best
