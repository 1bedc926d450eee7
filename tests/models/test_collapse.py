"""A warped GP that fits its noise away says so. Any other warning of gpyx's is an error in these tests."""

import pytest
import torch
from gpytorch.constraints import GreaterThan
from gpytorch.likelihoods import GaussianLikelihood

import gpyx
from gpyx.models.collapse import warn_if_collapsed
from gpyx.transforms import BoxCox, Log, SinhArcSinh

from ..suite.tools import regression


def ratings(n, seed):
    """Whole numbers that are mostly noise, with six inputs to overfit."""
    generator = torch.Generator().manual_seed(seed)
    x = (10 * torch.rand(n, 6, generator=generator, dtype=torch.float64)).round()
    return x, (8 * (0.05 * x[:, 0] + 0.25 * torch.randn(n, generator=generator, dtype=torch.float64)).exp()).round()


def concentrations(n, seed):
    generator = torch.Generator().manual_seed(seed)
    x = 10 * torch.rand(n, generator=generator, dtype=torch.float64)
    return x, (1.2 * (0.8 * x).sin() + 0.4 * torch.randn(n, generator=generator, dtype=torch.float64)).exp()


def test_a_steep_tail_learned_from_few_rows_rules_out_no_new_target():
    (x, y), (new, held_out) = concentrations(12, 5), concentrations(300, 99)
    assert gpyx.metrics.mnlp(gpyx.GP(x, y, transform=SinhArcSinh(), seed=0).fit().predict(new), held_out) < 10


def test_a_collapse_is_named_and_its_remedies_work():
    (x, y), (new, held_out) = concentrations(12, 22), concentrations(300, 99)
    with pytest.warns(gpyx.ConvergenceWarning, match=r"noise has collapsed.*gpyx\.BTG.*GreaterThan\(0\.1\)") as caught:
        collapsed = gpyx.GP(x, y, transform=SinhArcSinh(), seed=0).fit()
    assert caught[0].filename == __file__
    floor = GaussianLikelihood(noise_constraint=GreaterThan(0.1))
    bounded = gpyx.GP(x, y, transform=SinhArcSinh(), likelihood=floor, seed=0).fit()
    averaged = gpyx.BTG(x, y, transform=SinhArcSinh(), seed=0).fit()
    scores = [gpyx.metrics.mnlp(model.predict(new), held_out) for model in (collapsed, bounded, averaged)]
    assert scores[0] > 10 and max(scores[1:]) < 4


def interpolating(model):
    for part in model.modules():
        if getattr(part, "has_lengthscale", False):
            part.lengthscale = torch.full_like(part.lengthscale, 0.3)
        if isinstance(part, GaussianLikelihood):
            part.noise = torch.full_like(part.noise, 1e-6)
    return model


@pytest.mark.parametrize("columns", [1, 2])
def test_a_batch_is_checked_too_but_not_a_noise_that_the_user_fixed(columns):
    x, y = (torch.stack(parts) for parts in zip(ratings(12, 0), ratings(12, 1), strict=True))
    model = interpolating(gpyx.GP(x, torch.stack([y, y.flip(-1)][:columns], -1), transform=Log()))
    with pytest.warns(gpyx.ConvergenceWarning, match="noise has collapsed"):
        warn_if_collapsed(model)
    model.fit(max_iter=0)  # a fit that was cut short is not judged
    model.likelihood.requires_grad_(False)
    warn_if_collapsed(model)


def test_a_mixture_is_checked_through_its_members():
    model = interpolating(gpyx.NetworkMixture(*ratings(8, 0), num_networks=2, num_units=30, transform=Log(), seed=0))
    with pytest.warns(gpyx.ConvergenceWarning, match="noise has collapsed"):
        warn_if_collapsed(model)


@pytest.mark.parametrize("transform", [BoxCox, SinhArcSinh])
@pytest.mark.parametrize(("n", "d"), [(10, 1), (30, 2)])
def test_exact_targets_that_are_fitted_well_bring_no_warning(transform, n, d):
    x, _ = regression(n, d)
    model = gpyx.GP(x, (x[:, 0].sin() + 0.3 * x[:, -1]).exp(), transform=transform(), seed=0).fit()
    assert model.likelihood.noise < 1e-5
