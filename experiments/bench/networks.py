"""Time and memory of `model=networks` against the size of the mesh, for (1 + (-lap)^(1/2)) u = f on a square.

The data come from a sine series, and owe nothing to the mesh. Each size runs in a process of its own, and
one that has been run is not run again.
"""

import argparse
import os
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import torch
from scipy.fft import dstn, idstn

import greenop
from experiments.harness import record, save
from experiments.tables import plain
from greenop.mesh.shapes import box

NODES = (4_000, 12_000, 40_000)
TRAIN, TEST = 20, 10
FINER = 4  # the series has this many terms along an axis for each cell of the mesh


def samples(cells: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """f and u (count, nodes) on the grid of `box(cells)`. f is a random field that does not vanish on the boundary."""
    rng, x = np.random.default_rng(0), np.linspace(0, 1, FINER * cells + 1)
    waves = np.pi * np.arange(1, len(x) - 1)
    symbol = 1 + np.hypot(waves[:, None], waves)
    f, u = np.zeros((2, count, cells + 1, cells + 1))
    for k in range(count):
        numbers = rng.normal(size=(2, 64)) / np.exp(rng.uniform(np.log(0.1), np.log(0.5), (2, 1)))
        along_x, along_y = np.exp(1j * x[:, None] * numbers[:, None])
        source = (along_x * np.exp(2j * np.pi * rng.random(64)) @ along_y.T).real / np.sqrt(32)
        solution = np.pad(idstn(dstn(source[1:-1, 1:-1], type=1) / symbol, type=1), 1)
        f[k], u[k] = source[::FINER, ::FINER], solution[::FINER, ::FINER]
    return f.reshape(count, -1), u.reshape(count, -1)


def measured(nodes: int, threads: int) -> dict[str, float]:
    torch.set_num_threads(threads)
    cells = round(nodes**0.5) - 1
    mesh, (f, u) = box(cells, (0, 0), (1, 1)), samples(cells, TRAIN + TEST)
    started = time.monotonic(), time.process_time()
    with warnings.catch_warnings(action="ignore", category=greenop.InputWarning):
        operator = greenop.fit(mesh, f[:TRAIN], u[:TRAIN], model="networks")
    row = {"nodes": len(mesh.points), "threads": threads}
    row |= {"fit_seconds": time.monotonic() - started[0], "fit_cpu_seconds": time.process_time() - started[1]}
    for name in ("first_solve_cpu_seconds", "solve_cpu_seconds"):
        before = time.process_time()
        operator.solve(f[-1])
        row[name] = time.process_time() - before
    errors = np.linalg.norm(operator.solve(f[TRAIN:]) - u[TRAIN:], axis=1) / np.linalg.norm(u[TRAIN:], axis=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return row | {"rel_l2": float(errors.mean()), "peak_gb": peak / 1e9}


def table() -> str:
    columns = {"nodes": "Nodes", "fit_cpu_seconds": "Fit (CPU s)", "peak_gb": "GB", "solve_cpu_seconds": "Solve (s)"}
    return plain("bench_networks", columns | {"rel_l2": "Error"})


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nodes", nargs="*", type=int, default=NODES)
    parser.add_argument("--threads", type=int, default=1)
    given = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS=str(given.threads), OPENBLAS_NUM_THREADS=str(given.threads))
    rows = []
    for nodes in given.nodes:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            study = partial(measured, nodes, given.threads)
            rows.append(pool.submit(record, f"bench/networks/{nodes}-{given.threads}", study).result())
    save("bench_networks", rows)
    return 0


if __name__ == "__main__":
    sys.exit(main())
