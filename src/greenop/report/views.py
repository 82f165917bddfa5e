"""Ways to draw a field: along a line, on a plane through the domain, and on its surface. No display is needed."""

from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from greenop.mesh.locate import locate
from greenop.mesh.mesh import Mesh, outer_facets

_PIXELS = 140


class Plane:
    """The whole of a 2D mesh, or a slice of a 3D one across the axis `normal`."""

    def __init__(self, mesh: Mesh, through: np.ndarray, normal: int = 2, pixels: int = _PIXELS) -> None:
        self.axes = [k for k in range(mesh.dim) if k != normal or mesh.dim == 2]
        self.mesh, self.normal, self.through = mesh, normal, through
        low, high = mesh.points.min(axis=0)[self.axes], mesh.points.max(axis=0)[self.axes]
        self.ticks = [np.linspace(a, b, pixels) for a, b in zip(low, high, strict=True)]
        points = np.tile(through, (pixels**2, 1))
        points[:, self.axes] = np.stack(np.meshgrid(*self.ticks), axis=-1).reshape(-1, 2)
        where = locate(mesh, points)
        self.inside, self.cells, self.interpolation = where.inside, where.cells, where.interpolation(mesh)
        self.label = "" if mesh.dim == 2 else f"{'xyz'[normal]} = {through[normal]:.3g}"
        self.area = float(np.prod(high - low))

    def moved(self, through: np.ndarray) -> "Plane":
        return Plane(self.mesh, through, self.normal)

    def sample(self, values: np.ndarray, on_cells: bool = False) -> np.ndarray:
        pixels = values[self.cells] if on_cells else self.interpolation @ values
        return np.where(self.inside, pixels, np.nan).reshape(len(self.ticks[1]), -1)

    def draw(self, axes: Any, values: np.ndarray, colours: str, norm: Normalize, on_cells: bool = False) -> Any:
        """Returns what a colour bar describes."""
        (x, y), names = self.ticks, ["xyz"[k] for k in self.axes]
        axes.set(xlabel=names[0], ylabel=names[1])
        aspect, extent = "equal" if 0.25 < np.ptp(x) / np.ptp(y) < 4 else "auto", (x[0], x[-1], y[0], y[-1])
        return axes.imshow(self.sample(values, on_cells), colours, norm, origin="lower", extent=extent, aspect=aspect)

    def streamlines(self, axes: Any, vectors: np.ndarray) -> None:
        u, v = (np.ma.masked_invalid(self.sample(vectors[:, k])) for k in self.axes)
        axes.autoscale(False)  # arrowheads at the edge would stretch the axes
        axes.streamplot(*self.ticks, u, v, color="white", linewidth=0.6, arrowsize=0.7, density=0.9)


class Line(Plane):
    """A 1D mesh, whose fields are curves."""

    def __init__(self, mesh: Mesh, through: np.ndarray) -> None:
        self.mesh, self.through, self.axes, self.label = mesh, through, [0], ""

    def moved(self, through: np.ndarray) -> "Line":
        return Line(self.mesh, through)

    def sample(self, values: np.ndarray, on_cells: bool = False) -> np.ndarray:
        return values

    def draw(self, axes: Any, values: np.ndarray, colours: str, norm: Normalize, on_cells: bool = False) -> None:
        cells = np.argsort(self.mesh.points[self.mesh.cells[:, 0], 0])
        ends = self.mesh.cells[cells].ravel()
        axes.plot(self.mesh.points[ends, 0], np.repeat(values[cells], 2) if on_cells else values[ends])
        axes.set(xlabel="x")
        axes.grid(alpha=0.3)


def view_of(mesh: Mesh, through: np.ndarray, free: np.ndarray) -> Plane:
    """In 3D, the slice through a point that shows the most of the predicted region."""
    if mesh.dim < 3:
        return Line(mesh, through) if mesh.dim == 1 else Plane(mesh, through)
    predicted = np.isin(np.arange(len(mesh.points)), free).astype(float)
    trials = [Plane(mesh, through, normal, 24) for normal in (1, 2, 0)]
    return max(trials, key=lambda p: round(p.area * np.nansum(p.sample(predicted)) / mesh.size**2)).moved(through)


def cutaway(mesh: Mesh, plane: Plane) -> np.ndarray:
    """The surface of what lies behind `plane`, as the default camera sees it."""
    side = mesh.points[mesh.cells, plane.normal] - plane.through[plane.normal]
    kept = (side >= 0 if plane.normal == 1 else side <= 0).any(axis=1)
    return outer_facets(mesh.cells[kept]) if kept.any() else mesh.boundary_facets


def draw_surface(axes: Any, mesh: Mesh, facets: np.ndarray, values: np.ndarray, colours: str, norm: Normalize) -> Any:
    """`values` has one for each facet."""
    patches = Poly3DCollection(mesh.points[facets], cmap=colours, norm=norm, edgecolor=(0, 0, 0, 0.12), linewidth=0.15)
    patches.set_array(values)
    axes.add_collection3d(patches)
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    axes.set_box_aspect(high - low, zoom=0.98)
    axes.set_axis_off()
    return patches
