"""Accuracy with default settings: solutions, kernels, eigenvalues, and error against the number of samples."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import greenop
from experiments.exact import ball_green, box_green, cube_eigenvalues
from experiments.harness import CASES, RESULTS, RUNS, Sweep, authors, figures, launch, save
from greenop.analysis.metrics import arguments, errors
from greenop.analysis.spectrum import leading_modes, symmetry_defect
from greenop.geometry.domain import Domain
from greenop.geometry.locate import locate
from greenop.problems.cache import generated
from greenop.problems.equation import Equation
from greenop.problems.generate import Sampling

CUBE = ["case=poisson3d"]
PAPER = ["model=paper", "quadrature=nodal"]
BRIEF_PAPER = [*PAPER, "trainer.max_steps=-1", "trainer.max_time=40"]
KERNELS: dict[str, tuple[list[str], Callable[[np.ndarray, np.ndarray], np.ndarray]]] = {
    "square": (["case=poisson2d", "mesh=square"], box_green),
    "cube": (CUBE, box_green),
    "ball": ([*CUBE, "mesh=ball"], ball_green),
    "cube_reaction": ([*CUBE, "pde.a=2.5", "pde.r=40"], partial(box_green, a=2.5, r=40)),
}
VARIANTS = {
    "cube_one_scale": [*CUBE, "sampling.length_scale=0.15"],
    "cube_noise": [*CUBE, "sampling.noise=0.05"],
    "cube_mixed": [*CUBE, "data.dirichlet=[zmin,zmax]", "sampling.flux=grf"],
    "cube_convection": [*CUBE, "pde.velocity=[10,0,0]"],
}


def sweeps() -> list[Sweep]:
    """Each is named accuracy/data/problem/model."""
    found = []
    for case in CASES[::-1]:
        if files := authors(case):
            found.append(Sweep(f"accuracy/authors/{case}/structured", files + ["seed=0,1,2"] * (case == "pipe")))
            if case == "heat":
                found.append(
                    Sweep(
                        "accuracy/authors/heat_mixed/structured", [*files, "data.dirichlet=z > 0.0419 or z < -0.0039"]
                    )
                )
            if case == "plate":
                found.append(Sweep("accuracy/authors/plate/paper", files + PAPER))
    ours = {case: [f"case={case}"] for case in (*CASES[::-1], "poisson2d")} | {k: v[0] for k, v in KERNELS.items()}
    found += [
        Sweep(f"accuracy/generated/{name}/structured", overrides) for name, overrides in (ours | VARIANTS).items()
    ]
    return found + [
        Sweep(f"accuracy/generated/{name}/paper", overrides + BRIEF_PAPER) for name, overrides in ours.items()
    ]


def green_error(operator: greenop.Operator, exact: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> float:
    """Relative L2 error over random pairs of points that are off the nodes and more than a cell apart."""
    mesh = operator.mesh
    points = np.random.default_rng(0).uniform(mesh.points.min(axis=0), mesh.points.max(axis=0), (1000, mesh.dim))
    x, xi = points[locate(mesh, points).inside][:300].reshape(2, -1, mesh.dim)
    apart = np.linalg.norm(x[:, None] - xi, axis=2) > (mesh.measure / len(mesh.cells) * (2, 6)[mesh.dim - 2]) ** (
        1 / mesh.dim
    )
    truth = exact(x, xi)[apart]
    return float(np.linalg.norm(operator.green(x, xi)[apart] - truth) / np.linalg.norm(truth))


def error_at_scale(operator: greenop.Operator, length_scale: float) -> float:
    domain = Domain.of(operator.mesh)
    test = generated(domain, Equation(), Sampling(length_scale=length_scale), {"test": 30})["test"]
    return errors(domain.mesh, domain.free, operator.solve(**arguments(test))[..., None], test.u)["rel_l2"]


def kernel_figures(problem: str, folder: Path) -> dict[str, Any]:
    row = {}
    if problem in KERNELS:
        operator = greenop.load(folder)
        row = {"green_error": green_error(operator, KERNELS[problem][1]), "symmetry_defect": symmetry_defect(operator)}
        if problem == "cube":
            row["eigenvalue_error"] = float(np.abs(leading_modes(operator, 5).values / cube_eigenvalues(5) - 1).max())
    if problem == "cube_one_scale":
        row["rel_l2_at_scale_0.1"] = error_at_scale(greenop.load(folder), 0.1)
    return row


def sample_curve(sweep: Sweep) -> None:
    rows = [
        {
            "samples": int(m["sweep"]["case.n_train"]),
            **figures(m),
            "ridge_rel_l2": m["baselines"]["ridge"]["rel_l2"],
            "green_error": green_error(greenop.load(folder), box_green),
        }
        for folder, m in sweep.jobs()
    ]
    rows.sort(key=lambda row: row["samples"])
    save("samples", rows)
    axes = Figure((5.5, 3.6), layout="constrained").subplots()
    for column, label in {
        "ridge_rel_l2": "ridge: solutions",
        "green_error": "ours: G",
        "rel_l2": "ours: solutions",
    }.items():
        axes.loglog([row["samples"] for row in rows], [row[column] for row in rows], "o-", label=label)
    axes.set(xlabel="training samples", ylabel="relative L2 error", title="Poisson on the cube")
    axes.legend()
    axes.grid(alpha=0.3, which="both")
    axes.figure.savefig(RESULTS / "samples.png", dpi=100)


def main() -> int:
    planned = sweeps()
    curve = Sweep("samples", [*CUBE, "case.n_train=5,10,25,70,150,400", "trainer.max_steps=800"])
    failures, rows = launch([*planned[:16], curve, *planned[16:]]), []
    for sweep in planned:
        _, data, problem, model = sweep.name.split("/")
        for folder, metrics in sweep.jobs():
            row = {"data": data, "problem": problem, "model": model, **figures(metrics)}
            row |= {f"{name}_mse": values["mse"] for name, values in metrics["baselines"].items()}
            rows.append(row | kernel_figures(problem, folder))
    save("accuracy", rows)
    sample_curve(curve)
    print(f"The runs are in {RUNS}")
    return failures


if __name__ == "__main__":
    sys.exit(main())
