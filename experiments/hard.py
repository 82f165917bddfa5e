"""Problems that no single equation fits: the networks with their defaults, and beside other models in equal time.

    python -m experiments.hard networks      # hard.csv
    python -m experiments.hard comparison    # hard_comparison.csv
    python -m experiments.hard               # both

Finished runs are kept and are not run again. A table holds the runs that have been made.
"""

import argparse
import json
import sys
import time
import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

import greenop
from experiments.harness import RUNS, save, third_party
from experiments.survey import scores
from experiments.tables import markdown, read, shown
from greenop.io.atomic import write_file

PROBLEMS = ("die", "serpentine", "bonds", "slab", "cavity", "species", "exchanger", "warp")
MODELS = ("networks", "fno", "deeponet", "ridge", "paper")
STUDIES = {"networks": "hard", "comparison": "hard_comparison"}  # and their CSVs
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
    def record(self) -> Path:
        return RUNS / "hard" / f"{self.problem}_{self.samples}_{self.model}_{self.seconds or 'default'}.json"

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

    def run(self) -> None:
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
        self.record.parent.mkdir(parents=True, exist_ok=True)
        if self.seconds is None:
            operator.save(self.record.with_suffix(".safetensors"))
            facts |= self.estimates(operator, "test") | self.estimates(operator, "spots")
        test, spots = self.errors(operator, "test"), self.errors(operator, "spots")
        rows = [
            asdict(self) | {"quantity": name, "test_rel_l2": test[name], "spots_rel_l2": spots[name]} | facts
            for name in test
        ]
        write_file(self.record, json.dumps(rows).encode())
        print(*rows, sep="\n", flush=True)


def cases(study: str, seconds: float) -> list[Case]:
    if study == "networks":
        return [Case(problem, count, "networks") for count in COUNTS for problem in PROBLEMS]
    found = [Case(problem, count, model, seconds) for count in COUNTS for problem in PROBLEMS for model in MODELS]
    return [case for case in found if (case.problem, case.model) != ("warp", "paper")]  # its f must be like its u


def _label(row: Mapping[str, str]) -> str:
    return row["problem"] + ("" if row["quantity"] == "u" else f", {row['quantity']}")


def _errors(name: str, like: Mapping[str, str], **wanted: object) -> str:
    rows = read(name, problem=like["problem"], quantity=like["quantity"], **wanted)
    return "/".join(shown(row[key], key) for row in rows for key in ("test_rel_l2", "spots_rel_l2"))


def networks() -> str:
    rows = (
        [_label(row), *(_errors("hard", row, samples=count) for count in COUNTS), f"{float(row['cpu_seconds']):.0f}"]
        for row in read("hard", samples=COUNTS[0])
    )
    return markdown(["Problem", *(f"{count} samples" for count in COUNTS), f"CPU seconds for {COUNTS[0]}"], rows)


def comparison() -> str:
    """The error on the test samples, from each number of samples."""

    def cell(like: Mapping[str, str], model: str) -> str:
        rows = read("hard_comparison", problem=like["problem"], quantity=like["quantity"], model=model)
        return "→".join(shown(row["test_rel_l2"], "rel_l2") for row in rows)

    problems = read("hard_comparison", samples=COUNTS[0], model=MODELS[0])
    return markdown(["Problem", *MODELS], ([_label(row), *(cell(row, model) for model in MODELS)] for row in problems))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", nargs="?", choices=list(STUDIES))
    parser.add_argument("--seconds", type=float, default=6.0, help="for each fit of the comparison")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS, help="run only these")
    parser.add_argument("--runs", type=int, help="stop after this many new runs")
    given = parser.parse_args()
    if not third_party("hard"):
        return 0
    torch.set_num_threads(1)
    wanted = {name: cases(study, given.seconds) for study, name in STUDIES.items() if given.study in (None, study)}
    missing = [case for own in wanted.values() for case in own if not case.record.exists()]
    missing = [case for case in missing if case.problem in given.problems][: given.runs]
    import_module("greenop.training.fit")  # so that importing does not take the first fit's time
    if any(case.model == "fno" for case in missing):
        import_module("neuralop.models")
    for case in missing:
        case.run()
    for name, own in wanted.items():
        if rows := [row for case in own if case.record.exists() for row in json.loads(case.record.read_text())]:
            save(name, rows)
    return 0


if __name__ == "__main__":
    sys.exit(main())
