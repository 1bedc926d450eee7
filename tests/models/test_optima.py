"""The batched search for optima, against autograd and dense algebra."""

import math

import pytest
import torch

from gpyx.models.optima import Landscape

from ..suite.tools import close, dense_log_evidence, regression


def covariance(x, point):
    *lengthscales, signal, noise = point.exp()
    z = x / torch.stack(lengthscales)
    return signal * (-(z[:, None] - z).square().sum(-1) / 2).exp() + noise * torch.eye(len(x), dtype=x.dtype)


def residuals(matrix, y):
    weights = torch.linalg.inv(matrix).sum(0)
    return y - weights @ y / weights.sum()


def unbounded(x, y, size):
    return Landscape(x, y, x.new_full((size,), -math.inf), x.new_full((size,), math.inf))


@pytest.mark.parametrize("point", [[0.1, -0.4, 0.7, 0.3, -2.0], [0.2, -0.3, -3.0]])
@pytest.mark.parametrize("columns", [1, 2])
def test_the_loss_and_its_derivatives(point, columns):
    x, y = regression(15, 3)
    y, point = torch.stack([y, y.cos()], -1)[:, :columns], x.new_tensor(point).requires_grad_()
    found = unbounded(x, y, len(point)).at(point.detach()[None])
    matrix = covariance(x, point)
    residual = residuals(matrix, y)
    loss = -dense_log_evidence(matrix, x.new_zeros(1), residual.mT).sum() - y.numel() / 2 * math.log(2 * math.pi)
    close(found.mean[0], (y - residual)[0].detach())
    close(found.loss[0], loss.detach())
    close(found.gradient[0], torch.autograd.grad(loss, point)[0])
    inverse = torch.linalg.inv(matrix.detach())
    changes = torch.autograd.functional.jacobian(lambda at: covariance(x, at) @ inverse @ residual.detach(), point)
    close(found.information[0], torch.einsum("ikp,ij,jkq->pq", changes, inverse, changes) / 2)


def test_a_start_that_cannot_be_factorised_loses_the_race():
    x, y = regression(30, 1)
    landscape, starts = unbounded(x, y[:, None], 3), x.new_tensor([[5.0, 30.0, -60.0], [0.0, 0.0, -1.0]])
    assert landscape.at(starts).loss[0] == math.inf
    assert landscape.race(starts, [(2, 3)]).gradient.abs().max() < 0.5


def test_a_race_ends_on_a_bound_with_the_other_parameters_at_their_best():
    x, y = regression(30, 1)
    landscape = Landscape(x, y[:, None], x.new_tensor([-9.0, -9.0, -1.0]), x.new_full((3,), 9.0))
    end = landscape.race(x.new_tensor([[1.0, 1.0, 0.0]]), [])
    assert end.point[0, -1] == -1 and end.gradient[0, -1] > 1 and end.gradient[0, :-1].abs().max() < 0.3
