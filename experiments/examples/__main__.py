"""Run all three examples: python -m experiments.examples"""

from experiments.examples import inverse, semilinear, uncertainty
from experiments.examples.square import Square
from experiments.harness import RESULTS, save

square, rows = Square(), []
for name, example in {"inverse": inverse, "uncertainty": uncertainty, "semilinear": semilinear}.items():
    found = example.run(square, RESULTS / f"{name}.png")
    rows += [{"example": name, "quantity": quantity, "rel_l2": error} for quantity, error in found.items()]
save("examples", rows)
