"""Fill the manual's tables from the CSVs. Each stands between <!-- name --> and <!-- end -->."""

import csv
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from statistics import mean

from experiments.harness import CASES, RESULTS

_ROOT = Path(__file__).parents[1]
PAGES = [_ROOT / "README.md", *sorted((_ROOT / "docs").rglob("*.md"))]
Row = Mapping[str, str]
# Test MSE as the paper prints it, in the order of CASES and then for its Case 0.
PUBLISHED = {
    "paper": (2.64e-5, 5.22e-4, 4.63e-4, 5.83e-4, 3.75e-4),
    "fno": (6.32e-4, 2.89e-3, 2.14e-3, 2.21e-3, None),
    "deeponet": (1.37e-3, 3.45e-2, 2.84e-2, 2.17e-3, None),
    "pi_deeponet": (1.78e-3, 3.93e-2, 4.63e-2, 5.31e-3, None),
    "pinn": (2.56e-2, 6.54e-2, 1.64, 1.08e-2, None),
    "boulle": (None, None, None, None, 2.56e-2),
    "teng": (None, None, None, None, 1.05e-1),
    "aldirany": (None, None, None, None, 3.91e-2),
}


def read(name: str, **wanted: str) -> list[Row]:
    with (RESULTS / f"{name}.csv").open(encoding="utf-8") as file:
        return [row for row in csv.DictReader(file) if all(row[key] == value for key, value in wanted.items())]


def shown(value: str | float, column: str = "") -> str:
    try:
        number = float(value)
    except ValueError:
        return str(value).removeprefix("'")  # which keeps a spreadsheet from taking text for a formula
    if re.search("rel_|error|defect|share|gain", column):
        return (
            "< 0.01%"
            if number < 1e-4
            else f"{100 * number:.{0 if number >= 0.0995 else 1 if number >= 0.00995 else 2}f}%"
        )
    if "mse" in column or column == "published":
        return re.sub(r"e([-+])0", r"e\1", f"{number:.2e}").replace("e+0", "")
    return f"{number:,.0f}" if abs(number) >= 100 else f"{number:.3g}"


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join("| " + " | ".join(row) + " |\n" for row in [header, ["---"] * len(header), *rows])


def plain(name: str, columns: Mapping[str, str], **wanted: str) -> Callable[[], str]:
    """`columns` maps the CSV's columns to their titles."""
    return lambda: markdown(
        list(columns.values()), ([shown(row[key], key) for key in columns] for row in read(name, **wanted))
    )


def _pair(problem: str, samples: int, model: str) -> str:
    rows = read("field", problem=problem, samples=str(samples), model=model)
    return " / ".join(shown(rows[0][key], key) for key in ("test_rel_l2", "spots_rel_l2")) if rows else ""


def parts() -> str:
    runs = [(10, "default"), (70, "default"), (70, "networks")]
    rows = (
        [row["problem"], *(_pair(row["problem"], *run) for run in runs), f"{float(row['cpu_seconds']):.0f}"]
        for row in read("field", samples="10", model="default")
    )
    return markdown(["Part", "10 samples", "70 samples", "70, no backbone", "CPU seconds for 10"], rows)


def terms() -> str:
    problems = [row["problem"] for row in read("field", model="backbone")]
    models = ("networks", "backbone", "backbone + networks", "backbone + ridge", "default")
    return markdown(["Terms", *problems], ([model, *(_pair(p, 70, model) for p in problems)] for model in models))


def trust() -> str:
    groups = defaultdict(list)
    for row in read("trust"):
        groups[row["model"], row["samples"], row["inputs"]].append(row)

    def cells(rows: Sequence[Row]) -> list[str]:
        covered, ratios = ([float(row[key]) for row in rows] for key in ("covered_share", "median_ratio"))
        missed = [row["problem"] for row, a, b in zip(rows, covered, ratios, strict=True) if a < 0.9 or b > 5]
        return [shown(min(covered), "share"), f"{min(ratios):.1f} to {max(ratios):.1f}", ", ".join(missed) or "none"]

    header = [
        "Model",
        "Samples",
        "Inputs",
        "Least share covered",
        "Median estimate over median error",
        "Parts that miss",
    ]
    return markdown(header, ([*key, *cells(rows)] for key, rows in groups.items()))


