"""`greenop train` with its defaults on large meshes. Each size has its own process, and is not run again.

For conduction the samples are sums of plane waves, for which f has a closed form. The solid's are solved with quadratic
elements on another mesh, and it is fitted with linear ones. Give names as arguments to run only those sizes.
"""

from __future__ import annotations

import json
import shutil
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import greenop
from experiments.bench.timing import medians
from experiments.harness import RUNS, commit, save
from experiments.tables import plain
from greenop.cli.main import run
from greenop.fem.space import Space
from greenop.fem.system import System
from greenop.limits import GB, peak_memory
from greenop.mesh.domain import Domain
from greenop.mesh.selection import dirichlet_facets
from greenop.mesh.shapes import box
from greenop.pde.families.elasticity import Elasticity
from greenop.pde.simulator import factorise

_WAVES = 8
_REACTION = 5.0
_MU, _LAMBDA = 1.0, 1.5


def _waves(points: np.ndarray, random: np.random.Generator, spread: float) -> tuple[np.ndarray, np.ndarray]:
    """The squares of some wave numbers, and those waves at `points`."""
    k, shift = random.normal(0, spread, (3, _WAVES)), random.uniform(0, 2 * np.pi, _WAVES)
    return (k**2).sum(axis=0), np.cos(points @ k + shift)


def conduction(size: Size, count: int) -> dict[str, np.ndarray]:
    """-lap u + 5 u = f, with waves as short as half the box."""
    points, random, f, u = size.mesh().points, np.random.default_rng(0), [], []
    for _ in range(count):
        squares, waves = _waves(points, random, 4.0)
        waves = waves * random.normal(size=_WAVES) / (1 + squares / 40)
        f.append(waves @ (squares + _REACTION))
        u.append(waves.sum(axis=1))
    return {"f": np.array(f), "u": np.array(u)}


def solid(size: Size, count: int) -> dict[str, np.ndarray]:
    """A cantilever under body forces. Quadratic cells of twice the size have a value at each of the mesh's nodes."""
    coarse, family, random = size.mesh(coarsening=2), Elasticity(3, 3), np.random.default_rng(0)
    space = Space(Domain.of(coarse, dirichlet_facets(coarse, "xmin")), "P2")
    system, cells = System(space, family.unknowns), np.ones((len(space.cells), 1))
    solver = factorise(family, system, {"mu": _MU * cells, "lam": _LAMBDA * cells}).solver
    f = np.stack([_waves(space.points, random, 2.0)[1] @ random.normal(size=(_WAVES, 3)) for _ in range(count)], axis=2)
    u = solver.solve((system.mass("cells") @ f.reshape(len(f), -1)).reshape(-1, count)).reshape(f.shape)
    distances, nodes = KDTree(space.points).query(size.mesh().points)
    assert distances.max() < 1e-9
    return {"f": np.moveaxis(f[nodes], 2, 0), "u": np.moveaxis(u[nodes], 2, 0)}


@dataclass(frozen=True)
class Size:
    """A box that is cut into `resolution` cells along its longest side."""

    problem: str
    resolution: int
    samples: int
    upper: tuple[float, float, float] = (1.0, 1.0, 1.0)
    settings: tuple[str, ...] = ()
    limits: tuple[str, ...] = ()

    @property
    def folder(self) -> Path:
        return RUNS / f"bench/scale/{self.problem}_{self.resolution}{'_brief' * bool(self.limits)}"

    def mesh(self, coarsening: int = 1) -> greenop.Mesh:
        return box(self.resolution // coarsening, (0, 0, 0), self.upper)

    def write(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir(parents=True)
        mesh, made = self.mesh(), {"conduction": conduction, "solid": solid}[self.problem](self, self.samples + 5)
        for name, part in {"train": slice(self.samples), "test": slice(self.samples, None)}.items():
            arrays = {key: values[part] for key, values in made.items()}
            np.savez(self.folder / f"{name}.npz", points=mesh.points, cells=mesh.cells, **arrays)

    def measure(self) -> None:
        keys, started = [f"data.{part}={self.folder / part}.npz" for part in ("train", "test")], time.perf_counter()
        with redirect_stdout(sys.stderr):
            assert not run(["train", *keys, *self.settings, *self.limits, f"out={self.folder}/run"])
        row = {"problem": self.problem, "samples": self.samples, "seconds": time.perf_counter() - started}
        row |= {"limits": " ".join(self.limits), "commit": commit()}
        row["peak_memory_gb"] = peak_memory() / GB
        op, test = greenop.load(self.folder / "run"), np.load(self.folder / "test.npz")
        f, u = test["f"], test["u"]
        row["rel_l2"] = op.evaluate(f, u)["rel_l2"]
        row |= medians({"solve_seconds": lambda: op.solve(f[0], u[0])}, 3)
        (self.folder / "row.json").write_text(json.dumps(row | {"nodes": len(op.mesh.points), "equation": op.equation}))


SIZES = {
    "small": Size("conduction", 30, 70, (1.0, 0.8, 0.6)),
    "brief": Size("conduction", 30, 70, (1.0, 0.8, 0.6), limits=("trainer.max_steps=50",)),
    "large": Size("conduction", 46, 10),
    "solid": Size("solid", 74, 10, (3.7, 1.8, 1.8), ("data.dirichlet=xmin",)),
}


def table() -> str:
    columns = {"problem": "Problem", "nodes": "Nodes", "samples": "Samples", "limits": "With", "seconds": "Seconds"}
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
