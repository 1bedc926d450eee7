import math

import numpy as np
import pytest
import torch
from scipy.special import ndtr

from gpyx._random import RandomStream
from gpyx.quadrature.adaptive import adapted_rule
from gpyx.quadrature.rules import monte_carlo, quasi_monte_carlo, sparse_grid, sparse_grid_size
from gpyx.quadrature.weights import effective_number, normalize, sparsify

from ..suite.tools import close


@pytest.mark.parametrize(("dims", "level"), [(1, 4), (3, 3), (12, 2)])
def test_a_sparse_grid_is_exact_for_polynomials_of_the_probability(dims, level):
    size = sparse_grid_size(level, dims)
    nodes, weights = sparse_grid(size + 1, dims)
    assert len(np.unique(nodes, axis=0)) == len(nodes) == size
    p = ndtr(nodes)
    assert weights.sum() == pytest.approx(1)
    assert weights @ p.mean(-1) ** 2 == pytest.approx(1 / 4 + 1 / 12 / dims)
    assert weights @ (p[:, 0] ** 3 * p[:, -1] ** 2) == pytest.approx(1 / 12 if dims > 1 else 1 / 6)
    assert (weights < 0).any() == (dims > 1)


@pytest.mark.parametrize(("rule", "tolerance"), [(monte_carlo, 0.05), (quasi_monte_carlo, 0.004)])
def test_random_rules_integrate(rule, tolerance):
    nodes, weights = rule(1000, 3, RandomStream(0))
    assert nodes.shape == (1000, 3)
    assert weights @ np.cos(nodes.sum(-1)) == pytest.approx(math.exp(-1.5), abs=tolerance)


def test_weights_are_normalised_without_overflow():
    weights, log_total = normalize(torch.tensor([3.0, 1.0]).double().log() + 5000, torch.tensor([1, -1]))
    close(weights, [1.5, -0.5])
    close(log_total, 5000 + math.log(2))
    close(effective_number(weights), 1.6)


@pytest.mark.parametrize("offset", [0.0, 0.3])
def test_sparsifying_moves_no_cdf_by_more_than_its_bound(offset):
    weights = (torch.rand(200, dtype=torch.float64) - offset) ** 5
    weights /= weights.sum()
    kept, error = sparsify(weights, 0.05)
    assert 0 < error <= 0.05 and (kept == 0).sum() > 80
    close(kept.sum(), 1.0)
    # The worst cases: each dropped component's CDF is 0 or 1, according to its sign.
    for level in (0.0, 0.3, 1.0):
        for worst in (weights > 0, weights < 0):
            cdfs = worst.double().where(kept == 0, level)
            assert ((weights - kept) @ cdfs).abs() <= error + 1e-15


def log_gammas(shape):
    """The density of the logarithms of independent Gamma variables, whose integral is Γ(shape) for each."""
    return lambda u, gradient: ((shape * u - u.exp()).sum(-1), shape - u.exp())


@pytest.mark.parametrize(("dims", "tolerance"), [(2, 0.02), (40, 0.3)])
def test_the_adapted_rule_follows_a_skewed_density(dims, tolerance):
    shape = torch.tensor(2.0, dtype=torch.float64)
    nodes, log_weights, values = adapted_rule(log_gammas(shape), torch.zeros(dims).double(), 512, RandomStream(0))
    weights = log_weights.softmax(0)
    assert effective_number(weights) > 200
    assert abs(log_weights.logsumexp(0)) < tolerance
    close((weights @ nodes).mean(), shape.digamma(), 0.02)
    close(values, log_gammas(shape)(nodes, False)[0])


def test_each_batch_member_gets_the_nodes_it_would_get_alone():
    shapes = torch.tensor([[1.0], [50.0]], dtype=torch.float64)
    starts = shapes.log().expand(2, 20)
    together = adapted_rule(log_gammas(shapes), starts, 64, RandomStream(0))
    for i in range(2):
        alone = adapted_rule(log_gammas(shapes[i]), starts[i], 64, RandomStream(0))
        for both, one in zip(together, alone, strict=True):
            close(both[:, i], one)
