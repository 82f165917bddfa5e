"""Two single-thread ranks against one, with default blocks on a cube of 15,625 nodes.

The networks alone are trained for 600 steps, and then at full length. The seconds are `train_seconds` of metrics.json.
Two separate jobs at once show how much more work the machine's second core gives at all.
`--steps 600` leaves out the full length, and `--resolution` sets the cells along an edge of the cube.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from experiments.harness import RUNS, record, save
from experiments.tables import plain

FOLDER = RUNS / "bench/ddp"
JOB = ["case=poisson3d", "case.n_train=20", "case.n_test=2", "sampling.refine=0", "model=networks", "trainer=ddp"]


def measured(ranks: int, jobs: int, steps: str, settings: Sequence[str]) -> dict[str, Any]:
    """The first of so many `jobs` that run at once. `steps` is a number, or null for the default.

    The report is left out: no rank but the first has a part in it.
    """
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-P", "-m", "greenop", "train", *JOB, *settings, "trainer.accelerator=cpu"]
    command += [f"trainer.devices={ranks}", f"trainer.max_steps={steps}", "report=false"]

    def job(number: int) -> dict[str, Any]:
        shutil.rmtree(out := FOLDER / f"{steps}-{ranks}-{jobs}-{number}", ignore_errors=True)
        subprocess.run([*command, f"out={out}"], env=environment, check=True, stdout=subprocess.DEVNULL)
        return json.loads((out / "metrics.json").read_text())

    with ThreadPoolExecutor(jobs) as pool:
        metrics, *_ = pool.map(job, range(jobs))
    return {
        "nodes": metrics["nodes"],
        "ranks": ranks,
        "jobs": jobs,
        "steps": metrics["steps"],
        "seconds": metrics["train_seconds"],
        "search_seconds": metrics["search_seconds"],
        "setup_seconds": metrics["setup_seconds"],
        "val_mse": metrics["validation"]["mse"],
        "test_rel_l2": metrics["test"]["rel_l2"],
    }


def table() -> str:
    columns = {"steps": "Steps", "ranks": "Ranks", "jobs": "Jobs at once", "seconds": "Seconds"}
    return plain("bench_ddp", columns | {"val_mse": "Validation MSE", "speedup": "Speed-up"})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", nargs="+", default=["600", "null"])
    parser.add_argument("--resolution", type=int, default=24)
    given, rows = parser.parse_args(), []
    mesh = f"mesh.resolution={given.resolution}"
    for steps in given.steps:
        name = f"bench/ddp/{given.resolution}-{steps}"
        ways = [(1, 1), (2, 1)] if rows else [(1, 1), (2, 1), (1, 2)]  # ranks, and jobs at once
        runs = [record(f"{name}-{n}-{jobs}", partial(measured, n, jobs, steps, [mesh])) for n, jobs in ways]
        rows += [run | {"speedup": run["jobs"] * runs[0]["seconds"] / run["seconds"]} for run in runs]
        print(*rows[-len(runs) :], sep="\n", flush=True)
    save("bench_ddp", rows)


if __name__ == "__main__":
    main()
