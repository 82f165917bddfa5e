"""Problems that no single equation fits: the networks, the default model and ridge regression, with their defaults.

Give words as arguments to run only the cases whose names contain one, such as `die_20` or `ridge`.
"""

import sys
import time
import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from importlib import import_module
from typing import Any

import numpy as np

import greenop
from experiments.harness import conclude, matching, recorded, third_party
from experiments.survey import scores
from experiments.tables import markdown, read, shown

PROBLEMS = ("die", "serpentine", "bonds", "slab", "cavity", "species", "exchanger", "warp")
QUANTITIES = {"warp": {"temperature": [0], "displacement": [1, 2]}}  # the components that share a unit


@dataclass(frozen=True)
class Case:
    """A problem, learned from its first `samples` training samples."""

    problem: str
    samples: int
    model: str

    @property
    def name(self) -> str:
        return f"hard/{self.problem}_{self.samples}_{self.model}_default"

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
        import_module("greenop.training.fit")  # so that importing is not timed
        train = self.arrays("train")
        started = time.process_time()
        with warnings.catch_warnings(action="ignore", category=greenop.InputWarning):
            operator = greenop.fit(
                greenop.Mesh(train["points"], train["cells"]),
                train["f"][: self.samples],
                train["u"][: self.samples],
                dirichlet=train["dirichlet"] if train["dirichlet"].any() else False,
                model=self.model,
            )
        facts: dict[str, Any] = {"verdict": operator.verdict, "cpu_seconds": time.process_time() - started}
        facts |= self.estimates(operator, "test") | self.estimates(operator, "spots")
        facts["warnings"] = " ".join(operator.warnings)
        test, spots = self.errors(operator, "test"), self.errors(operator, "spots")
        return [
            asdict(self) | {"quantity": name, "test_rel_l2": test[name], "spots_rel_l2": spots[name]} | facts
            for name in test
        ]


COLUMNS = {
    "Networks, 20": (20, "networks"),
    "Networks, 70": (70, "networks"),
    "Default, 20": (20, "structured"),
    "Ridge, 70": (70, "ridge"),
}


def _label(row: Mapping[str, str]) -> str:
    return row["problem"] + ("" if row["quantity"] == "u" else f", {row['quantity']}")


def _errors(name: str, like: Mapping[str, str], **wanted: object) -> str:
    rows = read(name, problem=like["problem"], quantity=like["quantity"], **wanted)
    return " / ".join(shown(row[key], key) for row in rows for key in ("test_rel_l2", "spots_rel_l2"))


def networks() -> str:
    columns = {title: {"samples": samples, "model": model} for title, (samples, model) in COLUMNS.items()}
    rows = (
        [_label(row), *(_errors("hard", row, **own) for own in columns.values()), f"{float(row['cpu_seconds']):.0f}"]
        for row in read("hard", samples=20, model="networks")
    )
    return markdown(["Problem", *columns, "CPU seconds"], rows)


def main(words: list[str]) -> None:
    if third_party("hard"):
        cases = matching(
            {case.name: case for case in (Case(name, *own) for own in COLUMNS.values() for name in PROBLEMS)}, words
        )
        rows = recorded({name: case.rows for name, case in cases.items()})
        conclude("hard", [row for own in rows for row in own], whole=not words)


if __name__ == "__main__":
    main(sys.argv[1:])
