"""The worked example: learn from ten CalculiX runs, and answer loads that none of them had.

It needs `ccx` and no third-party data. An error is relative to the temperature's rise above the air's.
"""

import shutil
import sys
from pathlib import Path
from typing import Any

import numpy as np

import greenop
from examples.calculix.make_runs import AMBIENT, make
from experiments.harness import RUNS, Run, launch, save
from experiments.tables import plain


def rows(op: greenop.Operator, folder: Path) -> list[dict[str, Any]]:
    """For each test run in `folder`: its error, and the estimate that was made of it beforehand."""
    test = greenop.read_samples(folder / "test", op.mesh, "NDTEMP", 0, loads=folder / "new.csv")
    rises = np.sqrt(np.mean((test.u - AMBIENT) ** 2, axis=1))
    misses = op.solve(loads=test.loads) - test.u
    errors, estimates = np.sqrt(np.mean(misses**2, axis=1)), op.error(loads=test.loads, absolute=True)
    return [
        {
            "load": Path(name).stem,
            "error": float(errors[k] / rises[k]),
            "estimated_error": float(estimates[k] / rises[k]),
            "rms_kelvin": float(errors[k]),
            "worst_kelvin": float(np.abs(misses[k]).max()),
            "rise_kelvin": float(test.u[k].max() - AMBIENT),
        }
        for k, name in enumerate(test.names)
    ]


def table() -> str:
    titles = {"load": "Load", "error": "Error", "estimated_error": "Its estimate", "worst_kelvin": "Worst node, K"}
    return plain("calculix", titles)


def main() -> int:
    if shutil.which("ccx") is None:
        print("Skipping calculix: ccx is not installed.")
        return 0
    folder = RUNS / "calculix/spreader"
    if not (folder / "new.csv").exists():
        make(folder)
    files = {"data.train": "train", "mesh.path": "train/model.inp", "data.loads": "loads.csv"}
    keys = [f"{key}={folder / name}" for key, name in files.items()]
    run = Run("calculix/run", [*keys, "data.u=NDTEMP", "data.dirichlet=COLD"])
    if launch([run]) or run.metrics is None:
        return 1
    op = greenop.load(run.folder)
    shared = {"nodes": len(op.mesh.points), "cpu_seconds": run.metrics["cpu_seconds"], "equation": op.equation}
    save("calculix", [row | shared for row in rows(op, folder)])
    return 0


if __name__ == "__main__":
    sys.exit(main())
