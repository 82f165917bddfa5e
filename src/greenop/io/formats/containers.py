"""Files of named arrays: NumPy's, MATLAB's, HDF5, netCDF and PyTorch's. No object in them is ever unpickled."""

import io
import pickle
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io
from scipy import sparse
from scipy.io.matlab import MatlabFunction, MatlabOpaque, varmats_from_mat

from greenop.errors import InputError, require
from greenop.io.text import check_count, check_size, read_bytes

Arrays = dict[str, np.ndarray | InputError]


def _check_shape(shape: tuple[int, ...], name: str, path: Path) -> None:
    check_count(int(np.prod(shape, dtype=float)) // 10, "tens of values", f"{path}, in {name},")


def _array(path: Path, file: IO[bytes], name: str) -> np.ndarray | InputError:
    version = np.lib.format.read_magic(file)
    header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    _check_shape(shape, name, path)
    if dtype.hasobject:
        return InputError(f"{path}: {name} holds Python objects, which are never loaded. Save an array of numbers.")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def npy(path: Path) -> Arrays:
    return {path.stem: _array(path, io.BytesIO(read_bytes(path)), path.stem)}


def zipped(path: Path) -> Arrays:
    """NumPy's .npz, or PyTorch's .pt."""
    with zipfile.ZipFile(path) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), path)
        if any(name.endswith("/data.pkl") for name in archive.namelist()):
            return pytorch(path)
        arrays = {}
        for name in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(name) as file:
                arrays[name[:-4]] = _array(path, file, name[:-4])
    require(arrays, f"{path} is a zip archive with no NumPy arrays. Unpack it, or save a spreadsheet as CSV.")
    return arrays


def _leaves(value: Any, name: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    """What nested dicts and lists hold, under names like a/0/b."""
    if isinstance(value, Mapping | list | tuple) and depth < 8:
        for key, inner in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _leaves(inner, f"{name}/{key}" if name else str(key), depth + 1)
    else:
        yield name, value


def pytorch(path: Path) -> Arrays:
    import torch  # slow to import, and no other format needs it

    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InputError(
            f"{path} holds Python objects other than tensors, which are never loaded. Save a dict of tensors."
        ) from None
    arrays: Arrays = {}
    size = 0
    for name, value in _leaves(content):
        if isinstance(value, torch.Tensor):
            _check_shape(tuple(value.shape), name, path)
            check_size(size := size + value.numel() * value.element_size(), path)  # views and sparse ones unfold
            value = value.float() if value.dtype == torch.bfloat16 else value
            arrays[name or path.stem] = value.to_dense().numpy(force=True)
    return arrays


def _members(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """A MATLAB variable's arrays: itself, or those in its struct or its cells. Functions and objects have none."""
    if isinstance(value, MatlabFunction | MatlabOpaque) or not hasattr(value, "dtype"):
        return
    if sparse.issparse(value) or value.dtype.kind not in "OV":
        yield name, value
        return
    for k, item in enumerate(value.ravel()):
        inner = f"{name}/{k}" if value.size > 1 else name
        for field in value.dtype.names or [None]:
            yield from _members(inner, item) if field is None else _members(f"{inner}/{field}", item[field])


def _variables(content: bytes) -> list[IO[bytes]]:
    """Without objects, such as strings and tables. SciPy calls each of those None, and cannot list its shape."""
    if b"\0" in content[:4]:  # version 4 has none
        return [io.BytesIO(content)]
    return [stream for name, stream in varmats_from_mat(io.BytesIO(content)) if name not in ("", "None")]


def matlab(path: Path) -> Arrays:
    variables = _variables(read_bytes(path))
    dense = [(name, shape) for part in variables for name, shape, kind in scipy.io.whosmat(part) if kind != "sparse"]
    for name, shape in dense:
        _check_shape(shape, name, path)
    check_size(int(sum(np.prod(shape, dtype=float) for _, shape in dense)), path)
    stored, arrays = {key: value for part in variables for key, value in scipy.io.loadmat(part).items()}, Arrays()
    for name, value in (found for key in stored if key[:2] != "__" for found in _members(key, stored[key])):
        if sparse.issparse(value) and np.prod(value.shape, dtype=float) > 1e7:  # a stiffness matrix, most likely
            arrays[name] = InputError(f"{path}: {name} is a large sparse matrix. Save it as full({name}).")
        else:
            arrays[name] = sparse.coo_array(value).toarray() if sparse.issparse(value) else value
    return arrays


def _unpacked(values: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """netCDF's conventions: numbers may be stored scaled, and with a mark for those that are missing."""
    if values.dtype.kind not in "fiu":
        return values
    marks = [attributes[key] for key in ("_FillValue", "missing_value") if key in attributes]
    absent = np.any([np.isin(values, mark) for mark in marks], axis=0)
    if "scale_factor" in attributes or "add_offset" in attributes:
        values = values.astype(float) * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
    return np.where(absent, np.nan, values) if absent.any() else values


def datasets_of(path: Path, file: h5py.File) -> dict[str, h5py.Dataset]:
    """Within the limits. Links are not followed, since they may lead to other files."""
    found: dict[str, h5py.Dataset] = {}
    file.visititems(lambda name, item: found.update({name: item} if isinstance(item, h5py.Dataset) else {}))
    for name, item in found.items():
        _check_shape(item.shape or (), name, path)
        # A virtual array reads as zeros where its file is missing.
        parts = item.virtual_sources() if item.is_virtual else []
        elsewhere = item.external or any(part.file_name != "." for part in parts)
        require(not elsewhere, f"{path}: {name} is stored in another file. Save it within this one.")
    check_size(sum((item.size or 0) * item.dtype.itemsize for item in found.values()), path)
    return found


def hdf5(path: Path) -> Arrays:
    arrays: Arrays = {}
    with h5py.File(path, "r") as file:
        for name, item in datasets_of(path, file).items():
            # netCDF keeps an empty array for each of its dimensions.
            if name[0] == "#" or not item.size or b"not a netCDF variable" in np.bytes_(item.attrs.get("NAME", "")):
                continue
            # Only netCDF, which names each array's dimensions, fixes what the attributes mean.
            values = _unpacked(np.asarray(item[()]), item.attrs if "DIMENSION_LIST" in item.attrs else {})
            if values.dtype.names in (("real", "imag"), ("re", "im")):
                values = values[values.dtype.names[0]] + 1j * values[values.dtype.names[1]]
            arrays[name] = values.T if "MATLAB_class" in item.attrs else values  # MATLAB stores by columns
    return arrays


def netcdf(path: Path) -> tuple[Arrays, dict[str, dict[str, Any]]]:
    """The classic format's arrays, and the attributes of each."""
    content = read_bytes(path)
    require(content[3] != 5, f"{path} is netCDF of the kind CDF-5, which is not read. Convert it: nccopy -k nc4.")
    with scipy.io.netcdf_file(io.BytesIO(content)) as file:
        arrays: Arrays = {name: _unpacked(np.array(v.data), vars(v)) for name, v in file.variables.items()}
        return arrays, {name: vars(variable) for name, variable in file.variables.items()}
