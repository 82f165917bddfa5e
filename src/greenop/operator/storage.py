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
from greenop.data.spans import Span
from greenop.errors import InputError, require
from greenop.identify.posterior import Posterior
from greenop.io.atomic import write_file
from greenop.io.text import check_file
from greenop.mesh.domain import Constraints, Domain
from greenop.mesh.mesh import Mesh, Midsides, rows_in
from greenop.neural.bsnn import Net
from greenop.neural.model import Setting, Units
from greenop.neural.registry import Recipe
from greenop.neural.rules import Quadrature
from greenop.operator.migrations import FORMAT_VERSION, migrated
from greenop.pde.equation import Equation
from greenop.pde.green import Green
from greenop.pde.storage import Stored, restored_model, stored_model
from greenop.targets import Trusted, require_trusted
from greenop.terms.assessment import Assessment, Calibration, Peak, TrainingInputs, TrainingTimes
from greenop.terms.contents import Change, Contents
from greenop.terms.equation import Ambient, EquationTerm, LowRank, Offset
from greenop.terms.lagged import Lagged
from greenop.terms.networks import Networks
from greenop.terms.nonlinear import NonlinearEquation
from greenop.terms.powers import Powered
from greenop.terms.term import Term

_TERMS: dict[str, type[Term]] = {kind.name: kind for kind in (EquationTerm, Networks, LowRank, Offset, Ambient)}
_MARKED: dict[str, type[Term]] = {
    "lags": Lagged,
    "powers": Powered,
    "nonlinear": NonlinearEquation,
}  # by a key of theirs
FILE_NAME = "operator.safetensors"


