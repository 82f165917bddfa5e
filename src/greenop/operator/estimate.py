"""An estimate of each answer's error: the held-out error, scaled by how much harder the input is than those were.

An input is harder if it is larger, if more of it is at the scale of the cells, or, for terms that are fitted in the
span of the training inputs, if more of it lies outside that span. All are measured by their effect on u.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse

from greenop.geometry.mesh import mass_matrix
from greenop.kernels.model import Kernel
from greenop.operator.arguments import Given
from greenop.operator.solving import Solving

_CAUTION = 1.5  # an estimate that is too low misleads more than one that is too high


class Hardness(NamedTuple):
    """Norms of responses, each (samples,): to the inputs one by one, to their rough and to their unfamiliar parts."""

    size: np.ndarray
    rough: np.ndarray
    novel: np.ndarray
    unseen: np.ndarray


class Estimator:
    def __init__(self, solving: Solving) -> None:
        self.solving, self.contents, self.domain = solving, solving.contents, solving.domain

    @cached_property
    def _averages(self) -> dict[str, sparse.csr_array]:
        """For each input, the mean over each node's neighbourhood."""
        domain, found = self.domain, {}
        for name, simplices in {"f": domain.mesh.cells, **domain.facets}.items():
            nodes = domain.nodes[name]
            found[name] = (
                sparse.diags_array(1 / domain.masses[name]) @ mass_matrix(domain.points, simplices)[nodes][:, nodes]
            )
        return found

    def _rough(self, name: str, values: np.ndarray) -> np.ndarray:
        flat = values.transpose(1, 0, 2).reshape(values.shape[1], -1)
        for _ in range(2):
            flat = flat - self._averages[name] @ flat
        return flat.reshape(len(flat), len(values), -1).transpose(1, 0, 2)

    def _norms(self, inputs: Mapping[str, np.ndarray]) -> np.ndarray:
        """Of the linear part's response."""
        if not inputs:
            return np.zeros(1)
        given = {name: self.solving.model.tensor(values) for name, values in inputs.items()}
        u = self.solving.engine()(given)
        if not isinstance(self.solving.model, Kernel):
            u = u - self.solving.engine()({name: torch.zeros_like(values[:1]) for name, values in given.items()})
        return u.cpu().double().norm(dim=(1, 2)).numpy()

    def hardness(self, inputs: Mapping[str, np.ndarray], level: np.ndarray, unseen: list[str]) -> Hardness:
        """`level` is taken from g first: a large offset is no harder than none."""
        given = {name: values - level * (name == "g") for name, values in inputs.items()}
        given, spans = {name: values for name, values in given.items() if values.any()}, self.contents.spans
        sizes = {name: self._norms({name: values}) for name, values in given.items()}
        novel = {
            name: spans[name].outside(inputs[name], self.domain.masses[name]) if name in spans else values
            for name, values in given.items()
        }
        zero = np.zeros(len(inputs["g"]))
        return Hardness(
            np.sqrt(sum((size**2 for size in sizes.values()), zero)),
            zero + self._norms({name: self._rough(name, values) for name, values in given.items()}),
            zero + self._norms(novel),
            sum((sizes[name] for name in unseen if name in sizes), zero),
        )

    def absolute(self, hardness: Hardness, calibration: Mapping[str, Any]) -> np.ndarray:
        return calibration["error"] * hardness.size + hardness.unseen

    def calibrated(self, inputs: Mapping[str, np.ndarray], held: np.ndarray, errors: np.ndarray) -> dict[str, Any]:
        """The constants, from held-out samples' inputs and the norms of their errors."""
        level = np.median(inputs["g"], axis=(0, 1)) if inputs["g"].size else np.zeros(inputs["g"].shape[2])
        hardness = self.hardness({name: values[held] for name, values in inputs.items()}, level, [])
        return {"level": level.tolist(), "error": float(np.mean(errors / (hardness.size + 1e-300)))}

    def relative(self, given: Given) -> np.ndarray:
        assessment = self.contents.assessment
        assert assessment is not None
        tensors = {name: values.detach().cpu().double() for name, values in given.inputs.items()}
        if not len(tensors["g"]):
            return np.zeros(0)
        inputs, calibration = {name: values.numpy() for name, values in tensors.items()}, assessment.calibration
        errors = self.absolute(
            self.hardness(inputs, np.array(calibration["level"]), list(assessment.unseen)), calibration
        )
        norms = given.joined(self.solving.predicted(tensors).cpu().double()).norm(dim=(1, 2)).numpy()
        errors = np.hypot(*errors[:-1].reshape(2, -1)) if given.stacked else errors
        return np.divide(errors, norms, out=1.0 * (errors > 0), where=norms > 0)
