"""Errors relative to u's variation: to what the inputs change, and not to a level such as 300 K."""

import numpy as np
import torch

from greenop.operator.arguments import Given
from greenop.operator.solving import Solving

_ROUNDING = 1e-6  # a change in g below this share of it comes from the last digits of a file


def against_variation(errors: np.ndarray, given: Given, solving: Solving) -> np.ndarray:
    """(samples,), from root mean square `errors` (samples, c).

    u is measured from its state of rest, in which g has its mean value everywhere, and there is no load but the level
    that a source such as a temperature rides on. Components that share a scale, as those of a displacement do, are
    taken together. Otherwise the worst counts.
    """
    if not given.samples:
        return np.zeros(0)
    domain, inputs = solving.domain, {name: v.detach().cpu().double() for name, v in given.inputs.items()}
    fixed = torch.as_tensor(domain.fixed(solving.components)[domain.nodes["g"]])
    mean = inputs["g"].sum(dim=1, keepdim=True) / fixed.sum(dim=0).clamp(min=1)
    uneven = inputs["g"] - mean * fixed
    uneven = uneven * (uneven.abs() > _ROUNDING * mean.abs())
    assessment = solving.contents.assessment
    levels = assessment.calibration.get("levels", {}) if assessment else {}
    inputs = {name: values - levels.get(name, 0.0) for name, values in inputs.items()}
    change = given.joined(solving.response(inputs | {"g": uneven}).cpu().double())
    sizes = change.abs().square().mean(dim=1).sqrt().numpy()
    if assessment and not np.ptp(assessment.calibration["shares"]):
        errors, sizes = (np.linalg.norm(values, axis=1, keepdims=True) for values in (errors, sizes))
    return np.divide(errors, sizes, out=np.zeros(errors.shape), where=sizes > 0).max(axis=1)
