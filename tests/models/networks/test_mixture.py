import gpytorch
import pytest
import torch

import gpyx
from gpyx.distributions import Mixture, Normal
from gpyx.likelihoods import LaplaceNoiseLikelihood, PoissonLikelihood, ProbitLikelihood
from gpyx.metrics import mnlp
from gpyx.models.networks import mixture

from ...suite.models import GaussianContract
from ...suite.tools import close, perturb, regression


def make(x, y, **options):
    return gpyx.NetworkMixture(x, y, **{"num_networks": 2, "num_units": 6, "learn_weights": True, **options})


class TestMixture(GaussianContract):
    def make(self, x, y, **options):
        return make(x, y, **options)


@pytest.fixture
def batches(monkeypatch):
    """Whether each fit ran as a batch."""
    found, build = [], mixture._batch

    def spy(*arguments):
        batch = build(*arguments)
        found.append(batch is not None)
        return batch

    monkeypatch.setattr(mixture, "_batch", spy)
    return found


def test_predictions_have_the_moments_of_the_members():
    x, y = regression()
    model = perturb(make(x, y, num_networks=3))
    parts = [member.predict(2 * x) for member in model.members]
    mean = sum(part.mean for part in parts) / 3
    variance = sum(part.mean**2 + part.variance for part in parts) / 3 - mean**2
    matched, mixed = model.predict(2 * x), model.predict(2 * x, mixture=True)
    assert (type(matched), type(mixed)) == (Normal, Mixture)
    for prediction in (matched, mixed):
        close(prediction.mean, mean)
        close(prediction.variance, variance)
    close(mixed.log_prob(y).exp(), sum(part.log_prob(y).exp() for part in parts) / 3)


@pytest.mark.parametrize("columns", [1, 2])
def test_the_joint_posterior_has_the_second_moments_of_the_members(columns):
    x, y = regression()
    model = perturb(make(x, torch.stack([y, 3 * y.flip(0)], -1)[:, :columns], num_networks=3))
    for kind in ("forward", "prior"):
        joint, *parts = (getattr(each, kind)(2 * x[:4]) for each in (model, *model.members))
        moments = [part.covariance_matrix + part.loc.outer(part.loc) for part in (joint, *parts)]
        close(moments[0], sum(moments[1:]) / 3)
    close(model(x[:4]).variance, model.predict(x[:4], latent=True).variance)


def test_sampled_functions_have_the_joint_posteriors_moments():
    x, y = regression()
    model = perturb(make(x, y))
    draws, joint = model.sample_functions(20_000, seed=0), model(2 * x[:3])
    values, scale = draws(2 * x[:3]), joint.stddev.outer(joint.stddev)
    close((values.mean(0) - joint.mean) / joint.stddev, torch.zeros(3), 0.03)
    close(values.mT.cov() / scale, joint.covariance_matrix / scale, 0.04)
    close(draws[5](2 * x[:3]), values[5])


def test_mixing_cures_overconfidence():
    x, y = regression(300, 3)
    model = make(x[:40], y[:40], num_networks=4, num_units=10, seed=0).fit(max_iter=50)
    best = min(mnlp(member.predict(x[40:]), y[40:]) for member in model.members)
    assert mnlp(model.predict(x[40:]), y[40:]) < best


@pytest.mark.parametrize("bound_noise", [False, True])
@pytest.mark.usefixtures("short_starts")
def test_a_batch_takes_the_steps_that_members_take_in_turn(bound_noise, batches, monkeypatch):
    def fit():
        model = make(*regression(), bound_noise=bound_noise, seed=0)
        return model.fit(max_iter=4, optimizer=lambda parameters: torch.optim.SGD(parameters, lr=1e-3))

    together = fit()
    monkeypatch.setattr(mixture, "_BATCH_ELEMENTS", 0)
    in_turn = fit()
    assert batches == [True, False]
    torch.testing.assert_close(together.state_dict(), in_turn.state_dict())
    for model in (together, in_turn):
        assert model.history.losses[-1] == pytest.approx(model.loss().item())


