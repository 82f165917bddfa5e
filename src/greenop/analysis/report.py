"""A self-contained HTML report, and the fields behind its pictures."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np

from greenop.analysis import plots, spectrum
from greenop.analysis.views import Plane
from greenop.kernels.model import Kernel
from greenop.operator.operator import Operator, contents_of

_STYLE = """body{font:15px/1.5 system-ui,sans-serif;max-width:1080px;margin:2em auto;padding:0 1em;color:#222}
img{max-width:100%}table{border-collapse:collapse}td,th{padding:.2em .9em;border-bottom:1px solid #ddd;text-align:right}
td:first-child,th:first-child{text-align:left}pre{overflow:auto;background:#f6f6f6;padding:1em}
.warning{background:#fff4d6;border-left:4px solid #e0a000;padding:.6em 1em}"""
_CAPTIONS = {
    "loss": "Training",
    "solution": "Truth, prediction and error",
    "kernels": "The Green's function G and the boundary kernel P",
    "modes": "Leading modes, with the PDE's eigenvalues λ (the Green's operator has 1/λ)",
}


@dataclass
class Report:
    """`facts` go into JSON, `pictures` are PNG, and `fields` are nodal arrays for ParaView."""

    operator: Operator
    facts: dict[str, Any] = field(default_factory=dict)
    pictures: dict[str, bytes] = field(default_factory=dict)
    fields: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)

    def _plane(self, through: np.ndarray) -> Plane:
        return Plane.best(self.operator.mesh, through, contents_of(self.operator).model.domain.free)

    def add_history(self, history: Sequence[Mapping[str, float]]) -> None:
        if history:
            self.pictures["loss"] = plots.loss_curves(history)

    def add_solutions(self, names: Sequence[str], truth: np.ndarray, prediction: np.ndarray) -> None:
        """Shows the sample of median error, so that the picture is a typical one."""
        errors = np.linalg.norm(prediction - truth, axis=(1, 2)) / (np.linalg.norm(truth, axis=(1, 2)) + 1e-300)
        k, plane = np.argsort(errors)[len(errors) // 2], self._plane(spectrum.probe_points(self.operator)[0])
        self.pictures["solution"] = plots.comparison(self.operator.mesh, plane, truth[k], prediction[k])
        self.notes["solution"] = f"The sample of median error: {names[k]}."
        self.fields["solution"] = {"u": prediction[k], "u_true": truth[k], "error": prediction[k] - truth[k]}

    def add_kernels(self, points: np.ndarray | None = None, modes: int = 6) -> None:
        operator = self.operator
        if not isinstance(contents_of(operator).model, Kernel):
            return
        points = spectrum.probe_points(operator) if points is None else points
        greens, poissons = (
            [about(operator, x) for x in points] for about in (spectrum.green_about, spectrum.poisson_about)
        )
        planes = [self._plane(x) for x in points]
        self.pictures["kernels"] = plots.kernels(operator.mesh, planes, greens, poissons)
        self.fields["green"], self.fields["poisson"] = (
            {f"{letter}_{k}": values for k, values in enumerate(kernel)}
            for letter, kernel in (("G", greens), ("P", poissons))
        )
        self.facts |= {"points": points.tolist(), "symmetry_defect": spectrum.symmetry_defect(operator)}
        self.notes["kernels"] = f"Symmetry defect |G - Gᵀ| / |G|: {self.facts['symmetry_defect']:.2%}."
        if modes:
            found = spectrum.leading_modes(operator, modes)
            self.facts["eigenvalues"] = found.values.tolist()
            self.pictures["modes"] = plots.mode_shapes(planes[0], found)
            self.notes["modes"] = "Eigenvalues: " + ", ".join(f"{value:.5g}" for value in found.values) + "."
            self.fields["modes"] = {f"mode_{k + 1}": shape for k, shape in enumerate(found.shapes)}

    def html(self, title: str, warnings: Sequence[str], table: Sequence[Sequence[str]] = (), config: str = "") -> str:
        """Everything that came from a user is escaped."""
        excited = ", ".join(f"{count} of {name}" for name, count in self.operator.directions.items())
        parts = [f"<h1>{escape(title)}</h1>", f"<p>{escape(repr(self.operator))}.</p>"]
        parts += [f'<p class="warning">{escape(message)}</p>' for message in warnings]
        parts.append(f"<p>Independent directions that the training data excited: {escape(excited)}.</p>")
        if table:
            rows = [
                "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
                for row, tag in zip(table, ["th"] + ["td"] * len(table), strict=False)
            ]
            parts.append("<h2>Errors</h2><table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>")
        for name, picture in self.pictures.items():
            caption, data = escape(_CAPTIONS[name]), base64.b64encode(picture).decode()
            parts.append(
                f'<h2>{caption}</h2><p>{escape(self.notes.get(name, ""))}</p><img alt="{caption}" '
                f'src="data:image/png;base64,{data}">'
            )
        if config:
            parts.append(f"<details><summary>Configuration</summary><pre>{escape(config)}</pre></details>")
        head = f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>'
        head += f"<style>{_STYLE}</style>"
        return head + "\n".join(parts) + "</html>\n"
