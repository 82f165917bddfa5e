"""The default model's Green's function against closed forms, from ten samples of a finer mesh."""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np

import greenop
from experiments.exact import ball_green, box_green
from experiments.harness import Run, launch, save
from experiments.tables import plain
from greenop.mesh.locate import locate

Kernel = Callable[[np.ndarray, np.ndarray], np.ndarray]
KERNELS: dict[str, tuple[list[str], Kernel]] = {
    "square": (["case=poisson2d", "mesh=square"], box_green),
    "cube": (["case=poisson3d", "pde.a=2.5", "pde.r=40"], partial(box_green, a=2.5, r=40)),
    "ball": (["case=poisson3d", "mesh=ball"], ball_green),
}


def green_error(operator: greenop.Operator, exact: Kernel) -> float:
    """Relative L2 error over random pairs of points that are off the nodes and more than a cell apart."""
    mesh = operator.mesh
    points = np.random.default_rng(0).uniform(mesh.points.min(axis=0), mesh.points.max(axis=0), (1000, mesh.dim))
    x, xi = points[locate(mesh, points).inside][:300].reshape(2, -1, mesh.dim)
    cell = (mesh.measure / len(mesh.cells) * (2, 6)[mesh.dim - 2]) ** (1 / mesh.dim)
    apart = np.linalg.norm(x[:, None] - xi, axis=2) > cell
    truth = exact(x, xi)[apart]
    return float(np.linalg.norm(operator.green(x, xi)[apart] - truth) / np.linalg.norm(truth))


def table() -> str:
    return plain("kernels", {"domain": "Domain", "green_error": "Error of G", "rel_l2": "Error of u"})


def main() -> int:
    sizes = ["sampling.refine=1", "case.n_train=10", "case.n_test=10"]
    runs = {name: Run(f"kernels/{name}", [*overrides, *sizes]) for name, (overrides, _) in KERNELS.items()}
    failures, rows = launch(list(runs.values())), []
    for name, run in runs.items():
        if run.metrics:
            error = green_error(greenop.load(run.folder), KERNELS[name][1])
            rows.append({"domain": name, "green_error": error, "rel_l2": run.metrics["test"]["rel_l2"]})
    save("kernels", rows)
    return failures


if __name__ == "__main__":
    sys.exit(main())
