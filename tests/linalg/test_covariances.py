"""Both twins against dense algebra under autograd."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gpyx import JitterWarning, NumericalError
from gpyx.linalg import DenseCovariance, FeatureMap, Features, LowRankCovariance, Observations, cholesky

from ..suite.tools import close


def problem(n, m, k, role, noise_rows, batched=()):
    """Random tensors, of which those named in ``batched`` have a batch of two."""
    generator = torch.Generator().manual_seed(n * m)
    shapes = {"x": (n, 2), "weights": (2, m), "scale": (1, 1), "values": (n, k), "noise": (noise_rows, 1)}
    tensors = {
        name: (
            0.2 + torch.rand(*[2] * (name in batched), *shape, dtype=torch.float64, generator=generator)
        ).requires_grad_()
        for name, shape in shapes.items()
    }

    def function(state, inputs):
        phi = torch.sin(3 * inputs[0] @ state[0])
        return Features(phi, **{role: phi[..., :1].square() + 0.1} if role else {})

    return tensors, function


def streamed(function, x, weights, scale, values, noise):
    return LowRankCovariance(FeatureMap(function, (weights,), scale), (x,)).terms(Observations(values, noise))


def by_autograd(function, x, weights, scale, values, noise):
    features = FeatureMap(function, (weights,), scale)(x)
    diagonal = noise if features.diagonal is None else noise + features.diagonal
    matrix = features.phi @ features.phi.mT + diagonal * torch.eye(x.shape[-2])
    penalty = 0 if features.penalized is None else (features.penalized / noise).sum((-2, -1))
    return (values * (torch.linalg.inv(matrix) @ values)).sum(-2), torch.logdet(matrix), penalty


def mixed(quadratic, logdet, penalty):
    """A scalar that gives each term, column and batch member its own weight."""
    total = (quadratic * torch.arange(1, quadratic.shape[-1] + 1)).sum(-1) + 0.7 * logdet - 0.3 * penalty
    return total.square().sum()


def check(tensors, function):
    actual, expected = mixed(*streamed(function, **tensors)), mixed(*by_autograd(function, **tensors))
    close(actual, expected)
    leaves = list(tensors.values())
    for first, second in zip(torch.autograd.grad(actual, leaves), torch.autograd.grad(expected, leaves), strict=True):
        close(first, second, 1e-7)


ROLES = [None, "diagonal", "penalized", "omitted"]


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("noise_rows", [1, 22])
@pytest.mark.parametrize("batched", [(), ("x",), ("weights",), ("scale",), ("values",), ("noise",)])
def test_terms_and_gradients_in_chunks(role, noise_rows, batched, small_chunks):
    check(*problem(22, 4, 2, role, noise_rows, batched))


@given(st.integers(1, 40), st.integers(1, 12), st.integers(1, 3), st.sampled_from(ROLES), st.booleans())
def test_terms_and_gradients_at_any_size(n, m, k, role, per_row):
    check(*problem(n, m, k, role, n if per_row else 1))


@pytest.mark.parametrize("noise_rows", [1, 310])
def test_a_gram_matrix_of_several_strips(noise_rows):
    check(*problem(310, 300, 1, None, noise_rows))


@pytest.mark.parametrize("n", [3, 15])
def test_second_derivatives(n, small_chunks):
    tensors, function = problem(n, 4, 1, "diagonal", n)
    assert torch.autograd.gradgradcheck(
        lambda *args: streamed(function, *args)[:2], list(tensors.values()), fast_mode=True
    )


def test_backward_twice_gives_the_same_gradient():
    tensors, function = problem(20, 4, 1, None, 1)
    value = mixed(*streamed(function, **tensors))
    first = torch.autograd.grad(value, tensors["weights"], retain_graph=True)[0]
    close(torch.autograd.grad(value, tensors["weights"])[0], first)


def test_the_twins_agree(small_chunks):
    tensors, function = problem(20, 4, 2, None, 20)
    feature_map = FeatureMap(function, (tensors["weights"],), tensors["scale"])

    def kernel(x1, x2=None, diag=False):
        matrix = feature_map(x1).phi @ feature_map(x1 if x2 is None else x2).phi.mT
        return matrix.diagonal() if diag else matrix

    sites, new = Observations(tensors["values"], tensors["noise"]), torch.rand(9, 2, dtype=torch.float64)
    results = []
    for covariance in (LowRankCovariance(feature_map, (tensors["x"],)), DenseCovariance(kernel, tensors["x"])):
        posterior = covariance.condition(sites)
        results.append([*covariance.terms(sites), *posterior.marginals(new), *covariance.cavities(sites, posterior)])
    for first, second in zip(*results, strict=True):
        close(first, second)


def test_jitter_warns_and_touches_only_the_members_that_need_it():
    matrices = torch.stack([torch.ones(3, 3), torch.eye(3)]).double()
    with pytest.warns(JitterWarning):
        factors = cholesky(matrices)
    close(factors[0] @ factors[0].mT, matrices[0])
    assert torch.equal(factors[1], matrices[1])


@pytest.mark.parametrize(("entry", "message"), [(-1.0, "not positive definite"), (float("nan"), "NaN")])
def test_a_matrix_without_a_factor_raises(entry, message):
    with pytest.raises(NumericalError, match=message):
        cholesky(torch.diag(torch.tensor([1.0, entry], dtype=torch.float64)))
