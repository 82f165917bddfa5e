"""Every model on every case, each with the same time and a learning rate chosen on validation."""

import os
import sys
from collections.abc import Iterator

from experiments.harness import CASES, Sweep, authors, figures, launch, save

SECONDS = float(os.environ.get("GREENOP_SECONDS", "20"))  # for each run, on one thread
BUDGET = ["trainer.max_steps=-1", f"trainer.max_time={SECONDS}"]
OPERATORS = ("structured", "paper", "deeponet", "pi_deeponet", "fno", "pinn", "ridge", "mean")
KERNELS = ("structured", "paper", "boulle", "teng", "aldirany")
RATES = (0.002, 0.006, 0.02, 0.06, 0.2)
POISSON = {
    "paper_sources": [
        "case=poisson2d",
        "sampling.f=c*8*pi^2*sin(2*pi*x)*sin(2*pi*y)",
        "sampling.g=0",
        "sampling.balance=false",
    ],
    "generated": ["case=poisson2d", "sampling.g=0"],  # two of the methods cannot vary g
}


def model_overrides(model: str) -> list[str]:
    """The paper's model gets more out of a fixed time with the nodal rule. See the appendix."""
    return [f"model={model}", *BUDGET, *{"paper": ["quadrature=nodal"], "pinn": ["model.samples=2"]}.get(model, [])]


def learning_rates() -> dict[str, float]:
    """Each model's best rate on one generated case, by validation. A PINN is judged on a training sample."""
    models = [model for model in dict.fromkeys(OPERATORS + KERNELS) if model not in ("ridge", "mean")]
    rates = "optimizer.lr=" + ",".join(map(str, RATES))
    sweeps = {
        model: Sweep(
            f"rates/{model}",
            [
                *(["case=plate"] if model in OPERATORS else POISSON["generated"]),
                "case.n_test=0",
                *model_overrides(model),
                rates,
            ],
        )
        for model in models
    }
    launch(list(sweeps.values()))  # the highest rates may diverge, and then drop out
    rows = [
        {
            "model": model,
            "lr": float(m["sweep"]["optimizer.lr"]),
            "validation_mse": m.get("validation", m["train"])["mse"],
        }
        for model, sweep in sweeps.items()
        for _, m in sweep.jobs()
    ]
    save("learning_rates", rows)
    return {row["model"]: row["lr"] for row in sorted(rows, key=lambda row: -row["validation_mse"])}


def problems() -> Iterator[tuple[str, str, list[str], tuple[str, ...]]]:
    for case in CASES:
        if files := authors(case):
            yield case, "authors", files, OPERATORS
        yield case, "generated", [f"case={case}"], OPERATORS
    for data, overrides in POISSON.items():
        yield "poisson2d", data, overrides, KERNELS


def main() -> int:
    rates = learning_rates()
    sweeps = {
        (case, model, data): Sweep(
            f"comparison/{data}/{case}/{model}",
            [*overrides, *model_overrides(model), f"optimizer.lr={rates.get(model, 'null')}"],
        )
        for case, data, overrides, models in problems()
        for model in models
    }
    failures = launch(list(sweeps.values()))
    rows = [
        {"case": case, "model": model, "data": data, **figures(metrics), "lr": rates.get(model, "")}
        for (case, model, data), sweep in sweeps.items()
        for _, metrics in sweep.jobs()
    ]
    save("comparison", rows)
    return failures


if __name__ == "__main__":
    sys.exit(main())
