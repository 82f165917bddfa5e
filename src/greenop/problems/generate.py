"""Random sources and boundary data, and their reference solutions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from greenop.errors import require
from greenop.geometry.domain import Domain
from greenop.io.samples import Samples
from greenop.limits import require_memory
from greenop.problems.expressions import Expression
from greenop.problems.fem import ReferenceSolver
from greenop.problems.fields import random_field

Formula = float | str | Sequence[float | str]
_STREAMS = {"train": 0, "test": 1, "pilot": 2}
_PILOTS = 6


@dataclass(frozen=True)
class Sampling:
    """How inputs are drawn.

    In `f`, `g` and `flux`, the name `grf` is a new random field and `c` a new standard normal number. A scalar
    formula serves every component. Each axis of each field gets a length scale, log-uniform in `length_scale`
    times the mesh's size. `balance` scales f and the flux so that they move u as much as g does. `noise` adds
    white noise to the predicted nodes of training solutions, relative to each one's root mean square.
    """

    f: Formula = "grf"
    g: Formula = "grf"
    flux: Formula | None = None
    length_scale: float | Sequence[float] = (0.1, 1.0)
    balance: bool = True
    noise: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        scales = np.atleast_1d(self.length_scale)
        require(
            scales.dtype.kind in "if" and len(scales) in (1, 2) and 0.01 <= scales[0] <= scales[-1] <= 1e4,
            f"length_scale must be a number or [low, high], from 0.01 to 10000, not {self.length_scale}.",
        )
        require(self.noise >= 0 and self.seed >= 0, "noise and seed must not be negative.")


def draw_inputs(domain: Domain, sampling: Sampling, components: int, key: Sequence[int]) -> dict[str, np.ndarray]:
    """One unscaled sample's inputs, each (n, c), decided by `key` alone."""
    mesh, inputs = domain.mesh, {}
    low, high = np.log(np.atleast_1d(sampling.length_scale))[[0, -1]]
    rng = np.random.default_rng(key)

    def grf() -> np.ndarray:
        return random_field(mesh.points, mesh.size * np.exp(rng.uniform(low, high, mesh.dim)), rng)

    for name in ("f", "g", "flux"):
        if (formula := getattr(sampling, name)) is None:
            continue
        expression = Expression(formula, f"sampling.{name}", extra=("grf", "c"))
        draws = 1 if expression.vector else components
        values = np.column_stack([expression(mesh.points, grf=grf, c=rng.standard_normal) for _ in range(draws)])
        require(values.shape[1] == components, f"{expression.label} must have {components} components.")
        inputs[name] = np.zeros_like(values)
        inputs[name][domain.nodes[name]] = values[domain.nodes[name]]
    return inputs


def sample_names(split: str, count: int) -> tuple[str, ...]:
    return tuple(f"{split}_{k:04d}" for k in range(count))


class Generator:
    """Makes samples of one problem. Sample k of a split is the same however many are asked for."""

    def __init__(self, solver: ReferenceSolver, sampling: Sampling) -> None:
        require(
            sampling.flux is None or solver.domain.mixed,
            "A flux needs a boundary to act on. Name the Dirichlet part with data.dirichlet.",
        )
        self.solver, self.sampling = solver, sampling
        self.gains = self._balance() if sampling.balance else {}

    def _draw(self, seed: int, split: str, numbers: range) -> dict[str, np.ndarray]:
        solver = self.solver
        draws = [
            draw_inputs(solver.domain, self.sampling, solver.components, (seed, _STREAMS[split], k)) for k in numbers
        ]
        return {name: np.stack([draw[name] for draw in draws]) for name in draws[0]}

    def _balance(self) -> dict[str, float]:
        """Gains from pilot samples with a seed of their own, so that every seed draws from one distribution."""
        pilots, effects = self._draw(0, "pilot", range(_PILOTS)), {}
        zero = np.zeros_like(pilots["f"])
        for name, values in pilots.items():
            if values.any():
                u = self.solver.solve(**{"f": zero, "g": zero, name: values})
                effects[name] = float(np.sqrt(np.mean(u[:, self.solver.domain.free] ** 2)))
        return {name: (effects.get("g") or 1.0) / effect for name, effect in effects.items() if effect}

    def samples(self, split: str, count: int, advance: Callable[[int], object] = lambda _: None) -> Samples:
        """`count` samples of the split train or test. `advance` hears of each few that are done."""
        domain, sampling = self.solver.domain, self.sampling
        require(isinstance(count, int) and count >= 0, f"The number of {split} samples cannot be {count!r}.")
        shape = (count, len(domain.points), self.solver.components)
        require_memory(24 * np.prod(shape, dtype=float), f"{count} samples", f"Lower case.n_{split}.")
        f, u, flux = np.zeros(shape), np.zeros(shape), None if sampling.flux is None else np.zeros(shape)
        for start in range(0, count, 10):
            numbers, part = range(start, min(start + 10, count)), slice(start, start + 10)
            inputs = {k: v * self.gains.get(k, 1.0) for k, v in self._draw(sampling.seed, split, numbers).items()}
            f[part], u[part] = inputs["f"], self.solver.solve(**inputs)
            if flux is not None:
                flux[part] = inputs["flux"]
            advance(len(numbers))
        if split == "train" and sampling.noise:
            clean = u[:, domain.free]
            noise = np.random.default_rng([sampling.seed, len(_STREAMS)]).standard_normal(clean.shape)
            u[:, domain.free] += sampling.noise * np.sqrt(np.mean(clean**2, axis=(1, 2), keepdims=True)) * noise
        return Samples(f, u, flux, sample_names(split, count))
