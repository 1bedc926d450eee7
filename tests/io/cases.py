"""Small models that have, between them, every kind of state."""

import tempfile

import gpytorch
import numpy as np
import pandas as pd
import torch
from gpytorch import constraints, priors
from gpytorch import kernels as stock

import gpyx
from gpyx import inducing, kernels, likelihoods, transforms
from gpyx.models.vecchia.frequencies import new_spectrum

from .tools import data


def frames(n):
    x, y = data(n)
    return pd.DataFrame(x.numpy(), columns=["a", "b"]), pd.DataFrame({"y": y.numpy(), "z": x[:, 0].numpy() ** 2})


def labels(n):
    x, y = data(n)
    return x, np.where(y > 1.5, "high", "low")


def counts(n):
    x, y = data(n)
    return x, (2 * y).round()


def with_gaps(n):
    x, y = data(n)
    return x.index_put((torch.tensor([3]), torch.tensor([1])), x.new_tensor(torch.nan)), y


def every_column(n):
    """A table with each kind of column that an encoder knows, and a target that depends on its levels."""
    random, row = np.random.default_rng(0), np.arange(n)
    when = pd.Timestamp("2021-01-01", tz="Europe/Paris") + pd.to_timedelta(row * 397, unit="h")
    table = {
        "area": np.where(row % 7 == 0, np.nan, random.uniform(20, 90, n)),
        "rent": random.lognormal(0, 3, n),
        "lift": row % 3 == 0,
        "state": pd.Categorical.from_codes(row % 3, ["poor", "fair", "good"], ordered=True),
        "town": [f"town {code}" for code in row**2 // 7 % 11],
        "listed": when,
        "built": when.strftime("%d/%m/%Y"),
        "empty for": pd.to_timedelta(random.integers(1, 99, n), unit="D"),
        "id": [f"flat {code}" for code in row],
    }
    return pd.DataFrame(table), row**2 // 7 % 11 + random.normal(size=n)


def every_dense_kernel():
    flat = priors.UniformPrior(0.0, 9.0)
    terms = [
        stock.ScaleKernel(stock.MaternKernel(1.5, active_dims=[1]), outputscale_prior=priors.HalfCauchyPrior(2.0)),
        stock.RBFKernel(ard_num_dims=2, lengthscale_prior=priors.MultivariateNormalPrior(torch.ones(2), torch.eye(2)))
        * stock.PeriodicKernel(period_length_prior=priors.LogNormalPrior(0.1, 1.0)),
        stock.RQKernel(lengthscale_constraint=constraints.Interval(0.1, 7.0), lengthscale_prior=flat),
        stock.CosineKernel(active_dims=[0], period_length_prior=flat),
        stock.LinearKernel(variance_prior=priors.NormalPrior(0.0, 2.0, transform=torch.log)),
        stock.PolynomialKernel(2, offset_prior=priors.HorseshoePrior(0.5)),
        stock.PiecewisePolynomialKernel(q=1, lengthscale_prior=priors.SmoothedBoxPrior(0.1, 3.0)),
        stock.ConstantKernel(constant_prior=priors.HalfNormalPrior(1.0)),
        stock.SpectralMixtureKernel(2, ard_num_dims=2),
        stock.SpectralDeltaKernel(2, num_deltas=2),
        stock.RFFKernel(2, num_dims=2),
        kernels.ArcSineKernel(bias_lengthscale_prior=priors.GammaPrior(2.0, 1.0)),
    ]
    return stock.AdditiveKernel(*terms)


def every_feature_kernel():
    z = torch.tensor([[0.0, 1.0], [1.0, -0.5]])
    rbf = stock.RBFKernel()
    features = [inducing.Multiscale(z, learn=False), inducing.Frequency(z), inducing.TimeFrequency(z, z.flip(0))]
    return kernels.FeatureSum(
        stock.ScaleKernel(kernels.NonstationarySpectrumKernel(2, active_dims=[0], seed=0)),
        kernels.ErfNetworkKernel(3, 2, projection_dims=1, seed=0),
        *(kernels.InducingFeatureKernel(rbf, each, approximation="dtc", jitter=1e-8) for each in features),
    )


def every_transform():
    first = transforms.Log(), transforms.Affine(0.5, learn=False), transforms.ArcSinh()
    return transforms.Compose(*first, transforms.SinhArcSinh(), transforms.TanhSum(2), transforms.YeoJohnson())


def other_parts():
    """Those that no case has a use for."""
    known = gpytorch.likelihoods
    return torch.nn.ModuleList(
        [
            stock.IndexKernel(3, rank=2),
            stock.HammingIMQKernel(4),
            known.BernoulliLikelihood(),
            known.BetaLikelihood(scale_prior=priors.GammaPrior(2.0, 1.0)),
            known.LaplaceLikelihood(),
            known.StudentTLikelihood(),
            known.PoissonLikelihood(),
            known.NegativeBinomialLikelihood(num_failures_param=True),
            likelihoods.LogitLikelihood(),
            likelihoods.GammaLikelihood(),
        ]
    )


def gp(n):
    mean = gpytorch.means.ConstantMean(priors.NormalPrior(0.0, 1.0), constraints.LessThan(3.0))
    noise = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=constraints.GreaterThan(1e-3))
    model = gpyx.GP(*data(n), every_dense_kernel(), mean=mean, likelihood=noise, seed=0)
    model.spare = other_parts().double().requires_grad_(False)
    return model


