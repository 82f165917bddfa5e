"""`op.error` against the true error, on the engineering parts, with and without the backbone."""

import sys

import numpy as np
from matplotlib.figure import Figure

from experiments.field import with_and_without_backbone
from experiments.harness import RESULTS, launch, save, third_party


def main() -> int:
    if not third_party("field"):
        return 0
    cases, rows = with_and_without_backbone(), []
    failures, figure = launch([case.run() for case in cases]), Figure((9, 4.2), layout="constrained")
    panels = dict(zip(("default", "networks"), figure.subplots(1, 2), strict=True))
    for case in cases:
        for k, part in enumerate(("test", "spots")):
            true, estimate = case.errors(part)
            covered, ratio = float(np.mean(true <= 2 * estimate)), float(np.median(estimate) / np.median(true))
            rows.append({**vars(case), "inputs": part, "covered_share": covered, "median_ratio": ratio})
            label = ("familiar inputs", "local loads")[k] * (case.problem == cases[0].problem and case.samples == 10)
            panels[case.model].loglog(100 * estimate, 100 * true, ".", color=f"C{k}", markersize=2.5, label=label)
    for axes, title in zip(panels.values(), ("default model", "model.backbone=false"), strict=True):
        line = np.array(axes.get_xlim())
        axes.plot(line, line, "k", line, 2 * line, "k--", linewidth=0.8)
        axes.set(xlabel="op.error (%)", ylabel="true error (%)", title=title)
        axes.legend(markerscale=4, title="dashed: twice the estimate")
    figure.savefig(RESULTS / "trust.png", dpi=100)
    save("trust", rows)
    return failures


if __name__ == "__main__":
    sys.exit(main())
