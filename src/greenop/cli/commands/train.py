"""`greenop train`: decide which process does what. Run as a module, this file is one spawned rank."""

import sys
from pathlib import Path
from typing import Any

from greenop.cli.cluster.ranks import devices_per_node, launched
from greenop.cli.cluster.spawn import serve, spawn
from greenop.cli.console import plain_warnings
from greenop.cli.process import environment
from greenop.cli.runs.folder import is_finished, read_metrics, require_unused
from greenop.errors import require


def run(config: dict[str, Any]) -> float:
    """Returns the validation error, which a sweeper minimises; or the training error, if nothing was held out."""
    folder, ranks, resume = Path(str(config["out"])).expanduser(), launched(), config["resume"]
    require(isinstance(resume, bool), f"resume must be true or false, not {resume!r}.")
    count, first = devices_per_node(config["trainer"], ranks), ranks is None or ranks.rank == 0
    if resume and is_finished(folder, config):
        if first:
            print(f"{folder} is already finished.")
    elif ranks is None and count > 1:
        require_unused(folder, resume)
        spawn(__name__, config, count)
    else:
        require_unused(folder, resume)
        from greenop.cli.runs.job import run_job

        with environment(), plain_warnings(shown=first) as messages:
            run_job(config, folder, ranks, count, messages)
    metrics = read_metrics(folder) if first else {"train": {"mse": 0.0}}
    return metrics.get("validation", metrics["train"])["mse"]


if __name__ == "__main__":
    sys.exit(serve(run))
