"""The networks beside other models on the built-in die, which no equation fits. Each has its full schedule."""

import argparse

from experiments.harness import save
from experiments.paper.tuning import Entry, over_seeds, rows_of
from experiments.tables import markdown, read

_STEPS = {"networks": None, "fno": 1500, "deeponet": 5000, "paper": 3000, "ridge": None}
_CASE = ["case=die", "case.n_train=70"]


def table() -> str:
    def cells(model: str) -> list[str]:
        rows = read("baselines", model=model)
        return [
            model,
            over_seeds(rows, "rel_l2"),
            rows[0]["lr"],
            *(over_seeds(rows, k) for k in ("steps", "cpu_seconds")),
        ]

    return markdown(["Model", "Error", "Rate", "Steps", "CPU seconds"], map(cells, _STEPS))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    entries = [Entry({"case": "die", "model": name}, [*_CASE, f"model={name}"], own) for name, own in _STEPS.items()]
    save("baselines", rows_of(entries, 1.0, parser.parse_args().seeds))


if __name__ == "__main__":
    main()
