"""The authors' four data sets: the `experiment=reproduce_*` presets, and `model=networks` with its defaults.

Give `paper` or `networks` as an argument to run only those.
"""

import sys

from experiments.harness import CASES, Run, authors, figures, launch, save
from experiments.tables import markdown, read, shown

PUBLISHED = {"heat": 2.64e-5, "plate": 5.22e-4, "pipe": 4.63e-4, "stokes": 5.83e-4}  # the paper's test MSE
MODELS = ("paper", "networks")


def runs() -> dict[tuple[str, str], Run]:
    found = {}
    for case in CASES:
        if files := authors(case):
            found[case, "paper"] = Run(f"reproduce/{case}/paper", [f"experiment=reproduce_{case}", *files])
            found[case, "networks"] = Run(f"reproduce/{case}/networks", ["model=networks", *files])
    return found


def table() -> str:
    def cell(case: str, model: str) -> str:
        (row,) = read("reproduce", case=case, model=model)
        return f"{shown(row['mse_all_nodes'], 'mse')} ({float(row['cpu_seconds']):.0f} s)"

    rows = ([case, shown(PUBLISHED[case], "mse"), *(cell(case, model) for model in MODELS)] for case in CASES)
    return markdown(["Case", "Published", *(f"`model={model}`" for model in MODELS)], rows)


def main(models: list[str]) -> int:
    planned = runs()
    failures = launch([run for (_, model), run in planned.items() if model in (models or MODELS)])
    rows = [
        {"case": case, "model": model, **figures(m)} for (case, model), run in planned.items() if (m := run.metrics)
    ]
    if rows:
        save("reproduce", rows)
    return failures


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
