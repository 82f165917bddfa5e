"""The baselines beside the default model. Each has a short, fixed number of steps, and for each case the best of
several learning rates by validation."""

import sys

from experiments.harness import CASES, Run, authors, figures, launch, save, third_party

RATES = (0.006, 0.02, 0.06)
# Each is about 15 s on one core for the authors' plate. A PINN takes its steps for every sample that is scored.
BUDGETS = {
    "paper": ["model.offset=false", "quadrature=nodal", "blocks.size=8", "trainer.max_steps=1200"],
    "deeponet": ["trainer.max_steps=1500"],
    "pi_deeponet": ["trainer.max_steps=1000"],
    "fno": ["trainer.max_steps=300"],
    "pinn": ["trainer.max_steps=400", "model.samples=2"],
    **{name: ["trainer.max_steps=1200"] for name in ("boulle", "teng", "aldirany")},
}
FIELD = ("serpentine", "inclusions", "lug")
CASE_0 = ["sampling.f=c*8*pi^2*sin(2*pi*x)*sin(2*pi*y)", "sampling.g=0", "sampling.balance=false"]


def problems() -> dict[tuple[str, str], tuple[list[str], list[str]]]:
    """For each kind of data and case, its overrides and its models."""
    learners = ["structured", "paper", "fno", "deeponet", "ridge"]
    found = {
        ("authors", case): (files, [*learners, "pi_deeponet", "pinn", "mean"])
        for case in CASES
        if (files := authors(case))
    }
    for name in FIELD:
        if folder := third_party(f"field/{name}"):
            found["field", name] = [f"data.train={folder / 'train.npz'}", f"data.test={folder / 'test.npz'}"], learners
    kernels = ["structured", "paper", "boulle", "teng", "aldirany"]
    return found | {("generated", "poisson2d"): (["case=poisson2d", "sampling.refine=1", *CASE_0], kernels)}


def runs() -> dict[tuple[str, str, str], dict[object, Run]]:
    """For each kind of data, case and model, a run for each learning rate."""
    return {
        (data, case, model): {
            rate: Run(
                f"comparison/{data}/{case}/{model}/{rate}",
                [*overrides, f"model={model}", *BUDGETS.get(model, []), f"optimizer.lr={rate}"],
            )
            for rate in (RATES if model in BUDGETS else ["null"])
        }
        for (data, case), (overrides, models) in problems().items()
        for model in models
    }


def main() -> int:
    planned, rows, tried = runs(), [], []
    launch([run for by_rate in planned.values() for run in by_rate.values()])  # a rate may diverge, and drops out
    for (data, case, model), by_rate in planned.items():
        done = {rate: run.metrics for rate, run in by_rate.items() if run.metrics}
        # A PINN has no validation samples, and is judged on a training sample, which it has not seen either.
        errors = {rate: metrics.get("validation", metrics["train"])["mse"] for rate, metrics in done.items()}
        key = {"data": data, "case": case, "model": model}
        tried += [key | {"lr": rate, "validation_mse": error} for rate, error in errors.items() if model in BUDGETS]
        if errors:
            rate = min(errors, key=errors.__getitem__)
            rows.append(key | figures(done[rate]) | {"lr": rate if model in BUDGETS else ""})
    save("learning_rates", tried)
    save("comparison", rows)
    return len(planned) - len(rows)


if __name__ == "__main__":
    sys.exit(main())
