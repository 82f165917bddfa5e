import pytest
import torch

from greenop.neural.bsnn import Net
from greenop.neural.modulation import modulate, modulate_plainly
from greenop.neural.pairs import all_pairs, plain_pairs


@pytest.mark.parametrize(
    ("name", "hidden", "count"),
    [("bsnn", (12, 12, 12), 1069), ("bsnn", (24, 12, 6), 1105), ("fnn", (24, 24, 24), 1393)],
)
def test_parameter_counts_are_the_papers(name, hidden, count):
    assert sum(p.numel() for p in Net(name).build(6, 1, hidden, "relu").parameters()) == count


def test_each_bsnn_block_sees_its_parent_only():
    net, seen = Net().build(3, 1, (4, 4, 4), "tanh"), []
    for activation in net.activations:
        activation.register_forward_hook(lambda _, __, output: seen.append(output))
    net(torch.rand(1, 3))
    for block in range(4):
        (gradient,) = torch.autograd.grad(seen[2].reshape(4, 4)[block].sum(), seen[1], retain_graph=True)
        assert gradient.reshape(2, 4).ne(0).all(dim=1).tolist() == [block < 2, block >= 2]
        assert gradient.count_nonzero() == 4


def assert_same_with_gradients(fast, plain, leaves):
    probe = torch.randn_like(plain)
    torch.testing.assert_close(fast, plain)
    torch.testing.assert_close(torch.autograd.grad(fast, leaves, probe), torch.autograd.grad(plain, leaves, probe))


@pytest.mark.parametrize(("name", "hidden"), [("bsnn", (12, 12, 12)), ("bsnn", (7, 5)), ("fnn", (6, 9, 4, 5))])
@pytest.mark.parametrize(("sizes", "lanes"), [((3, 17_001), 1), ((140, 131), 1), ((2, 35_001), 2), ((4, 5), 8)])
def test_fused_pairs_agree_with_plain_ones(name, hidden, sizes, lanes, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: lanes)
    torch.manual_seed(0)
    net, (x, xi) = Net(name).build(6, 1, hidden, "relu").double(), (torch.randn(n, 3).double() for n in sizes)
    assert_same_with_gradients(all_pairs(net, x, xi), plain_pairs(net, x, xi), list(net.parameters()))


def test_the_autodiff_gradient_matches_a_difference():
    torch.manual_seed(0)
    net, (x, xi, normal) = Net().build(4, 1, (5, 5), "tanh").double(), torch.randn(3, 6, 2).double()
    difference = (plain_pairs(net, x, xi + 1e-6 * normal) - plain_pairs(net, x, xi - 1e-6 * normal)) / 2e-6
    torch.testing.assert_close(plain_pairs(net, x, xi, normal), difference)


@pytest.mark.parametrize(("a", "p"), [(1, 1), (3, 1), (1, 3)])
def test_tiled_modulation_agrees_with_its_definition(a, p):
    torch.manual_seed(0)
    weights = torch.randn(4, 90, a, a, 2500).double()
    left = torch.randn(4, 90, p, 3).double().requires_grad_()
    right = torch.randn(4, 3, p, 2500).double().requires_grad_()
    assert_same_with_gradients(modulate(weights, left, right), modulate_plainly(weights, left, right), [left, right])
