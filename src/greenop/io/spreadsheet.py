"""The cells of a text table, as spreadsheets save them in any locale."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from greenop.errors import InputError, require
from greenop.io.text import COMPLEX, bad_number, complex_numbers

SEPARATORS = (";", "\t", "|", ",", " ")
NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
BLANKS = frozenset(("", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None"))
_GROUPED = re.compile(r"[-+]?\d{1,3}([ '’\u2009])\d{3}(\1\d{3})*([.,]\d*)?")


def ungrouped(word: str) -> str:
    """1 234,5 and 1'234.5 without the marks between their thousands."""
    return word.replace(match[1], "") if (match := _GROUPED.fullmatch(word)) else word


def split_row(line: str, separator: str) -> list[str]:
    if separator == " " and '"' not in line:
        words = line.split()
    elif '"' in line:
        words = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
    else:
        words = line.split(separator)
    return [ungrouped(word.strip()) for word in words]


def is_comment(line: str) -> bool:
    """#N/A and the like are a spreadsheet's errors."""
    return line.lstrip(' "')[:1] in ("%", "#") and not re.match(r'[ "]*#(N/A|[A-Z/0]+[!?])', line)


def filled_lines(lines: Sequence[str]) -> list[int]:
    return [k for k, line in enumerate(lines) if line.strip(' \t;,|"')]


def decimal_comma(path: Path, columns: Sequence[Sequence[str]], numbers: Sequence[int], separator: str) -> bool:
    """Whether commas in numbers are decimal commas. It is an error if they could as well group thousands.

    `numbers` are the rows' line numbers.
    """
    cells = [(numbers[k], word) for column in columns for k, word in enumerate(column)]
    with_comma = [(line, word) for line, word in cells if "," in word and word.rstrip("ij")[-1:].isdigit()]
    if not with_comma:
        return False
    line, word = with_comma[0]
    for other_line, other in cells:
        if other.count(".") == 1 and re.fullmatch(r"[-+\d.,eE]+", other):
            raise InputError(
                f"{path}, line {line}: {word!r} has a comma, but {other!r} on line {other_line} has a point, so one "
                "of them may group thousands. Save the table with one decimal mark and no grouping."
            )
    require(
        separator == ";" or not all(re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+", word) for _, word in with_comma),
        f"{path}, line {line}: {word!r} may have a decimal comma or group thousands. Save it with decimal points.",
    )
    return True


def column_values(
    path: Path, title: str, words: Sequence[str], numbers: Sequence[int], comma: bool
) -> np.ndarray | InputError:
    """A blank is NaN. A column that is not of numbers gives its error, which only matters if it is wanted."""
    plain = ["nan" if word in BLANKS else word.replace(",", ".") if comma else word for word in words]
    try:
        if "_" not in "".join(plain):  # Python would read 1_0 as 10
            return np.array(plain, float)
    except ValueError:
        pass
    if (values := complex_numbers(plain)) is not None:
        return values
    k = next((k for k, word in enumerate(plain) if not (NUMBER.fullmatch(word) or COMPLEX.fullmatch(word))), 0)
    return bad_number(words[k], f"{path}, line {numbers[k]}, column {title}")
