"""Without a GPU, the meta device stands in: it refuses to mix with host tensors, and has no values to wait for."""

import pytest
import torch
from support import distance, problem, quiet_fit, rel_l2

from greenop.geometry.shapes import box
from greenop.kernels.registry import Recipe
from greenop.nets.network import Net
from greenop.problems.equation import Equation
from greenop.quadrature.rules import Quadrature
from greenop.training.options import Options
from greenop.training.soap import SOAP
from greenop.training.train import Job, prepare

gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")


def blocks(model, device, **options):
    found = problem(box(4, (0, 0), (1, 1)), 4, **options)
    job = Job(found.domain, found.train, Recipe(model), Net(), Quadrature(), Options(cache_gb=0), Equation(**found.pde))
    data = prepare(job, torch.float32)
    data.model.to(device)
    data.load(0, 1)
    return data


@pytest.mark.parametrize("model", ["structured", "paper", "deeponet", "pi_deeponet", "boulle", "teng", "aldirany"])
def test_a_step_stays_on_its_device_and_never_reads_a_value(model):
    system = {"dirichlet": "xmin", "flux": "grf", "pde": {"kind": "stokes"}} if model in ("structured", "paper") else {}
    data = blocks(model, "meta", **system)
    optimizer = SOAP(data.model.parameters(), 0.01)
    for step in range(2):
        data.model.loss(data.batch(0), step).backward()
        optimizer.step()
    assert all(p.grad is not None and p.grad.is_meta for p in data.model.parameters() if p.requires_grad)
    assert all(buffer.is_meta for buffer in data.model.buffers())


@pytest.mark.parametrize("model", ["structured", "paper"])
def test_rows_stay_in_single_precision_under_autocast(model):
    data = blocks(model, "cpu")
    with torch.autocast("cpu", torch.bfloat16):
        batch = data.batch(0)
        assert {rows.dtype for rows in data.model.rows(batch.block).values()} == {torch.float32}
        assert data.model(batch.block, batch.inputs).dtype == torch.float32


@gpu
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_training_on_a_gpu(square, precision):
    assert rel_l2(quiet_fit(square, accelerator="cuda", precision=precision, max_steps=300), square) < 0.02


@gpu
def test_solving_on_a_gpu(square):
    f = torch.randn(3, len(square.mesh.points))
    for op in (square.op.to("cuda"), square.op.to("cuda").compress(1e-5)):
        u = op.solve(f.cuda(), 1.0)
        assert u.is_cuda and distance(u.cpu(), square.op.solve(f, 1.0)) < 1e-3


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two CUDA GPUs")
def test_nccl_gives_the_serial_result(cli):
    from support import QUICK, matrix_of

    for devices in (1, 2):
        cli(
            "train", *QUICK, "trainer=ddp", f"trainer.devices={devices}", "trainer.precision=64-true", f"out=r{devices}"
        )
    assert distance(matrix_of("r2"), matrix_of("r1")) < 1e-6
