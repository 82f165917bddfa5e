"""Errors relative to u's variation: to what the inputs change, and not to a level such as 300 K."""

import numpy as np
import torch

from greenop.operator.arguments import Given
from greenop.operator.solving import Solving

_ROUNDING = 1e-6  # a change below this share of u comes from the last digits of a file


def against_variation(errors: np.ndarray, given: Given, solving: Solving) -> np.ndarray:
    """(samples,), from root mean square `errors` (samples, c).

    u is measured from its state of rest, in which there is no load and g has its mean value everywhere. The components
    of a vector in space share a scale. Any others have their own, and the worst counts.
    """
    if not given.samples:
        return np.zeros(0)
    domain, inputs = solving.domain, {name: v.detach().cpu().double() for name, v in given.inputs.items()}
    fixed = torch.as_tensor(domain.fixed(solving.components)[domain.nodes["g"]])
    mean = inputs["g"].sum(dim=1, keepdim=True) / fixed.sum(dim=0).clamp(min=1)
    change = solving.response(inputs | {"g": inputs["g"] - mean * fixed})
    sizes, wholes = (
        given.joined(u.cpu().double()).abs().square().mean(dim=1).sqrt().numpy()
        for u in (change, solving.predicted(inputs))
    )
    if errors.shape[1] == domain.dim:
        errors, sizes, wholes = (np.linalg.norm(v, axis=1, keepdims=True) for v in (errors, sizes, wholes))
    changed = sizes > _ROUNDING * wholes
    return np.divide(errors, sizes, out=np.zeros(errors.shape), where=changed).max(axis=1)
