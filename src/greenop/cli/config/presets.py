"""What has changed in conf/ since a run was started: the same command must still resume that run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from greenop.cli.runs.folder import read_config


def _earlier_demo(out: Path, given: dict[str, str]) -> str:
    """The preset that `experiment=demo` stood for when the run or sweep in `out` began."""
    stored = next(filter(None, map(read_config, [out, *sorted(out.glob("*/"))])), None)
    if stored is None or stored.get("compare") is not None or "compare" in given:
        return "demo"
    plate = "outliers" not in stored["data"] or (stored["case"].get("name") == "plate" and "case" not in given)
    return "small_plate" if plate else "small_package"


def as_started(overrides: Sequence[str]) -> list[str]:
    given = {key: value.strip("'") for key, _, value in (text.partition("=") for text in overrides)}
    if given.get("experiment") == "demo" and given.get("resume", "").lower() == "true" and "out" in given:
        preset = _earlier_demo(Path(given["out"]).expanduser(), given)
        return [f"experiment={preset}" if text == "experiment=demo" else text for text in overrides]
    return list(overrides)


def as_stored(config: dict[str, Any], folder: Path, overrides: Sequence[str]) -> dict[str, Any]:
    """A run in `folder` goes on with samples from the mesh that its first were solved on, unless another is typed."""
    stored = read_config(folder)
    if not stored or any(text.lstrip("+").startswith("sampling.refine=") for text in overrides):
        return config
    return config | {"sampling": config["sampling"] | {"refine": stored.get("sampling", {}).get("refine")}}
