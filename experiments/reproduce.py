"""The `experiment=reproduce_*` presets beside the paper's published errors."""

import sys

from experiments.harness import CASES, Run, authors, figures, launch, save

# Test MSE as the paper prints it.
PUBLISHED = {"poisson2d": 3.75e-4, "heat": 2.64e-5, "plate": 5.22e-4, "pipe": 4.63e-4, "stokes": 5.83e-4}


def runs() -> dict[str, Run]:
    data = {case: files for case in CASES[::-1] if (files := authors(case))} | {"poisson2d": []}
    return {case: Run(f"reproduce/{case}", [f"experiment=reproduce_{case}", *files]) for case, files in data.items()}


def main() -> int:
    planned = runs()
    failures = launch(list(planned.values()))
    done = {case: metrics for case in PUBLISHED if case in planned and (metrics := planned[case].metrics)}
    save("reproduce", [{"case": case, "published": PUBLISHED[case], **figures(m)} for case, m in done.items()])
    return failures


if __name__ == "__main__":
    sys.exit(main())
