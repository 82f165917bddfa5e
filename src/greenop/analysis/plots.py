"""The report's figures, as PNG."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm, Normalize, PowerNorm
from matplotlib.figure import Figure

from greenop.analysis.spectrum import Modes
from greenop.analysis.views import Plane, cutaway, draw_surface
from greenop.geometry.mesh import Mesh


def _figure(rows: int, columns: int) -> Figure:
    return Figure((3.9 * columns, 3.1 * rows), layout="constrained")


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90, metadata={"Software": None})
    return buffer.getvalue()


def _scalar(values: np.ndarray) -> np.ndarray:
    """A scalar itself, or a vector's length."""
    return values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)


def _finish(axes: Any, image: Any, title: str) -> None:
    axes.set_title(title, fontsize=10)
    axes.figure.colorbar(image, ax=axes, shrink=0.8).formatter.set_powerlimits((-2, 3))


def loss_curves(history: Sequence[Mapping[str, float]]) -> bytes:
    figure, titles = _figure(1, 2), {"loss": "training loss (model units)", "val_mse": "validation mse"}
    shown = [name for name in titles if name in history[0]]
    for axes, name in zip(figure.subplots(1, len(shown), squeeze=False)[0], shown, strict=True):
        axes.semilogy([row["step"] for row in history], [max(row[name], 1e-300) for row in history], ".-")
        axes.set(xlabel="step", title=titles[name])
        axes.grid(alpha=0.3)
    return png(figure)


def comparison(mesh: Mesh, plane: Plane, truth: np.ndarray, prediction: np.ndarray) -> bytes:
    """Truth, prediction and error of one sample (n, c): on the slice and, in 3D, on the cut-open surface."""
    rows, flow, error = mesh.dim - 1, truth.shape[1] == mesh.dim, _scalar(prediction - truth)
    figure, shared = _figure(rows, 3), Normalize(_scalar(truth).min(), _scalar(truth).max())
    panels = [("truth", truth, "viridis", shared), ("prediction", prediction, "viridis", shared)]
    for k, (title, field, colours, norm) in enumerate([*panels, ("error", error[:, None], "RdBu_r", CenteredNorm())]):
        axes = figure.add_subplot(rows, 3, k + 1)
        _finish(axes, plane.draw(axes, _scalar(field), colours, norm), f"{title}  {plane.label}")
        if flow and title != "error":
            plane.streamlines(axes, field)
        if mesh.dim == 3:
            draw_surface(
                figure.add_subplot(rows, 3, k + 4, projection="3d"),
                mesh,
                cutaway(mesh, plane),
                _scalar(field),
                colours,
                norm,
            )
    return png(figure)


def _peaked(values: np.ndarray) -> tuple[str, Normalize]:
    """Colours for a kernel, which is mostly small with one sharp peak."""
    low, high = np.nanmin(values), np.nanmax(values)
    return ("inferno", PowerNorm(0.5, 0, high)) if low > -0.1 * high else ("RdBu_r", CenteredNorm())


def kernels(mesh: Mesh, planes: Sequence[Plane], greens: Sequence[np.ndarray], poissons: Sequence[np.ndarray]) -> bytes:
    """A row for each point: G(·, ξ) on a slice through it, and P(x, ·) on the boundary. Each is (n, c, c)."""
    figure: Any = _figure(len(planes), 2)
    for k, (plane, green, poisson) in enumerate(zip(planes, greens, poissons, strict=True)):
        point, a = "(" + ", ".join(f"{value:.3g}" for value in plane.through) + ")", plane.axes[0] % green.shape[1]
        entry, axes = f"[{a},{a}]" if green.shape[1] > 1 else "", figure.add_subplot(len(planes), 2, 2 * k + 1)
        image = plane.draw(axes, green[:, a, a], *_peaked(plane.sample(green[:, a, a])))
        _finish(axes, image, f"G{entry}(·, ξ), ξ = {point}")
        if green.shape[1] == mesh.dim:
            plane.streamlines(axes, green[:, :, a])
        axes = figure.add_subplot(len(planes), 2, 2 * k + 2, projection="3d" if mesh.dim == 3 else None)
        values, nodes = poisson[:, a, a], mesh.boundary_nodes
        colours, norm = _peaked(values[nodes])
        if mesh.dim == 3:
            image = draw_surface(axes, mesh, mesh.boundary_facets, values, colours, norm)
            towards = mesh.points[np.abs(values).argmax()] - plane.through  # look at the peak from outside
            tilt = np.degrees(np.arctan2(towards[2], np.hypot(*towards[:2])))
            axes.view_init(np.clip(tilt + 20, -45, 45), np.degrees(np.arctan2(towards[1], towards[0])) + 25)
        else:
            image = axes.scatter(*mesh.points[nodes].T, c=values[nodes], cmap=colours, norm=norm, s=18)
            axes.plot(*plane.through, "k+")
            axes.set_aspect("equal")
        _finish(axes, image, f"P{entry}(x, ·), x = {point}")
    return png(figure)


def mode_shapes(plane: Plane, modes: Modes) -> bytes:
    rows = -(-len(modes.values) // 3)
    figure = _figure(rows, 3)
    for k, (value, shape) in enumerate(zip(modes.values, modes.shapes, strict=True)):
        axes, signed = figure.add_subplot(rows, 3, k + 1), shape.shape[1] == 1
        image = plane.draw(
            axes, _scalar(shape), "RdBu_r" if signed else "viridis", Normalize(-1, 1) if signed else Normalize(0)
        )
        _finish(axes, image, f"mode {k + 1}, λ = {value:.4g}  {plane.label}")
    return png(figure)
