"""Closed-form Green's functions of -a lap u + r u with u = 0 on the boundary."""

from itertools import product

import numpy as np


def ball_green(x: np.ndarray, xi: np.ndarray) -> np.ndarray:
    """The unit disc or ball, with a = 1 and r = 0, by Kelvin's image."""
    near = np.linalg.norm(x[:, None] - xi, axis=2)
    image = np.sqrt(near**2 + np.outer(1 - (x**2).sum(axis=1), 1 - (xi**2).sum(axis=1)))
    return np.log(image / near) / (2 * np.pi) if x.shape[1] == 2 else (1 / near - 1 / image) / (4 * np.pi)


def box_green(x: np.ndarray, xi: np.ndarray, a: float = 1.0, r: float = 0.0, terms: int = 40) -> np.ndarray:
    """The unit square or cube: a sine series across the axis along which each pair is farthest apart."""
    dim, shape = x.shape[1], (len(x), len(xi))
    x, xi = np.repeat(x, shape[1], axis=0), np.tile(xi, (shape[0], 1))
    order = np.argsort(np.abs(x - xi), axis=1)
    x, xi = np.take_along_axis(x, order, 1), np.take_along_axis(xi, order, 1)
    low, high = np.minimum(x[:, -1], xi[:, -1]), np.maximum(x[:, -1], xi[:, -1])
    waves = np.pi * np.arange(1, terms + 1)
    across = 2 * np.sin(waves[:, None, None] * x.T[:-1]) * np.sin(waves[:, None, None] * xi.T[:-1])
    total = np.zeros(len(x))
    for modes in product(range(terms), repeat=dim - 1):
        k = np.sqrt((waves[list(modes)] ** 2).sum() + r / a)
        along = (
            np.exp(k * (low - high))
            * np.expm1(-2 * k * low)
            * np.expm1(-2 * k * (1 - high))
            / (-2 * k * np.expm1(-2 * k))
        )
        total += along * across[list(modes), range(dim - 1)].prod(axis=0)
    return total.reshape(shape) / a
