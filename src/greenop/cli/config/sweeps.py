"""Sweeps: a folder for each job, failures that stop no other job, and a summary.

Jobs may run on other machines, so each leaves its outcome in a file for the process that started the sweep.
"""

import hashlib
import json
import math
import os
import re
import shutil
import signal
import sys
import traceback
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback

from greenop.cli.cluster.ranks import launched
from greenop.cli.console import plain_warnings, print_table
from greenop.errors import InputError, Interrupted, require
from greenop.io.atomic import write_file


class Watcher(Callback):
    """Learns where the sweep goes, which only Hydra knows."""

    folder: ClassVar[Path | None] = None

    def on_multirun_start(self, config: Any, **_: Any) -> None:
        Watcher.folder = Path(config.hydra.sweep.dir).expanduser()


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def folder_name(settings: Sequence[str]) -> str:
    """`seed-0_quadrature-gauss1`: the same whenever the sweep is run, so that jobs can resume."""
    name = "_".join(setting.lstrip("+").replace("=", "-", 1) for setting in settings) or "job"
    plain = re.sub(r"[^A-Za-z0-9._-]+", "-", name).strip("-.")[:100]
    return name if plain == name else f"{plain}-{hashlib.sha256(name.encode()).hexdigest()[:6]}"


def _stopped(stop: Interrupted) -> str:
    """Now that the checkpoint is saved, let submitit queue the job again. If it does, the first rank exits here."""
    try:
        if stop.number == signal.SIGUSR2:
            signal.raise_signal(stop.number)
    except Exception as refusal:  # it has timed out too often
        return f"{stop} {refusal}"
    return str(stop)


@dataclass(frozen=True)
class Sweep:
    command: str
    fixed: frozenset[str]  # the keys that all jobs share
    token: str

    @classmethod
    def begin(cls, command: str, overrides: Sequence[str], wanted: bool) -> "Sweep":
        Watcher.folder = None
        require(not wanted or command in ("train", "generate"), f"Only train and generate can be swept, not {command}.")
        require(
            not (wanted and launched()),
            "A sweep starts its own ranks. Run it without torchrun or srun, or use hydra/launcher=slurm.",
        )
        parsed = OverridesParser.create().parse_overrides(list(overrides))
        swept = {_key(text) for text, override in zip(overrides, parsed, strict=True) if override.is_sweep_override()}
        return cls(command, frozenset(map(_key, overrides)) - swept, uuid.uuid4().hex)

    def run_job(self, job: Any, run: Callable[..., float]) -> float:
        """Returns the job's validation error, or infinity if it failed."""
        root, settings = (
            Path(job.sweep.dir).expanduser(),
            [text for text in job.overrides.task if _key(text) not in self.fixed],
        )
        searching = "BasicSweeper" not in job.sweeper._target_  # a search may try the same settings twice
        name, failure = f"trial-{job.job.num}" if searching else folder_name(settings), ""
        queued, first = "submitit" in job.launcher._target_.lower(), not (ranks := launched()) or ranks.rank == 0
        changes: dict[str, Any] = {"out": str(root / name)}
        if self.command == "train":
            changes["sweep"] = {
                "name": root.resolve().name,
                "settings": dict(s.lstrip("+").split("=", 1) for s in settings if "=" in s),
            }
            if queued and int(os.environ.get("SLURM_RESTART_COUNT") or 0):
                changes["resume"] = True
        try:
            with plain_warnings():
                value = run(**changes)
        except Interrupted as stop:
            if not queued:
                raise
            value, failure = math.inf, _stopped(stop)
            if not first:  # the first rank speaks for the job, which may yet be queued again and finish
                return value
        except Exception as error:
            if not isinstance(error, InputError):
                traceback.print_exc()
            value, failure = math.inf, str(error) or type(error).__name__
            print(f"greenop: error: job {name} failed: {failure}", file=sys.stderr, flush=True)
        records = root / f".{self.token}"
        if failure:
            write_file(records / f"{name}.failed", failure)
        elif first:
            write_file(records / f"{name}.done", "")
            (records / f"{name}.failed").unlink(missing_ok=True)  # from before the job was queued again
        return value

    def finish(self) -> int:
        """Print and save the summary, and return the exit status."""
        if (root := Watcher.folder) is None:
            return 0
        records = root / f".{self.token}"
        failed = {path.stem: path.read_text(encoding="utf-8") for path in records.glob("*.failed")}
        done = {path.stem for path in records.glob("*.done")}
        shutil.rmtree(records, ignore_errors=True)
        if self.command == "train":
            _summarise(root, failed, done)
        if failed:
            print(f"greenop: error: {len(failed)} of {len(done | set(failed))} jobs failed.", file=sys.stderr)
        return int(bool(failed))


def _summarise(root: Path, failed: dict[str, str], done: set[str]) -> None:
    """summary.csv holds every finished job under `root`, so that a sweep can be extended."""
    from greenop.io.writers import write_records

    rows: dict[str, dict[str, Any]] = {
        name: {"job": name, "status": "failed", "error": text} for name, text in failed.items()
    }
    for path in root.glob("*/metrics.json"):
        with suppress(ValueError, OSError):
            metrics, name = json.loads(path.read_text(encoding="utf-8")), path.parent.name
            figures = {
                f"{split}_{key}": metrics[split][key]
                for split in ("train", "validation", "test")
                if split in metrics
                for key in ("mse", "rel_l2")
            }
            rows[name] = {
                "job": name,
                "status": "done",
                **metrics.get("sweep", {}),
                **figures,
                "train_seconds": metrics.get("train_seconds"),
            }
    ordered = [rows[name] for name in sorted(rows)]
    write_records(root / "summary.csv", ordered)
    columns = ("validation_mse", "test_mse", "test_rel_l2")
    table = [
        [
            row["job"],
            "failed" if row["job"] in failed else "done",
            *(f"{row[key]:.3e}" if key in row else "-" for key in columns),
        ]
        for row in ordered
        if row["job"] in done or row["job"] in failed
    ]
    print()
    print_table([["job", "status", *columns], *table])
    print(f"Summary: {root / 'summary.csv'}")
