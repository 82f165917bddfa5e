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
TUNED_ON = {
    "plate": (["case=plate"], OPERATORS),
    **{f"poisson2d_{data}": (overrides, KERNELS) for data, overrides in POISSON.items()},
}


def model_overrides(model: str) -> list[str]:
    """The paper's model gets more out of a fixed time with the nodal rule. See the appendix."""
    return [f"model={model}", *BUDGET, *{"paper": ["quadrature=nodal"], "pinn": ["model.samples=2"]}.get(model, [])]


def learning_rates() -> dict[tuple[str, str], float]:
    """The best rate by validation, for each of TUNED_ON and its models. A PINN is judged on a training sample."""
    rates = "optimizer.lr=" + ",".join(map(str, RATES))
    sweeps = {
        (problem, model): Sweep(
            f"rates/{problem}/{model}", [*overrides, "case.n_test=0", *model_overrides(model), rates]
        )
        for problem, (overrides, models) in TUNED_ON.items()
        for model in models
        if model not in ("ridge", "mean")
    }
    launch(list(sweeps.values()))  # the highest rates may diverge, and then drop out
    rows = [
        {
            "problem": problem,
            "model": model,
            "lr": float(m["sweep"]["optimizer.lr"]),
            "validation_mse": m.get("validation", m["train"])["mse"],
        }
        for (problem, model), sweep in sweeps.items()
        for _, m in sweep.jobs()
    ]
    save("learning_rates", rows)
    return {(row["problem"], row["model"]): row["lr"] for row in sorted(rows, key=lambda row: -row["validation_mse"])}


def problems() -> Iterator[tuple[str, str, list[str], str]]:
    """The case, the kind of data, its overrides, and the entry of TUNED_ON that gives its models and their rates."""
    for case in CASES:
        if files := authors(case):
            yield case, "authors", files, "plate"
        yield case, "generated", [f"case={case}"], "plate"
    for data, overrides in POISSON.items():
        yield "poisson2d", data, overrides, f"poisson2d_{data}"


def main() -> int:
    rates = learning_rates()
    sweeps = {
        (case, model, data, tuned_on): Sweep(
            f"comparison/{data}/{case}/{model}",
            [*overrides, *model_overrides(model), f"optimizer.lr={rates.get((tuned_on, model), 'null')}"],
        )
        for case, data, overrides, tuned_on in problems()
        for model in TUNED_ON[tuned_on][1]
    }
    failures = launch(list(sweeps.values()))
    rows = [
        {"case": case, "model": model, "data": data, **figures(metrics), "lr": rates.get((tuned_on, model), "")}
        for (case, model, data, tuned_on), sweep in sweeps.items()
        for _, metrics in sweep.jobs()
    ]
    save("comparison", rows)
    return failures


if __name__ == "__main__":
    sys.exit(main())
