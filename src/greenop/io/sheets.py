"""The rows below a table's header. Tables of points, of loads and of sensors all get theirs here."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from greenop.errors import InputError, InputWarning, listing, require
from greenop.io.spreadsheet import BLANKS, NUMBER, column_values, is_comment, is_units, split_row, with_points

_NO_READING = re.compile(r"(?i)[-+]*|open|over(load|range)?|under(range)?|err(or)?|burnout|[-+]?inf|#[A-Z/0]+[!?]")
_RUN = re.compile(r"(?i)(run|case|test|job|sample)([ _]?(name|id))?|name")
_SHOWN = 5e-3  # a spreadsheet saves a cell as it is shown, perhaps with three digits
_SUMMARY = re.compile(
    r"(?i)\W*(?:(?P<sum>(?:grand )?totals?|totale|sum|summe|gesamt|somme|suma|Σ)|(?P<mean>mean|average|avg|mittelwert)"
    r"|(?P<min>min(?:imum)?)|(?P<max>max(?:imum)?))\b(?:\W.*)?"
)


class PassedRow(NamedTuple):
    """A full row that is not taken for data: as a `remark`, or else because it sums up the others."""

    line: int
    words: list[str]
    remark: bool


def passed_sentences(path: Path, passed: Sequence[PassedRow]) -> list[str]:
    """What the user is told of them."""
    said = []
    if remarks := [f"line {row.line} ({row.words[0]})" for row in passed if row.remark]:
        said.append(
            f"{path}: these full rows begin with # or %, and were passed over as remarks: {listing(remarks, 6)}. To "
            "keep one, put its name in double quotes, or begin it with another character."
        )
    if sums := [f"line {row.line} ({row.words[0] or 'no name'})" for row in passed if not row.remark]:
        said.append(
            f"{path}: these rows hold the totals or another summary of the others, and were passed over: "
            f"{listing(sums)}. To keep one, give it another name."
        )
    return said


def warn_of_passed(path: Path, passed: Sequence[PassedRow]) -> None:
    for sentence in passed_sentences(path, passed):
        warnings.warn(sentence, InputWarning, stacklevel=3)


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table as text. `lines` are those of its `rows` in the file, from 1."""

    path: Path
    titles: list[str]
    rows: list[list[str]]
    lines: list[int]
    separator: str
    passed: list[PassedRow] = field(default_factory=list)

    def column(self, k: int) -> list[str]:
        return [row[k] for row in self.rows]

    def numbers(self, columns: list[int], gaps: bool = False) -> np.ndarray:
        """(rows, columns). With `gaps`, a blank or a logger's word for no reading is NaN."""
        words = [["" if gaps and _NO_READING.fullmatch(w) else w for w in self.column(k)] for k in columns]
        found = []
        for k, own in zip(columns, with_points(self.path, words, self.lines, self.separator), strict=True):
            if isinstance(values := column_values(self.path, self.titles[k], own, self.lines), InputError):
                raise values
            if len(bad := np.flatnonzero(np.iscomplex(values) | ~(np.isfinite(values) | gaps))):
                raise InputError(
                    f"{self.path}, line {self.lines[bad[0]]}: the column {self.titles[k]!r} needs a number."
                )
            found.append(values.real)
        return np.stack(found, axis=1)


def _is_full(words: Sequence[str], width: int) -> bool:
    """Whether a line that begins as a remark does has a cell for each column, with numbers among them."""
    words = words[1:] if len(words) > width and words[0] in ("#", "%") else words
    return len(words) >= width and not any(words[width:]) and any(map(NUMBER.fullmatch, words[1:]))


def _is_quoted(line: str) -> bool:
    return line.lstrip(" ").startswith('"')


def _gives_units(words: list[str]) -> bool:
    """Of the row below the header. Words for no reading, or for a load that is off, look like units too."""
    first, *others = words
    if not is_units(others or words):
        return False
    if re.fullmatch(r"-*|[\[(].*|m?s|sec|min|h|units?", first):
        return True
    meant = [word for word in others if not _NO_READING.fullmatch(word) and word not in (*BLANKS, "on", "off")]
    return bool(meant) and not re.search(r"\d", first)


def _column_or_nan(sheet: Sheet, k: int) -> np.ndarray:
    """Any fault in it is reported when it is wanted, and not here."""
    words = sheet.column(k)
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        words = with_points(sheet.path, [words], sheet.lines, sheet.separator)[0]
    return np.array([word if NUMBER.fullmatch(word) and "," not in word else "nan" for word in words], float)


