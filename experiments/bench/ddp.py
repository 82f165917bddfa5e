"""Two single-thread ranks against one, with default blocks on a cube.

The seconds are `train_seconds` of metrics.json. Two separate jobs at once show how much more work the machine's second
core gives at all, and the ranks' efficiency is their speed-up over that of the jobs.
"""

import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from experiments.harness import RUNS, record, save
from experiments.tables import plain

FOLDER = RUNS / "bench/ddp"
JOB = ["case=poisson3d", "case.n_train=20", "case.n_test=2", "sampling.refine=0", "trainer=ddp"]
SIZES = {"networks": (24, 600), "paper": (10, 400)}  # for each model: the cells along an edge, and the steps


def measured(ranks: int, jobs: int, model: str) -> dict[str, Any]:
    """The first of so many `jobs` that run at once.

    The report is left out: no rank but the first has a part in it.
    """
    resolution, steps = SIZES[model]
    settings = [f"model={model}", f"mesh.resolution={resolution}"]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-P", "-m", "greenop", "train", *JOB, *settings, "trainer.accelerator=cpu"]
    command += [f"trainer.devices={ranks}", f"trainer.max_steps={steps}", "report=false"]

    def job(number: int) -> dict[str, Any]:
        shutil.rmtree(out := FOLDER / f"{model}-{ranks}-{jobs}-{number}", ignore_errors=True)
        subprocess.run([*command, f"out={out}"], env=environment, check=True, stdout=subprocess.DEVNULL)
        return json.loads((out / "metrics.json").read_text())

    with ThreadPoolExecutor(jobs) as pool:
        metrics, *_ = pool.map(job, range(jobs))
    return {
        "model": model,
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
    columns = {"model": "Model", "nodes": "Nodes", "steps": "Steps", "ranks": "Ranks", "jobs": "Jobs at once"}
    columns |= {"seconds": "Seconds", "val_mse": "Validation MSE", "speedup": "Speed-up", "share": "Share"}
    return plain("bench_ddp", columns)


def main() -> None:
    rows = []
    for model in SIZES:
        ways = [(1, 1), (2, 1), (1, 2)]  # ranks, and jobs at once
        runs = [record(f"bench/ddp/{model}-{n}-{jobs}", partial(measured, n, jobs, model)) for n, jobs in ways]
        speedups = [run["jobs"] * runs[0]["seconds"] / run["seconds"] for run in runs]
        for run, speedup in zip(runs, speedups, strict=True):
            rows.append(run | {"speedup": speedup, "share": speedup / speedups[-1] if run["ranks"] > 1 else ""})
    save("bench_ddp", rows)


if __name__ == "__main__":
    main()