def fixed_noise(n):
    noise = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.linspace(0.1, 0.2, n), learn_additional_noise=True)
    return gpyx.GP(*data(n), every_feature_kernel(), mean=gpytorch.means.LinearMean(2), likelihood=noise, seed=0)


def uncertain(n):
    x, y = data(n, 2)
    return gpyx.SSGP(x, y, num_frequencies=4, noise=0.1 * y, x_variance=0.01, dtype=torch.float32, seed=0)


def mapped(n):
    x, y = data(n)
    with tempfile.TemporaryFile() as file:
        table = np.memmap(file, np.float32, "w+", shape=tuple(x.shape))
    table[:] = x.numpy()
    return gpyx.InducingGP(table, y, num_inducing=3, features="frequency", noise=0.1 * y, seed=0)


def knots(n):
    search = gpyx.knots.KnotSearch(proposal="random", max_knots=3, num_starting=2, num_candidates=3, patience=1, tol=0)
    return gpyx.InducingGP(*data(n), num_inducing=search, min_noise=0.01, seed=0)


def classifier(n):
    options = {"likelihood": likelihoods.ProbitLikelihood(), "inference": gpyx.inference.EP(damping=0.9)}
    return gpyx.InducingGP(*labels(n), num_inducing=4, seed=0, **options)


def three_classes(n):
    x, y = data(n)
    options = {"max_exact_rows": 8, "num_inducing": 4, "num_neighbors": 3}
    return gpyx.LeastSquaresClassifier(x, 1 + (y > 1).long() + (y > 2), seed=0, **options)


def poisson(n):
    options = {"likelihood": likelihoods.PoissonLikelihood(), "mean": gpytorch.means.ZeroMean()}
    points = inducing.Points([[0.5, 0.5], [2.0, 1.0], [1.0, 2.5]])
    return gpyx.InducingGP(*counts(n), features=points, exposure=torch.linspace(1, 2, n), seed=0, **options)


def overdispersed(n):
    likelihood = likelihoods.OverdispersedPoissonLikelihood(dispersion_prior=priors.LogNormalPrior(-1.0, 1.0))
    return gpyx.SSGP(*counts(n), num_frequencies=3, likelihood=likelihood, exposure=2.0, seed=0)


def robust(n):
    options = {"likelihood": likelihoods.LaplaceNoiseLikelihood(), "bound_noise": True, "min_noise": 1e-3}
    return gpyx.MarginalizedNetwork(*data(n), num_units=4, seed=0, **options)


def sswim(n):
    return gpyx.SSWIM(*data(n), num_frequencies=4, num_warp_frequencies=2, depth=1, seed=0)


def vecchia(n):
    return gpyx.VecchiaGP(*data(n), num_neighbors=3, num_prediction_neighbors=6, seed=0)


def vecchia_frequencies(n):
    """As a fit on thousands of rows leaves it, when ``"auto"`` has kept its frequencies."""
    model = vecchia(n)
    model._set_spectrum(new_spectrum(3, 2, seed=0).double())
    return model


def vecchia_inducing(n):
    points = inducing.Points([[0.5, 0.5], [2.0, 1.0], [1.0, 2.5]])
    features = kernels.InducingFeatureKernel(stock.RBFKernel(), points, approximation="fitc")
    return gpyx.VecchiaGP(*data(n), stock.MaternKernel(0.5), global_kernel=features, num_neighbors=3, seed=0)


def varying_noise(n):
    """The parts that ``gpyx.fit`` gives a wide table."""
    local = stock.MaternKernel(ard_num_dims=2, lengthscale_prior=gpyx.priors.HierarchicalLengthscalePrior(spread=0.5))
    parts = {"likelihood": likelihoods.HeteroskedasticLikelihood(num_features=3), "transform": transforms.SinhArcSinh()}
    trend = kernels.AdditiveTrendKernel() + kernels.AdditiveTrendKernel(2, active_dims=[1])
    return gpyx.VecchiaGP(*data(n), local, global_kernel=trend, num_neighbors=3, seed=0, **parts)