def _digest(description: str, arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256(description.encode())
    for name in sorted(arrays):
        digest.update(f"{name}{arrays[name].shape}".encode() + arrays[name].tobytes())
    return digest.hexdigest()


def _within(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def _under(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {prefix + name: array for name, array in arrays.items()}


def _stored_domain(domain: Domain, with_proportions: bool) -> Stored:
    """A set's name may be any text, so it is kept in the description, and its array goes by number."""
    mesh, constraints = domain.mesh, domain.constraints
    proportions = domain.proportions if with_proportions else None
    description = {
        "frame": {"origin": domain.origin.tolist(), "length": domain.length, "proportions": proportions},
        "revolved": domain.revolved,
        "groups": list(mesh.boundary_groups),
        "regions": list(mesh.regions),
        "node_sets": list(mesh.node_sets),
        "constraints": {"periods": list(constraints.periods), "hanging": constraints.hanging},
    }
    arrays = {"points": mesh.points, "cells": mesh.cells, "dirichlet": domain.facets["g"]}
    for prefix, sets in {"group": mesh.boundary_groups, "region": mesh.regions, "node_set": mesh.node_sets}.items():
        arrays |= {f"{prefix}.{k}": np.asarray(members) for k, members in enumerate(sets.values())}
    arrays |= _under("elements.", mesh.elements)
    if mesh.midsides is not None:
        arrays |= _under("midsides.", mesh.midsides._asdict())
    for name, mask in {"facets": constraints.facets, "pins": constraints.pins}.items():
        if mask is not None:
            arrays[f"constraints.{name}"] = mask
    return description, arrays


def _restored_domain(description: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Domain:
    def sets(key: str, prefix: str) -> dict[str, np.ndarray]:
        return {name: arrays[f"{prefix}.{k}"] for k, name in enumerate(description[key])}

    midsides, frame, held = _within("midsides.", arrays), description["frame"], description["constraints"]
    mesh = Mesh(
        arrays["points"],
        arrays["cells"],
        boundary_groups=sets("groups", "group"),
        regions=sets("regions", "region"),
        elements=_within("elements.", arrays),
        midsides=Midsides(**midsides) if midsides else None,
        node_sets=sets("node_sets", "node_set"),
    )
    masks = _within("constraints.", arrays)
    return Domain(
        mesh,
        dirichlet=rows_in(mesh.boundary_facets, arrays["dirichlet"]),
        origin=np.array(frame["origin"]),
        length=frame["length"],
        inherited=frame["proportions"] and tuple(frame["proportions"]),
        constraints=Constraints(masks.get("facets"), masks.get("pins"), tuple(held["periods"]), held["hanging"]),
        revolved=description.get("revolved", False),
    )


def write_operator(contents: Contents, path: Path) -> None:
    setting, domain = contents.setting, contents.domain
    # The proportions take quadratic time. A model that depends on them has computed them already.
    description, arrays = _stored_domain(domain, "proportions" in vars(domain) or domain.inherited is not None)
    description |= {
        "written_by": __version__,
        "recipe": asdict(contents.recipe),
        "double": contents.dtype == torch.float64,
        "units": asdict(setting.units),
        "quadrature": asdict(setting.quadrature),
        "net": setting.net.stored(),
        "equation": setting.equation and asdict(setting.equation),
        "complex": setting.complex,
        "spans": {k: [span.directions, span.samples, span.typical, span.scales] for k, span in contents.spans.items()},
        "fields": contents.fields,
        "columns": list(contents.columns),
        "given": list(contents.given),
        "tolerance": contents.tolerance,
        "assessment": contents.assessment and asdict(contents.assessment),
        "ranges": dict(contents.ranges),
        "terms": {},
        "posterior": None,
    }
    arrays |= {} if contents.usual_g is None else {"usual_g": contents.usual_g}
    arrays |= {f"span.{name}": span.basis for name, span in contents.spans.items()}
    for term in contents.terms:
        description["terms"][term.name], own = term.stored()
        arrays |= _under(f"term.{term.name}.", own)
    if contents.posterior is not None:
        description["posterior"], own = contents.posterior.stored()
        arrays |= _under("posterior.", own)
    if contents.change is not None:
        original, own = stored_model(contents.change.original.model)
        description["change"] = {"original": original, "doubt": contents.change.doubt}
        arrays |= _under("original.", own)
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


def read_operator(path: Path, trusted: Trusted = None) -> Contents:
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
        description = json.loads(header["description"])
        require_trusted(description, trusted, path)
        return _contents(*migrated(int(header["format_version"]), description, arrays))
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    except (safetensors.SafetensorError, KeyError, IndexError, TypeError, ValueError, RuntimeError, OSError) as error:
        raise InputError(f"{damaged}: {str(error).splitlines()[0]}") from None


def _contents(description: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    setting = Setting(
        _restored_domain(description, arrays),
        units=Units(**description["units"]),
        quadrature=Quadrature(**description["quadrature"]),
        net=Net(**description["net"]),
        equation=description["equation"] and Equation(**description["equation"]),
        complex=description["complex"],
    )
    terms = [
        next((kind for key, kind in _MARKED.items() if key in own), _TERMS[name]).restored(
            own, _within(f"term.{name}.", arrays), setting
        )
        for name, own in description["terms"].items()
    ]
    posterior = description["posterior"] and Posterior.restored(description["posterior"], _within("posterior.", arrays))
    if facts := description["assessment"]:
        records: dict[str, Any] = {
            "inputs": TrainingInputs(**facts["inputs"]),
            "calibration": Calibration(**facts["calibration"]),
        }
        records |= {"times": facts.get("times") and TrainingTimes(**facts["times"])}
        facts = Assessment(**facts | records | {"peak": facts.get("peak") and Peak(**facts["peak"])})
    if change := description.get("change"):
        original = restored_model(change["original"], _within("original.", arrays))
        change = Change(Green(original, setting.domain), change["doubt"])
    return Contents(
        Recipe(**description["recipe"]),
        setting,
        terms,
        dtype=torch.float64 if description["double"] else torch.float32,
        spans={name: Span(arrays[f"span.{name}"], *facts) for name, facts in description["spans"].items()},
        fields=description["fields"],
        columns=tuple(description["columns"]),
        given=tuple(description["given"]),
        tolerance=description["tolerance"],
        posterior=posterior,
        assessment=facts,
        change=change,
        ranges=description.get("ranges", {}),
        usual_g=arrays.get("usual_g"),
    )
