"""Checkpoints that are never half-written and never run code."""

import io
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import CheckpointIO

from greenop.errors import InputError, listing, require
from greenop.io.atomic import write_file

FORMAT_VERSION = 1


class AtomicCheckpoints(CheckpointIO):
    """`identity` names what a run must share with a checkpoint in order to resume from it."""

    def __init__(self, identity: dict[str, str]) -> None:
        self.identity = identity

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint | {"greenop": {"format_version": FORMAT_VERSION, "identity": self.identity}}, buffer)
        write_file(Path(path), buffer.getvalue())

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        try:
            checkpoint = torch.load(Path(path), map_location="cpu", weights_only=True)
            version, identity = checkpoint["greenop"]["format_version"], checkpoint["greenop"]["identity"]
        except Exception:  # torch raises many kinds, and its messages advise loading unsafely
            raise InputError(f"{path} is damaged or is not a greenop checkpoint. Remove it to start again.") from None
        require(version <= FORMAT_VERSION, f"{path} has format version {version}, newer than this greenop reads.")
        changed = [name for name, value in identity.items() if self.identity.get(name) != value]
        require(
            not changed,
            f"{path} is from a run that differs in: {listing(changed)}. Repeat that run's settings "
            "(see its config.yaml), or choose another out.",
        )
        return checkpoint

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)
