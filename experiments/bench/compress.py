"""How the time of `compress` grows from 5,000 to 50,000 nodes, for the wall envelopes on a cube."""

import time
from typing import Any

import numpy as np

import greenop
from experiments.harness import Sweep, launch, record, save
from experiments.tables import plain
from greenop.mesh.shapes import box

TOLERANCE = 1e-3
RESOLUTIONS = (16, 36)  # 4,913 and 50,653 nodes


def trained() -> greenop.Operator:
    settings = ["case=poisson3d", "pde.a=1+x*y", "mesh.resolution=8", "case.n_train=30", "case.n_test=0"]
    settings += ["model=networks", "model.family=wall", "trainer.max_steps=400"]
    launch([sweep := Sweep("bench/compress", settings)])
    ((folder, _),) = sweep.jobs()
    return greenop.load(folder)


def measured(coarse: greenop.Operator, resolution: int) -> dict[str, Any]:
    """`on` finds the distances to the boundary, and `compress` does the rest."""
    mesh, started = box(resolution, (0, 0, 0), (1, 1, 1)), time.perf_counter()
    op = coarse.on(mesh)
    moved = time.perf_counter()
    compressed = op.compress(TOLERANCE)
    ended, random = time.perf_counter(), np.random.default_rng(0)
    free = np.setdiff1d(np.arange(len(mesh.points)), op.dirichlet_nodes)
    some, values = random.choice(free, 400, replace=False), random.standard_normal((16, len(mesh.points)))
    row = {"nodes": len(mesh.points), "on_seconds": moved - started, "compress_seconds": ended - moved}
    for name in ("f", "g"):
        true = op.solve(**{name: values}, at=mesh.points[some])
        row[f"error_{name}"] = float(
            np.linalg.norm(compressed.solve(**{name: values})[:, some] - true) / np.linalg.norm(true)
        )
    return row | {"compressed_gb": compressed.nbytes / 2**30}


def table() -> str:
    return plain(
        "bench_compress", {"nodes": "Nodes", "compress_seconds": "Seconds", "compressed_gb": "GB", "error_f": "Error"}
    )


def both_sizes() -> list[dict[str, Any]]:
    coarse = trained()
    coarse.on(box(14, (0, 0, 0), (1, 1, 1))).compress(TOLERANCE)  # so that the first size pays for no warm-up
    rows = [measured(coarse, resolution) for resolution in RESOLUTIONS]
    for row in rows:
        row["growth"] = row["compress_seconds"] / rows[0]["compress_seconds"]
    return rows


if __name__ == "__main__":
    save("bench_compress", record("bench/compress", both_sizes))
