"""The arrays of a VTU file.

meshio's own decoding can swap appended raw arrays of equal size, and fails on LZ4 and on arrays of strings.
"""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from xml.etree.ElementTree import Element

import lz4.block
import numpy as np

from greenop.errors import require
from greenop.io.text import check_size

# Each takes a block and the most bytes that it may unpack to.
_UNPACKERS: dict[bytes, Callable[[bytes, int], bytes]] = {
    b"vtkZLibDataCompressor": lambda block, size: zlib.decompressobj().decompress(block, size),
    b"vtkLZMADataCompressor": lambda block, size: lzma.LZMADecompressor().decompress(block, size),
    b"vtkLZ4DataCompressor": lz4.block.decompress,
}


def _from_base64(text: bytes) -> bytes:
    """An array's header and its data may be encoded apart, each with its own padding."""
    return b"".join(base64.b64decode(part + b"==") for part in text.split(b"="))


class Decoder:
    """Takes a file in three parts: the VTKFile tag, the markup, and what follows "<AppendedData"."""

    def __init__(self, path: Path, tag: bytes, markup: bytes, appended: bytes) -> None:
        options = dict(re.findall(rb"""(\w+)\s*=\s*["']([^"']*)""", tag))
        self.path, self.compressor = path, options.get(b"compressor")
        self.order = ">" if options.get(b"byte_order") == b"BigEndian" else "<"
        self.word = np.dtype(self.order + ("u8" if options.get(b"header_type") == b"UInt64" else "u4"))
        opening, _, data = appended.partition(b"_")
        starts = sorted({int(offset) for offset in re.findall(rb"""\soffset\s*=\s*["']\s*(\d+)""", markup)})
        self.stored = {start: data[start:end] for start, end in pairwise([*starts, data.rfind(b"</AppendedData")])}
        self.raw = b"raw" in opening

    def array(self, item: Element) -> np.ndarray:
        form, dtype = item.get("format", "ascii"), np.dtype(item.attrib["type"].lower().replace("idtype", "int64"))
        if form == "ascii":
            values = np.fromstring(item.text, dtype, sep=" ") if item.text and item.text.strip() else np.zeros(0, dtype)
        else:
            stored = (item.text or "").encode() if form == "binary" else self.stored[int(item.attrib["offset"])]
            stored = stored if form != "binary" and self.raw else _from_base64(stored)
            values = np.frombuffer(self._unpacked(stored), self.order + dtype.str[1:])
        return values.reshape(-1, int(width)) if (width := item.get("NumberOfComponents")) else values

    def _unpacked(self, stored: bytes) -> bytes:
        word = self.word.itemsize
        if not self.compressor:
            size = int(np.frombuffer(stored, self.word, 1)[0])
            data = stored[word : word + size]
        else:
            require(self.compressor in _UNPACKERS, f"{self.path} has an unknown compressor. Save it with ZLib.")
            count, full, last = np.frombuffer(stored, self.word, 3).tolist()
            check_size(size := max(count - 1, 0) * full + (last or full) * bool(count), self.path)
            ends = np.cumsum([(3 + count) * word, *np.frombuffer(stored, self.word, count, 3 * word).tolist()])
            unpack = _UNPACKERS[self.compressor]
            data = b"".join(unpack(stored[start:end], max(1, min(full, size))) for start, end in pairwise(ends))
        require(len(data) == size, f"{self.path} is damaged: an array declares {size} bytes, but has {len(data)}.")
        return data
