"""Engineering parts: errors on familiar inputs and on local loads, against the number of samples, and by term."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import greenop
from experiments.harness import RESULTS, RUNS, Run, launch, save, third_party

PROBLEMS = "serpentine corner inclusions laminate vortex room lug bracket coldplate package".split()  # noqa: SIM905
UNTAGGED = "inclusions, untagged"
CURVES, COUNTS = ("serpentine", "inclusions", "laminate", "lug"), (2, 3, 5, 10, 20, 40, 70)
ABLATED = ("serpentine", "coldplate")
MODELS = {
    "default": [],
    "networks": ["model.backbone=false"],
    "backbone": ["model.networks=false", "model.ridge=false"],
    "backbone + networks": ["model.networks=true", "model.ridge=false"],
    "backbone + ridge": ["model.networks=false", "model.ridge=true"],
}


@dataclass(frozen=True)
class Case:
    """A problem, learned from its first `samples` training samples."""

    problem: str
    samples: int
    model: str = "default"

    @property
    def source(self) -> Path:
        folder = third_party(f"field/{self.problem.partition(',')[0]}")
        assert folder is not None
        return folder

    def run(self) -> Run:
        name = f"field/{self.problem.replace(', ', '_')}/{self.samples}"
        if not (path := RUNS / name / "train.npz").exists():
            with np.load(self.source / "train.npz") as stored:
                arrays = {k: v[: self.samples] if k in ("f", "u", "flux") else v for k, v in stored.items()}
            path.parent.mkdir(parents=True, exist_ok=True)
            np.savez(path, **{k: v for k, v in arrays.items() if k != "region" or self.problem != UNTAGGED})
        return Run(f"{name}/{self.model.replace(' + ', '_')}", [f"data.train={path}", *MODELS[self.model]])

    def errors(self, part: str) -> tuple[np.ndarray, np.ndarray]:
        """The true and the estimated relative error of each sample in test.npz or spots.npz."""
        operator = greenop.load(self.run().folder)
        with np.load(self.source / f"{part}.npz") as stored:
            given, u = (stored["f"], stored["u"], stored.get("flux")), stored["u"]
        free = np.setdiff1d(np.arange(u.shape[1]), operator.dirichlet_nodes)
        error, size = (np.linalg.norm(v[:, free].reshape(len(u), -1), axis=1) for v in (operator.solve(*given) - u, u))
        return error / size, operator.error(*given)

    def row(self) -> dict[str, Any]:
        metrics = self.run().metrics
        assert metrics is not None, self
        row = {**vars(self), **{f"{part}_rel_l2": self.errors(part)[0].mean() for part in ("test", "spots")}}
        row |= {name: metrics[name] for name in ("held_out_error", "verdict", "cpu_seconds", "equation")}
        return row | {"terms": " + ".join(metrics["terms"]), "warnings": len(metrics["warnings"])}


def with_and_without_backbone() -> list[Case]:
    return [Case(name, count, model) for model in ("default", "networks") for count in (10, 70) for name in PROBLEMS]


def cases() -> list[Case]:
    found = with_and_without_backbone() + [Case(UNTAGGED, count) for count in (10, 70)]
    found += [Case(name, count) for name in CURVES for count in COUNTS]
    return list(dict.fromkeys(found + [Case(name, 70, model) for name in ABLATED for model in MODELS]))


def draw(rows: list[dict[str, Any]]) -> None:
    figure = Figure((9, 3.6), layout="constrained")
    for axes, part in zip(figure.subplots(1, 2, sharey=True), ("test", "spots"), strict=True):
        for k, name in enumerate(CURVES):
            for model, style in (("default", "o-"), ("networks", "x:")):
                own = sorted(
                    (r["samples"], r[f"{part}_rel_l2"]) for r in rows if (r["problem"], r["model"]) == (name, model)
                )
                axes.loglog(*np.transpose(own) * [[1], [100]], style, color=f"C{k}", label=name * (model == "default"))
        axes.set(xlabel="training samples", title={"test": "familiar inputs", "spots": "local loads"}[part])
        axes.set_xticks(COUNTS, map(str, COUNTS))
        axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
        axes.grid(alpha=0.3)
    figure.axes[0].set(ylabel="relative error (%)")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", title="dotted: no backbone")
    figure.savefig(RESULTS / "samples.png", dpi=100)


def main() -> int:
    if not third_party("field"):
        return 0
    failures = launch([case.run() for case in cases()])
    save("field", rows := [case.row() for case in cases()])
    draw(rows)
    return failures


if __name__ == "__main__":
    sys.exit(main())
