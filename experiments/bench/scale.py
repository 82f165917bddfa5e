"""Default training on large meshes, and its solves beside multigrid on the same mesh. Each size has its own process.

The samples are closed-form solutions of -lap u = f, so they owe nothing to any discretisation.
"""

import shutil
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from multiprocessing import get_context
from typing import Any

import numpy as np
import pyamg

import greenop
from experiments.bench.timing import medians, once
from experiments.harness import RUNS, save
from greenop.cli.main import run
from greenop.fem.multigrid import compact
from greenop.fem.space import Space, assemble
from greenop.fem.system import System
from greenop.limits import GB, peak_memory
from greenop.mesh.domain import Domain
from greenop.mesh.shapes import box

SIZES = {"3D, 10k": (3, 21), "3D, 100k": (3, 46), "2D, 1M": (2, 999)}  # dimension and resolution
PROBES, BATCH = 100, 1000


def closed_forms(points: np.ndarray, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """f and u: waves as short as half the box, and sources outside it, which make g independent of f."""
    random, dim = np.random.default_rng(seed), points.shape[1]
    f, u = np.zeros((2, count, len(points)))
    for sample in range(count):
        k, poles, sizes = random.normal(0, 4, (dim, 8)), random.normal(size=(8, dim)), random.normal(size=(2, 8))
        waves = np.cos(points @ k + random.uniform(0, 2 * np.pi, 8)) * sizes[0] / (1 + (k**2).sum(axis=0) / 40)
        r = np.linalg.norm(points[:, None] - (0.5 + 1.2 * poles / np.linalg.norm(poles, axis=1, keepdims=True)), axis=2)
        f[sample], u[sample] = (
            waves @ (k**2).sum(axis=0),
            waves.sum(axis=1) + (1 / r if dim == 3 else np.log(r)) @ sizes[1],
        )
    return f, u


def write_samples(name: str) -> None:
    dim, resolution = SIZES[name]
    mesh, folder = box(resolution, (0,) * dim, (1,) * dim), RUNS / "bench/scale" / str(resolution)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    for seed, (part, count) in enumerate({"train": 10, "test": 5}.items()):
        f, u = closed_forms(mesh.points, count, seed)
        np.savez(folder / f"{part}.npz", points=mesh.points, cells=mesh.cells, f=f, u=u)


def multigrid_seconds(mesh: greenop.Mesh, f: np.ndarray) -> float:
    """One P1 solve to 1e-8 by conjugate gradients, with the faster of pyamg's two hierarchies already built."""
    system = System(Domain.of(mesh), Space(mesh, 1))
    matrix = assemble(system.index, system.local({"a": np.ones((len(mesh.cells), 1))}), system.size)
    matrix, load = compact(matrix[system.free][:, system.free]), (system.mass(mesh.cells) @ f)[system.free]
    matrix.eliminate_zeros()
    solvers = {build.__name__: build(matrix) for build in (pyamg.ruge_stuben_solver, pyamg.smoothed_aggregation_solver)}
    return min(medians({k: lambda s=s: s.solve(load, tol=1e-8, accel="cg") for k, s in solvers.items()}, 1).values())


def measure(name: str) -> dict[str, Any]:
    folder, started = RUNS / "bench/scale" / str(SIZES[name][1]), time.perf_counter()
    with redirect_stdout(sys.stderr):
        assert not run(
            ["train", *(f"data.{part}={folder / part}.npz" for part in ("train", "test")), f"out={folder}/run"]
        )
    row = {"mesh": name, "seconds": time.perf_counter() - started, "peak_memory_gb": peak_memory() / GB}
    operator, test = greenop.load(folder / "run"), np.load(folder / "test.npz")
    f, u, mesh = test["f"], test["u"], operator.mesh
    row |= {"nodes": len(mesh.points), "rel_l2": operator.evaluate(f, u)["rel_l2"]}
    row |= medians({"solve_seconds": lambda: operator.solve(f[0], u[0])}, 3)
    row["multigrid_seconds"] = multigrid_seconds(mesh, f[0])
    if mesh.dim == 3:
        at = np.random.default_rng(0).uniform(0.05, 0.95, (PROBES, 3))
        many = [np.resize(values.astype(np.float32), (BATCH, len(mesh.points))) for values in (f, u)]
        row["first_probes_seconds"] = once(lambda: operator.solve(*many, at=at))
        row["probes_speedup"] = BATCH * row["multigrid_seconds"] / once(lambda: operator.solve(*many, at=at))
    return row


if __name__ == "__main__":
    rows = []
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for size in sys.argv[1:] or SIZES:
            pool.submit(write_samples, size).result()
            print(rows.append(pool.submit(measure, size).result()) or rows[-1], flush=True)
    save("bench_scale", rows)
