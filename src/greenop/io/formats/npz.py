"""NumPy archives: `u` and `f` as (samples, nodes[, c]), perhaps with `points` and `cells`."""

import zipfile
from pathlib import Path

import numpy as np

from greenop.errors import InputError, require
from greenop.io.raw import Block, Raw
from greenop.io.text import check_count, check_size


def _array(path: Path, archive: zipfile.ZipFile, name: str) -> np.ndarray | InputError:
    with archive.open(name) as file:
        version = np.lib.format.read_magic(file)
        header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(file)
    check_count(int(np.prod(shape, dtype=float)) // 10, "tens of values", f"{path}, in {name},")
    if dtype.hasobject:
        return InputError(
            f"{path}: {name[:-4]} holds Python objects, which are never loaded. Save an array of numbers."
        )
    with archive.open(name) as file:
        return np.lib.format.read_array(file, allow_pickle=False)


def read(path: Path) -> Raw:
    with zipfile.ZipFile(path) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), path)
        data = {name[:-4]: _array(path, archive, name) for name in archive.namelist() if name.endswith(".npy")}
    require(data, f"{path} is a zip archive with no NumPy arrays. Unpack it, or save a spreadsheet as CSV.")

    def take(*names: str) -> np.ndarray | None:
        found = next((data.pop(name) for name in list(data) if name.lower() in names), None)
        if isinstance(found, InputError):
            raise found
        return found

    raw = Raw(path, take("points", "nodes", "vertices", "coordinates"), data=data, stacked=True)
    if (cells := take("cells", "elements", "triangles", "tetrahedra")) is not None and raw.points is not None:
        require(
            cells.ndim == 2 and cells.shape[1] in (3, 4),
            f"{path}: cells has shape {cells.shape}, not (m, 3) or (m, 4).",
        )
        solid = raw.points.ndim == 2 and raw.points.shape[1] == 3
        raw.blocks.append(Block("triangle" if cells.shape[1] == 3 else "tetra" if solid else "quad", cells))
        if (tags := take("region")) is not None:
            require(tags.shape == (len(cells),), f"{path}: region has shape {tags.shape}, not ({len(cells)},).")
            raw.blocks[0].tag(tags, {0: ["0"]})
    raw.dirichlet = take("dirichlet")
    return raw
