"""The data-efficiency test of Boullé, Halikias and Townsend (PNAS, 2023), on data made to their recipe."""

import sys

from experiments.grids import poisson, write_grid
from experiments.harness import RUNS, Run, launch, save

# Samples -> their published relative errors for GreenLearning and for DeepONet.
PUBLISHED = {10: (0.109, 0.45), 20: (0.065, 0.24), 103: (0.047, 0.042), 1000: (0.044, 0.030)}
MODELS = {"default": [], "networks": ["model.backbone=false"]}


def runs() -> dict[tuple[int, str], Run]:
    folder = RUNS / "efficiency"
    if not (folder / "test.npz").exists():
        f, u = poisson(max(PUBLISHED), seed=0)
        for count in PUBLISHED:
            write_grid(folder / f"train_{count}.npz", f[:count], u[:count])
        write_grid(folder / "test.npz", *poisson(200, seed=1))
    return {
        (count, model): Run(
            f"efficiency/{count}/{model}",
            [f"data.train={folder}/train_{count}.npz", f"data.test={folder}/test.npz", *overrides],
        )
        for count in PUBLISHED
        for model, overrides in MODELS.items()
    }


def main() -> int:
    planned = runs()
    failures = launch(list(planned.values()))
    rows = [
        {"samples": count, "greenlearning_error": published[0], "deeponet_error": published[1]}
        | {f"{model}_error": m["test"]["rel_l2"] for model in MODELS if (m := planned[count, model].metrics)}
        for count, published in PUBLISHED.items()
    ]
    save("efficiency", rows)
    return failures


if __name__ == "__main__":
    sys.exit(main())
