"""Recover a source from 30 noisy sensors by differentiating through `op.solve`."""

from pathlib import Path

import numpy as np
import torch
from scipy.stats import qmc

from experiments.examples.square import Square, distance


def run(square: Square, picture: Path) -> dict[str, float]:
    x, y = square.mesh.points.T
    truth = 40 * np.exp(-((x - 0.35) ** 2 + (y - 0.6) ** 2) / 0.04) - 25 * np.exp(
        -((x - 0.7) ** 2 + (y - 0.3) ** 2) / 0.04
    )
    sensors = 0.05 + 0.9 * qmc.Halton(2, scramble=False).random(31)[1:]
    clean = square.basis.probes(sensors.T) @ square.lift @ square.fem(truth[None], 0 * truth[None])[0]
    noise = 0.01 * np.abs(clean).max()
    readings = torch.tensor(clean + noise * np.random.default_rng(1).standard_normal(len(clean)))

    # The most probable source under a smooth Gaussian prior, in coordinates that make the prior white.
    prior, z = torch.tensor(15 * square.root(0.2)), torch.zeros(len(x), dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([z], max_iter=300, line_search_fn="strong_wolfe")

    def objective() -> torch.Tensor:
        optimizer.zero_grad()
        loss = ((square.operator.solve(z @ prior, 0, at=sensors) - readings) / noise).square().sum() + z.square().sum()
        loss.backward()
        return loss

    optimizer.step(objective)
    found = (z @ prior).detach().numpy()
    square.draw(picture, {"true source, and sensors": truth, "recovered": found, "error": found - truth}, sensors)
    return {"source": distance(found, truth)}
