"""The evidence from K_xu itself, against dense algebra under autograd."""

import pytest
import torch

import gpyx
from gpyx.linalg import FeatureMap, Features, LowRankCovariance, Observations, folded, products
from gpyx.linalg.whitened import Whitened

from ..suite.tools import close


def rbf(a, b):
    return torch.exp(-0.5 * (a.unsqueeze(-2) - b.unsqueeze(-3)).square().sum(-1))


def both(role, spread, batch=()):
    """A scalar of the terms and its gradient, from gpyx and from the n × n matrix."""
    generator = torch.Generator().manual_seed(0)
    x, z, y = (
        torch.randn(shape, dtype=torch.float64, generator=generator) for shape in [(90, 2), (*batch, 10, 2), (90, 2)]
    )
    x, z, y, noise = leaves = [t.requires_grad_() for t in (spread * x, spread * z, y, y.new_full((1, 1), 0.1))]
    inverse = torch.linalg.inv(torch.linalg.cholesky(rbf(z, z))).tril()

    def unwhitened(state, inputs):
        cross = rbf(inputs[0], state[1])
        return Features(cross, **{role: torch.ones_like(cross[..., :1])} if role else {})

    ours = LowRankCovariance(FeatureMap(Whitened(unwhitened, role), (inverse, z)), (x,)).terms(Observations(y, noise))
    phi = rbf(x, z) @ inverse.mT
    missed = 1 - phi.square().sum(-1)
    matrix = phi @ phi.mT + torch.diag_embed(noise[0] + missed * (role == "diagonal"))
    theirs = (y * (matrix.inverse() @ y)).sum(-2), matrix.logdet(), (missed / noise[0]).sum(-1) * (role == "penalized")
    for quadratic, logdet, penalty in (ours, theirs):
        value = (quadratic[..., 0] + 2 * quadratic[..., 1] + 0.7 * logdet - 0.3 * penalty).log().sum()
        yield value, *torch.autograd.grad(value, leaves, retain_graph=True)


@pytest.fixture
def folds(monkeypatch):
    """What was folded, where a few features count as many."""
    found, of = [], folded.Fold.of
    monkeypatch.setattr(folded.Fold, "of", lambda *arguments: found.append(of(*arguments)) or found[-1])
    monkeypatch.setattr(folded, "_LEAST_FEATURES", 1)
    for name, value in [("_BLOCK", 8), ("_CACHED_ELEMENTS", 1), ("_CACHED_COLUMNS", 4)]:
        monkeypatch.setattr(products, name, value)
    return found


@pytest.mark.parametrize("role", [None, "diagonal", "penalized", "omitted"])
@pytest.mark.parametrize(("batch", "chunk"), [((), 40), ((2,), None)])
def test_terms_and_gradients(role, batch, chunk, folds):
    with gpyx.set_chunk_size(chunk):
        for actual, expected in zip(*both(role, 1.5, batch), strict=True):
            close(actual, expected, 1e-9)
    assert [fold.sums for fold in folds] == [role != "diagonal"]


def test_less_is_folded_as_the_inducing_points_crowd(folds):
    for spread in (0.2, 0.04):
        (actual, *_), (expected, *_) = both("penalized", spread)
        close(actual, expected, 1e-11)
    assert [fold and fold.sums for fold in folds] == [False, None]
