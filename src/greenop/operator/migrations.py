"""Operator files of earlier versions, rewritten as the current one while they are loaded.

Each function takes a file's description and arrays to those of the next version. Nothing else knows of old versions.
"""

from typing import Any

import numpy as np

Description = dict[str, Any]
Arrays = dict[str, np.ndarray]


def _from_1(description: Description, arrays: Arrays) -> tuple[Description, Arrays]:
    """Version 1 had real networks only, and no assessment."""
    return description | {"complex": False, "sum": None, "assessment": None}, arrays


def _equation_from_2(description: Description, arrays: Arrays, mesh: Description) -> tuple[Description, Arrays]:
    """To what `Green.stored` gives. `mesh` has the dimension, the real components of u, and `plane_strain`."""
    complex_ = any(name.startswith("imaginary.") for name in arrays)
    setting = mesh | {"components": mesh["components"] // (1 + complex_), "complex": complex_, "axisymmetric": False}
    renamed = {"heated": "footprint.f", "driven": "footprint.driven"}
    facts = {key: description[key] for key in ("family", "smoothing", "equation")}
    facts |= {"element": f"P{description['order']}", "setting": setting}
    return facts, {renamed.get(name, name): values for name, values in arrays.items()}


def _networks_from_2(description: Description, arrays: Arrays) -> tuple[Description, Arrays]:
    """To what `Networks.stored` gives. `arrays` is the model's state."""
    recipe = description["recipe"]
    if recipe["name"] == "structured":  # the wall envelopes were the only ones
        description = description | {"recipe": recipe | {"options": recipe["options"] | {"family": "wall"}}}
    return description, arrays


def _assessment_from_2(assessment: Description, components: int) -> Description:
    """Its error estimate had one scale for all components."""
    even = {"shares": [1.0] * components, "profile": [components**-0.5] * components, "unresolved": 1.0}
    return assessment | {
        "calibration": assessment["calibration"] | even,
        "identified": None,
        "noise": None,
        "absolute_error": None,
    }


def _from_2(description: Description, arrays: Arrays) -> tuple[Description, Arrays]:
    """Version 2 kept all terms' arrays side by side, and had no constraints, loads, node sets or posterior."""
    arrays, parts = dict(arrays), description["sum"] or {"networks": True, "share": 1.0, "backbone": None}

    def taken(prefix: str, renamed: str) -> Arrays:
        return {renamed + k.removeprefix(prefix): arrays.pop(k) for k in list(arrays) if k.startswith(prefix)}

    terms: dict[str, tuple[Description, Arrays]] = {}
    components = len(description["units"]["u"])
    if parts["backbone"]:
        own = taken("real.", "real.") | taken("imaginary.", "imaginary.")
        own |= {name: arrays.pop(name) for name in ("heated", "driven") if name in arrays}
        plane_strain = (description["equation"] or {}).get("plane") == "strain"
        mesh = {"dim": arrays["points"].shape[1], "components": components, "plane_strain": plane_strain}
        terms["backbone"] = _equation_from_2(parts["backbone"], own, mesh)
    if parts["networks"]:
        facts = {key: description[key] for key in ("recipe", "double", "units")} | {"share": parts["share"]}
        terms["networks"] = _networks_from_2(facts | {"remainder": bool(parts["backbone"])}, taken("model.", ""))
    if "ridge" in arrays:
        terms["ridge"] = {}, {"response": arrays.pop("ridge")} | taken("ridge.", "basis.")
    if offset := taken("load.", ""):
        terms["offset"] = {}, offset
    for name, (_, own) in terms.items():
        arrays |= {f"term.{name}.{key}": values for key, values in own.items()}
    added = {
        "terms": {name: facts for name, (facts, _) in terms.items()},
        "node_sets": [],
        "constraints": {"periods": [], "hanging": False},
        "columns": [],
        "given": [name for name, (directions, _, _) in description["spans"].items() if directions],
        "posterior": None,
        "assessment": description["assessment"] and _assessment_from_2(description["assessment"], components),
    }
    return description | added, arrays


_STEPS = {1: _from_1, 2: _from_2}
FORMAT_VERSION = max(_STEPS) + 1


def migrated(version: int, description: Description, arrays: Arrays) -> tuple[Description, Arrays]:
    for old in range(version, FORMAT_VERSION):
        description, arrays = _STEPS[old](description, arrays)
    return description, arrays