def _sums_up(row: np.ndarray, kind: str, others: np.ndarray) -> bool:
    """Whether most numbers of `row` are the sum, mean, min or max of their columns in `others`."""
    given = np.isfinite(row) & (row != 0) & np.isfinite(others).any(axis=0)
    if not given.any() or len(others) < (3 if kind == "mean" else 2):  # a run may lie halfway between two others
        return False
    expected = getattr(np, f"nan{kind}")(others[:, given], axis=0)
    return bool(np.isclose(row[given], expected, rtol=_SHOWN, atol=0).mean() >= 0.5)


def _summaries(sheet: Sheet) -> list[int]:
    """The last rows, or the first, if they sum up the others: their names say so, and their numbers bear it out.

    A run may well be called max and have the largest loads, so the extremes count only beside a sum or a mean.
    """
    kinds = [match.lastgroup if (match := _SUMMARY.fullmatch(row[0])) else None for row in sheet.rows]
    if not sheet.rows[-1][0] and sheet.rows[0][0]:  # a spreadsheet's sums often have no name
        kinds[-1] = "sum"
    count, closing = len(kinds), len(list(takewhile(bool, reversed(kinds))))
    choices = [list(range(start, count)) for start in range(count - closing, count)]
    if kinds[0]:
        choices.append([0])
    if not choices or len(sheet.titles) < 2:
        return []
    table = np.stack([_column_or_nan(sheet, k) for k in range(1, len(sheet.titles))], axis=1)
    for rows in choices:
        others = np.delete(table, rows, axis=0)
        found = [k for k in rows if _sums_up(table[k], str(kinds[k]), others)]
        if rows[0] in found and any(kinds[k] in ("sum", "mean") for k in found):
            return found
    return []


def _without_summaries(sheet: Sheet) -> Sheet:
    if not (gone := _summaries(sheet)):
        return sheet
    passed = [PassedRow(sheet.lines[k], sheet.rows[k], remark=False) for k in gone]
    kept = [k for k in range(len(sheet.rows)) if k not in gone]
    rows, lines = [sheet.rows[k] for k in kept], [sheet.lines[k] for k in kept]
    return _without_summaries(replace(sheet, rows=rows, lines=lines, passed=sheet.passed + passed))


def _check_width(path: Path, line: int, row: list[str], width: int, separator: str, padded: bool) -> None:
    commas = " Decimal commas need semicolons between the columns." * (separator == ",")
    if stray := [k for k, word in enumerate(row) if k >= width and word]:
        require(not padded, f"{path}, line {line}: column {stray[0] + 1} has a value but no heading.{commas}")
    require(
        not stray and (padded or len(row) >= width),
        f"{path}, line {line} has {len(row)} values, but the header has {width} columns."
        + (commas if stray else " Is it truncated?"),
    )


def named_first(sheet: Sheet) -> Sheet:
    """For a table of runs: with the column that names them moved to the front, if its heading shows it to be elsewhere.

    A set may be called CASE too, so a column of mere numbers must be headed run.
    """
    headed = [k for k, title in enumerate(sheet.titles) if _RUN.fullmatch(title)]
    named = [k for k in headed if sheet.titles[k].lower() == "run" or not NUMBER.fullmatch(sheet.rows[0][k] or "0")]
    if not named or 0 in headed:
        return sheet

    def moved(words: list[str]) -> list[str]:
        return [words[named[0]], *words[: named[0]], *words[named[0] + 1 :]]

    passed = [row._replace(words=moved(row.words)) for row in sheet.passed]
    rows = list(map(moved, sheet.rows))
    return _without_summaries(replace(sheet, titles=moved(sheet.titles), rows=rows, passed=passed))


def sheet_below(
    path: Path, lines: list[str], used: list[int], titles: list[str], separator: str, padded: bool = False
) -> Sheet:
    """The table whose header is the first of the lines `used`. With `padded`, a row may stop short.

    Remarks, a row of units, the header again and a row of totals are no rows of it. A line that begins with # or % is
    a remark, unless it is a full row and either its name is in quotes or there are no other rows.
    """
    while not titles[-1]:
        titles = titles[:-1]
    header, *below = used
    words = {k: split_row(lines[k], separator) for k in below if lines[k] != lines[header]}
    body = [k for k in words if not is_comment(lines[k])]
    full = [k for k in words if is_comment(lines[k]) and _is_full(words[k], len(titles))]
    if body and _gives_units(words[body[0]]) and len(body) + len(full) > 1:
        body = body[1:]
    passed = [k for k in full if body and not _is_quoted(lines[k])]
    body = sorted({*body, *full} - set(passed))
    require(body, f"{path} has a header but no rows.")
    for k in body:
        _check_width(path, k + 1, words[k], len(titles), separator, padded)
    rows = [words[k] + [""] * (len(titles) - len(words[k])) for k in body]
    remarks = [PassedRow(k + 1, words[k], remark=True) for k in passed]
    return _without_summaries(Sheet(path, titles, rows, [k + 1 for k in body], separator, remarks))
