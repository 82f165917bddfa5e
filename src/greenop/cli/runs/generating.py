"""The stage in which a built-in case's samples are solved for."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from greenop.clock import stage
from greenop.mesh.mesh import Mesh
from greenop.pde.equation import Equation
from greenop.training.progress import displayed

# By dimension: the nodes of quadratic elements for each cell, and the unknowns from which one core needs about half a
# minute for a hundred samples.
_NODES_PER_CELL = {1: 2.0, 2: 2.0, 3: 1.4}
_SLOW_UNKNOWNS = {1: 1e6, 2: 4e5, 3: 1.5e5}


def slow_note(mesh: Mesh, equation: Equation, refine: int) -> str | None:
    unknowns = _NODES_PER_CELL[mesh.dim] * len(mesh.cells) * 2 ** (mesh.dim * refine) * equation.components(mesh.dim)
    if not refine or unknowns < _SLOW_UNKNOWNS[mesh.dim]:
        return None
    return (
        f"With sampling.refine={refine} the samples are solved on a finer mesh, with about {round(unknowns, -4):,.0f} "
        "unknowns, which is slow and may take minutes. sampling.refine=0 is much faster, but its errors leave out the "
        "mesh's own."
    )


@contextmanager
def generating(mesh: Mesh, equation: Equation, refine: int, shown: bool = True) -> Iterator[Callable[[float], None]]:
    """Yields the `progress` for `pde.cache.generated`, which reports none if it has the samples already."""
    with displayed(shown), stage("Generating the samples") as opened:

        def advance(done: float) -> None:
            if shown and opened.done is None and (note := slow_note(mesh, equation, refine)):
                print(f"Note: {note}", flush=True)
            opened.advance(done)

        yield advance
