"""Two single-thread ranks against one, with default blocks on a cube of 15,625 nodes, and an estimate for GPUs.

The networks alone are trained for 600 steps, and then at full length. The seconds are `train_seconds` of metrics.json.
`--steps 600` leaves out the second pair, and `--resolution` sets the cells along an edge of the cube.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from typing import Any

from experiments.harness import RUNS, save

FOLDER = RUNS / "bench/ddp"
JOB = ["case=poisson3d", "case.n_train=20", "case.n_test=2", "sampling.refine=0", "model=networks", "trainer=ddp"]
WALL_STEPS = 200

# Assumptions of the estimate. None of them was measured here.
GPU_OVER_CORE = 50  # how much faster a GPU does this memory-bound work than one core
LAUNCH_SECONDS = 0.004  # a step's kernel launches, which no rank shares
HOP_SECONDS, PASSES = 10e-6, 4  # round the ring: one each way for the factors, and two for the parameters' gradients
SECONDS_PER_NODE = 2 * 200 / 25e9  # the bytes of a node's factors, there and back, over a link of 200 Gbit/s


def measured(model: str, ranks: int, steps: str, settings: Sequence[str]) -> dict[str, Any]:
    """`steps` is a number, or null for the default. The report is left out: no rank but the first has a part in it."""
    out, environment = FOLDER / f"{model}-{steps}-{ranks}", {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-P", "-m", "greenop", "train", *JOB, *settings, "trainer.accelerator=cpu"]
    command += [f"trainer.devices={ranks}", f"trainer.max_steps={steps}", "report=false", f"out={out}"]
    subprocess.run(command, env=os.environ | environment, check=True, stdout=subprocess.DEVNULL)
    metrics = json.loads((out / "metrics.json").read_text())
    return {
        "kind": "measured",
        "model": model,
        "nodes": metrics["nodes"],
        "ranks": ranks,
        "steps": metrics["steps"],
        "seconds": metrics["train_seconds"],
        "setup_seconds": metrics["setup_seconds"],
        "val_mse": metrics["validation"]["mse"],
        "test_rel_l2": metrics["test"]["rel_l2"],
    }


def estimates(step_seconds: float, measured_nodes: int) -> list[dict[str, Any]]:
    """For the wall envelopes, whose whole step runs on the device, from one core's step of 64 points.

    The blocks have 1,000 points, and the networks at the sources cost as much as 64.
    """
    rows = []
    for nodes in (measured_nodes, 100_000):
        work = step_seconds * nodes / measured_nodes * (1000 + 64) / (64 + 64) / GPU_OVER_CORE
        for gpus in (8, 64):
            seconds = LAUNCH_SECONDS + work / gpus + PASSES * (gpus - 1) * HOP_SECONDS + nodes * SECONDS_PER_NODE
            row = {"kind": "estimate", "model": "wall", "nodes": nodes, "ranks": gpus}
            rows.append(row | {"speedup": (LAUNCH_SECONDS + work) / seconds})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", nargs="+", default=["600", "null"])
    parser.add_argument("--resolution", type=int, default=24)
    given, rows = parser.parse_args(), []
    mesh = f"mesh.resolution={given.resolution}"
    shutil.rmtree(FOLDER, ignore_errors=True)
    for steps in given.steps:
        runs = [measured("networks", ranks, steps, [mesh]) for ranks in (1, 2)]
        rows += [run | {"speedup": runs[0]["seconds"] / run["seconds"]} for run in runs]
        print(*rows[-2:], sep="\n", flush=True)
    wall = measured("wall", 1, str(WALL_STEPS), [mesh, "model.family=wall", "blocks.size=64"])
    save("bench_ddp", [*rows, wall, *estimates(wall["seconds"] / wall["steps"], wall["nodes"])])


if __name__ == "__main__":
    main()
