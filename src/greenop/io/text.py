"""Opening users' files: size limits, encodings, and numbers with the line that they came from."""

import codecs
import gzip
import os
import re
import warnings
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from greenop import limits
from greenop.errors import InputError, require

_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32"}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16", codecs.BOM_UTF8: "utf-8-sig"}
_LOOKALIKES = {"\ufeff": "", "\u200b": "", "\u00a0": " ", "\u202f": " ", "\u2212": "-", "\uff0e": "."}
_UNSIGNED = r"(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?"
COMPLEX = re.compile(rf"\(?(?:[-+]?{_UNSIGNED}(?=[-+]))?[-+]?{_UNSIGNED}[ij]\)?", re.IGNORECASE)


def check_file(path: Path) -> None:
    require(os.path.exists(path), f"{path} does not exist.")
    require(path.is_file(), f"{path} is not a file.")
    require(os.access(path, os.R_OK), f"{path} cannot be read: permission denied.")
    size = path.stat().st_size
    require(size, f"{path} is empty.")
    check_size(size, path)


def check_size(size: int, path: Path) -> None:
    require(
        size <= limits.FILE_BYTES, f"{path} holds {size / limits.GB:.1f} GB; the limit is {limits.FILE_BYTES >> 30} GB."
    )


def check_count(count: int, what: str, place: object) -> int:
    require(0 <= count <= limits.COUNT, f"{place} declares {count:,} {what}; the limit is {limits.COUNT:,}.")
    return count


def read_bytes(path: Path, most: int | None = None) -> bytes:
    """The file's content, or its first `most` bytes, unpacked if it is gzipped."""
    check_file(path)
    try:
        with path.open("rb") as file:
            if file.peek(2)[:2] != b"\x1f\x8b":
                return file.read(most)
            with gzip.open(file) as unpacked:
                chunks: list[bytes] = []
                while (chunk := unpacked.read(most or 1 << 26)) and not (most and chunks):
                    chunks.append(chunk)
                    check_size(len(chunks) << 26, path)
                return b"".join(chunks)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} cannot be read: {error}.") from None


def wide_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark names, or UTF-16 if every other byte is zero."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    for name, zeros, letters in (("utf-16-le", data[1:16:2], data[:16:2]), ("utf-16-be", data[:16:2], data[1:16:2])):
        if marked is None and zeros and not any(zeros) and all(letters):
            return name
    return marked


def decode(data: bytes) -> str:
    """Text with plain line ends, whatever it was saved with."""
    if encoding := wide_encoding(data):
        text = data.decode(encoding, "replace")
    else:
        try:
            text = data.decode()
        except UnicodeDecodeError:  # the numbers are the same in every code page; only names can suffer
            text = data.decode("cp1252", "replace")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii():
        for typed, meant in _LOOKALIKES.items():
            text = text.replace(typed, meant)
    return text.rstrip("\x1a")


def read_text(path: Path) -> str:
    return decode(read_bytes(path))


def bad_number(word: str, place: str) -> InputError:
    if COMPLEX.fullmatch(word.replace(" ", "")):
        return InputError(f"{place}: expected a real number, but {word} is complex.")
    return InputError(f"{place}: expected a number, but found {word[:40]!r}.")


def complex_numbers(words: Sequence[str]) -> np.ndarray | None:
    """Words like 1.2E-5-0.003i, among real ones. None if any is neither."""
    try:
        tight = [re.sub(r"\s*([-+])\s*", r"\1", word.strip()).replace("+-", "-") for word in words]
        if "_" not in "".join(tight) and any(COMPLEX.fullmatch(word) for word in tight):
            return np.array([complex(re.sub(r"[iI](?=\)?$)", "j", word)) for word in tight])
    except ValueError:
        pass
    return None


def _floats(text: str) -> np.ndarray | None:
    try:
        with warnings.catch_warnings(action="error"):  # older NumPy only warns, and returns what came before
            return np.fromstring(text, sep=" ") if text.strip() else np.zeros(0)
    except (ValueError, DeprecationWarning):
        return None


class Lines:
    """The lines of a text that hold something, with a cursor, and their numbers for messages."""

    def __init__(self, path: Path, text: str, comment: str | None = None) -> None:
        self.path, self.raw, self.at = path, text.split("\n"), 0
        bare = [line.partition(comment)[0] for line in self.raw] if comment else self.raw
        self.numbers = [k for k, line in enumerate(bare) if line.strip(" \t;\0")]
        self.lines = [bare[k] for k in self.numbers]

    def __bool__(self) -> bool:
        return self.at < len(self.lines)

    def place(self, at: int | None = None) -> str:
        at = min(self.at if at is None else at, len(self.numbers) - 1)
        return f"{self.path}, line {self.numbers[at] + 1 if self.numbers else 1}"

    def take(self, count: int, what: str) -> Sequence[str]:
        if self.at + check_count(count, what, self.place(self.at - 1)) > len(self.lines):
            raise InputError(
                f"{self.place(len(self.lines))}: the file ends within its {what} "
                f"({len(self.lines) - self.at} of {count} lines). It is truncated."
            )
        self.at += count
        return self.lines[self.at - count : self.at]

    def table(self, rows: int, columns: int | None, what: str) -> np.ndarray:
        """`rows` lines of `columns` numbers, or of as many as the first has. A comma is a decimal comma."""
        start, lines = self.at, self.take(rows, what)
        plain = "\n".join(lines).replace(";", " ").replace(",", ".")
        columns = len(plain.partition("\n")[0].split()) if columns is None else columns
        values = _floats(plain)
        if values is not None and values.size == rows * columns:
            return values.reshape(rows, columns)
        for k, line in enumerate(plain.split("\n")):
            for word in line.split():
                if (value := _floats(word)) is None or value.size != 1:
                    raise bad_number(word, f"{self.place(start + k)}, in the {what}")
            found = len(line.split())
            require(found == columns, f"{self.place(start + k)} has {found} numbers, but the {what} need {columns}.")
        raise InputError(f"{self.place(start)}: the {what} are not plain numbers.")

    def column(self, rows: int, what: str) -> np.ndarray:
        """One number on each line, which may be complex."""
        lines = self.lines[self.at : self.at + rows]
        if (
            "i" in "".join(lines)
            and (values := complex_numbers([s.strip(" \t;").replace(",", ".") for s in lines])) is not None
        ):
            self.take(rows, what)
            return values
        return self.table(rows, 1, what)[:, 0]

    def whole(self, rows: int, columns: int | None, what: str) -> np.ndarray:
        start, values = self.at, self.table(rows, columns, what)
        bad = np.flatnonzero(((values != np.round(values)) | ~(np.abs(values) < 2**53)).any(axis=1))
        if len(bad):
            raise InputError(f"{self.place(start + bad[0])}: the {what} must be whole numbers.")
        return values.astype(np.int64)

    def count(self, what: str) -> int:
        return check_count(int(self.whole(1, 1, what)[0, 0]), what, self.place(self.at - 1))
