"""Two single-thread ranks against one, with default blocks on a cube of 15,625 nodes, and an estimate for GPUs.

`--against SRC` also times one rank of the greenop in another source folder. Each run takes a third of its default
steps, or all of them with `--share 1`. `--resolution` sets the cells along an edge of the cube.
"""

import argparse
import csv
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from experiments.harness import RUNS, save
from greenop.mesh.shapes import box

FOLDER, PAPER_STEPS = RUNS / "bench/ddp", 6
STEPS, FIRST_STEPS = 1875, 2500  # the default on 15,625 nodes, and the first release's, with smaller blocks

# Assumptions of the estimate. None of them was measured here.
GPU_OVER_CORE = 50  # how much faster a GPU does this memory-bound work than one core
LAUNCH_SECONDS = 0.004  # a step's kernel launches, which no rank shares
HOP_SECONDS, PASSES = 10e-6, 4  # round the ring: one each way for the factors, and two for the parameters' gradients
SECONDS_PER_NODE = 2 * 200 / 25e9  # the bytes of a node's factors, there and back, over a link of 200 Gbit/s


def write_samples(path: Path, resolution: int, count: int = 60) -> None:
    """-Δu = f in closed form: waves, and sources outside the cube, which make g independent of f."""
    mesh, random = box(resolution, (0, 0, 0), (1, 1, 1)), np.random.default_rng(0)
    f, u = np.zeros((2, count, len(mesh.points)))
    for sample in range(count):
        k, poles, sizes = random.normal(0, 3, (3, 8)), random.normal(size=(8, 3)), random.normal(size=(2, 8))
        waves = np.cos(mesh.points @ k + random.uniform(0, 2 * np.pi, 8)) * sizes[0] / (1 + (k**2).sum(axis=0) / 20)
        poles = 0.5 + 1.3 * poles / np.linalg.norm(poles, axis=1, keepdims=True)
        f[sample] = waves @ (k**2).sum(axis=0)
        u[sample] = waves.sum(axis=1) + 1 / np.linalg.norm(mesh.points[:, None] - poles, axis=2) @ sizes[1]
    np.savez(path, points=mesh.points, cells=mesh.cells, f=f, u=u)


def history(name: str, settings: Sequence[str], steps: int, source: str | None = None) -> list[dict[str, float]]:
    """The curve of `greenop train`, which is ended at its last step: ranks have no part in what follows."""
    out, environment = FOLDER / name, os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-P", "-m", "greenop", "train", "case=files", f"data.train={FOLDER / 'samples.npz'}"]
    command += ["trainer=ddp", "trainer.accelerator=cpu", f"trainer.max_steps={steps}", f"out={out}", *settings]
    rows: list[dict[str, float]] = []
    with subprocess.Popen(command, env=environment | ({"PYTHONPATH": source} if source else {})) as job:
        while not rows or rows[-1]["step"] < steps:
            if job.poll() is not None:
                raise RuntimeError(f"{name} ended with status {job.returncode} before step {steps}")
            time.sleep(0.5)
            with suppress(FileNotFoundError), (out / "history.csv").open() as file:
                rows = [{key: float(value) for key, value in row.items()} for row in csv.DictReader(file)]
        ranks = psutil.Process(job.pid).children()
        job.kill()
    psutil.wait_procs(ranks, timeout=10)  # they end with their parent
    return rows


def measured(kind: str, model: str, ranks: int, steps: int, source: str | None = None) -> dict[str, Any]:
    """The time includes the singular weights and validation. The paper model's few steps count from the second."""
    settings = [f"model={model}", f"trainer.devices={ranks}"]
    settings += ["model.backbone=false"] if model == "structured" and source is None else []
    curve = history(f"{kind}-{model}-{ranks}", settings, steps, source)
    seconds = curve[-1]["seconds"] - (curve[0]["seconds"] if model == "paper" else 0)
    row = {"kind": kind, "model": model, "ranks": ranks, "steps": steps, "seconds": seconds}
    return row | {"val_mse": curve[-1]["val_mse"]}


def estimates(step_seconds: float, measured_nodes: int) -> list[dict[str, Any]]:
    """From one core's step of 64 points, for blocks of 1,000. The networks at the sources cost as much as 64 points."""
    rows = []
    for nodes in (measured_nodes, 100_000):
        work = step_seconds * nodes / measured_nodes * (1000 + 64) / (64 + 64) / GPU_OVER_CORE
        for gpus in (8, 64):
            seconds = LAUNCH_SECONDS + work / gpus + PASSES * (gpus - 1) * HOP_SECONDS + nodes * SECONDS_PER_NODE
            row = {"kind": "estimate", "model": "structured", "nodes": nodes, "ranks": gpus}
            rows.append(row | {"speedup": (LAUNCH_SECONDS + work) / seconds})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--share", type=float, default=1 / 3)
    parser.add_argument("--resolution", type=int, default=24)
    parser.add_argument("--against")
    given, rows = parser.parse_args(), []
    nodes = (given.resolution + 1) ** 3
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir(parents=True)
    write_samples(FOLDER / "samples.npz", given.resolution)
    for model, steps in (("structured", round(given.share * STEPS)), ("paper", PAPER_STEPS)):
        runs = [measured("measured", model, ranks, steps) for ranks in (1, 2)]
        if given.against and model == "structured":
            runs.append(measured("against", model, 1, round(given.share * FIRST_STEPS), given.against))
        rows += [run | {"nodes": nodes, "speedup": runs[0]["seconds"] / run["seconds"]} for run in runs]
    print(*rows, sep="\n")
    save("bench_ddp", rows + estimates(rows[0]["seconds"] / rows[0]["steps"], nodes))


if __name__ == "__main__":
    main()
