"""The README's picture: the built-in bracket, learned from ten solutions, under the first of its test loads."""

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

import greenop
from experiments.harness import RESULTS, RUNS
from greenop.cli.main import run
from greenop.report.views import draw_surface


def learned() -> greenop.Operator:
    folder = RUNS / "picture"
    if not (folder / "test").exists():
        assert not run(["generate", "case=bracket", "case.n_train=10", "case.n_test=5", f"out={folder}"])
    if not (path := folder / "operator.safetensors").exists():
        train = greenop.read_samples(folder / "train")
        greenop.fit(train.mesh, train.f, train.u, flux=train.flux, dirichlet=train.dirichlet).save(path)
    return greenop.load(path)


def main() -> None:
    op, test = learned(), greenop.read_samples(RUNS / "picture/test")
    assert test.flux is not None
    given, mesh = (test.f[0], 0, test.flux[0]), op.mesh
    true, found = (1e6 * np.linalg.norm(u, axis=1) for u in (test.u[0], op.solve(*given)))
    error, stress = op.evaluate(test.f[0], test.u[0], test.flux[0])["rel_l2"], op.derived(*given)["von_mises"] / 1e6
    panels = {
        "Finite elements: displacement (µm)": (true, "viridis", true.max()),
        f"greenop, {error:.1%} off": (found, "viridis", true.max()),
        "greenop: von Mises stress (MPa)": (stress, "inferno", stress.max()),
    }
    figure = Figure((11, 3.4), layout="constrained")
    for k, (title, (values, colours, top)) in enumerate(panels.items()):
        axes, facets = figure.add_subplot(1, 3, k + 1, projection="3d", title=title), mesh.boundary_facets
        image = draw_surface(axes, mesh, facets, values[facets].mean(axis=1), colours, Normalize(0, top))
        figure.colorbar(image, ax=axes, shrink=0.7)
    figure.savefig(RESULTS / "part.png", dpi=100)
    print(op.equation)


if __name__ == "__main__":
    main()
