"""Solve -lap u + u³ = f by iterating on the learned linear operator, and compare with Newton's method in FEM."""

from pathlib import Path

import numpy as np
import skfem

from experiments.examples.square import Square, distance


def newton(square: Square, f: np.ndarray) -> np.ndarray:
    cubic, slope = skfem.LinearForm(lambda v, w: w.u**3 * v), skfem.BilinearForm(lambda du, v, w: 3 * w.u**2 * du * v)
    u = square.basis.zeros()
    for _ in range(15):
        residual = square.stiffness @ u + cubic.assemble(square.basis, u=u) - square.load @ f
        u -= skfem.solve(
            *skfem.condense(square.stiffness + slope.assemble(square.basis, u=u), residual, D=square.fixed)
        )
    return u[: len(f)]


def run(square: Square, picture: Path) -> dict[str, float]:
    x, y = square.mesh.points.T
    f, u = 150 * np.sin(np.pi * x) * (0.5 + y), np.zeros(len(x))
    for _ in range(80):  # damped, since here the cubic term is about as strong as the Laplacian
        u += 0.3 * (square.operator.solve(f - u**3, 0) - u)
    truth = newton(square, f)
    square.draw(picture, {"Newton, FEM": truth, "iterated operator": u, "error": u - truth})
    return {
        "solution": distance(u, truth),
        "solution without the cubic term": distance(square.operator.solve(f, 0), truth),
    }