def tasks(n, **options):
    x, y = frames(n)
    return gpyx.MultitaskGP(x, y.mask(np.arange(2 * n).reshape(n, 2) % 5 == 4), seed=0, **options)


def long_tasks(n):
    options = {"task": ["b", "a"] * (n // 2), "num_inducing": 3, "transform": transforms.BoxCox(), "seed": 0}
    return gpyx.MultitaskGP(*data(n), [stock.RBFKernel(), stock.LinearKernel()], **options)


def product(n, **options):
    """Where it was dense, the same expression gave a ``ProductKernel`` in an ``AdditiveKernel``."""
    spectrum = kernels.SparseSpectrumKernel(2, 2, seed=0)
    kernel = spectrum * stock.LinearKernel() + stock.ConstantKernel() + stock.RFFKernel(8 if options else 2, 2)
    return gpyx.GP(*data(n), kernel, seed=0, **options)


def chosen():
    """What ``gpyx.fit`` returns, with its reasons."""
    table, y = every_column(40)
    return gpyx.fit(table[["rent", "lift"]], np.exp(y / 4), seed=0)


SPARSE = {
    "gp_fixed_noise": fixed_noise,
    "ssgp": lambda n: gpyx.SSGP(*frames(n), num_frequencies=4, bound_noise=True, seed=0),
    "ssgp_batch": uncertain,
    "ssgp_warped": lambda n: gpyx.SSGP(*data(n), num_frequencies=4, transform=every_transform(), seed=0),
    "ssgp_overdispersed": overdispersed,
    "ssgp_varying_noise": lambda n: gpyx.SSGP(
        *data(n), num_frequencies=3, likelihood=likelihoods.HeteroskedasticLikelihood(num_features=2), seed=0
    ),
    "network": robust,
    "mixture": lambda n: gpyx.NetworkMixture(*data(n), num_networks=2, num_units=3, seed=0),
    "mixture_warped": lambda n: gpyx.NetworkMixture(
        *data(n), num_networks=2, num_units=3, activation="erf", transform=transforms.BoxCox(), seed=0
    ),
    "inducing_knots": knots,
    "inducing_labels": classifier,
    "inducing_counts": poisson,
    "inducing_mapped": mapped,
    "sswim": sswim,
    "tasks_inducing": lambda n: tasks(n, max_exact=0, num_terms=1),
    "tasks_long": long_tasks,
    "gp_product": product,
    "ssgp_encoded": lambda n: gpyx.SSGP(*with_gaps(n), num_frequencies=4, encoder=gpyx.Encoder(), seed=0),
    "tag_features": lambda n: gpyx.TAG(*data(n), nu=1.5, num_features=8, seed=0),
    "taag_features": lambda n: gpyx.TAAG(frames(n)[0], data(n)[1], nugget=True, num_features=12, seed=0),
    "sswim_embedding": lambda n: gpyx.SSWIM(
        *data(n), num_frequencies=4, num_warp_frequencies=2, projection_dims=1, seed=0
    ),
}
DENSE = {
    "gp": gp,
    "btg": lambda n: gpyx.BTG(*data(n), transform=transforms.BoxCox(), mean="linear", num_nodes=16, seed=0),
    "tag": lambda n: gpyx.TAG(*data(n), nu=2.5, seed=0),
    "taag": lambda n: gpyx.TAAG(frames(n)[0], data(n)[1], seed=0),
    "classes": lambda n: gpyx.LeastSquaresClassifier(*labels(n), seed=0),
    "classes_approximated": three_classes,
    "tasks": tasks,
    "gp_product_from_dense": product,
    "gp_product_without_noise": lambda n: product(n, noise=0.0),
    "vecchia": vecchia,
    "vecchia_frequencies": vecchia_frequencies,
    "vecchia_inducing": vecchia_inducing,
    "vecchia_varying_noise": varying_noise,
}
CASES = SPARSE | DENSE

TABLES = {"every_column": lambda: gpyx.GP(*every_column(90), encoder=gpyx.Encoder(max_levels=3), seed=0)}
TABLES["chosen"] = chosen
NEW_TABLES = dict.fromkeys(TABLES, every_column(95)[0].iloc[-5:])
"""The new inputs of the models that take no plain numbers."""

NEW_ROWS = {name: {"noise": 0.1} for name in ("gp_fixed_noise", "ssgp_batch", "inducing_mapped")}
NEW_ROWS["gp_product_without_noise"] = {"noise": 0.1}
NEW_ROWS["inducing_counts"] = {"exposure": 2.0}
"""The keywords that new rows need."""
