"""Checkpoints that are never half-written and never run code."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch.plugins.io import CheckpointIO

from greenop.errors import InputError, listing, require
from greenop.io.atomic import write_file

FORMAT_VERSION = 2


def _converted(value: Any, convert: Callable[[Any], Any]) -> Any:
    if isinstance(value, dict):
        return {key: _converted(part, convert) for key, part in value.items()}
    return [_converted(part, convert) for part in value] if isinstance(value, list) else convert(value)


def _plain(value: Any) -> Any:
    """NumPy's types cannot be loaded safely."""
    return (
        torch.tensor(value)
        if isinstance(value, np.ndarray)
        else value.item()
        if isinstance(value, np.generic)
        else value
    )


def read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        version, _ = checkpoint["greenop"]["format_version"], checkpoint["greenop"]["identity"]
    except Exception:  # torch raises many kinds, and its messages advise loading unsafely
        raise InputError(f"{path} is damaged or is not a greenop checkpoint. Remove it to start again.") from None
    require(version <= FORMAT_VERSION, f"{path} has format version {version}, newer than this greenop reads.")
    return checkpoint


def before_backbones(path: Path) -> bool:
    """Whether there is a checkpoint at `path` of a run that was started when the networks were the whole model."""
    if not path.exists():
        return False
    own = read_checkpoint(path)["greenop"]
    return own["format_version"] == 1 or own["progress"]["first_release"]


class AtomicCheckpoints(CheckpointIO):
    """
    Attributes:
        identity: what a run must share with a checkpoint in order to resume from it.
        progress: what is known besides the networks: the search's journal and seconds, and the samples that a first
            training of the networks found to disagree.
        networks: the checkpoint that was opened holds a state of the networks.
    """

    def __init__(self, identity: dict[str, str], first_release: bool) -> None:
        self.identity, self.networks = identity, False
        self.progress: dict[str, Any] = {"journal": [], "seconds": 0.0, "outliers": [], "first_release": first_release}

    def open(self, path: Path) -> None:
        checkpoint = self.load_checkpoint(path)
        stored = checkpoint["greenop"].get("progress", {})
        self.progress |= _converted(stored, lambda value: value.numpy() if torch.is_tensor(value) else value)
        self.networks = "state_dict" in checkpoint

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        own = {
            "format_version": FORMAT_VERSION,
            "identity": self.identity,
            "progress": _converted(self.progress, _plain),
        }
        buffer = io.BytesIO()
        torch.save(checkpoint | {"greenop": own}, buffer)
        write_file(Path(path), buffer.getvalue())

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        checkpoint = read_checkpoint(Path(path))
        changed = [
            name for name, value in checkpoint["greenop"]["identity"].items() if self.identity.get(name) != value
        ]
        require(
            not changed,
            f"{path} is from a run that differs in: {listing(changed)}. Repeat that run's settings "
            "(see its config.yaml), or choose another out.",
        )
        return checkpoint

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)
