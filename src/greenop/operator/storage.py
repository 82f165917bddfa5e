"""The operator file: safetensors, with a JSON description in its header. docs/architecture.md gives the layout."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
import torch

from greenop import __version__
from greenop.errors import InputError, require
from greenop.geometry.domain import Domain
from greenop.geometry.mesh import Mesh, rows_in
from greenop.io.atomic import write_file
from greenop.io.text import check_file
from greenop.kernels.model import Model, Setting, Units
from greenop.kernels.registry import Recipe
from greenop.nets.network import Net
from greenop.operator.coverage import Span
from greenop.problems.equation import Equation
from greenop.quadrature.rules import Quadrature

FORMAT_VERSION = 1
FILE_NAME = "operator.safetensors"


@dataclass(frozen=True, eq=False)
class Contents:
    """All that an operator is made of.

    `fields` holds the names that u, f and the flux had in the training files; `tolerance` is the compression's.
    """

    recipe: Recipe
    model: Model
    spans: Mapping[str, Span]
    fields: Mapping[str, Any] = field(default_factory=dict)
    tolerance: float | None = None


def _digest(description: str, arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256(description.encode())
    for name in sorted(arrays):
        digest.update(f"{name}{arrays[name].shape}".encode() + arrays[name].tobytes())
    return digest.hexdigest()


def write_operator(contents: Contents, path: Path) -> None:
    setting, domain = contents.model.setting, contents.model.domain
    mesh = domain.mesh
    description = {
        "written_by": __version__,
        "recipe": asdict(contents.recipe),
        "double": contents.model.anchor.dtype == torch.float64,
        "frame": {"origin": domain.origin.tolist(), "length": domain.length, "proportions": domain.proportions},
        "units": asdict(setting.units),
        "quadrature": asdict(setting.quadrature),
        "net": asdict(setting.net),
        "equation": setting.equation and asdict(setting.equation),
        "groups": list(mesh.boundary_groups),
        "regions": list(mesh.regions),
        "spans": {name: [span.directions, span.samples, span.typical] for name, span in contents.spans.items()},
        "fields": contents.fields,
        "tolerance": contents.tolerance,
    }
    arrays = {"points": mesh.points, "cells": mesh.cells, "dirichlet": domain.facets["g"]}
    arrays |= {f"group.{k}": facets for k, facets in enumerate(mesh.boundary_groups.values())}
    arrays |= {f"region.{k}": np.asarray(cells) for k, cells in enumerate(mesh.regions.values())}
    arrays |= {f"span.{name}": span.basis for name, span in contents.spans.items()}
    for name, tensor in contents.model.state_dict().items():
        arrays[f"model.{name}"] = tensor.detach().cpu().numpy()
    arrays, text = {name: np.array(array, order="C") for name, array in arrays.items()}, json.dumps(description)
    header = {"format": "greenop.operator", "format_version": str(FORMAT_VERSION), "description": text}
    write_file(path, safetensors.numpy.save(arrays, header | {"sha256": _digest(text, arrays)}))


def read_operator(path: Path) -> Contents:
    check_file(path)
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
    groups = {name: arrays[f"group.{k}"] for k, name in enumerate(description["groups"])}
    regions = {name: arrays[f"region.{k}"] for k, name in enumerate(description["regions"])}
    mesh, frame = Mesh(arrays["points"], arrays["cells"], groups, regions), description["frame"]
    dirichlet = rows_in(mesh.boundary_facets, arrays["dirichlet"])
    setting = Setting(
        Domain(mesh, dirichlet, np.array(frame["origin"]), frame["length"], tuple(frame["proportions"])),
        Units(**description["units"]),
        Quadrature(**description["quadrature"]),
        Net(**description["net"]),
        description["equation"] and Equation(**description["equation"]),
    )
    recipe = Recipe(**description["recipe"])
    model = recipe.build(setting, torch.float64 if description["double"] else torch.float32)
    state = {name.removeprefix("model."): torch.tensor(a) for name, a in arrays.items() if name.startswith("model.")}
    model.load_state_dict(state)
    spans = {name: Span(arrays[f"span.{name}"], *facts) for name, facts in description["spans"].items()}
    return Contents(recipe, model, spans, description["fields"], description["tolerance"])
