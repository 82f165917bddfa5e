"""Training at 15,000 and 100,000 nodes, and compression from 1,700 to 50,000. Each run has its own process."""

import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

import greenop
from experiments.bench.timing import medians
from experiments.harness import Sweep, launch, save
from greenop.geometry.shapes import box
from greenop.limits import GB, peak_memory

LARGE = Sweep("bench/15k", ["case=poisson3d", "mesh.resolution=24", "cache=false", "trainer.max_time=240"])
HUGE = Sweep(
    "bench/100k",
    [
        "case=poisson3d",
        "mesh.resolution=46",
        "case.n_train=2",
        "case.n_test=0",
        "sampling.balance=false",
        "trainer.max_steps=20",
    ],
)
COARSE = Sweep("accuracy/generated/cube/structured", ["case=poisson3d"])


def training() -> None:
    """Peak memory covers generating, training and solving, which share the process."""
    launch([LARGE, HUGE], fresh=True)
    columns = (
        "nodes",
        "steps",
        "data_seconds",
        "setup_seconds",
        "train_seconds",
        "first_solve_seconds",
        "peak_memory_gb",
    )
    runs = [metrics for sweep in (LARGE, HUGE) for _, metrics in sweep.jobs()]
    save(
        "bench_scale",
        [{name: m[name] for name in columns} | {"rel_l2": m.get("test", {}).get("rel_l2", "")} for m in runs],
    )


def compress(run: Path, resolution: int) -> dict[str, Any]:
    started, mesh = time.perf_counter(), box(resolution)
    dense = greenop.load(run).on(mesh)
    small, n, fixed = dense.compress(1e-3), len(mesh.points), len(dense.dirichlet_nodes)
    row = {"nodes": n, "build_seconds": time.perf_counter() - started, "peak_memory_gb": peak_memory() / GB}
    row |= {"compressed_gb": small.nbytes / GB, "share_of_dense": small.nbytes / (4 * (n - fixed) * (n + fixed))}
    operators = {"compressed": small} | ({"dense": dense} if dense.nbytes else {})
    f, g = np.random.default_rng(0).standard_normal((2, 100, n), dtype=np.float32)
    for count in (1, 100):
        seconds = medians({name: partial(op.solve, f[:count], g[:count]) for name, op in operators.items()}, 5)
        row |= {f"{name}_ms_for_{count}": 1000 * value for name, value in seconds.items()}
    if dense.nbytes:
        row["error_to_dense"] = float(np.linalg.norm(small.solve(f) - (u := dense.solve(f))) / np.linalg.norm(u))
    wave = np.sin(np.pi * mesh.points).prod(axis=1)
    exact = wave + mesh.points[:, 0]
    return row | {
        "error_to_exact": float(np.linalg.norm(small.solve(3 * np.pi**2 * wave, "x") - exact) / np.linalg.norm(exact))
    }


def compression() -> None:
    if not list(COARSE.jobs()):
        launch([COARSE])
    ((run, _),) = COARSE.jobs()
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        save("bench_compress", list(pool.map(partial(compress, run), (11, 16, 24, 36))))


if __name__ == "__main__":
    for part in (compression, training):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
