import torch

from gpyx._roots import solve_increasing

from .suite.tools import close


def inverse_sinh(target):
    bound = torch.full_like(target, 50.0)
    return solve_increasing(lambda x: (x.sinh() - target, x.cosh()), -bound, bound)


def test_roots_and_their_gradients():
    target = torch.tensor([0.0, 1e-9, -1.0, 3.0, 1e12], dtype=torch.float64)
    close(inverse_sinh(target), target.asinh(), 1e-14)
    assert torch.autograd.gradcheck(inverse_sinh, target[:4].requires_grad_())


def test_flat_stretches_are_bisected():
    bound = torch.tensor([1e4], dtype=torch.float64)
    root = solve_increasing(lambda x: ((x - 7).tanh(), (x - 7).cosh() ** -2), -bound, bound)
    close(root, [7.0], 1e-14)
