"""A model as a description for JSON and some arrays, and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, astuple, replace
from typing import Any

import numpy as np

from greenop.data.runs import Arrays
from greenop.fem.loads import Footprints
from greenop.pde.bases import Bases, Block
from greenop.pde.families import family_named
from greenop.pde.family import Coefficients, Scales
from greenop.pde.knowledge import Statement
from greenop.pde.model import Model

Stored = tuple[dict[str, Any], dict[str, np.ndarray]]


def stored_model(model: Model) -> Stored:
    bases = model.trimmed().bases
    description = {
        "family": model.family.name,
        "setting": asdict(model.family),
        "blocks": model.blocks,
        "confined": sorted(model.confined),
        "stated": [astuple(statement) for statement in model.stated],
        "scales": {name: value for name, value in vars(model.scales).items() if name != "normals"},
        "masks": {over: list(masks) for (over, _), masks in bases.masks.items() if masks} if bases else {},
    }
    description |= {name: vars(model)[name] for name in ("element", "centred", "linear_scale", "smoothing", "celsius")}
    arrays = {"theta": model.theta, "cells": model.cells} | {f"value.{k}": v for k, v in model.values.items()}
    arrays |= {f"footprint.{name}": mask for name, mask in vars(model.footprints).items()}
    arrays |= stored_coefficients(model.known)
    if bases:
        arrays |= {"box": bases.box, "mixing": bases.mixing}
        arrays |= {f"masks.{over}": np.stack(list(own.values())) for (over, _), own in bases.masks.items() if own}
    return description, {name: values for name, values in arrays.items() if values is not None}


def restored_model(description: Mapping[str, Any], arrays: Arrays) -> Model:
    model = Model(
        family=family_named(description["family"])(**description["setting"]),
        blocks=tuple(Block(*block) for block in description["blocks"]),
        confined=frozenset(description["confined"]),
        stated=tuple(Statement(*own) for own in description.get("stated", ())),
        celsius=description.get("celsius", False),
        values={key.removeprefix("value."): v for key, v in arrays.items() if key.startswith("value.")},
        cellwise="cells" in arrays,
        cells=arrays.get("cells"),
        known=restored_coefficients(arrays),
        scales=Scales(**description["scales"]),
        footprints=Footprints(**{name: arrays.get(f"footprint.{name}") for name in vars(Footprints())}),
        **{name: description[name] for name in ("element", "centred", "linear_scale", "smoothing")},
    )
    if not model.blocks:
        return model
    masks = {
        (over, model.simplex): dict(zip(names, arrays[f"masks.{over}"], strict=True))
        for over, names in description["masks"].items()
    }
    return replace(model, bases=Bases(arrays["box"], arrays["mixing"], masks)).at(arrays["theta"])


def stored_coefficients(coefficients: Coefficients, prefix: str = "") -> dict[str, np.ndarray]:
    """As real arrays, since not every version of safetensors has complex ones."""
    arrays = {f"{prefix}real.{name}": values.real for name, values in coefficients.items()}
    return arrays | {f"{prefix}imaginary.{k}": v.imag for k, v in coefficients.items() if np.iscomplexobj(v)}


def restored_coefficients(arrays: Arrays, prefix: str = "") -> dict[str, np.ndarray]:
    found = {key.removeprefix(f"{prefix}real."): v for key, v in arrays.items() if key.startswith(f"{prefix}real.")}
    for name in found:
        if f"{prefix}imaginary.{name}" in arrays:
            found[name] = found[name] + 1j * arrays[f"{prefix}imaginary.{name}"]
    return found
