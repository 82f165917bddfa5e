"""What the networks are taught: the samples themselves, or what a backbone leaves of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from greenop.complexes import as_complex, as_pairs
from greenop.identify.evidence import variations
from greenop.io.samples import Samples
from greenop.neural.data import BlockData, hold_out
from greenop.neural.model import Setting, Units
from greenop.neural.registry import model_class
from greenop.operator.contents import built_network
from greenop.pde.green import Green
from greenop.training.job import Job
from greenop.training.plan import response

_DOMINANT = 10.0  # times the median's size, past which one sample would be all that the loss sees


@dataclass(frozen=True, eq=False)
class Lesson:
    """`fitted` and `held` number the samples. The networks' answers are worth `share` times what they are taught."""

    data: BlockData
    fitted: np.ndarray
    held: np.ndarray
    share: float


def _mapped(samples: Samples, change: Callable[[np.ndarray], np.ndarray]) -> Samples:
    return Samples(change(samples.f), change(samples.u), None if samples.flux is None else change(samples.flux))


def _evened(samples: Samples, free: np.ndarray, centred: bool, fitted: np.ndarray, tamed: bool) -> Samples:
    """A linear problem's samples may be shifted by their mean, and each may be scaled."""
    sizes = variations(samples.u[:, free])
    scales = np.where(tamed & (sizes > _DOMINANT * np.median(sizes)), np.median(sizes) / sizes, 1.0)
    if not centred and (scales == 1).all():
        return samples
    weights = centred * scales[fitted] ** 2 / (scales[fitted] ** 2).sum()
    return _mapped(samples, lambda v: (v - np.tensordot(weights, v[fitted], 1)) * scales[:, None, None])


def _with_rotations(samples: Samples) -> Samples:
    """i times a complex sample is a sample too."""
    return Samples.joined([samples, _mapped(samples, lambda values: as_pairs(1j * as_complex(values)))])


def prepare(
    job: Job,
    dtype: torch.dtype,
    samples: Samples | None = None,
    backbone: Green | None = None,
    centred: bool = False,
    tamed: bool = False,
) -> Lesson:
    """An untrained network with its data. `samples` are real, and by default all of the job's."""
    domain, options = job.domain, job.options
    samples = job.real_samples() if samples is None else samples
    stepped = model_class(job.recipe.name).schedule.steps > 0  # otherwise there is no best step to choose
    fitted, held = hold_out(len(samples), options.validation * stepped, options.seed)
    samples, share = _evened(samples, domain.free, centred, fitted, tamed), 1.0
    whole = _with_rotations if job.complex else lambda split: split
    setting = Setting(
        domain, Units.of(whole(samples[fitted]), domain), job.quadrature, job.net, job.equation, job.complex
    )
    if backbone is not None:
        left, u = (
            samples.u[:, domain.free] - response(backbone, samples.inputs(domain), domain.free),
            samples.u.copy(),
        )
        share = float(np.sqrt(np.mean((left[fitted] / setting.unit("u")) ** 2))) or 1e-30
        u[:, domain.free] = left / share
        samples = replace(samples, u=u)
    symmetric = backbone is not None and "velocity" not in backbone.backbone.coefficients
    network = built_network(job.recipe, setting, dtype, backbone is not None, options.seed, symmetric)
    taught = samples[fitted]
    if damping := 1 - options.mean_weight**0.5:
        taught = _mapped(taught, lambda values: values - damping * values.mean(axis=0))
    return Lesson(BlockData(network, whole(taught), whole(samples[held]), options, share), fitted, held, share)
