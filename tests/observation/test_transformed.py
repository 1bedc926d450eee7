import pytest
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, StudentTLikelihood
from gpytorch.priors import NormalPrior

import gpyx
from gpyx.likelihoods import LaplaceNoiseLikelihood, PoissonLikelihood
from gpyx.transforms import Affine, ArcSinh, BoxCox, Compose, Log, SinhArcSinh, TanhSum, YeoJohnson

from ..suite.models import BatchContract, ModelContract, same
from ..suite.tools import close, dense_log_evidence, gradcheck_parameters, perturb, regression


class TestWarpedGP(ModelContract, BatchContract):
    def make(self, x, y, **options):
        return gpyx.GP(x, y, transform=BoxCox(), **options)

    def targets(self, values):
        return values.exp()


class TestComposedSparseGP(ModelContract):
    def make(self, x, y, **options):
        return gpyx.SSGP(x, y, num_frequencies=3, transform=Compose(Affine(), SinhArcSinh()), **options)


def skewed(n=60, **options):
    x, z = regression(n, **options)
    return x, (1.5 * z).exp()


@pytest.mark.parametrize("n", [30, 200])
def test_a_fixed_transform_equals_a_gp_on_the_transformed_targets(n):
    x, y = skewed(n)
    warped, plain = perturb(gpyx.GP(x, y, transform=Log())), perturb(gpyx.GP(x, y.log()))
    close(warped.log_evidence(), plain.log_evidence() - y.log().sum())
    latent = plain.predict(x[:5])
    close(warped.predict(x[:5]).mean, (latent.mean + latent.variance / 2).exp())
    close(warped.loo().log_prob(y), plain.loo().log_prob(y.log()) - y.log())
    same(warped.predict(x[:5], latent=True), plain.predict(x[:5], latent=True))
    close(warped(x[:5]).covariance_matrix, plain(x[:5]).covariance_matrix)


def test_the_evidence_is_the_density_of_y():
    x, y = skewed(100)
    model = perturb(gpyx.GP(x, y, transform=TanhSum()), 0.3)
    prior, z = model.prior(x), model.transform(y)
    noise = model.likelihood.noise * prior.variance[0] / model.kernel.outputscale
    dense = dense_log_evidence(prior.covariance_matrix, noise, z - prior.mean)
    close(model.log_evidence(), dense + model.transform.log_derivative(y).sum())


@pytest.mark.parametrize(("build", "scale"), [(gpyx.GP, 1e-9), (gpyx.SSGP, 1e9)])
def test_the_logarithm_is_learned_at_any_scale(build, scale):
    x, y = skewed()
    model = build(x, scale * y, transform=BoxCox(), seed=0).fit()
    assert abs(model.transform.power) < 0.15


@pytest.mark.parametrize("kind", [YeoJohnson, ArcSinh, SinhArcSinh, TanhSum, lambda: Compose(ArcSinh(), BoxCox())])
def test_each_transform_beats_a_plain_gp_on_skewed_targets(kind):
    (x, y), (new, held_out) = skewed(), skewed(200, seed=1)
    y, held_out = 1e4 * y - 1e6, 1e4 * held_out - 1e6
    plain, warped = (gpyx.GP(x, y, transform=t).fit(max_iter=40).predict(new) for t in (None, kind()))
    assert -warped.log_prob(held_out).median() < -plain.log_prob(held_out).median() - 0.2


def test_columns_share_the_parameters_and_have_their_own_units():
    x, y = skewed(5, batch=(2,))
    both = perturb(gpyx.GP(x, torch.stack([y, 1e3 * y, 1e-3 * y], -1), transform=BoxCox()))
    for mean in both.mean.base_means:
        mean.constant.data.zero_()
    prediction = both.predict(x)
    for result in (prediction.quantile(0.8), prediction.mean):
        close(result[..., 1], 1e3 * result[..., 0])
    assert prediction.sample(4).shape == (4, 2, 5, 3)
    close(prediction.cdf(prediction.median), torch.full((2, 5, 3), 0.5))


@pytest.mark.parametrize("likelihood", [LaplaceNoiseLikelihood, StudentTLikelihood])
def test_other_additive_noise(likelihood):
    x, y = skewed(12)
    warped, plain = (
        gpyx.GP(x, y, likelihood=likelihood(), transform=Log()),
        gpyx.GP(x, y.log(), likelihood=likelihood()),
    )
    close(warped.log_evidence(), plain.log_evidence() - y.log().sum(), 1e-6)
    close(warped.predict(x[:2]).quantile(0.9).log(), plain.predict(x[:2]).quantile(0.9), 1e-6)
    learned = gpyx.GP(x, y, likelihood=likelihood(), transform=BoxCox(0.5))
    gradcheck_parameters(learned, learned.loss, eps=1e-5, atol=1e-4)
    prediction = learned.predict(x[:2])
    close(prediction.cdf(prediction.quantile(0.1)), [0.1, 0.1], 1e-6)


def test_whole_numbers_draw_no_spike_out_of_the_transform():
    x, y = regression(40)
    y = y.round()
    model = gpyx.GP(x, y, transform=TanhSum())
    close(model.loss(), -model.log_evidence())
    assert model.fit(max_iter=40).log_evidence() < 10  # where spikes would take it into the hundreds
    assert torch.stack(model.predict(x + 0.1).interval()).abs().max() < 5


def test_a_prior_on_the_transform_joins_the_loss():
    model = gpyx.GP(*skewed(), transform=BoxCox(power_prior=NormalPrior(0.0, 1.0)))
    close(model.loss(), -model.log_evidence() + 0.5 + 0.9189385332)


def test_targets_outside_the_domain_suggest_another_transform():
    x, y = skewed(10)
    bad = y.index_fill(0, torch.tensor(4), 0.0)
    for transform in (BoxCox(), Log()):
        with pytest.raises(ValueError, match=r"is 0 at row 4.*YeoJohnson"):
            gpyx.GP(x, bad, transform=transform)
        with pytest.raises(ValueError, match=r"is 0 at row 4.*YeoJohnson"):
            gpyx.GP(x, y, transform=transform).condition_on(x, bad)


def test_bad_options_are_named():
    x, y = skewed(10)
    for options, message in [
        ({"noise": 0.1}, "noise= does not go with a transform"),
        ({"min_noise": 0.1}, "min_noise= does not go"),
        ({"likelihood": FixedNoiseGaussianLikelihood(y)}, "does not go"),
        ({"transform": "log"}, "transform must be"),
        ({"transform": BoxCox(batch_shape=(3,))}, "batch"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            gpyx.GP(x, y, **{"transform": Log(), **options})
    with pytest.raises(ValueError, match="noise= does not go"):
        gpyx.GP(x, y, transform=Log()).predict(x, noise=0.1)
    with pytest.raises(ValueError, match="its own link"):
        gpyx.GP(x, y.ceil(), likelihood=PoissonLikelihood(), transform=Log())
    with pytest.raises(ValueError, match="y is constant"):
        gpyx.GP(x, [2.0] * 10, transform=BoxCox())
    close(gpyx.GP(x, [2.0] * 10, transform=Log()).predict(x).median, [2.0] * 10)
