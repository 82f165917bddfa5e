"""The default model on drawn problems in time, with a parameter, and with a conductivity that depends on u.

python -m experiments.drawn.beyond            the published seeds, recorded in results/drawn_beyond.csv
python -m experiments.drawn.beyond working    the seeds to work with, printed only
"""

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import greenop
from experiments.drawn.parts import Part, choice, draw_part, log_uniform
from experiments.drawn.problems import OBSERVATIONS, draw_patch, draw_sensors
from experiments.drawn.study import run
from experiments.drawn.truth import Truth
from experiments.tables import markdown, read, shown

WORKING = range(24)
PUBLISHED = range(1000, 1036)
_RISE = 30.0
_RUNS = 8


@dataclass(frozen=True, eq=False)
class Setting:
    """What the three kinds share. Each of the `patches` (k, cells, 1) alone would raise u by about `_RISE`."""

    random: np.random.Generator
    truth: Truth
    patches: np.ndarray
    unseen: np.ndarray
    sensors: np.ndarray | None

    def sources(self) -> np.ndarray:
        """Mixtures of the patches, from weak to strong."""
        mixtures = self.random.dirichlet(np.ones(len(self.patches)), _RUNS) * np.linspace(0.4, 2, _RUNS)[:, None]
        return np.tensordot(mixtures, self.patches, 1)


@dataclass(frozen=True, eq=False)
class Drawn:
    """`options` go to `greenop.fit`, and `asked` to `solve` or, if they have times, to `simulate`."""

    f: np.ndarray
    rises: np.ndarray
    options: dict[str, Any]
    asked: dict[str, Any]
    answer: np.ndarray


def _in_time(setting: Setting) -> Drawn:
    """A step response for each patch. Each material has its own capacity."""
    part = setting.truth.part
    capacities = log_uniform(setting.random, 1e6, 4e6) * 2 ** setting.random.uniform(-1, 1, len(part.moduli))
    scale = capacities[0] * part.sides[0] ** 2 / part.moduli[0]
    times = scale * np.r_[0, np.geomspace(3e-3, 3, 15)]
    later = scale * np.linspace(0, 1, 11)
    rises = setting.truth.step_responses(setting.patches, setting.sensors, capacities, times)
    answer = setting.truth.step_responses(setting.unseen[None], None, capacities, later)[0]
    return Drawn(setting.patches[..., 0], rises, {"times": times}, {"times": later}, answer)


def _with_a_parameter(setting: Setting) -> Drawn:
    """The film follows a power of it, or else one material is in proportion to it."""
    random = setting.random
    part = setting.truth.part
    exponent = random.uniform(0.5, 0.9)
    material = np.arange(len(part.moduli)) == random.integers(len(part.moduli))

    def at(value: float) -> Truth:
        if part.cooled:
            return Truth(replace(part, film=part.film * (0.3 + 0.7 * value**exponent)), setting.truth.finer)
        return Truth(replace(part, moduli=part.moduli * np.where(material, value, 1)), setting.truth.finer)

    values = random.permutation(np.geomspace(0.4, 2.5, _RUNS))
    sources = setting.sources()
    rises = np.array([at(value).rise(own, setting.sensors) for value, own in zip(values, sources, strict=True)])
    other = log_uniform(random, 0.4, 2.5)
    asked = {"loads": {"parameter:p": other}}
    return Drawn(
        sources[..., 0], rises[..., 0], {"parameters": {"p": values}}, asked, at(other).rise(setting.unseen)[:, 0]
    )


def _nonlinear(setting: Setting) -> Drawn:
    """The conductivity rises or falls by 10% to 20% over `_RISE`."""
    slope = setting.random.choice([-1, 1]) * setting.random.uniform(0.1, 0.2) / _RISE
    sources = setting.sources()
    rises = np.array([setting.truth.nonlinear_rise(own, setting.sensors, slope) for own in sources])
    return Drawn(
        sources[..., 0], rises[..., 0], {}, {}, setting.truth.nonlinear_rise(setting.unseen, None, slope)[:, 0]
    )


