"""What the studies share: Hydra sweeps on single-thread workers, and their results as CSV."""

import json
import os
import platform
import re
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from importlib import import_module
from multiprocessing import get_context
from operator import methodcaller
from pathlib import Path
from typing import Any, TypeVar

import yaml

import greenop
from greenop.cli.config.settings import given
from greenop.cli.main import run
from greenop.io.atomic import write_file
from greenop.io.writers import write_records

T = TypeVar("T")
RUNS = Path(os.environ.get("GREENOP_RUNS", "runs/experiments"))
RESULTS = Path(os.environ.get("GREENOP_RESULTS", Path(__file__).parent / "results"))
CASES = ("heat", "plate", "pipe", "stokes")
# The equations behind the authors' files, which only the physics-informed baselines are told.
_AUTHORS_PDES = {
    "heat": ["pde.a=1"],
    "plate": ["pde.a=(x-0.5)^2+(y-0.5)^2+(z-0.1)^2", "pde.r=-1"],
    "pipe": ["pde.a=where(x<0.08,0.01,0.02)", "pde.r=-1"],
    "stokes": ["pde.kind=stokes", "pde.a=0.01"],
}


def third_party(folder: str) -> Path | None:
    """A folder under GREENOP_DATA; None, with a note, if that is not set."""
    if not os.environ.get("GREENOP_DATA"):
        print(f"Skipping {folder}: GREENOP_DATA is not set (see docs/results/README.md).")
        return None
    return Path(os.environ["GREENOP_DATA"], folder)


def authors(case: str) -> list[str]:
    """Overrides for the authors' files of a case; none if they are not there."""
    if not (folder := third_party(f"authors/{case}")):
        return []
    files = ["case=files", f"data.train={folder / 'train'}", f"data.test={folder / 'test'}", "data.skip_foreign=true"]
    return files + _AUTHORS_PDES[case]


@dataclass(frozen=True)
class Sweep:
    """`greenop train -m OVERRIDES` into RUNS/name. Finished jobs are not run again."""

    name: str
    overrides: Sequence[str]

    def launch(self) -> int:
        (RUNS / self.name).mkdir(parents=True, exist_ok=True)
        with (RUNS / self.name / "log.txt").open("w", buffering=1) as log, redirect_stdout(log), redirect_stderr(log):
            status = run(["train", "-m", "report=false", *self.overrides, "resume=true", f"out={RUNS / self.name}"])
        print(f"{'FAILED' if status else 'done'}: {RUNS / self.name}", flush=True)
        return status

    @staticmethod
    def config(folder: Path, section: str) -> dict[str, Any]:
        """The keys that a job set in one section."""
        return given(yaml.safe_load((folder / "config.yaml").read_text())[section])

    def jobs(self) -> Iterator[tuple[Path, dict[str, Any]]]:
        for path in sorted((RUNS / self.name).glob("*/metrics.json")):
            yield path.parent, json.loads(path.read_text())


@dataclass(frozen=True)
class Run:
    """`greenop train OVERRIDES` into RUNS/name, unless it was run. Its metrics gain `cpu_seconds` and `commit`."""

    name: str
    overrides: Sequence[str]

    @property
    def folder(self) -> Path:
        return RUNS / self.name

    @property
    def metrics(self) -> dict[str, Any] | None:
        path = self.folder / "study.json"
        return json.loads(path.read_text()) if path.exists() else None

    def launch(self) -> int:
        if (self.folder / "study.json").exists():
            return 0
        import_module("greenop.cli.runs.job")  # so that importing is not counted
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir(parents=True)
        started = time.process_time()
        with (self.folder / "log.txt").open("w", buffering=1) as log, redirect_stdout(log), redirect_stderr(log):
            status = run(["train", "report=false", *self.overrides, f"out={self.folder}"])
        facts = {"cpu_seconds": time.process_time() - started, "commit": commit()}
        metrics = None if status else json.loads((self.folder / "metrics.json").read_text()) | facts
        (self.folder / "study.json").write_text(json.dumps(metrics))
        print(f"{'FAILED' if status else 'done'}: {self.folder}", flush=True)
        return status


