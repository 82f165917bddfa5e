"""Push 100,000 random inputs through the operator, and compare with the exact moments from FEM."""

from pathlib import Path

import numpy as np

from experiments.examples.square import Square, distance


def run(square: Square, picture: Path, batches: int = 20, batch: int = 5000) -> dict[str, float]:
    x, y = square.mesh.points.T
    mean_f, mean_g = 20 * np.sin(np.pi * x) * y, x
    root_f, root_g = 15 * square.root(0.2)[-80:], 0.2 * square.root(0.3)[-80:]  # the 80 strongest modes of each
    rng, total, squares = np.random.default_rng(2), np.zeros(len(x)), np.zeros(len(x))
    for _ in range(batches):
        u = square.operator.solve(
            mean_f + rng.standard_normal((batch, 80)) @ root_f, mean_g + rng.standard_normal((batch, 80)) @ root_g
        )
        total, squares = total + u.mean(axis=0), squares + (u**2).mean(axis=0)
    mean = total / batches
    variance = squares / batches - mean**2

    # The problem is linear, so independent modes add their variances.
    exact_mean = square.fem(mean_f[None], mean_g[None])[0]
    exact_variance = (square.fem(root_f, 0 * root_f) ** 2 + square.fem(0 * root_g, root_g) ** 2).sum(axis=0)
    square.draw(picture, {"mean": mean, "variance": variance, "error of the variance": variance - exact_variance})
    return {"mean": distance(mean, exact_mean), "variance": distance(variance, exact_variance)}
