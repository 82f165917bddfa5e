"""Reading a mesh of a million cells, against meshio alone."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import meshio

import greenop
from experiments.bench.timing import once
from experiments.harness import record, save
from greenop.mesh.shapes import box

FORMATS = {"cube.vtu": "vtu", "cube.msh": "gmsh", "cube.xdmf": "xdmf", "cube.inp": "abaqus"}


def measured() -> list[dict[str, Any]]:
    mesh, rows = box(56), []
    with tempfile.TemporaryDirectory() as folder:
        for name, kind in FORMATS.items():
            meshio.write(path := Path(folder, name), meshio.Mesh(mesh.points, [("tetra", mesh.cells)]), kind)
            alone, ours = once(partial(meshio.read, path, kind)), once(partial(greenop.read_mesh, path))
            rows.append({"format": kind, "cells": len(mesh.cells), "meshio_seconds": alone, "greenop_seconds": ours})
    return rows


if __name__ == "__main__":
    save("bench_read", record("bench/read", measured))