KINDS: dict[str, Callable[[Setting], Drawn]] = {
    "time": _in_time,
    "parameter": _with_a_parameter,
    "nonlinear": _nonlinear,
}


def _setting(random: np.random.Generator, observed: str) -> Setting:
    """On a part that only conducts."""
    part, counts = draw_part(random)
    while part.family != "conduction":
        part, counts = draw_part(random)
    truth = Truth(part, finer=random.random() < 0.5)
    patches = [draw_patch(random, part, counts) for _ in range(4)]
    unseen, *heaters = (patch * _RISE / truth.rise(patch).max() for patch in patches)
    sensors = draw_sensors(random, part) if observed == "sensors" else None
    return Setting(random, truth, np.array(heaters), unseen, sensors)


def _mesh(part: Part) -> greenop.Mesh:
    regions = {f"M{k}": np.flatnonzero(part.material == k) for k in range(len(part.moduli))}
    return greenop.Mesh(part.mesh.p.T, part.mesh.t.T, regions=regions)


def measured(seed: int, **options: Any) -> dict[str, Any]:
    """One row of the results. `options` go to `greenop.fit`."""
    random = np.random.default_rng(seed)
    kind = list(KINDS)[seed % len(KINDS)]
    observed = choice(random, OBSERVATIONS)
    setting = _setting(random, observed)
    part = setting.truth.part
    drawn = KINDS[kind](setting)
    noise = 0.0 if observed == "fields" else log_uniform(random, 0.002, 0.01) * drawn.rises.std()
    u = part.ambient + drawn.rises + noise * random.standard_normal(drawn.rises.shape)
    boundary = {"g": part.ambient} if part.held else {}
    if setting.sensors is None:
        u[..., part.on(part.held, part.mesh.p.T)] = part.ambient
    else:
        options |= {"at": setting.sensors, **boundary}
    with warnings.catch_warnings(action="ignore", category=greenop.InputWarning):
        started = time.process_time()
        op = greenop.fit(_mesh(part), drawn.f, u, dirichlet=part.held or False, **drawn.options, **options)
        seconds = time.process_time() - started
        asked = {"f": setting.unseen[:, 0], **drawn.asked, **boundary}
        if kind == "time":
            answer, errors = op.simulate(**asked, errors=True)
        else:
            answer = op.solve(**asked)
            errors = np.full(len(answer) - len(op.dirichlet_nodes), op.error(**asked, absolute=True))
    size = np.linalg.norm(drawn.answer)
    return {
        "seed": seed,
        "kind": kind,
        "observed": observed,
        "solver": "finer mesh" if setting.truth.finer else "own mesh",
        "error": float(np.linalg.norm(answer - part.ambient - drawn.answer) / size),
        "estimate": float(np.linalg.norm(errors) / size),
        "verdict": op.verdict,
        "cpu_seconds": seconds,
        "equation": op.equation,
        "warnings": " ".join(op.warnings),
    }


def _summary(title: str, rows: Sequence[Any]) -> list[str]:
    keys = ("error", "estimate", "cpu_seconds")
    errors, estimates, seconds = (np.array([float(row[key]) for row in rows]) for key in keys)
    return [
        title,
        str(len(rows)),
        f"{shown(np.median(errors), 'error')} / {shown(errors.max(), 'error')}",
        f"{np.sum(errors <= 2 * estimates)} of {len(rows)}",
        f"{np.median(estimates / errors):.1f}",
        f"{seconds.mean():.0f}",
    ]


def table(rows: Sequence[Any] | None = None) -> str:
    rows = read("drawn_beyond") if rows is None else rows
    header = ["Kind", "Problems", "Error, median / worst", "Covered", "Median of estimate over error", "CPU seconds"]
    return markdown(
        header, [_summary(kind.capitalize(), [row for row in rows if row["kind"] == kind]) for kind in KINDS]
    )


if __name__ == "__main__":
    run("drawn_beyond", measured, {"working": WORKING, "published": PUBLISHED}, table)
