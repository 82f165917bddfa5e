"""The operator file: safetensors, with a JSON description in its header. docs/architecture.md gives the layout."""

import hashlib
import json
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
import torch

from greenop import __version__
from greenop.errors import InputError, require
from greenop.io.atomic import write_file
from greenop.io.text import check_file
from greenop.mesh.domain import Domain
from greenop.mesh.mesh import Mesh, rows_in
from greenop.neural.bsnn import Net
from greenop.neural.model import Kernel, Model, Setting, Units
from greenop.neural.registry import Recipe
from greenop.neural.rules import Quadrature
from greenop.operator.contents import Assessment, Contents, FixedLoad, built_network
from greenop.operator.coverage import Span
from greenop.operator.sum import Sum, network_of
from greenop.operator.terms import LowRank
from greenop.pde.equation import Equation
from greenop.pde.green import Green

FORMAT_VERSION = 2
FILE_NAME = "operator.safetensors"


def _digest(description: str, arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256(description.encode())
    for name in sorted(arrays):
        digest.update(f"{name}{arrays[name].shape}".encode() + arrays[name].tobytes())
    return digest.hexdigest()


def _within(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def _stored_sum(model: Sum) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    description: dict[str, Any] = {"networks": model.network is not None, "share": model.share, "backbone": None}
    arrays: dict[str, np.ndarray] = {}
    if model.backbone:
        description["backbone"], arrays = model.backbone.stored()
    if model.ridge:
        arrays |= {"ridge": model.ridge.response} | {f"ridge.{name}": v for name, v in model.ridge.basis.items()}
    return description, arrays


def _read_sum(stored: dict[str, Any], arrays: dict[str, np.ndarray], setting: Setting, network: Model | None) -> Sum:
    strain = {"plane_strain": setting.equation is not None and setting.equation.plane == "strain"}
    green = stored["backbone"] and Green.restored(
        strain | stored["backbone"], arrays, setting.domain, setting.components
    )
    ridge = LowRank(setting.domain, _within("ridge.", arrays), arrays["ridge"]) if "ridge" in arrays else None
    assert network is None or isinstance(network, Kernel)
    return Sum(setting, green, network, stored["share"], ridge)


def write_operator(contents: Contents, path: Path) -> None:
    setting, domain, network = contents.model.setting, contents.model.domain, network_of(contents.model)
    mesh, (terms, term_arrays) = (
        domain.mesh,
        _stored_sum(contents.model) if isinstance(contents.model, Sum) else (None, {}),
    )
    description = {
        "written_by": __version__,
        "recipe": asdict(contents.recipe),
        "double": contents.model.anchor.dtype == torch.float64,
        "frame": {
            "origin": domain.origin.tolist(),
            "length": domain.length,
            "proportions": network and domain.proportions,
        },
        "units": asdict(setting.units),
        "quadrature": asdict(setting.quadrature),
        "net": asdict(setting.net),
        "equation": setting.equation and asdict(setting.equation),
        "groups": list(mesh.boundary_groups),
        "regions": list(mesh.regions),
        "spans": {name: [span.directions, span.samples, span.typical] for name, span in contents.spans.items()},
        "fields": contents.fields,
        "tolerance": contents.tolerance,
        "complex": setting.complex,
        "sum": terms,
        "assessment": contents.assessment and asdict(contents.assessment),
    }
    arrays = {"points": mesh.points, "cells": mesh.cells, "dirichlet": domain.facets["g"]}
    arrays |= {f"group.{k}": facets for k, facets in enumerate(mesh.boundary_groups.values())}
    arrays |= {f"region.{k}": np.asarray(cells) for k, cells in enumerate(mesh.regions.values())}
    arrays |= {f"elements.{kind}": cells for kind, cells in mesh.elements.items()}
    arrays |= {f"span.{name}": span.basis for name, span in contents.spans.items()}
    arrays |= term_arrays | {
        f"load.{name}": values for name, values in (vars(contents.load) if contents.load else {}).items()
    }
    for name, tensor in (network.state_dict() if network else {}).items():
        arrays[f"model.{name}"] = tensor.detach().cpu().numpy()
    arrays, text = {name: np.array(array, order="C") for name, array in arrays.items()}, json.dumps(description)
    header = {"format": "greenop.operator", "format_version": str(FORMAT_VERSION), "description": text}
    write_file(path, safetensors.numpy.save(arrays, header | {"sha256": _digest(text, arrays)}))


def _refuse_checkpoint(path: Path) -> None:
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        state = next((name for name in archive.namelist() if name.endswith("/data.pkl")), None)
        if state and b"greenop" in archive.open(state).read(1 << 24):  # searched as bytes, never loaded
            run = path.parent.parent if path.parent.name == "checkpoints" else "its run folder"
            raise InputError(
                f"{path} is a checkpoint, which only resume=true reads. The operator is {FILE_NAME} in {run}: "
                "give that folder. If the run was stopped, finish it first with resume=true."
            )


def read_operator(path: Path) -> Contents:
    check_file(path)
    _refuse_checkpoint(path)
    damaged = f"{path} is damaged or is not a greenop operator"
    try:
        with safetensors.safe_open(path, "numpy") as file:
            header, names = file.metadata() or {}, file.keys()
            arrays = {name: file.get_tensor(name) for name in names}
        require(header.get("format") == "greenop.operator", f"{damaged}: its header does not name the format.")
        require(
            int(header["format_version"]) <= FORMAT_VERSION,
            f"{path} has format version {header['format_version']}, newer than this greenop reads "
            f"({FORMAT_VERSION}). Upgrade greenop.",
        )
        require(header["sha256"] == _digest(header["description"], arrays), f"{damaged}: its checksum does not match.")
        return _contents(json.loads(header["description"]), arrays)
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    except (safetensors.SafetensorError, KeyError, IndexError, TypeError, ValueError, RuntimeError, OSError) as error:
        raise InputError(f"{damaged}: {str(error).splitlines()[0]}") from None


def _contents(description: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    description = {"complex": False, "sum": None, "assessment": None} | description  # all that version 1 lacks
    groups = {name: arrays[f"group.{k}"] for k, name in enumerate(description["groups"])}
    regions = {name: arrays[f"region.{k}"] for k, name in enumerate(description["regions"])}
    mesh, frame = (
        Mesh(arrays["points"], arrays["cells"], groups, regions, _within("elements.", arrays)),
        description["frame"],
    )
    dirichlet = rows_in(mesh.boundary_facets, arrays["dirichlet"])
    setting = Setting(
        Domain(
            mesh,
            dirichlet,
            np.array(frame["origin"]),
            frame["length"],
            frame["proportions"] and tuple(frame["proportions"]),
        ),
        Units(**description["units"]),
        Quadrature(**description["quadrature"]),
        Net(**description["net"]),
        description["equation"] and Equation(**description["equation"]),
        description["complex"],
    )
    recipe, terms, model = Recipe(**description["recipe"]), description["sum"], None
    dtype = torch.float64 if description["double"] else torch.float32
    if terms is None or terms["networks"]:
        model = built_network(recipe, setting, dtype, remainder=bool(terms and terms["backbone"]))
        model.load_state_dict({name: torch.tensor(array) for name, array in _within("model.", arrays).items()})
    return Contents(
        recipe,
        model if model and terms is None else _read_sum(terms, arrays, setting, model).to(dtype),
        {name: Span(arrays[f"span.{name}"], *facts) for name, facts in description["spans"].items()},
        description["fields"],
        description["tolerance"],
        FixedLoad(**load) if (load := _within("load.", arrays)) else None,
        description["assessment"] and Assessment(**description["assessment"]),
    )
