"""Problems that no single equation fits: the networks with their defaults, and beside other models in equal time.

Give words as arguments to run only the cases whose names contain one, such as `die_20` or `fno`.
"""

import sys
import time
import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from importlib import import_module
from typing import Any
from unittest.mock import patch

import numpy as np

import greenop
from experiments.harness import RUNS, recorded, save, third_party
from experiments.survey import scores
from experiments.tables import markdown, read, shown

PROBLEMS = ("die", "serpentine", "bonds", "slab", "cavity", "species", "exchanger", "warp")
MODELS = ("networks", "fno", "deeponet", "ridge", "paper")
SECONDS = 8.0  # for each fit of the comparison
COUNTS = (20, 70)
QUANTITIES = {"warp": {"temperature": [0], "displacement": [1, 2]}}  # the components that share a unit


@dataclass(frozen=True)
class Case:
    """A problem, learned from its first `samples` training samples, in `seconds` or else by the model's schedule."""

    problem: str
    samples: int
    model: str
    seconds: float | None = None

    @property
    def name(self) -> str:
        return f"hard/{self.problem}_{self.samples}_{self.model}_{'timed' if self.seconds else 'default'}"

    def arrays(self, part: str) -> dict[str, np.ndarray]:
        folder = third_party(f"{'field' if self.problem == 'serpentine' else 'hard'}/{self.problem}")
        assert folder is not None
        with np.load(folder / f"{part}.npz") as stored:
            return dict(stored)

    def errors(self, operator: greenop.Operator, part: str) -> dict[str, float]:
        """For each quantity, the mean relative error at the predicted nodes."""
        given = self.arrays(part)
        u, found = (
            values.reshape(*values.shape[:2], -1)[:, ~given["dirichlet"]].astype(float)
            for values in (given["u"], operator.solve(given["f"], given["u"]))
        )
        errors = {}
        for name, own in QUANTITIES.get(self.problem, {"u": list(range(u.shape[2]))}).items():
            error, size = (np.linalg.norm(values[..., own], axis=(1, 2)) for values in (found - u, u))
            errors[name] = float(np.mean(error / size))
        return errors

    def estimates(self, operator: greenop.Operator, part: str) -> dict[str, float]:
        """How well `op.error` knows those errors."""
        given = self.arrays(part)
        found = scores(operator, given["f"], given["u"], None)
        return {f"{part}_{name}": found[name] for name in ("covered", "ratio")}

    def rows(self) -> list[dict[str, Any]]:
        import_module("greenop.training.fit")  # so that importing does not take the fit's time
        if self.model == "fno":
            import_module("neuralop.models")
        train, started = self.arrays("train"), time.process_time()
        limits: dict[str, Any] = {"max_time": self.seconds, "max_steps": -1} if self.seconds else {}
        # The limit counts CPU time here, so that other jobs on the machine take nothing from a model.
        with (
            patch("time.monotonic", time.process_time),
            warnings.catch_warnings(action="ignore", category=greenop.InputWarning),
        ):
            operator = greenop.fit(
                greenop.Mesh(train["points"], train["cells"]),
                train["f"][: self.samples],
                train["u"][: self.samples],
                dirichlet=train["dirichlet"] if train["dirichlet"].any() else False,
                model=self.model,
                **limits,
            )
        facts: dict[str, Any] = {"verdict": operator.verdict, "cpu_seconds": time.process_time() - started}
        if self.seconds is None:
            facts |= self.estimates(operator, "test") | self.estimates(operator, "spots")
            facts["warnings"] = " ".join(operator.warnings)
            operator.save(RUNS / f"{self.name}.safetensors")
        test, spots = self.errors(operator, "test"), self.errors(operator, "spots")
        return [
            asdict(self) | {"quantity": name, "test_rel_l2": test[name], "spots_rel_l2": spots[name]} | facts
            for name in test
        ]


def studies() -> dict[str, list[Case]]:
    """The cases of each CSV. The paper's model needs an f that is like its u, which that of `warp` is not."""
    timed = [Case(problem, count, model, SECONDS) for count in COUNTS for problem in PROBLEMS for model in MODELS]
    return {
        "hard": [Case(problem, count, "networks") for count in COUNTS for problem in PROBLEMS]
        + [Case(problem, COUNTS[0], "structured") for problem in PROBLEMS],
        "hard_comparison": [case for case in timed if (case.problem, case.model) != ("warp", "paper")],
    }


def _label(row: Mapping[str, str]) -> str:
    return row["problem"] + ("" if row["quantity"] == "u" else f", {row['quantity']}")


def _errors(name: str, like: Mapping[str, str], **wanted: object) -> str:
    rows = read(name, problem=like["problem"], quantity=like["quantity"], **wanted)
    return " / ".join(shown(row[key], key) for row in rows for key in ("test_rel_l2", "spots_rel_l2"))


def networks() -> str:
    columns = {f"Networks, {count}": {"samples": count, "model": "networks"} for count in COUNTS}
    columns[f"Default, {COUNTS[0]}"] = {"model": "structured"}
    rows = (
        [_label(row), *(_errors("hard", row, **own) for own in columns.values()), f"{float(row['cpu_seconds']):.0f}"]
        for row in read("hard", samples=COUNTS[0], model="networks")
    )
    return markdown(["Problem", *columns, "CPU seconds"], rows)


def comparison() -> str:
    """The error on the test samples, from each number of samples."""

    def cell(like: Mapping[str, str], model: str) -> str:
        rows = read("hard_comparison", problem=like["problem"], quantity=like["quantity"], model=model)
        return " / ".join(shown(row["test_rel_l2"], "rel_l2") for row in rows)

    problems = read("hard_comparison", samples=COUNTS[0], model=MODELS[0])
    return markdown(["Problem", *MODELS], ([_label(row), *(cell(row, model) for model in MODELS)] for row in problems))


def main(words: list[str]) -> None:
    if not third_party("hard"):
        return
    for name, cases in studies().items():
        chosen = [case for case in cases if not words or any(word in case.name for word in words)]
        rows = [row for own in recorded({case.name: case.rows for case in chosen}) for row in own]
        if words:
            print(*rows, sep="\n")
        else:
            save(name, rows)


if __name__ == "__main__":
    main(sys.argv[1:])
