"""The README's picture: the worked example's spreader with a fan and other chips, which no training run had."""

import shutil

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

import greenop
from examples.calculix.make_runs import CASES, WHAT_IF
from experiments import calculix
from experiments.harness import RESULTS, RUNS, save
from experiments.tables import plain
from greenop.report.views import draw_surface

_CASE = "busy"


def table() -> str:
    titles = {
        "peak_before": "Peak as it was run, K",
        "peak": "Peak with the changes, K",
        "worst_kelvin": "Worst node, K",
    }
    return plain("what_if", titles)


def main() -> None:
    if shutil.which("ccx") is None or calculix.main():
        return
    op = greenop.load(RUNS / "calculix/run")
    chips = {f"CHIP_{letter}": WHAT_IF["ceramic"] for letter in "ABCDE"}
    found = op.changed(a=chips, robin={"zmin": WHAT_IF["film"]}).solve(loads=CASES[_CASE])
    true = greenop.read_samples(RUNS / f"calculix/spreader/what_if/{_CASE}.frd", op.mesh, "NDTEMP", 0).u[0]
    before = op.solve(loads=CASES[_CASE])
    worst = float(np.abs(found - true).max())
    panels = {
        "greenop: the part as it was run": before,
        "greenop: with a fan and better chips": found,
        f"CalculiX agrees to {worst:.3f} K": true,
    }
    figure = Figure((11, 2.6), layout="constrained")
    facets = op.mesh.boundary_facets
    scale = Normalize(true.min(), before.max())
    for k, (title, u) in enumerate(panels.items()):
        axes = figure.add_subplot(1, 3, k + 1, projection="3d", title=f"{title}\npeak {u.max():.2f} K")
        image = draw_surface(axes, op.mesh, facets, u[facets].mean(axis=1), "inferno", scale)
        axes.set_box_aspect(np.ptp(op.mesh.points, axis=0), zoom=1.4)
        image.set_clip_on(False)
    figure.colorbar(image, ax=figure.axes, shrink=0.8, pad=0.06, label="K")
    figure.savefig(RESULTS / "what_if.png", dpi=100)
    save("what_if", [{"worst_kelvin": worst, "peak_before": float(before.max()), "peak": float(true.max())}])


if __name__ == "__main__":
    main()
