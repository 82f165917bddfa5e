"""The paper's appendix on its heat data: BsNN against FNN, Branch Net against autodiff, and the Gauss rules."""

import csv
import sys

from experiments.harness import Run, authors, figures, launch, save

NETS = {"BsNN": ["net=bsnn", "net.hidden=[24,12,6]"], "FNN": ["net=fnn", "net.hidden=[21,21,21]"]}  # of equal size
GRADIENTS = {"Branch Net": "branch", "autodiff": "autodiff"}


def variants() -> dict[tuple[str, str], list[str]]:
    """Steps are fixed, not time, so that the variants differ in one thing only."""
    networks = {
        ("network", f"{net}, {label}"): [
            *overrides,
            f"model.gradient={gradient}",
            *("quadrature=nodal", "blocks.size=8", "trainer.max_steps=6000"),
        ]
        for net, overrides in NETS.items()
        for label, gradient in GRADIENTS.items()
    }
    # The paper compares its rules with autodiff, which also levels off soonest.
    return networks | {
        ("quadrature", rule): [
            f"quadrature={rule}",
            "model.gradient=autodiff",
            "blocks.size=4",
            "trainer.max_steps=2000",
        ]
        for rule in ("nodal", "gauss1", "gauss2", "gauss3")
    }


def runs() -> dict[tuple[str, str, int], Run]:
    heat = [*(authors("heat") or ["case=heat"]), "model=paper", "model.offset=false", "optimizer.lr=0.02"]
    return {
        (study, variant, seed): Run(
            f"appendix/{study}/{variant.replace(',', '').replace(' ', '_')}/{seed}", [*heat, *overrides, f"seed={seed}"]
        )
        for seed in range(3)
        for (study, variant), overrides in variants().items()
    }


def last_gain(run: Run) -> float:
    """The share of the best validation error that the last 5% of the steps removed. Near 0, it has levelled off."""
    with (run.folder / "history.csv").open(encoding="utf-8") as file:
        errors = [float(row["val_mse"]) for row in csv.DictReader(file)]
    return 1 - min(errors) / min(errors[: int(0.95 * len(errors))])


def main() -> int:
    planned = runs()
    failures = launch(list(planned.values()))
    rows = [
        {"study": study, "variant": variant, **figures(run.metrics), "last_gain": last_gain(run)}
        for (study, variant, _), run in planned.items()
        if run.metrics
    ]
    save("appendix", rows)
    return failures


if __name__ == "__main__":
    sys.exit(main())
