"""Fill the tables of docs/results.md from the CSVs. Each stands between <!-- name --> and <!-- end -->."""

import csv
import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from statistics import mean

from experiments.harness import CASES, RESULTS

PAGE = Path(__file__).parents[1] / "docs" / "results.md"
Row = Mapping[str, str]
# Test MSE as the paper prints it, in the order of CASES.
PUBLISHED = {
    "paper": (2.64e-5, 5.22e-4, 4.63e-4, 5.83e-4),
    "fno": (6.32e-4, 2.89e-3, 2.14e-3, 2.21e-3),
    "deeponet": (1.37e-3, 3.45e-2, 2.84e-2, 2.17e-3),
    "pi_deeponet": (1.78e-3, 3.93e-2, 4.63e-2, 5.31e-3),
    "pinn": (2.56e-2, 6.54e-2, 1.64, 1.08e-2),
}
PUBLISHED_H1 = {"paper": (0.0149, 0.1836, 0.0999, 0.0447)}
PUBLISHED_2D = {"paper": 3.75e-4, "boulle": 2.56e-2, "teng": 1.05e-1, "aldirany": 3.91e-2}


def read(name: str, **wanted: str) -> list[Row]:
    with (RESULTS / f"{name}.csv").open(encoding="utf-8") as file:
        return [row for row in csv.DictReader(file) if all(row[key] == value for key, value in wanted.items())]


def shown(value: str | float, column: str = "") -> str:
    try:
        number = float(value)
    except ValueError:
        return str(value)
    if re.search("rel_l2|error|defect|share", column):
        return f"{100 * number:.{3 if number >= 0.1 else 2}g}%" if number < 10 else f"{number:.0f}×"
    if number == 0 or abs(number) >= 100:
        return f"{number:,.0f}"
    return (
        f"{number:.3g}"
        if abs(number) >= 0.01 and "mse" not in column
        else re.sub(r"e([-+])0", r"e\1", f"{number:.2e}").replace("e+0", "")
    )


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join("| " + " | ".join(row) + " |\n" for row in [header, ["---"] * len(header), *rows])


def plain(name: str, columns: str = "", **wanted: str) -> Callable[[], str]:
    def table() -> str:
        rows = read(name, **wanted)
        keys = columns.split() or list(rows[0])
        return markdown(
            [key.replace("_", " ") for key in keys], ([shown(row[key], key) for key in keys] for row in rows)
        )

    return table


def by_model(data: str, column: str, published: Mapping[str, Sequence[float]]) -> str:
    values: dict[str, dict[str, float]] = defaultdict(dict)
    for row in read("comparison", data=data):
        if row["case"] in CASES:
            values[row["model"]][row["case"]] = float(row[column])

    def cell(model: str, k: int) -> str:
        text, best = shown(values[model][CASES[k]], column), min(values, key=lambda other: values[other][CASES[k]])
        return (f"**{text}**" if model == best else text) + (
            f" ({shown(published[model][k], column)})" if model in published else ""
        )

    return markdown(["model", *CASES], ([model, *(cell(model, k) for k in range(len(CASES)))] for model in values))


def case_0() -> str:
    printed, varied = (read("comparison", case="poisson2d", data=data) for data in ("paper_sources", "generated"))
    rows = (
        [
            a["model"],
            *(shown(v, "mse") for v in (PUBLISHED_2D.get(a["model"], ""), a["mse_all_nodes"])),
            *(shown(r["rel_l2"], "rel_l2") for r in (a, b)),
        ]
        for a, b in zip(printed, varied, strict=True)
    )
    return markdown(["model", "published mse", "mse all nodes", "rel l2", "rel l2, random sources"], rows)


def over_seeds(study: str, columns: str) -> Callable[[], str]:
    """Means, with the range where there are several seeds."""

    def cell(rows: Sequence[Row], key: str) -> str:
        values = [float(row[key]) for row in rows]
        spread = len(set(values)) > 1 and "seconds" not in key
        return shown(mean(values), key) + (
            f" ({shown(min(values), key)} to {shown(max(values), key)})" if spread else ""
        )

    def table() -> str:
        groups = defaultdict(list)
        for row in read("appendix", study=study):
            groups[row["variant"]].append(row)
        body = ([variant, *(cell(rows, key) for key in columns.split())] for variant, rows in groups.items())
        return markdown(["", *columns.replace("_", "\0").split()], body).replace("\0", " ")

    return table


def kernels() -> str:
    keys = ["problem", "model", "green_error", "symmetry_defect", "eigenvalue_error", "rel_l2_at_scale_0.1"]
    rows = ([shown(row[key], key) for key in keys] for row in read("accuracy") if any(row[key] for key in keys[2:]))
    return markdown([key.replace("_", " ") for key in keys], rows)


TABLES: dict[str, Callable[[], str]] = {
    "hardware": lambda: "; ".join(sorted(set(json.loads((RESULTS / "hardware.json").read_text()).values()))) + "\n",
    "authors": plain(
        "accuracy", "problem model seed test_mse mse_all_nodes h1 mean_mse ridge_mse train_seconds", data="authors"
    ),
    "generated": plain("accuracy", "problem model rel_l2 test_mse ridge_mse train_seconds", data="generated"),
    "kernels": kernels,
    "coverage": plain("coverage"),
    "examples": plain("examples"),
    "compared on the authors' data": lambda: by_model("authors", "mse_all_nodes", PUBLISHED),
    "compared in h1": lambda: by_model("authors", "h1", PUBLISHED_H1),
    "compared on generated data": lambda: by_model("generated", "rel_l2", {}),
    "case 0": case_0,
    "quadrature": over_seeds("quadrature", "test_mse h1 train_seconds peak_memory_gb"),
    "memory": over_seeds("memory", "peak_memory_gb"),
    "networks": over_seeds("network", "parameters test_mse h1 train_seconds"),
    "ingredients": over_seeds("cube", "rel_l2 green_error"),
    "stokes ingredients": over_seeds("stokes", "rel_l2"),
    **{name: plain(f"bench_{name}") for name in ("solve", "train", "ddp", "read", "scale", "compress")},
}


def filled(page: str) -> str:
    return re.sub(
        r"<!-- (.+?) -->\n(?s:.*?)<!-- end -->", lambda m: f"<!-- {m[1]} -->\n{TABLES[m[1]]()}<!-- end -->", page
    )


if __name__ == "__main__":
    PAGE.write_text(filled(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
