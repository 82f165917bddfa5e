"""The paper's four data sets, each whole and with the command that a user would type."""

import numpy as np
import pytest
from support import metrics_of

import greenop

LIMITS = {"heat": 1e-10, "plate": 2e-7, "pipe": 7e-6}  # of the mean squared error over the predicted nodes


@pytest.mark.slow
@pytest.mark.parametrize("case", [pytest.param("stokes", marks=pytest.mark.long), *LIMITS])
def test_the_default_model_learns_the_authors_files(cli, shared_data, case):
    folder = shared_data / "authors" / case
    foreign = ["data.skip_foreign=true"] if case == "plate" else []  # five of its files are of another mesh
    cli("train", f"data.train={folder / 'train'}", f"data.test={folder / 'test'}", *foreign, "out=run")
    metrics = metrics_of("run")
    assert metrics["test"]["mse"] <= LIMITS.get(case, np.inf)
    assert metrics["test"]["mse"] <= min(row["mse"] for row in metrics["baselines"].values())
    if case == "heat":  # which is of one material
        conductivity = np.linalg.eigvalsh(greenop.load("run").coefficients()["a"])
        assert conductivity.max() < 100 * conductivity.min()
