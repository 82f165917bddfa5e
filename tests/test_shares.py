"""Ranks that split a kernel's sources, played by threads. tests/test_distributed.py has real processes."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import torch.distributed as dist

from greenop.errors import InputWarning
from greenop.geometry.domain import Domain
from greenop.geometry.mesh import Mesh
from greenop.geometry.shapes import box
from greenop.io.samples import Samples
from greenop.kernels.model import Setting, Units
from greenop.kernels.registry import Recipe
from greenop.nets.network import Net
from greenop.problems.boundary import dirichlet_facets
from greenop.quadrature.rules import Quadrature
from greenop.training.data import BlockData
from greenop.training.options import Options

LINE, SQUARE = Mesh(np.linspace(0, 1, 3)[:, None], np.array([[0, 1], [1, 2]])), box(5, (0, 0), (1, 1))
pytestmark = pytest.mark.filterwarnings("ignore:This job is too small")


def data_of(name, mesh, components=1, dirichlet=None, remainder=False, rule="gauss2", **options):
    domain = Domain.of(mesh, dirichlet_facets(mesh, dirichlet))
    samples = Samples(*np.random.default_rng(0).normal(size=(2 + domain.mixed, 4, len(mesh.points), components)))
    model = Recipe(name, options).build(
        Setting(domain, Units.of(samples, domain), Quadrature(rule), Net()), torch.float64
    )
    if remainder:
        model.start_as_remainder()
    random = torch.Generator().manual_seed(0)
    for parameter in model.parameters():
        parameter.data += 0.05 * torch.randn(parameter.shape, generator=random)
    return BlockData(model, samples, samples[:1], Options())


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        (("structured", SQUARE, 2, "xmin"), {}),
        (("structured", SQUARE, 3, "xmin"), {"remainder": True}),
        (("structured", SQUARE, 1, False), {}),
        (("structured", SQUARE), {"row_sums": False, "shrinkage": 0.0}),
        (("structured", LINE, 1, "xmin"), {}),  # here some ranks have no nodes at all
        (("paper", LINE, 1, "xmin"), {}),
        (("paper", SQUARE, 2, "xmin"), {"rule": "nodal"}),
        (("paper", SQUARE), {"gradient": "autodiff"}),
    ],
)
def test_the_ranks_losses_and_gradients_add_up_to_the_serial_ones(arguments, options, monkeypatch):
    world, parts = 4, []
    barrier = threading.Barrier(world, timeout=30)

    def all_reduce(tensor):
        parts.append(tensor.clone())
        barrier.wait()
        tensor.copy_(sum(parts[-world:]))
        barrier.wait()

    def step(data, rank, world):
        data.load(rank, world)
        batch = data.batch(0)
        loss = data.model.loss(batch, 0) * batch.weight
        return torch.cat([loss[None], *(grad.flatten() for grad in torch.autograd.grad(loss, data.model.parameters()))])

    monkeypatch.setattr(dist, "all_reduce", all_reduce)
    serial, *others = (data_of(*arguments, **options) for _ in range(world + 1))
    with ThreadPoolExecutor(world) as pool:
        shared = sum(pool.map(step, others, range(world), [world] * world))
    assert len(parts) == world  # one exchange in a step
    torch.testing.assert_close(shared, step(serial, 0, 1), rtol=1e-9, atol=1e-11)


def test_no_rank_repeats_the_sources_of_another():
    data, seen = data_of("structured", SQUARE), []
    for rank in range(3):
        data.load(rank, 3)
        data.prepared.clear()
        block = data.batch(0).block
        assert len(block.sources.volume_features) == block.weights["f"][0].shape[-1] == 12
        seen += block.sources.columns["f"].numbers.tolist()
    assert sorted(seen) == list(range(36))


@pytest.mark.filterwarnings("error")
def test_a_job_too_small_for_its_ranks_says_so():
    with pytest.warns(InputWarning, match="too small to gain from 2 ranks"):
        data_of("structured", SQUARE).load(0, 2)
    data_of("structured", SQUARE).load(0, 1)
    data_of("paper", box(40, (0, 0), (1, 1))).load(0, 2)
