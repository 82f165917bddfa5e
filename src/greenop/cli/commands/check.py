"""`greenop check`."""

import warnings
from collections.abc import Mapping

import numpy as np

from greenop.cli.config.settings import Config, field_names, print_notes
from greenop.cli.console import plain_warnings, print_table
from greenop.cli.data.problem import Problem, open_files, problem_of
from greenop.errors import InputWarning, listing
from greenop.io.formats.guard import REGION
from greenop.io.meshes import census
from greenop.io.names import Names
from greenop.io.oddities import oddities
from greenop.io.raw import Block, span
from greenop.io.reading import Source
from greenop.mesh.mesh import Mesh, measures
from greenop.training.diagnosis import suspicions

_MOST_ROWS = 30


def _print_parts(title: str, unit: str, mesh: Mesh, parts: Mapping[str, np.ndarray]) -> None:
    """`parts` holds the simplices of each."""
    rows = [
        [name, str(len(own)), f"{measures(mesh.points[own]).sum():.4g}", span(mesh.points[own.ravel()])]
        for name, own in list(parts.items())[:_MOST_ROWS]
    ]
    print()
    print_table([[title, unit, "size", "extent"], *rows] if rows else [[f"{title}: none"]])
    if len(parts) > _MOST_ROWS:
        print(f"and {len(parts) - _MOST_ROWS} more")


def _print_mesh(mesh: Mesh) -> None:
    own = [Block(shape, cells) for shape, cells in mesh.elements.items()]
    kind, size = (("segments", "length"), ("triangles", "area"), ("tetrahedra", "volume"))[mesh.dim - 1]
    origin = f", split from {census(own)}" * bool(own)
    print(f"Mesh: {mesh.dim}D, {len(mesh.points)} nodes, {len(mesh.cells)} {kind}{origin}")
    print(f"Extent: {span(mesh.points)}; {size} {mesh.measure:.7g}")
    _print_parts("Boundary group", "facets", mesh, {**mesh.box_faces, **mesh.boundary_groups})
    _print_parts("Region", "cells", mesh, {name: mesh.cells[cells] for name, cells in mesh.regions.items()})


def _field_row(role: str, origin: str, values: np.ndarray) -> list[str]:
    shown = np.abs(values) if np.iscomplexobj(values) else values
    varies = "yes" if (values != values[0]).any() else "no"
    label = f"|{role}|, complex" if np.iscomplexobj(values) else role
    return [label, origin, str(values.shape[2]), f"{shown.min():.6g}", f"{shown.max():.6g}", varies]


def _print_fields(source: Source, problem: Problem, names: Names) -> None:
    domain, first = problem.domain, source.frames[0]
    arrays = {"u": problem.train.u} | problem.train.inputs(domain)
    origins = {"g": "u on the boundary"} | ({"f": "a constant"} if isinstance(names.f, float) else {})
    rows = [
        _field_row(role, origins.get(role) or listing(first.names(role, names.given(role)) or []), values)
        for role, values in arrays.items()
        if values.size
    ]
    print(f"Dirichlet boundary: {domain.dirichlet.sum()} of {len(domain.dirichlet)} facets\n")
    print_table([["Field", "from", "components", "least", "greatest", "varies"], *rows])


def _findings(source: Source, problem: Problem, config: Config) -> list[str]:
    marked = source.dirichlet if config["data"]["dirichlet"] is None else None
    return oddities(source.mesh, problem.train, problem.domain, marked) + suspicions(problem.domain, problem.train)


def run(config: Config) -> None:
    with plain_warnings() as messages:
        source = open_files(config)
        _print_mesh(source.mesh)
        print(f"\nSamples: {len(source.frames)}: {listing((frame.place for frame in source.frames), 2)}")
        fields = [name for name in source.frames[0].present if not name.startswith(REGION)]
        print(f"Fields in the first: {listing(fields, 20)}")
        print_notes(source)
        problem = problem_of(source, config, None)
        _print_fields(source, problem, field_names(config["data"]))
        if problem.test:
            print(f"\nTest samples: {len(problem.test)}")
        for finding in _findings(source, problem, config):
            warnings.warn(finding, InputWarning, stacklevel=1)
    print(f"\n{len(messages)} warning{'s' * (len(messages) > 1)}: see above." if messages else "\nNothing looks wrong.")
