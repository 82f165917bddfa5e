"""Ranks that split a block's x points and gather the factors at the sources, played by threads.

tests/test_distributed.py has real processes.
"""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import lightning
import numpy as np
import pytest
import torch
import torch.distributed as dist

from greenop.data.runs import Runs
from greenop.errors import InputWarning
from greenop.mesh.domain import Domain
from greenop.mesh.mesh import Mesh
from greenop.mesh.selection import dirichlet_facets
from greenop.mesh.shapes import box
from greenop.neural.bsnn import Net
from greenop.neural.data import BlockData
from greenop.neural.mesh.basis import MeshBasis
from greenop.neural.model import Setting, Units
from greenop.neural.module import BlockModule
from greenop.neural.options import Options
from greenop.neural.registry import Recipe
from greenop.neural.rules import Quadrature
from greenop.neural.sharding import Shard

LINE, SQUARE = Mesh(np.linspace(0, 1, 3)[:, None], np.array([[0, 1], [1, 2]])), box(5, (0, 0), (1, 1))
pytestmark = pytest.mark.filterwarnings("ignore:This job is too small")


def arriving(outputs, parts):
    """A message that has only arrived once it is waited for."""
    for output in outputs:
        output.data.fill_(np.nan)

    def wait():
        for output, part in zip(outputs, parts(), strict=True):
            output.data.copy_(part)

    return SimpleNamespace(wait=wait)


def data_of(name, mesh, components=1, dirichlet=None, remainder=False, rule="gauss2", **options):
    domain = Domain.of(mesh, dirichlet_facets(mesh, dirichlet))
    samples = Runs(*np.random.default_rng(0).normal(size=(2 + domain.mixed, 4, len(mesh.points), components)))
    setting = Setting(domain, Units.of(samples, domain), Quadrature(rule), Net())
    if options.get("family") in ("mesh", "both"):
        units = {name: setting.unit(name).tolist() for name in ("u", "f", "flux")}
        basis = MeshBasis.of(
            domain, units, setting.quadrature, [k for k, v in samples.inputs(domain).items() if v.any()]
        )
        setting = replace(setting, basis=replace(basis, walls=options["family"] == "both"))
    model = Recipe(name, options).build(setting, torch.float64, remainder=remainder)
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
        (("structured", LINE, 1, "xmin"), {}),  # here some ranks have neither x points nor sources
        (("structured", SQUARE, 2, "xmin"), {"family": "mesh"}),
        (("structured", SQUARE, 1, False), {"family": "mesh"}),
        (("structured", LINE, 1, "xmin"), {"family": "mesh"}),
        (("structured", SQUARE), {"family": "both"}),
        (("paper", LINE, 1, "xmin"), {}),
        (("paper", SQUARE, 2, "xmin"), {"rule": "nodal"}),
        (("paper", SQUARE), {"gradient": "autodiff"}),
    ],
)
def test_the_ranks_losses_and_gradients_add_up_to_the_serial_ones(arguments, options, monkeypatch):
    world, posted, exchanges, own = 4, {}, [], threading.local()
    barrier = threading.Barrier(world, timeout=30)

    def everyones(tensor):
        assert tensor.is_contiguous()  # as NCCL demands
        posted[own.rank] = tensor.clone()
        exchanges.append(own.rank)
        barrier.wait()
        found = torch.stack([posted[rank] for rank in range(world)])
        barrier.wait()
        return found

    def all_gather(outputs, tensor, async_op):
        return arriving(outputs, lambda: everyones(tensor))

    def all_to_all(outputs, tensor, async_op):
        return arriving(outputs, lambda: everyones(tensor)[:, own.rank])

    def step(data, rank, world):
        own.rank = rank
        data.load(rank, world)
        batch = data.batch(0)
        loss = data.model.loss(batch, 0) * batch.weight
        return torch.cat([loss[None], *(grad.flatten() for grad in torch.autograd.grad(loss, data.model.parameters()))])

    monkeypatch.setattr(dist, "all_gather", all_gather)
    monkeypatch.setattr(dist, "all_to_all_single", all_to_all)
    serial, *others = (data_of(*arguments, **options) for _ in range(world + 1))
    with ThreadPoolExecutor(world) as pool:
        shared = sum(pool.map(step, others, range(world), [world] * world))
    families = 0 if arguments[0] == "paper" else 2 if options.get("family") == "both" else 1
    assert exchanges.count(0) == 2 * families  # one each way
    torch.testing.assert_close(shared, step(serial, 0, 1), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("name", ["structured", "paper", "deeponet"])
def test_ranks_split_the_x_points_of_a_block(name):
    data, seen = data_of(name, SQUARE), []
    for rank in range(4):
        data.load(rank, 4)
        data.prepared.clear()
        batch = data.batch(0)
        assert len(batch.nodes) == batch.u.shape[1] == len(data.blocks[0]) // 4
        if name == "structured":  # the weights of its own points only, against all sources
            assert batch.block.weights["f"][0].shape[1:] == (4, 1, 1, 36)
        seen += batch.nodes.tolist()
    assert sorted(seen) == sorted(data.blocks[0])


def test_a_rank_evaluates_the_networks_at_its_part_of_the_sources(monkeypatch):
    data, sizes = data_of("structured", SQUARE), []
    monkeypatch.setattr(dist, "all_gather", lambda outputs, own, async_op: arriving(outputs, lambda: [own] * 4))
    for network in (data.model.green_net, data.model.source_net):
        network.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    data.load(1, 4)
    data.model.rows(data.batch(0).block)
    assert sizes == [(36 + 16) // 4, 20 // 4]


def test_a_rank_works_on_its_own_sources_while_the_messages_travel(monkeypatch):
    events = []

    def message(outputs, tensor, async_op):
        events.append("sent")
        return SimpleNamespace(wait=lambda: events.append("arrived"))

    def work(number, points, values):
        result = values.sin()
        if points == slice(3, 6):
            events.append("work")
            result.register_hook(lambda _: events.append("work"))
        return result

    monkeypatch.setattr(dist, "all_gather", message)
    monkeypatch.setattr(dist, "all_to_all_single", message)
    (whole,) = Shard(1, 3).mapped(work, [torch.ones(2, 3, requires_grad=True)], [8])
    whole.sum().backward()
    assert whole.shape == (2, 8)
    assert events == ["sent", "work", "arrived"] * 2


def test_the_validation_error_of_a_remainder_is_in_the_users_units():
    whole = data_of("structured", SQUARE)
    errors, scaled = [], [split.mapped(np.copy) for split in whole.samples.values()]
    for split in scaled:
        split.u[:, whole.model.domain.free] *= 0.1
    for data in (whole, BlockData(whole.model, *scaled, Options(), share=0.1)):
        data.load(0, 1)
        module = BlockModule(data)
        module.trainer = lightning.Trainer(accelerator="cpu", logger=False)
        errors.append(module.errors("validation")[0])
    assert errors[0] > 0 and errors[1] == pytest.approx(0.01 * errors[0])


@pytest.mark.filterwarnings("error")
def test_a_job_too_small_for_its_ranks_says_so():
    with pytest.warns(InputWarning, match="too small to gain from 2 ranks"):
        data_of("structured", SQUARE).load(0, 2)
    data_of("structured", SQUARE).load(0, 1)
    data_of("paper", box(40, (0, 0), (1, 1))).load(0, 2)
