"""One guess at the form of the equation. Each of its family's fields is a sum of blocks, which are what is fitted."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from greenop.pde.family import Family, Field

SMOOTHING = "smoothing"
# Minus the logarithms of prior odds, like `Field.cost`.
_MATERIAL, _PART, _LAYER, _MODES, _FIRST_MODES, _CELLS = 1.0, 2.0, 4.0, 2.8, 1.2, 6.0
_FIXED_LOAD = 20.0  # it also hides any error in the response to the mean sample, which is often most of the error
# If these were free, they would mimic the mesh's error.
_SMOOTHINGS = {"f": (1.6, 2.0), "g": (0.8, 2.0), "flux": (0.8, 2.0)}


class Block(NamedTuple):
    """`kind` is constant, part, layer or modes, and `number` is that of the part, the layer or the level.

    For the field `smoothing`, `kind` is an input and `number` one of its corrections in `fem.loads.Loads`.
    """

    field: str
    kind: str = "constant"
    number: int = 0


Parameters = dict[Block, np.ndarray]  # each (columns, channels), as the departure from the field's start


@dataclass(frozen=True)
class Hypothesis:
    """
    Attributes:
        unit, level: as in `pde.family.Scales`.
        confined: the inputs that act within their footprints only, as in `fem.loads.Footprints`.
        centred: there is a fixed load of unknown shape, so only differences between samples are fitted.
        linear_scale: the blocks of `scale` give the coefficient and not its logarithm. That suits one which nearly
            vanishes somewhere.
        cells: `scale` also has a value for each cell.
    """

    family: Family
    element: str
    blocks: tuple[Block, ...]
    unit: float = 1.0
    level: float = 0.0
    confined: frozenset[str] = frozenset()
    centred: bool = False
    linear_scale: bool = False
    cells: bool = False

    def having(self, blocks: Iterable[Block]) -> Hypothesis:
        """With just these blocks."""
        return replace(self, blocks=tuple(sorted(set(blocks))))

    def adding(self, blocks: Iterable[Block]) -> Hypothesis:
        return self.having([*self.blocks, *blocks])

    def field(self, name: str) -> Field:
        return Field(spread=0.5) if name == SMOOTHING else self.family.fields[name]

    @property
    def fields(self) -> list[str]:
        return list(dict.fromkeys(block.field for block in self.blocks if block.field != SMOOTHING))

    @property
    def varying(self) -> bool:
        """Some field varies smoothly, or from cell to cell."""
        return self.cells or any(block.kind == "modes" for block in self.blocks)

    def is_required(self, block: Block) -> bool:
        """Where u rests at a level, leaving out the ambient would not be a small change."""
        return block.kind == "constant" and (
            self.field(block.field).cost == 0 or (block.field == "ambient" and bool(self.level))
        )

    def cost(self, blocks: Iterable[Block] | None = None) -> float:
        """Minus the logarithm of its prior odds, or of those that it would have with these blocks."""
        blocks = self.blocks if blocks is None else list(blocks)
        total = _FIXED_LOAD * self.centred + _CELLS * self.cells
        total += sum(_SMOOTHINGS[block.kind][block.number] for block in blocks if block.field == SMOOTHING)
        counts = Counter((block.field, block.kind == "modes") for block in blocks if block.field != SMOOTHING)
        for name in {name for name, _ in counts}:
            own, pieces, levels = self.field(name).cost, counts[name, False], counts[name, True]
            total += own + max(pieces - 1, 0) * (_PART if own else _MATERIAL)
            total += _LAYER * sum((block.field, block.kind) == (name, "layer") for block in blocks)
            total += levels * _MODES + (_FIRST_MODES if levels else 0)
        return total

    def __str__(self) -> str:
        """Such as: diffusion on P2: scale (3 parts), robin."""
        counts, words = Counter((block.field, block.kind) for block in self.blocks), []
        for name in self.fields:
            ways = [f"{counts[name, 'part']} parts"] if counts[name, "part"] else []
            ways += [f"{counts[name, 'layer']} layers"] if counts[name, "layer"] else []
            ways += [f"smooth {counts[name, 'modes']}"] if counts[name, "modes"] else []
            ways += ["cells"] if self.cells and name == "scale" else []
            words.append(f"{name} ({', '.join(ways)})" if ways else name)
        words += ["fixed load"] if self.centred else []
        name = f"axisymmetric {self.family.name}" if self.family.axisymmetric else self.family.name
        return f"{name} on {self.element}: {', '.join(words)}"
