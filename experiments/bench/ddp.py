"""Two single-thread ranks against one on a cube of 4,913 nodes, and an estimate for GPUs."""

import csv
import shutil
from typing import Any

from experiments.harness import RUNS, Sweep, launch, save

# Assumptions of the estimate. None of them was measured here.
GPU_OVER_CORE = 50  # how much faster a GPU does this memory-bound work than one core
LAUNCH_SECONDS = 0.008  # a step's several hundred kernel launches, which no rank shares
HOP_SECONDS, BYTES_PER_SECOND = 10e-6, 10e9  # of a ring all-reduce


def step_seconds(ranks: int, block: int) -> tuple[float, int]:
    """The mean over steps 51 to 80, by when every block's weights are built; and the number of parameters."""
    settings = ["case=poisson3d", "mesh.resolution=16", "case.n_test=0", "trainer=ddp", "trainer.accelerator=cpu"]
    sweep = Sweep(
        f"bench/ddp/{block}-{ranks}",
        [*settings, f"trainer.devices={ranks}", f"blocks.size={block}", "trainer.max_steps=80"],
    )
    launch([sweep])
    ((folder, metrics),) = sweep.jobs()
    with (folder / "history.csv").open() as file:
        *_, warm, last = csv.DictReader(file)
    return (float(last["seconds"]) - float(warm["seconds"])) / (int(last["step"]) - int(warm["step"])), metrics[
        "parameters"
    ]


def estimate(shared: float, per_point: float, gradient_bytes: int, points: int, gpus: int) -> float:
    """Every rank repeats the `shared` work (the networks at all source nodes, and the optimizer)."""
    exchange = 2 * (gpus - 1) * (HOP_SECONDS + gradient_bytes / gpus / BYTES_PER_SECOND)
    return LAUNCH_SECONDS + (shared + per_point * points / gpus) / GPU_OVER_CORE + exchange


def main() -> None:
    shutil.rmtree(RUNS / "bench/ddp", ignore_errors=True)
    rows: list[dict[str, Any]] = []
    for block in (125, 1125):  # each divides the 3,375 predicted nodes
        (one, parameters), (two, _) = step_seconds(1, block), step_seconds(2, block)
        rows.append(
            {
                "kind": "measured",
                "nodes": 4913,
                "block": block,
                "ranks": 2,
                "step_seconds": two,
                "speedup": one / two,
                "gradient_bytes": 4 * parameters,
            }
        )
    small, large = (row["step_seconds"] * row["speedup"] for row in rows)
    per_point = (large - small) / 1000
    for nodes, block in ((4913, 3375), (100_000, 16_000)):
        costs = (small - 125 * per_point) * nodes / 4913, per_point * nodes / 4913, 4 * parameters, block
        for gpus in (8, 64):
            seconds = estimate(*costs, gpus)
            rows.append(
                {
                    "kind": "estimate",
                    "nodes": nodes,
                    "block": block,
                    "ranks": gpus,
                    "step_seconds": seconds,
                    "speedup": estimate(*costs, 1) / seconds,
                }
            )
    save("bench_ddp", rows)


if __name__ == "__main__":
    main()
