"""COMSOL spreadsheets and plain CSV: a row for each point, with its coordinates and values."""

import csv
import re
from collections import Counter
from itertools import product, takewhile
from pathlib import Path

import numpy as np

from greenop.errors import InputError, require
from greenop.io.names import bare
from greenop.io.raw import Raw
from greenop.io.text import COMPLEX, bad_number, check_count, complex_numbers, read_text

_SEPARATORS = (";", "\t", "|", ",", " ")
_AXIS = re.compile(
    r"(?:(?:points?|coords?|coordinates?|pos|position|node)[ _:.-]*)?([xyz]|(?<=[s:_])[012])(?:[ "
    r"_-]*(?:coord\w*|pos\w*|location))?"
)
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
_HEADER_LINES = 200


class NotATable(InputError):
    """Raised for text with no header of coordinates, which in a folder may just be somebody's notes."""


def _split(line: str, separator: str) -> list[str]:
    if separator == " " and '"' not in line:
        return line.split()
    words = (
        next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
        if '"' in line
        else line.split(separator)
    )
    return [word.strip() for word in words]


def _titles(line: str, separator: str) -> list[str]:
    """COMSOL does not quote `p (Pa) @ t=0, A=0.5`, so pieces that cannot start a title join the one before."""
    titles: list[str] = []
    for word in _split(line.lstrip(" %#"), separator):
        last, word = titles[-1] if titles else "", word.lstrip("% ")
        opened = last.count("(") > last.count(")") or last.count("[") > last.count("]") or last.endswith("@")
        if last and (opened or word[:1] in ("(", "[", "@") or ("@" in last and "=" in word and "@" not in word)):
            titles[-1] += (", " if separator == "," else " ") + word
        else:
            titles.append(word)
    return titles


def _axes(titles: list[str], least: int = 2) -> list[int]:
    """The columns of x, y and z, if there are `least` of them; or of r and z, as in COMSOL's axisymmetric models."""
    found: dict[str, int] = {}
    for k, title in enumerate(titles):
        if match := _AXIS.fullmatch(bare(title)):
            found.setdefault(match[1].translate(str.maketrans("012", "xyz")), k)
    if [bare(title) for title in titles[:2]] == ["r", "z"]:
        return [0, 1]
    whole = list(takewhile(found.__contains__, "xyz"))
    return [found[axis] for axis in whole] if len(whole) >= least and (len(whole) > 1 or len(found) == 1) else []


def _is_comment(line: str) -> bool:
    """#N/A and the like are a spreadsheet's errors."""
    return line.lstrip(' "')[:1] in ("%", "#") and not re.match(r'[ "]*#(N/A|[A-Z/0]+[!?])', line)


def _header(path: Path, lines: list[str], used: list[int]) -> tuple[int, str, list[str]]:
    """Which of the lines `used` is the header, the separator, and the titles."""
    for least, (at, k) in product((2, 1), enumerate(used[:_HEADER_LINES])):
        row = next((lines[j] for j in used[at + 1 : at + _HEADER_LINES] if not _is_comment(lines[j])), "")
        for separator in _SEPARATORS:
            titles, words = _titles(lines[k], separator), _split(row, separator)
            axes = _axes(titles, least)
            # A title may mention x and y too, but no numbers follow it. A row of units may follow a header.
            following = [words, *(_split(lines[j], separator) for j in used[at + 2 : at + 3] if _is_units(words))]
            later = least == 1 or any(_axes(_titles(lines[j], s)) for j in used[at + 1 : at + 12] for s in _SEPARATORS)
            if (
                len(titles) > 1
                and axes
                and (
                    not later
                    or (row and not _is_comment(lines[used[at + 1]]) and any(_numeric(w, axes) for w in following))
                )
            ):
                if len(titles) != len(words) and separator == " ":
                    wide = re.split(r"\s{2,}", lines[k].strip(" %#"))
                    titles = wide if len(wide) == len(words) else titles
                return at + _is_units(words), separator, titles
    raise NotATable(
        f"{path} is not a mesh in a format that greenop reads, nor a table with a header that names its "
        "coordinates, such as x,y,z,u,f. docs/data.md lists the formats."
    )


def _is_units(words: list[str]) -> bool:
    return any(words) and all(
        re.fullmatch(r"[\[(].*[\])]|[a-zA-Zµ°/^*-][^\s,;]{0,8}|", word) and not _NUMBER.fullmatch(word)
        for word in words
    )