def _workers(fresh: bool) -> ProcessPoolExecutor:
    """With one thread each. `fresh` gives each task a new process, so that its peak memory is its own."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    workers = int(os.environ.get("GREENOP_WORKERS", "2"))
    return ProcessPoolExecutor(workers, get_context("spawn"), max_tasks_per_child=1 if fresh else None)


def launch(sweeps: Sequence[Sweep | Run], fresh: bool = False) -> int:
    """Run sweeps side by side, and count those with a failed job."""
    with _workers(fresh) as pool:
        return sum(map(bool, pool.map(methodcaller("launch"), sweeps)))


def record(name: str, study: Callable[[], Any]) -> Any:
    """The result of a study, as plain data. It is kept in RUNS/name.json, and is not made again.

    So each of its rows is given its commit here: the table may be written under a later one.
    """
    if not (path := RUNS / f"{name}.json").exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        made_by = commit()
        result = study()
        for row in result if isinstance(result, list) else [result]:
            if isinstance(row, dict):
                row["commit"] = made_by
        write_file(path, json.dumps(result).encode())
        print(f"done: {path}", flush=True)
    return json.loads(path.read_text())


def recorded(studies: Mapping[str, Callable[[], Any]], fresh: bool = False) -> list[Any]:
    """The `record` of each study, made side by side."""
    with _workers(fresh) as pool:
        return list(pool.map(record, studies, studies.values()))


def figures(metrics: Mapping[str, Any]) -> dict[str, Any]:
    """The columns that every table of runs has."""
    test = metrics["test"]
    return {
        "test_mse": test["mse"],
        **{name: test[name] for name in ("mse_all_nodes", "rel_l2", "h1")},
        "train_mse": metrics["train"]["mse"],
        "validation_mse": metrics.get("validation", {}).get("mse", ""),
        "test_samples": test["samples"],
        **{name: metrics[name] for name in ("parameters", "steps", "cpu_seconds", "seed")},
    }


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{named[1] if named else platform.processor()}, {os.cpu_count()} cores"


def commit() -> str:
    """The commit of the greenop that is running. A plus follows if its code has changes that are not committed."""

    def git(*arguments: str) -> str:
        checkout = Path(greenop.__file__).parents[2]
        return subprocess.run(["git", *arguments], cwd=checkout, capture_output=True, text=True).stdout.strip()

    changed = git("status", "--porcelain", "src", "conf")
    return (git("rev-parse", "--short=7", "HEAD") or "unknown") + ("+" if changed else "")


def save(name: str, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write RESULTS/name.csv, to four digits and with each row's commit. Note the hardware in hardware.json."""
    current = commit()
    rows = [{**row, "commit": row.get("commit", current)} for row in rows]
    rounded = [{key: float(f"{v:.4g}") if isinstance(v, float) else v for key, v in row.items()} for row in rows]
    write_records(RESULTS / f"{name}.csv", rounded)
    path = RESULTS / "hardware.json"
    known = json.loads(path.read_text()) if path.exists() else {}
    path.write_text(json.dumps(known | {name: hardware()}, indent=2, sort_keys=True) + "\n")
    print(f"Wrote {RESULTS / name}.csv")


def matching(named: Mapping[str, T], words: Sequence[str]) -> dict[str, T]:
    """Those whose names contain one of the `words`; all, if there are none."""
    return {name: own for name, own in named.items() if not words or any(word in name for word in words)}


def conclude(name: str, rows: Sequence[Mapping[str, Any]], whole: bool) -> None:
    """Only a `whole` study is saved. Part of one is printed."""
    if whole:
        save(name, rows)
    else:
        print(*rows, sep="\n")
