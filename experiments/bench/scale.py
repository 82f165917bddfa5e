"""`greenop train` with its defaults on large meshes. Each size has its own process, and is not run again.

The samples are sums of plane waves, for which f and the tractions have closed forms. So they owe nothing to any
discretisation. Give names as arguments to run only those sizes.
"""

import json
import shutil
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

import greenop
from experiments.bench.timing import medians
from experiments.harness import RUNS, save
from experiments.tables import plain
from greenop.cli.main import run
from greenop.limits import GB, peak_memory
from greenop.mesh.shapes import box

_WAVES = 8
_REACTION = 5.0
_MU, _LAMBDA = 1.0, 1.5


def _waves(points: np.ndarray, random: np.random.Generator, spread: float) -> tuple[np.ndarray, np.ndarray, Any]:
    """Wave vectors (3, waves), their phases at `points`, and the same for other points."""
    k, shift = random.normal(0, spread, (3, _WAVES)), random.uniform(0, 2 * np.pi, _WAVES)
    return k, points @ k + shift, lambda others: others @ k + shift


def conduction(mesh: greenop.Mesh, random: np.random.Generator) -> dict[str, np.ndarray]:
    """-lap u + 5 u = f, with waves as short as half the box."""
    k, phases, _ = _waves(mesh.points, random, 4.0)
    squares = (k**2).sum(axis=0)
    waves = np.cos(phases) * random.normal(size=_WAVES) / (1 + squares / 40)
    return {"f": waves @ (squares + _REACTION), "u": waves.sum(axis=1)}


def solid(mesh: greenop.Mesh, random: np.random.Generator) -> dict[str, np.ndarray]:
    """-div σ(u) = f, with the tractions on the boundary's facets."""
    (k, phases, phases_at), sizes = _waves(mesh.points, random, 2.0), random.normal(size=(3, _WAVES))
    along = (k * sizes).sum(axis=0)
    forces = _MU * (k**2).sum(axis=0) * sizes + (_LAMBDA + _MU) * along * k
    stresses = _MU * (k[:, None] * sizes + sizes[:, None] * k) + _LAMBDA * np.eye(3)[..., None] * along
    slopes = -np.sin(phases_at(mesh.points[mesh.boundary_facets].mean(axis=1)))
    flux = np.einsum("ijw,fw,fj->fi", stresses, slopes, mesh.boundary_normals)
    return {"f": np.cos(phases) @ forces.T, "u": np.cos(phases) @ sizes.T, "flux": flux}


@dataclass(frozen=True)
class Size:
    """A box that is cut into `resolution` cells along its longest side."""

    problem: str
    resolution: int
    samples: int
    upper: tuple[float, float, float] = (1.0, 1.0, 1.0)

    @property
    def folder(self) -> Path:
        return RUNS / f"bench/scale/{self.problem}_{self.resolution}"

    def write(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir(parents=True)
        mesh, random = box(self.resolution, (0, 0, 0), self.upper), np.random.default_rng(0)
        for part, count in {"train": self.samples, "test": 5}.items():
            made = [{"conduction": conduction, "solid": solid}[self.problem](mesh, random) for _ in range(count)]
            arrays = {name: np.stack([sample[name] for sample in made]) for name in made[0]}
            np.savez(self.folder / f"{part}.npz", points=mesh.points, cells=mesh.cells, **arrays)

    def trained(self) -> greenop.Operator:
        """A file of arrays cannot name boundary facets, so the solid's tractions go through `fit`."""
        if self.problem == "solid":
            given = np.load(self.folder / "train.npz")
            mesh = greenop.Mesh(given["points"], given["cells"])
            return greenop.fit(mesh, given["f"], given["u"], flux=given["flux"], dirichlet="xmin")
        keys = [f"data.{part}={self.folder / part}.npz" for part in ("train", "test")]
        with redirect_stdout(sys.stderr):
            assert not run(["train", *keys, f"out={self.folder}/run"])
        return greenop.load(self.folder / "run")

    def measure(self) -> None:
        started = time.perf_counter()
        op, test = self.trained(), np.load(self.folder / "test.npz")
        row = {"problem": self.problem, "samples": self.samples, "seconds": time.perf_counter() - started}
        row["peak_memory_gb"] = peak_memory() / GB
        given = [test[name] for name in ("f", "u", "flux") if name in test]
        row["rel_l2"] = op.evaluate(*given)["rel_l2"]
        row |= medians({"solve_seconds": lambda: op.solve(*(values[0] for values in given))}, 3)
        (self.folder / "row.json").write_text(json.dumps(row | {"nodes": len(op.mesh.points), "equation": op.equation}))


SIZES = {
    "small": Size("conduction", 30, 70, (1.0, 0.8, 0.6)),
    "large": Size("conduction", 46, 10),
    "solid": Size("solid", 73, 10, (2.0, 1.0, 1.0)),
}


def table() -> str:
    columns = {"problem": "Problem", "nodes": "Nodes", "samples": "Samples", "seconds": "Seconds"}
    columns |= {"peak_memory_gb": "Memory (GB)", "rel_l2": "Error", "solve_seconds": "One solve (s)"}
    return plain("bench_scale", columns)


if __name__ == "__main__":
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for size in (SIZES[name] for name in sys.argv[1:] or SIZES):
            if not (size.folder / "row.json").exists():
                pool.submit(size.write).result()
                pool.submit(size.measure).result()
    records = [size.folder / "row.json" for size in SIZES.values()]
    save("bench_scale", [json.loads(path.read_text()) for path in records if path.exists()])