@pytest.mark.usefixtures("short_starts")
def test_changes_to_a_member_are_respected(batches):
    frozen, with_prior = make(*regression()), make(*regression())
    noise = frozen.members[1].likelihood.requires_grad_(False).noise.clone()
    assert frozen.fit(max_iter=3).members[1].likelihood.noise == noise
    prior = gpytorch.priors.NormalPrior(0.9, 0.001)
    with_prior.members[0].likelihood.register_prior("noise_prior", prior, "noise")
    close(with_prior.fit(max_iter=12).members[0].likelihood.noise, [0.9], 0.01)
    assert batches == [False, False]


@pytest.mark.usefixtures("short_starts")
def test_members_have_their_own_likelihoods_and_take_an_optimiser():
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    model = make(*regression(), likelihood=likelihood)
    starts = [member.loss() for member in model.members]
    model.fit(max_iter=3, optimizer=torch.optim.Adam(model.parameters(), lr=0.01))
    assert model.members[0].likelihood is likelihood is not model.members[1].likelihood
    assert all(member.loss() < start for member, start in zip(model.members, starts, strict=True))


@pytest.mark.usefixtures("short_starts")
def test_class_probabilities_are_averaged():
    x, y = regression()
    labels = ["high" if value > 0 else "low" for value in y]
    model = make(x, labels, likelihood=ProbitLikelihood(), inference="laplace").fit(max_iter=3)
    prediction, second = model.predict(x), sum(member.predict(x).mean for member in model.members) / 2
    close(prediction.mean, second)
    close(prediction.log_prob(labels).exp(), second.where(y <= 0, 1 - second))
    assert list(prediction.labels) == ["low" if chance > 0.5 else "high" for chance in second]
    close(model.predict(x, mixture=True).median, second > 0.5, 0)
    assert model.condition_on(x[:2], labels[:2]).loo().shape == (32,)


@pytest.mark.usefixtures("short_starts")
def test_counts_take_an_exposure_and_have_whole_quantiles():
    x, y = regression()
    model = make(x, (5 * y.exp()).round(), likelihood=PoissonLikelihood(), exposure=[1.0, 2.0] * 15).fit(max_iter=2)
    prediction = model.predict(x[:4], exposure=3.0)
    close(prediction.mean, 3 * model.predict(x[:4], exposure=1.0).mean)
    close(prediction.quantile(0.8), (prediction.cdf(torch.arange(200)[:, None]) < 0.8).sum(0), 0)


@pytest.mark.usefixtures("short_starts")
def test_robust_members_each_find_their_bound():
    x, y = regression()
    model = make(x, y, likelihood=LaplaceNoiseLikelihood(), bound_noise=True).fit(max_iter=2)
    first, second = (member.likelihood.raw_noise_constraint.lower_bound for member in model.members)
    assert 1e-3 < first != second > 1e-3
    prediction = model.predict(x[:3])
    close(prediction.cdf(prediction.quantile(0.9)), [0.9] * 3)


@pytest.mark.usefixtures("short_starts")
def test_members_share_one_learned_transform():
    x, y = regression()
    transform = gpyx.transforms.BoxCox()
    start = [parameter.clone() for parameter in transform.parameters()]
    model = make(x, y.exp(), transform=transform, bound_noise=True).fit(max_iter=4)
    assert not all(map(torch.equal, start, transform.parameters()))
    assert model.transform is transform
    assert model.history.losses[-1] == pytest.approx(model.loss().item())
    for other in (model, model.condition_on(x[:2], y[:2].exp()), model.reduce(2)):
        assert other.members[0].transform is other.members[1].transform
    prediction = model.predict(x[:3])
    close(prediction.cdf(prediction.median), [0.5] * 3)
    close(model.to_sequential()(x)[:, 0], model.predict(x, latent=True).mean)
