import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from scipy.stats import rankdata
from sklearn.gaussian_process.kernels import Matern

import gpyx
from gpyx.kernels import RankMaternKernel

from ..suite.kernels import KernelContract
from ..suite.tools import close, perturb, regression


class TestRankMatern(KernelContract):
    def make(self, num_dims, **kwargs):
        return RankMaternKernel(num_dims, **kwargs)


def test_equals_its_formula_with_ties_and_a_wild_value():
    x = regression(40, 3)[0]
    x[:, 1], x[0, 2] = x[:, 1].round(), 1e3
    kernel = RankMaternKernel(groups=[0, 1, 1]).double()
    kernel.set_ranks(x)
    kernel.lengthscale, kernel.relevance, kernel.weights, kernel.rate = 2.0, [1.0, 0.5], [0.5, 0.3, 0.2], 1.5
    x, lengths = x.numpy(), np.array([2.0, 4.0, 4.0])
    ranks = rankdata(x, axis=0) / 40 * 12**0.5 * x.std(0) / lengths
    clipped = x.clip(x.mean(0) - 4 * x.std(0), x.mean(0) + 4 * x.std(0))
    of_ranks = np.exp(-1.5 * np.abs(ranks[:, None] - ranks).sum(-1) / 3**0.5)
    close(kernel(torch.tensor(x)).to_dense(), 0.5 * of_ranks + 0.3 * Matern(lengths, nu=2.5)(clipped) + 0.2)


def test_setting_lengthscales_averages_within_a_group():
    kernel = RankMaternKernel(groups=[5, 2, 2]).double()
    kernel.lengthscale = [[3.0, 1.0, 4.0]]
    close(kernel.lengthscale, [[3.0, 2.0, 2.0]])
    with pytest.raises(ValueError, match="groups must have a whole number for each of the 2 columns"):
        RankMaternKernel(2, groups=[0, 1, 2])


def test_has_second_derivatives():
    x = regression(4)[0]
    kernel = perturb(RankMaternKernel(2).double())
    assert torch.autograd.gradgradcheck(lambda a: kernel(a).to_dense(), (x / 3).requires_grad_())


def test_a_model_gives_it_the_ranks_of_its_own_columns_once():
    x, y = regression(20, 3)
    part, other = RankMaternKernel(active_dims=[2]), RankMaternKernel(3).double()
    other.set_ranks(x)
    gpyx.GP(x, y, ScaleKernel(part) + RBFKernel() * other)
    column = (x[:, 2] - x[:, 2].mean()) / x[:, 2].std(correction=0)
    close(part.knots.unique(), column.sort().values)
    close(other.knots[0].unique(), x[:, 0].sort().values)
