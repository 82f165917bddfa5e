"""How `op.coverage` relates to the true error, on the cube trained at length scale 0.15."""

import numpy as np
from matplotlib.figure import Figure

import greenop
from experiments.accuracy import VARIANTS
from experiments.harness import RESULTS, Sweep, launch, save
from greenop.analysis.metrics import arguments
from greenop.geometry.domain import Domain
from greenop.problems.equation import Equation
from greenop.problems.fem import ReferenceSolver
from greenop.problems.generate import Generator, Sampling


def main() -> None:
    launch([sweep := Sweep("accuracy/generated/cube_one_scale/structured", VARIANTS["cube_one_scale"])])
    ((folder, _),) = sweep.jobs()
    operator, rows = greenop.load(folder), []
    domain, axes = Domain.of(operator.mesh), Figure((5.5, 3.6), layout="constrained").subplots()
    solver = ReferenceSolver(domain, Equation())
    for scale in (0.5, 0.15, 0.1, 0.07, 0.03):
        test = Generator(solver, Sampling(length_scale=scale)).samples("test", 30)
        truth, coverage = test.u[:, domain.free, 0], operator.coverage(**arguments(test))
        errors = np.linalg.norm(operator.solve(**arguments(test))[:, domain.free] - truth, axis=1) / np.linalg.norm(
            truth, axis=1
        )
        axes.semilogy(coverage, errors, "o", markersize=4, label=f"length scale {scale}")
        rows.append(
            {
                "length_scale": scale,
                "mean_coverage": coverage.mean(),
                "lowest_coverage": coverage.min(),
                "rel_l2": errors.mean(),
            }
        )
    axes.set(xlabel="coverage", ylabel="relative L2 error", title="Trained at length scale 0.15")
    axes.legend()
    axes.figure.savefig(RESULTS / "coverage.png", dpi=100)
    save("coverage", rows)


if __name__ == "__main__":
    main()
