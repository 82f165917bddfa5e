"""Two single-thread ranks against one on a cube of 4,913 nodes, and an estimate for GPUs."""

import csv
import shutil
from typing import Any

from experiments.harness import RUNS, Sweep, launch, save

# Assumptions of the estimate. None of them was measured here.
GPU_OVER_CORE = 50  # how much faster a GPU does this memory-bound work than one core
LAUNCH_SECONDS = 0.008  # a step's several hundred kernel launches, which no rank shares
HOP_SECONDS, BYTES_PER_SECOND = 10e-6, 10e9  # of a ring all-reduce


def step_seconds(model: str, block: int, steps: int, ranks: int) -> tuple[float, int]:
    """The mean from step 50 on, by when every block's weights are built; and the number of parameters."""
    settings = ["case=poisson3d", "mesh.resolution=16", "case.n_test=0", "trainer=ddp", "trainer.accelerator=cpu"]
    settings += [f"model={model}", f"trainer.devices={ranks}", f"blocks.size={block}", f"trainer.max_steps={steps}"]
    launch([sweep := Sweep(f"bench/ddp/{model}-{block}-{ranks}", settings)])
    ((folder, metrics),) = sweep.jobs()
    with (folder / "history.csv").open() as file:
        _, warm, *_, last = csv.DictReader(file)
    return (float(last["seconds"]) - float(warm["seconds"])) / (steps - int(warm["step"])), metrics["parameters"]


def measured(model: str, block: int, steps: int) -> dict[str, Any]:
    (one, parameters), (two, _) = (step_seconds(model, block, steps, ranks) for ranks in (1, 2))
    row = {"kind": "measured", "model": model, "nodes": 4913, "block": block, "ranks": 2}
    return row | {"step_seconds": two, "speedup": one / two, "gradient_bytes": 4 * parameters}


def estimate(shared: float, per_point: float, gradient_bytes: int, points: int, gpus: int) -> float:
    """Every rank repeats the `shared` work (the networks at all source nodes, and the optimizer)."""
    exchange = 2 * (gpus - 1) * (HOP_SECONDS + gradient_bytes / gpus / BYTES_PER_SECOND)
    return LAUNCH_SECONDS + (shared + per_point * points / gpus) / GPU_OVER_CORE + exchange


def main() -> None:
    shutil.rmtree(RUNS / "bench/ddp", ignore_errors=True)
    # The default block, a third of the 3,375 predicted nodes, and all of them.
    rows = [measured("structured", *size) for size in ((93, 250), (1125, 100), (3375, 100))]
    small, _, large = (row["step_seconds"] * row["speedup"] for row in rows)
    per_point, gradient_bytes = (large - small) / (3375 - 93), rows[0]["gradient_bytes"]
    rows.append(measured("paper", 16, 80))
    for nodes, block in ((4913, 3375), (100_000, 16_000)):
        costs = (small - 93 * per_point) * nodes / 4913, per_point * nodes / 4913, gradient_bytes, block
        for gpus in (8, 64):
            seconds, row = estimate(*costs, gpus), {"kind": "estimate", "model": "structured", "nodes": nodes}
            rows.append(
                row | {"block": block, "ranks": gpus, "step_seconds": seconds, "speedup": estimate(*costs, 1) / seconds}
            )
    save("bench_ddp", rows)


if __name__ == "__main__":
    main()
