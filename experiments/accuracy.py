"""Accuracy with default settings, on the authors' files and on data from a finer mesh than the model's."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import greenop
from experiments.exact import ball_green, box_green, cube_eigenvalues
from experiments.grids import fractional, write_grid
from experiments.harness import CASES, RUNS, Run, authors, figures, launch, save
from greenop.mesh.locate import locate
from greenop.report.spectrum import leading_modes, symmetry_defect

CUBE, NETWORKS = ["case=poisson3d"], ["model.backbone=false"]
KERNELS: dict[str, tuple[list[str], Callable[[np.ndarray, np.ndarray], np.ndarray]]] = {
    "square": (["case=poisson2d", "mesh=square"], box_green),
    "cube": (CUBE, box_green),
    "cube, a = 2.5, r = 40": ([*CUBE, "pde.a=2.5", "pde.r=40"], partial(box_green, a=2.5, r=40)),
    "ball, 10 cells across": ([*CUBE, "mesh=ball"], ball_green),
    "ball, 14 cells across": ([*CUBE, "mesh=ball", "mesh.resolution=14"], ball_green),
}
BUILT_IN = ("poisson2d", "heat", "plate", "pipe", "stokes", "bracket", "package", "room")
VARIANTS = {
    "cube, 5% noise": [*CUBE, "sampling.noise=0.05"],
    "cube, 5% noise, no backbone": [*CUBE, "sampling.noise=0.05", *NETWORKS],
}


def _from_authors() -> dict[str, list[str]]:
    found = {case: files for case in CASES if (files := authors(case))}
    if found:
        found |= {f"pipe, seed {seed}": [*found["pipe"], f"seed={seed}"] for seed in (1, 2)}
        found["heat, mixed boundary"] = [*found["heat"], "data.dirichlet=z > 0.0419 or z < -0.0039"]
    return found


def _non_local() -> dict[str, list[str]]:
    folder = RUNS / "accuracy" / "fractional"
    for seed, (name, count) in enumerate({"train": 70, "test": 30}.items()):
        if not (folder / f"{name}.npz").exists():
            write_grid(folder / f"{name}.npz", *fractional(count, seed))
    files = [f"data.{name}={folder / name}.npz" for name in ("train", "test")]
    return {"fractional Laplacian": files, "fractional Laplacian, no backbone": files + NETWORKS}


def runs() -> dict[tuple[str, str], Run]:
    generated = {case: [f"case={case}"] for case in BUILT_IN} | VARIANTS
    groups = {
        "authors": _from_authors(),
        "generated": {name: [*overrides, "sampling.refine=1"] for name, overrides in generated.items()} | _non_local(),
        "kernels": {
            name: [*v[0], "sampling.refine=1", "case.n_train=10", "case.n_test=10"] for name, v in KERNELS.items()
        },
    }
    return {
        (data, name): Run(
            f"accuracy/{data}/{'_'.join(''.join(c if c.isalnum() else ' ' for c in name).split())}", overrides
        )
        for data, group in groups.items()
        for name, overrides in group.items()
    }


def green_error(operator: greenop.Operator, exact: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> float:
    """Relative L2 error over random pairs of points that are off the nodes and more than a cell apart."""
    mesh = operator.mesh
    points = np.random.default_rng(0).uniform(mesh.points.min(axis=0), mesh.points.max(axis=0), (1000, mesh.dim))
    x, xi = points[locate(mesh, points).inside][:300].reshape(2, -1, mesh.dim)
    cell = (mesh.measure / len(mesh.cells) * (2, 6)[mesh.dim - 2]) ** (1 / mesh.dim)
    apart = np.linalg.norm(x[:, None] - xi, axis=2) > cell
    truth = exact(x, xi)[apart]
    return float(np.linalg.norm(operator.green(x, xi)[apart] - truth) / np.linalg.norm(truth))


def row(data: str, problem: str, run: Run) -> dict[str, Any]:
    metrics, operator = run.metrics, greenop.load(run.folder)
    assert metrics is not None
    found = {"data": data, "problem": problem, **figures(metrics), "rel_variation": metrics["test"]["rel_variation"]}
    found |= {f"{name}_mse": values["mse"] for name, values in metrics["baselines"].items()}
    found |= {
        "terms": " + ".join(metrics["terms"]),
        "verdict": metrics["verdict"],
        "warnings": len(metrics["warnings"]),
    }
    found |= {"symmetry_defect": symmetry_defect(operator), "train_seconds": metrics["train_seconds"]}
    if data == "kernels":
        found["green_error"] = green_error(operator, KERNELS[problem][1])
    if problem == "cube":
        found["eigenvalue_error"] = float(np.abs(leading_modes(operator, 5).values / cube_eigenvalues(5) - 1).max())
    return found | {"equation": metrics["equation"]}


def main() -> int:
    planned = runs()
    failures = launch(list(planned.values()))
    save("accuracy", [row(*key, run) for key, run in planned.items() if run.metrics])
    return failures


if __name__ == "__main__":
    sys.exit(main())