def _numeric(words: list[str], axes: list[int]) -> bool:
    if len(axes) == 1:  # any number will do, so that a bad x is reported as such
        return any(_NUMBER.fullmatch(word) for word in words)
    return all(k < len(words) and _NUMBER.fullmatch(words[k]) for k in axes)


def _decimal_comma(path: Path, columns: list[list[str]], numbers: np.ndarray, separator: str) -> bool:
    """Whether commas in numbers are decimal commas. It is an error if they could as well group thousands."""
    with_comma = [
        (k, word)
        for column in columns
        for k, word in enumerate(column)
        if "," in word and word.rstrip("ij")[-1:].isdigit()
    ]
    if not with_comma:
        return False
    pointed = next(
        (
            (k, w)
            for column in columns
            for k, w in enumerate(column)
            if "." in w and re.fullmatch(r"[-+\d.,eE]+", w) and w.count(".") == 1
        ),
        None,
    )
    k, word = with_comma[0]
    if pointed:
        raise InputError(
            f"{path}, line {numbers[k]}: {word!r} has a comma, but {pointed[1]!r} on line {numbers[pointed[0]]} has a "
            "point, so one of them may group thousands. Save the table with one decimal mark and no grouping."
        )
    require(
        separator == ";" or not all(re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+", word) for _, word in with_comma),
        f"{path}, line {numbers[k]}: {word!r} may have a decimal comma or group thousands. Save it with decimal "
        "points.",
    )
    return True


def _column(path: Path, title: str, words: list[str], numbers: np.ndarray, comma: bool) -> np.ndarray | InputError:
    plain = [word.replace(",", ".") for word in words] if comma else words
    try:
        if "_" not in "".join(plain):  # Python would read 1_0 as 10
            return np.array(plain, float)
    except ValueError:
        pass
    if (values := complex_numbers(plain)) is not None:
        return values
    wrong = (k for k, word in enumerate(words) if not (_NUMBER.fullmatch(word) or COMPLEX.fullmatch(word)))
    k = next(wrong, 0)
    return bad_number(words[k], f"{path}, line {numbers[k]}, column {title}")


def read(path: Path) -> Raw:
    lines = read_text(path).split("\n")
    used = [k for k, line in enumerate(lines) if line.strip(' \t;,|"')]
    at, separator, titles = _header(path, lines, used)
    body = [k for k in used[at + 1 :] if not _is_comment(lines[k]) and lines[k] != lines[used[at]]]
    require(body, f"{path} has a header but no rows.")
    rows, numbers = [_split(lines[k], separator) for k in body], np.array(body) + 1
    while not titles[-1]:
        titles.pop()
    for number, row in zip(numbers, rows, strict=True):
        if len(row) < len(titles) or any(row[len(titles) :]):
            hint = (
                " Decimal commas need semicolons between the columns."
                if separator == "," and len(row) > len(titles)
                else " Is it truncated?"
            )
            raise InputError(
                f"{path}, line {number} has {len(row)} values, but the header has {len(titles)} columns.{hint}"
            )
    for k in used[:at]:
        if match := re.fullmatch(r"\W*%\s*nodes\W+(\d+)\W*", lines[k], re.IGNORECASE):
            declared = check_count(int(match[1]), "nodes", f"{path}, line {k + 1}")
            require(
                len(rows) >= declared, f"{path} declares {declared} nodes, but has {len(rows)} rows. It is truncated."
            )
    columns = [[row[k] for row in rows] for k in range(len(titles))]
    numeric = [
        column for column in columns if re.fullmatch(r"[-+\d.,eE]+[ij]?", column[0]) and column[0].count(".") < 2
    ]
    comma = _decimal_comma(path, numeric, numbers, separator)
    values = [_column(path, title, column, numbers, comma) for title, column in zip(titles, columns, strict=True)]
    axes, repeats = _axes(titles, 1), Counter(titles)
    for k in axes:
        if isinstance(error := values[k], InputError):
            raise error
        require(error.dtype.kind == "f", f"{path}: the coordinate {titles[k]} is complex.")
    data = {
        title: InputError(f"{path} has {repeats[title]} columns named {title}.") if repeats[title] > 1 else values[k]
        for k, title in enumerate(titles)
        if title and k not in axes
    }
    return Raw(path, np.stack([np.asarray(values[k]) for k in axes], axis=1), data=data, lines=numbers)
