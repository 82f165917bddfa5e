"""CalculiX's .frd results, in text: records of fixed width, in blocks that end with -3."""

import re
from pathlib import Path

import numpy as np

from greenop.errors import InputError, require
from greenop.io.raw import Block, Raw, positions
from greenop.io.text import check_count, read_text

# Each type's kind and number of nodes.
_TYPES = {1: ("hexahedron", 8), 2: ("wedge", 6), 3: ("tetra", 4), 4: ("hexahedron", 20), 5: ("wedge", 15)}
_TYPES |= {6: ("tetra", 10), 7: ("triangle", 3), 8: ("triangle", 6), 9: ("quad", 4), 10: ("quad", 8)}
_TYPES |= {11: ("line", 2), 12: ("line", 3)}
# Numbers touch, so the length of an exponent is told by what follows it. Builds for Windows write three digits.
_FLOAT = re.compile(r"[-+]?(?:\d\.\d+E[-+]\d{2,3}?(?=\d\.|\D|$)|NAN(?:\(IND\))?|INF)", re.IGNORECASE)
# The imaginary parts of a steady-state response. A name has eight letters at most.
_IMAGINARY = {name + "I": name for name in ("DISP", "FORC", "STRESS", "ZZSTR", "ERROR", "HERROR", "EMFB", "EMFE")}
_IMAGINARY |= {"TOSTRAII": "TOSTRAIN", "MESTRAII": "MESTRAIN", "CONTACTI": "CONTACT"}
_TIME_STEP = "1"  # among the kinds of analysis
Record = tuple[int, str, list[str]]  # the line's number, what follows its -1, and what follows each -2 after it


def _records(path: Path, lines: list[str], start: int) -> list[Record]:
    records: list[Record] = []
    for number in range(start + 1, len(lines)):
        key, rest = lines[number][:3], lines[number][3:]
        if key == " -3":
            return records
        if key == " -1":
            records.append((number + 1, rest, []))
        elif key == " -2" and records:
            records[-1][2].append(rest)
    raise InputError(f"{path} ends within the block that starts on line {start + 1}. It is truncated.")


def _table(path: Path, records: list[Record], width: int) -> tuple[np.ndarray, np.ndarray]:
    """The node numbers, and the values of each. Numbers touch where they are negative."""
    rows = []
    for number, first, more in records:
        text = " ".join(part[width:] for part in (first, *more))
        rows.append(_FLOAT.findall(text))
        sound = len(rows[-1]) == len(rows[0]) and not _FLOAT.sub("", text).strip() and first[:width].strip().isdecimal()
        require(sound, f"{path}, line {number}: expected a node's number and its values, but found {first[:60]!r}.")
    return np.array([int(first[:width]) for _, first, _ in records]), np.array(rows, float)


def _blocks(path: Path, records: list[Record], width: int, labels: np.ndarray) -> list[Block]:
    found: dict[int, list[list[int]]] = {}
    for number, first, more in records:
        kind, material = int(first[width : width + 5]), int(first[width + 10 : width + 15].strip() or 0)
        nodes = [int(line[k : k + width]) for line in more for k in range(0, len(line.rstrip()), width)]
        require(kind in _TYPES, f"{path}, line {number}: elements of type {kind} are not read.")
        require(len(nodes) == _TYPES[kind][1], f"{path}, line {number}: this element has {len(nodes)} nodes.")
        found.setdefault(kind, []).append([material, *nodes])
    blocks = []
    for kind, rows in found.items():
        table = np.array(rows)
        blocks.append(Block(_TYPES[kind][0], positions(labels, table[:, 1:], f"{path}: an element")))
        blocks[-1].tag(table[:, 0])
    return blocks


def read(path: Path) -> Raw:
    lines, raw, labels = read_text(path).split("\n"), Raw(path, None), np.zeros(0, int)
    frequencies = set[str]()
    for start, line in enumerate(lines):
        if not (match := re.match(r" {4}[23]C|  100C", line)):
            continue
        key, form, place = match[0].strip(), line[73:75].strip(), f"{path}, line {start + 1},"
        require(form in ("", "0", "1"), f"{path} is a binary .frd. Ask for *NODE FILE, not *NODE OUTPUT, to get text.")
        records, width = _records(path, lines, start), 10 if form == "1" else 5
        declared = check_count(int(line[24:36].strip() or len(records)), "records", place)
        require(key == "3C" or len(records) == declared, f"{place} declares {declared} nodes, but has {len(records)}.")
        if key == "2C":
            labels, raw.points = _table(path, records, width)
        elif key == "3C":
            raw.blocks += _blocks(path, records, width, labels)
        elif records:
            numbers, values = _table(path, records, width)
            nodal = np.full((len(labels), values.shape[1]), np.nan)
            nodal[positions(labels, numbers, place)] = values
            name = next(text for text in lines[start + 1 : start + 9] if text.startswith(" -4"))[5:13].strip()
            label = str(int(line[58:63]))
            if (real := f"{_IMAGINARY.get(name)} @ {label}") in raw.data:
                raw.data[real] = raw.data[real] + 1j * nodal
                frequencies.add(label)
            raw.data[f"{name} @ {label}"] = nodal
            if line[56:58].strip() == _TIME_STEP:
                raw.times[label] = float(line[12:24])
    if frequencies:  # which the format also calls steps in time
        found = {raw.times.get(label) for label in frequencies}
        raw.times = {}
        if len(found) > 1:
            raw.notes.append(
                f"The steps are {len(found)} frequencies, each with an operator of its own. Choose one with data.steps."
            )
    require(raw.blocks, f"{path} has no elements. Is it truncated?")
    return raw
