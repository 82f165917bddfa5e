"""`preparation.prepare` under its earlier name and arguments."""

import torch

from greenop.io.samples import Samples
from greenop.pde.green import Green
from greenop.training import preparation
from greenop.training.job import Job

Lesson = preparation.Prepared


def prepare(
    job: Job,
    dtype: torch.dtype,
    samples: Samples | None = None,
    backbone: Green | None = None,
    centred: bool = False,
    tamed: bool = False,
) -> Lesson:
    remainder = backbone is not None
    return preparation.prepare(job, dtype, samples, backbone, remainder=remainder, centred=centred, tamed=tamed)
