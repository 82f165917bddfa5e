"""What is stored of the posterior over an equation's coefficients, and what it says of new answers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from greenop.complexes import as_complex
from greenop.mesh.loads import FIELDS
from greenop.pde.family import Coefficients
from greenop.pde.green import Columns, Green
from greenop.pde.places import on_mesh
from greenop.pde.transfer import Transfer

UNIDENTIFIED = 0.1  # the relative spread of the answers to local loads, past which the samples do not fix them


@dataclass(frozen=True, eq=False)
class Nonlinearity:
    """What a linear equation leaves out: Σ_k K(terms[k]) p_k(v), with v = (u - level) / spread.

    `polynomials[k]` holds the factors on v, v² and so on.
    """

    level: float
    spread: float
    terms: Sequence[Coefficients]
    polynomials: Sequence[Sequence[float]]


def _packed(prefix: str, values: Coefficients) -> dict[str, np.ndarray]:
    """Most of these arrays have a few distinct rows, one for each region."""
    arrays = {}
    for name, whole in values.items():
        parts = np.stack([whole.real, whole.imag], axis=-1) if np.iscomplexobj(whole) else whole[..., None]
        flat = np.nan_to_num(parts.reshape(len(parts), -1))
        keys = flat / np.abs(flat).max(axis=0).clip(min=1e-300) @ np.sqrt(np.arange(2, 2 + flat.shape[1]))
        _, first, rows = np.unique(keys, return_index=True, return_inverse=True)
        arrays[f"{prefix}.{name}.values"] = parts[first] if 2 * len(first) < len(parts) else parts
        if 2 * len(first) < len(parts):
            arrays[f"{prefix}.{name}.rows"] = rows.astype(np.min_scalar_type(len(first)))
    return arrays


def _unpacked(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    found = {}
    for key in (key for key in arrays if key.startswith(f"{prefix}.") and key.endswith(".values")):
        name = key.removeprefix(f"{prefix}.").removesuffix(".values")
        parts = arrays[key][arrays.get(f"{prefix}.{name}.rows", slice(None))]
        found[name] = parts[..., 0] + 1j * parts[..., 1] if parts.shape[-1] == 2 else parts[..., 0]
    return found


@dataclass(frozen=True, eq=False)
class Posterior:
    """
    Attributes:
        deviations: for each entry of `Family.physical`, its standard deviations.
        draws: changes of the coefficients, whose outer products add up to about their covariance.
    """

    green: Green
    deviations: Coefficients
    draws: Sequence[Coefficients]
    nonlinearity: Nonlinearity | None = None

    def uncertainty(self) -> dict[str, np.ndarray]:
        """With the keys and shapes of `Green.coefficients`."""
        green = self.green
        found = on_mesh(green.family, green.system.space, self.deviations)
        return {name: found[name] for name in green.coefficients()}

    def _answer(self, change: Coefficients, operands: Mapping[str, np.ndarray], sources: Columns) -> np.ndarray:
        green = self.green
        load = np.zeros_like(operands["u"])
        for key, matrix in green.system.matrices(green.family.terms(change)).items():
            if key in operands:
                load -= matrix @ operands[key]
            for name, values in sources.items() if key not in operands else ():
                load -= matrix @ (green.loads.operand(name, key) @ values.reshape(-1, values.shape[2]))
        return green.at(green.solver.solve(load), green.domain.free)

    def changes(self, inputs: Columns, fixed_load: bool = True, nonlinear: bool = True) -> list[np.ndarray]:
        """For each draw, and for any nonlinearity, what it adds to the answers at the predicted nodes: (p, c, s)."""
        x = self.green.unknowns(inputs, fixed_load)
        sources = {name: inputs[name] for name in ("f", "cell_f") if name in inputs}
        operands = {"u": x, "one": np.full((1, x.shape[1]), float(fixed_load))}
        changes = [self._answer(draw, operands, sources) for draw in self.draws]
        if nonlinear and (curve := self.nonlinearity) is not None:
            v = (x - curve.level) / curve.spread
            powers = [v * np.polynomial.polynomial.polyval(v, factors) for factors in curve.polynomials]
            changes.append(
                np.sum([self._answer(t, {"u": p}, {}) for t, p in zip(curve.terms, powers, strict=True)], axis=0)
            )
        return changes

    def spreads(self, inputs: Mapping[str, np.ndarray], fixed_load: bool = True) -> np.ndarray:
        """The norm of what the draws leave open in each answer, for real `inputs` (samples, places, components)."""
        changes = self.changes(self.columns(inputs), fixed_load, nonlinear=False)
        return np.sqrt(np.sum([(np.abs(change) ** 2).sum(axis=(0, 1)) for change in changes], axis=0))

    def columns(self, inputs: Mapping[str, np.ndarray]) -> Columns:
        paired = self.green.complex
        return {k: np.moveaxis(as_complex(v) if paired and k in FIELDS else v, 0, 2) for k, v in inputs.items()}

    def on(self, green: Green) -> Posterior:
        """For `green`, which is its equation on another mesh."""
        transfer, over = Transfer(green.family, self.green.system.space, green.domain), green.family.over

        def carried(values: Coefficients) -> dict[str, np.ndarray]:
            return {name: transfer.carried(own, over(name)) for name, own in values.items()}

        curve = self.nonlinearity and replace(self.nonlinearity, terms=list(map(carried, self.nonlinearity.terms)))
        deviations = {name: v[:, 0] for name, v in carried({k: v[:, None] for k, v in self.deviations.items()}).items()}
        return Posterior(green, deviations, list(map(carried, self.draws)), curve)

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        curve, arrays = self.nonlinearity, _packed("deviation", self.deviations)
        for prefix, changes in (("draw", self.draws), ("nonlinear", curve.terms if curve else ())):
            for number, change in enumerate(changes):
                arrays |= _packed(f"{prefix}{number}", change)
        facts = curve and {key: value for key, value in vars(curve).items() if key != "terms"}
        return {"draws": len(self.draws), "nonlinearity": facts}, arrays

    @classmethod
    def restored(cls, description: Mapping[str, Any], arrays: Mapping[str, np.ndarray], green: Green) -> Posterior:
        curve, draws = None, [_unpacked(f"draw{number}", arrays) for number in range(description["draws"])]
        if facts := description["nonlinearity"]:
            terms = [_unpacked(f"nonlinear{number}", arrays) for number in range(len(facts["polynomials"]))]
            curve = Nonlinearity(terms=terms, **facts)
        return cls(green, _unpacked("deviation", arrays), draws, curve)
