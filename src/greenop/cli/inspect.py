"""`greenop inspect`."""

import csv
import json
from contextlib import suppress
from pathlib import Path

import numpy as np

from greenop.analysis.metrics import errors, predictions
from greenop.analysis.report import Report
from greenop.cli.console import error_table
from greenop.cli.loading import load_operator, test_samples
from greenop.cli.settings import Config
from greenop.errors import require
from greenop.io.atomic import write_file
from greenop.io.writers import write_fields
from greenop.kernels.model import Kernel
from greenop.operator.arguments import located
from greenop.operator.operator import contents_of


def run(config: Config) -> None:
    operator, layout = load_operator(config)
    contents, source, modes = contents_of(operator), Path(str(config["operator"])).expanduser(), config["modes"]
    folder = source if source.is_dir() else source.parent
    out = Path(str(config["out"])).expanduser() if config["out"] else folder / "inspect"
    require(
        not (out / "metrics.json").exists(),
        f"{out} holds a run, whose report is never overwritten. Choose another out.",
    )
    require(isinstance(contents.model, Kernel), f"model={contents.recipe.name} has no kernel to inspect.")
    require(isinstance(modes, int) and 0 <= modes <= 60, f"modes must be from 0 to 60, not {modes!r}.")
    report, table, points = Report(operator), [], config["points"]
    if points is not None:
        located("points", points, operator.mesh)
        points = np.atleast_2d(np.array(points, float))
    if source.is_dir():
        with suppress(OSError, ValueError, KeyError), (folder / "history.csv").open(encoding="utf-8") as file:
            report.add_history([{name: float(value) for name, value in row.items()} for row in csv.DictReader(file)])
    if config["data"]["test"]:
        samples = test_samples(operator, config)
        predicted = predictions(operator, {"test": samples})["test"]
        report.add_solutions(samples.names, samples.u, predicted)
        table = error_table({"test": errors(operator.mesh, contents.model.domain.free, predicted, samples.u)})
    report.add_kernels(points, modes)
    for name, fields in report.fields.items():
        write_fields(out / f"{name}.vtu", layout, fields)
    for name, picture in report.pictures.items():
        write_file(out / f"{name}.png", picture)
    facts = report.facts | {"directions": operator.directions, "warnings": operator.warnings}
    write_file(out / "inspect.json", json.dumps(facts, indent=2) + "\n")
    write_file(out / "report.html", report.html(f"greenop: {source.resolve().name}", operator.warnings, table))
    print(*operator.warnings, *(report.notes[name] for name in ("modes", "kernels") if name in report.notes), sep="\n")
    print(f"Report: {out / 'report.html'}")
