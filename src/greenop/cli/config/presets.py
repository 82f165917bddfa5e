"""A preset that has changed since a run was started with it: the same command must still resume that run."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import yaml


def _began_as_plate_demo(out: Path, case_given: bool) -> bool:
    for path in [out / "config.yaml", *out.glob("*/config.yaml")]:
        with suppress(OSError, ValueError, KeyError, TypeError, yaml.YAMLError):
            stored = yaml.safe_load(path.read_text(encoding="utf-8"))
            return "outliers" not in stored["data"] or (stored["case"]["name"] == "plate" and not case_given)
    return False


def as_started(overrides: Sequence[str]) -> list[str]:
    """`experiment=demo` was the plate in the first release."""
    given = {key: value.strip("'") for key, _, value in (text.partition("=") for text in overrides)}
    resumed = given.get("experiment") == "demo" and given.get("resume", "").lower() == "true" and "out" in given
    if resumed and _began_as_plate_demo(Path(given["out"]).expanduser(), "case" in given):
        return ["experiment=small_plate" if text == "experiment=demo" else text for text in overrides]
    return list(overrides)
