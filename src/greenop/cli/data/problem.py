"""A configured case: its mesh, its boundary, its PDE, and samples that are generated or read."""

import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from greenop.cli.config.settings import Config, built, field_names, given, print_notes, switch
from greenop.errors import InputWarning, listing, require
from greenop.io import datasets
from greenop.io.meshes import read_mesh
from greenop.io.reading import Source, open_source
from greenop.io.samples import Samples
from greenop.mesh.domain import Domain
from greenop.mesh.mesh import Mesh
from greenop.mesh.selection import dirichlet_facets
from greenop.mesh.shapes import SHAPES
from greenop.pde.cache import generated
from greenop.pde.equation import Equation
from greenop.pde.generate import Sampling
from greenop.training.progress import progress_bar


@dataclass(frozen=True)
class Problem:
    domain: Domain
    equation: Equation | None
    train: Samples
    test: Samples | None
    fields: dict[str, Any] = field(default_factory=dict)


def _mesh(section: Config) -> Mesh:
    options = dict(section)
    if (shape := options.pop("shape")) == "file":
        require(options["path"], "mesh=file needs mesh.path=FILE.")
        return read_mesh(str(options["path"]), options["merge"])
    require(shape in SHAPES, f"mesh.shape must be one of {listing([*SHAPES, 'file'])}, not {shape!r}.")
    return built(SHAPES[shape], "mesh", options)


def load_problem(config: Config, shown: bool = True) -> Problem:
    equation = built(Equation, "pde", config["pde"]) if given(config["pde"]) else None
    if config["case"]["name"] != "files":
        return _generate(config, equation, shown)
    source = open_files(config)
    if shown:
        print_notes(source)
    return problem_of(source, config, equation)


def _generate(config: Config, equation: Equation | None, shown: bool) -> Problem:
    data, case, sampling = config["data"], config["case"], dict(config["sampling"])
    unused = [f"data.{key}" for key in ("train", "test", "u", "f") if data[key] is not None]
    require(not unused, f"case={case['name']} makes its own samples, so it takes no {listing(unused)}. Use case=files.")
    if sampling["flux"] is None and data["flux"] is not None:  # a formula, or any name for a random one
        sampling["flux"] = "grf" if re.fullmatch(r"(?![xyz]$)[A-Za-z_]\w*", str(data["flux"])) else data["flux"]
    counts = {"train": case["n_train"], "test": case["n_test"]}
    require(counts["train"], "case.n_train must be 1 or more.")
    mesh = _mesh(config["mesh"])
    domain, equation = Domain.of(mesh, dirichlet_facets(mesh, data["dirichlet"])), equation or Equation()
    with progress_bar("Generating", shown) as progress:
        drawn = built(Sampling, "sampling", sampling)
        splits = generated(
            domain, equation, drawn, counts, config["solver"], switch(config["cache"], "cache"), progress
        )
    return Problem(domain, equation, splits["train"], splits["test"] if counts["test"] else None)


def open_files(config: Config) -> Source:
    """The files of data.train, on their mesh."""
    data, section = config["data"], config["mesh"]
    require(data["train"], "Name the samples: data.train=SOURCE, a folder, a glob or a file.")
    mesh = _mesh(section) if section["shape"] != "file" else Path(str(section["path"])) if section["path"] else None
    triangulate = switch(data.get("triangulate") or False, "data.triangulate")
    skip = switch(data["skip_foreign"], "data.skip_foreign")
    return open_source(str(data["train"]), mesh, field_names(data), section.get("merge"), triangulate, skip)


def problem_of(source: Source, config: Config, equation: Equation | None) -> Problem:
    data, mesh, names = config["data"], source.mesh, field_names(config["data"])
    selection = source.dirichlet if data["dirichlet"] is None else data["dirichlet"]
    domain = Domain.of(mesh, dirichlet_facets(mesh, selection))
    require(
        not names.flux or domain.mixed,
        "data.flux needs a boundary to act on. Name the Dirichlet part with data.dirichlet.",
    )
    flux_nodes = domain.nodes["flux"] if domain.mixed else None
    train, test = datasets.to_samples(source.frames, names, flux_nodes), None
    if not domain.mixed and source.frames[0].names("flux", None):
        warnings.warn(
            "The samples have a flux, which is unused unless data.dirichlet frees part of the boundary.",
            InputWarning,
            stacklevel=2,
        )
    if data["test"]:
        width = train.u.shape[2]
        held = open_source(str(data["test"]), mesh, names, None, False, data["skip_foreign"], "test", width)
        test = datasets.to_samples(held.frames, names, flux_nodes, width)
        require(
            train.flux is None or test.flux is not None,
            f"{test.names[0]} has no field flux, but the training samples do.",
        )
        test = datasets.of_kind(test, np.iscomplexobj(train.u))
        datasets.warn_of_overlap(train, test)
    return Problem(domain, equation, train, test, given(vars(names)))
