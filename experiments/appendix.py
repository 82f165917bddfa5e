"""The paper's appendix studies, and what each ingredient of model=structured buys."""

import sys

import greenop
from experiments.accuracy import green_error
from experiments.exact import box_green
from experiments.harness import Sweep, authors, figures, launch, save

SEEDS = "seed=0,1,2"
# Steps are fixed here, not time, so that the variants differ in one thing only.
NETS = {
    "bsnn": ["net=bsnn", "net.hidden=[24,12,6]"],
    "fnn of equal size": ["net=fnn", "net.hidden=[21,21,21]"],
    "fnn of equal width": ["net=fnn", "net.hidden=[24,24,24]"],
}
CUBE = ["case=poisson3d", "mesh.resolution=7", "trainer.max_steps=300"]
FLOW = ["case=stokes", "mesh.resolution=6", "trainer.max_steps=250"]
INGREDIENTS = {
    "all": [],
    "no envelopes": ["model.envelopes=0"],
    "first envelope only": ["model.envelopes=1"],
    "no row sums": ["model.row_sums=false"],
    "no symmetric start": ["model.asymmetry=1"],
    "no shrinkage": ["model.shrinkage=0"],
    "Adam for SOAP": ["optimizer=adam"],
    "FNN for BsNN": ["net=fnn"],
}


def studies() -> dict[tuple[str, str], list[str]]:
    heat = [*(authors("heat") or ["case=heat"]), "model=paper", "blocks.size=8"]
    found = {
        ("quadrature", rule): [*heat, f"quadrature={rule}", "trainer.max_steps=200"]
        for rule in ("gauss3", "gauss2", "gauss1", "nodal", "monte_carlo")
    }
    found["memory", "plate, gauss2"] = ["case=plate", "model=paper", "quadrature=gauss2", "trainer.max_steps=20"]
    for net, overrides in NETS.items():
        for gradient in ("branch", "autodiff"):
            found["network", f"{net}, {gradient}"] = [
                *heat,
                "quadrature=nodal",
                *overrides,
                f"model.gradient={gradient}",
                "trainer.max_steps=300",
                SEEDS,
            ]
    found |= {("cube", name): [*CUBE, *overrides, SEEDS] for name, overrides in INGREDIENTS.items()}
    return found | {("stokes", "all"): FLOW, ("stokes", "no gradient filter"): [*FLOW, "model.gradient_filter=false"]}


def main() -> int:
    sweeps = {
        key: Sweep("appendix/" + "/".join(key).replace(",", "").replace(" ", "_"), value)
        for key, value in studies().items()
    }
    alone = {key for key in sweeps if key[0] in ("quadrature", "memory")}
    failures = sum(
        launch([sweep for key, sweep in sweeps.items() if (key in alone) == fresh], fresh) for fresh in (True, False)
    )
    rows = []
    for key, sweep in sweeps.items():
        for folder, metrics in sweep.jobs():
            row = {"study": key[0], "variant": key[1], **figures(metrics)}
            row |= {"peak_memory_gb": metrics["peak_memory_gb"]} if key in alone else {}
            rows.append(
                row | ({"green_error": green_error(greenop.load(folder), box_green)} if key[0] == "cube" else {})
            )
    save("appendix", rows)
    return failures


if __name__ == "__main__":
    sys.exit(main())
