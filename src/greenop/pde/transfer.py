"""Carry an equation's coefficients to another mesh of its domain."""

import numpy as np

from greenop.fem.loads import Footprints
from greenop.fem.space import Space
from greenop.mesh.domain import Domain
from greenop.mesh.locate import Located
from greenop.mesh.walls import located_in, nearest_facets
from greenop.pde.family import Family
from greenop.pde.places import facets_under, values_at

_QUADRATIC_UNKNOWNS = {1: 1e6, 2: 1e6, 3: 2e5}  # a mesh with more is fine enough for linear elements


class Transfer:
    """`space` is on the new mesh: of the same element if that mesh offers it, and can afford it."""

    def __init__(self, family: Family, old: Space, domain: Domain) -> None:
        offered, unknowns = family.elements(domain.mesh), len(domain.points) * family.components * 2**domain.dim
        if unknowns > _QUADRATIC_UNKNOWNS[domain.dim]:
            offered = [name for name in offered if name[1] == "1"] or offered
        alike = [name for name in offered if int(name[1]) == old.element.order]
        self.old, self.space = (
            old,
            Space(domain, old.element.name if old.element.name in offered else (alike or offered)[0]),
        )

    def carried(self, values: np.ndarray, over: str) -> np.ndarray:
        """(pieces, Q, ...) on the old mesh -> the same on the new one."""
        old, new = self.old, self.space
        if over == "cells" and len(values) < len(old.cells):  # one number for the whole domain
            return values
        if over != "cells":
            among = np.isin(np.arange(len(old.mesh.boundary_facets)), facets_under(old, over))
            return values[np.cumsum(among)[nearest_facets(old.mesh, new.mesh, among)[facets_under(new, over)]] - 1]
        count = 1 if values.shape[1] == 1 else len(new.element.corners)
        points = new.positions(slice(None), new.element.sample_points(count)[None]).reshape(-1, new.mesh.dim)
        return values_at(old, values, located_in(old.mesh, points)).reshape(-1, count, *values.shape[2:])

    def footprints(self, footprints: Footprints, where: Located) -> Footprints:
        """A new cell or facet is marked if the old one at its centre is. `where` locates the new nodes."""
        old, new, found = self.old.given.mesh, self.space.given.mesh, {}

        def nodes_of(pieces: np.ndarray) -> np.ndarray:
            return np.isin(np.arange(len(new.points)), pieces)

        if footprints.f is not None:
            under = old.cells[located_in(old, new.centres).cells]
            found["f"] = nodes_of(new.cells[footprints.f[under].all(axis=1)])
        if footprints.flux is not None:
            under = old.boundary_facets[nearest_facets(old, new, np.ones(len(old.boundary_facets), bool))]
            found["flux"] = nodes_of(new.boundary_facets[footprints.flux[under].all(axis=1)])
        if footprints.driven is not None:
            found["driven"] = where.interpolation(old) @ footprints.driven > 1 - 1e-6
        return Footprints(**found)
