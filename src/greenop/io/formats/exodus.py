"""Exodus II, from the arrays of its netCDF file. meshio's reader keeps one time step and no side sets."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from greenop.errors import require
from greenop.io.cells import FACES, face_block
from greenop.io.raw import Block, Raw
from greenop.io.text import decode

Arrays = Mapping[str, np.ndarray]
_KINDS = {"TRI": "triangle", "QUA": "quad", "SHE": "quad", "TET": "tetra", "HEX": "hexahedron", "WED": "wedge"}
_KINDS |= {"PYR": "pyramid", "NSI": "polygon", "NFA": "polyhedron"}
_KINDS |= dict.fromkeys(("BAR", "BEA", "TRU", "EDG"), "line") | dict.fromkeys(("SPH", "CIR", "NOD"), "vertex")


def _texts(arrays: Arrays, key: str) -> list[str]:
    return [decode(row.tobytes().partition(b"\0")[0]).strip() for row in arrays.get(key, [])]


def _names(arrays: Arrays, kind: str) -> list[list[str]]:
    """What each block or set is called: its number, and its name if it has one."""
    numbers, names = arrays.get(f"{kind}_prop1", np.zeros(0)), _texts(arrays, f"{kind}_names")
    return [[str(int(number)), *filter(None, names[k : k + 1])] for k, number in enumerate(numbers)]


def _steps(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    return {f"{name} @ {k + 1}" if len(values) > 1 else name: step for k, step in enumerate(values)}


def _sides(blocks: list[Block], elements: np.ndarray, sides: np.ndarray, name: str) -> list[Block]:
    found, start = [], 0
    for block in blocks:
        own, faces = (elements >= start) & (elements < start + len(block.cells)), FACES.get(str(block.shape), [])
        shell = block.dim == 2 and sides[own].max(initial=0) >= len(faces)  # a shell's first two sides are itself
        for k, face in enumerate(faces):
            found.append(face_block(block.cells[elements[own & (sides == k + 2 * shell)] - start][:, face], name))
        start += len(block.cells)
    return found


def read(path: Path, arrays: Arrays, types: Mapping[str, bytes | str]) -> Raw:
    """`types` holds the attribute elem_type of each block's connectivity."""
    columns = (
        arrays["coord"] if "coord" in arrays else [arrays[key] for axis in "xyz" if (key := f"coord{axis}") in arrays]
    )
    raw = Raw(path, np.stack(list(columns), axis=1))
    for k, name in enumerate(_texts(arrays, "name_nod_var")):
        key = f"vals_nod_var{k + 1}"
        raw.data |= _steps(name, arrays[key] if key in arrays else arrays["vals_nod_var"][:, k])
    regions = _names(arrays, "eb")
    distinct = len({names[0] for names in regions}) == len(regions)
    for number in sorted(int(key.removeprefix("connect")) for key in types):
        kind = np.bytes_(types[f"connect{number}"]).decode().upper()
        require(kind[:3] in _KINDS, f"{path} has elements of type {kind}, which are not read.")
        block = Block(_KINDS[kind[:3]], arrays[f"connect{number}"].astype(np.int64) - 1)
        block.sets = dict.fromkeys(regions[number - 1] if distinct else [], np.arange(len(block.cells)))
        for k, name in enumerate(_texts(arrays, "name_elem_var"), 1):
            block.data |= _steps(name, arrays.get(f"vals_elem_var{k}eb{number}", np.zeros(0)))
        raw.blocks.append(block)
    cells = list(raw.blocks)
    for k, names in enumerate(_names(arrays, "ss"), 1):
        for name in names if f"elem_ss{k}" in arrays else []:
            raw.blocks += _sides(cells, arrays[f"elem_ss{k}"] - 1, arrays[f"side_ss{k}"] - 1, name)
    for k, names in enumerate(_names(arrays, "ns"), 1):
        raw.point_sets |= dict.fromkeys(names, arrays.get(f"node_ns{k}", np.zeros(0)).astype(np.int64) - 1)
    return raw
