"""Real solvers' run folders and measurements, learned from ten runs with the commands that a user would type.

An error is relative to the displacement, or to the temperature's rise. Give words as arguments to run only the models
whose names contain one.
"""

import json
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import greenop
from experiments.harness import Run, conclude, launch, matching, third_party
from experiments.tables import Row, markdown, read, shown


@dataclass(frozen=True)
class Model:
    """`rest` is u with no load. `sensors` names the tables that are trained on in place of the runs."""

    name: str
    u: str
    dirichlet: str
    rest: float = 0.0
    f: str | None = None
    sensors: str | None = None
    learner: str = "structured"

    @property
    def label(self) -> str:
        return self.sensors or self.name

    def _file(self, data: Path, name: str) -> Path | None:
        return path if (path := data / self.name / name).exists() else None

    def run(self, data: Path) -> Run:
        keys = {"data.train": data / self.name / "train", "mesh.path": self._file(data, "train/model.inp")}
        keys |= {"data.loads": self._file(data, "loads.csv"), "data.u": self.u, "data.f": self.f}
        if self.sensors:
            folder = data / "measured"
            keys = {"data.train": folder / f"train/{self.sensors}_*.csv", "mesh.path": folder / "model.inp"}
            keys |= {"data.loads": folder / "loads.csv", "data.u": "T"}
        overrides = [f"{key}={value}" for key, value in keys.items() if value]
        overrides += [f"data.dirichlet={self.dirichlet}", f"model={self.learner}"]
        return Run(f"solvers/{self.label}_{self.learner}", overrides)

    def errors(self, data: Path, op: greenop.Operator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each test run: its error, the estimate of that, and whether its load is unlike the training runs'."""
        mesh, table = self._file(data, "test/model.inp"), self._file(data, "loads.csv")
        test = greenop.read_samples(data / self.name / "test", mesh, self.u, self.f, loads=table)
        f = (test.f if test.cell_f is None else test.cell_f) if self.f else None
        g = test.u if test.at is None else test.g  # only its prescribed values are read
        given = {"f": f, "g": np.nan_to_num(g) if len(op.dirichlet_nodes) else None, "loads": test.loads}
        rises = (test.u - self.rest).reshape(len(test), -1)
        misses = (op.solve(**given, at=test.at) - test.u).reshape(len(test), -1)
        estimates = np.linalg.norm(np.reshape(op.error(**given, absolute=True), (len(test), -1)), axis=1)
        sizes = np.linalg.norm(rises, axis=1)
        unlike = [Path(name).name for name in json.loads((data / self.name / "truth.json").read_text())["unlike"]]
        flags = np.array([any(run in name for run in unlike) for name in test.names])
        return np.linalg.norm(misses, axis=1) / sizes, estimates * np.sqrt(test.u.shape[1]) / sizes, flags

    def row(self, data: Path) -> dict[str, Any]:
        run = self.run(data)
        op, row = greenop.load(run.folder), {"model": self.label, "learner": self.learner}
        errors, estimates, unlike = self.errors(data, op)
        for kind, chosen in {"familiar": ~unlike, "unlike": unlike}.items():
            row |= {kind: errors[chosen].max(), f"{kind}_estimate": estimates[chosen][errors[chosen].argmax()]}
            row[f"{kind}_covered"] = float(np.mean(errors[chosen] <= 2 * estimates[chosen]))
            row[f"{kind}_ratio"] = float(np.median(estimates[chosen]) / np.median(errors[chosen]))
        row |= {"verdict": op.verdict, "identified": op.identified}
        row |= {key: run.metrics[key] for key in ("cpu_seconds", "peak_memory_gb", "commit")}
        return row | {"equation": op.equation, "warnings": " ".join(op.warnings)}


MODELS = (
    Model("roller", "DISP", "{SYMX:x,SYMY:y,SYMZ:z}"),
    Model("board", "NDTEMP", "none", 298),
    Model("contact", "NDTEMP", "COLD", 300),
    Model("axisym", "T", "ymin", 298, f="Q"),
    Model("bracket", "DISP", "FIX"),
    Model("shell", "DISP:z", "EDGE"),
    Model("channel", "T", "[inlet,floor]", 300),
    Model("thermal_stress", "DISP", "FIX", f="NDTEMP"),
    Model("nonlinear", "NDTEMP", "COLD", 300),
    Model("board", "NDTEMP", "none", 298, sensors="camera"),
    Model("board", "NDTEMP", "none", 298, sensors="couples"),
)


def table() -> str:
    def cells(row: Row) -> list[str]:
        alone = read("solvers", model=row["model"], learner="networks")
        own, other = (
            " / ".join(shown(one[kind], "error") for one in rows for kind in ("familiar", "unlike"))
            for rows in ([row], alone)
        )
        return [row["model"], own, f"{float(row['cpu_seconds']):.0f}", f"{float(row['peak_memory_gb']):.1f}", other]

    rows = read("solvers", learner="structured")
    return markdown(["Model", "Default model", "CPU seconds", "GB", "Networks alone"], map(cells, rows))


def main(words: list[str]) -> int:
    if not (data := third_party("solvers")):
        return 0
    models = [*MODELS, *(replace(model, learner="networks") for model in MODELS if model.label != "couples")]
    chosen = matching({model.run(data).name: model for model in models}, words).values()
    if launch([model.run(data) for model in chosen], fresh=True):
        return 1
    rows = [model.row(data) for model in chosen]
    conclude("solvers", rows, whole=not words)
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