def compared(cases: Sequence[str], column: str, published: bool) -> str:
    values: dict[str, dict[str, float]] = defaultdict(dict)
    for row in read("comparison"):
        if row["case"] in cases:
            values[row["model"]][row["case"]] = float(row[column])

    def cell(model: str, k: int) -> str:
        if cases[k] not in values[model]:
            return ""
        text, best = shown(values[model][cases[k]], column), min(v.get(cases[k], 1e300) for v in values.values())
        printed = PUBLISHED[model][k] if published and model in PUBLISHED else None
        return (f"**{text}**" if values[model][cases[k]] == best else text) + (
            f" ({shown(printed, column)})" if printed else ""
        )

    return markdown(["Model", *cases], ([model, *(cell(model, k) for k in range(len(cases)))] for model in values))


def appendix() -> str:
    groups = defaultdict(list)
    for row in read("appendix"):
        groups[row["variant"]].append(row)

    def cells(rows: Sequence[Row]) -> list[str]:
        errors, gains = ([float(row[key]) for row in rows] for key in ("mse_all_nodes", "last_gain"))
        spread = f"{shown(min(errors), 'mse')} to {shown(max(errors), 'mse')}"
        return [shown(rows[0]["steps"]), shown(mean(errors), "mse"), spread, shown(max(gains), "gain")]

    header = ["Variant", "Steps", "Mean", "Range", "Largest late gain"]
    return markdown(header, ([variant, *cells(rows)] for variant, rows in groups.items()))


_RUN = {"verdict": "Verdict", "terms": "Terms", "cpu_seconds": "CPU seconds"}
TABLES: dict[str, Callable[[], str]] = {
    "parts": parts,
    "terms": terms,
    "trust": trust,
    "appendix": appendix,
    "baselines": lambda: compared([*CASES, "poisson2d"], "mse_all_nodes", published=True),
    "baselines on parts": lambda: compared(["serpentine", "inclusions", "lug"], "rel_l2", published=False),
    "examples": plain("examples", {"example": "Example", "quantity": "Of", "rel_l2": "Error"}),
    "authors": plain(
        "accuracy",
        {"problem": "Data", "test_mse": "MSE", "ridge_mse": "Ridge", "mean_mse": "Mean", **_RUN},
        data="authors",
    ),
    "generated": plain(
        "accuracy",
        {
            "problem": "Case",
            "rel_l2": "Error",
            "rel_variation": "Against variation",
            "symmetry_defect": "Symmetry defect",
            **_RUN,
        },
        data="generated",
    ),
    "kernels": plain(
        "accuracy", {"problem": "Domain", "green_error": "Error of G", "rel_l2": "Error of u"}, data="kernels"
    ),
    "line": plain(
        "line", {"problem": "Data set", "rel_l2": "Error of u", "green_error": "Error of G", "equation": "Found"}
    ),
    "efficiency": plain(
        "efficiency",
        {"samples": "Samples", "default_error": "greenop", "networks_error": "greenop, no backbone"}
        | {"greenlearning_error": "GreenLearning, published", "deeponet_error": "DeepONet, published"},
    ),
    "reproduce": plain(
        "reproduce",
        {
            "case": "Case",
            "published": "Published",
            "mse_all_nodes": "Ours",
            "steps": "Steps",
            "cpu_seconds": "CPU seconds",
        },
    ),
    "solve": plain(
        "bench_solve",
        {"case": "Case", "method": "Method", "batch_ms": "1,000 inputs (ms)", "one_sample_ms": "One input (ms)"}
        | {"rel_l2": "Error", "share_of_matmul": "Speed of a bare matmul"},
    ),
    "scale": plain(
        "bench_scale",
        {"mesh": "Mesh", "seconds": "Whole command (s)", "peak_memory_gb": "Memory (GB)", "rel_l2": "Error"}
        | {
            "solve_seconds": "One solve (s)",
            "multigrid_seconds": "Multigrid (s)",
            "probes_speedup": "Speed-up with 100 probes",
        },
    ),
    "compress": plain(
        "bench_compress",
        {
            "nodes": "Nodes",
            "compress_seconds": "Seconds",
            "growth": "Growth",
            "compressed_gb": "GB",
            "error_f": "Error",
        },
    ),
    "ranks": plain(
        "bench_ddp",
        {
            "kind": "Run",
            "model": "Model",
            "nodes": "Nodes",
            "ranks": "Ranks",
            "seconds": "Seconds",
            "val_mse": "Validation MSE",
            "speedup": "Speed-up",
        },
    ),
}


def filled(page: str) -> str:
    return re.sub(
        r"<!-- (.+?) -->\n(?s:.*?)<!-- end -->", lambda m: f"<!-- {m[1]} -->\n{TABLES[m[1]]()}<!-- end -->", page
    )


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(filled(path.read_text(encoding="utf-8")), encoding="utf-8")
