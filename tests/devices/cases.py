"""A small model of every family and of every kind of part. Each takes inputs, positive targets and keywords."""

import gpytorch
import torch

import gpyx
from gpyx import kernels, likelihoods, transforms

SEARCH = {"max_knots": 3, "num_starting": 2, "num_candidates": 3, "patience": 1, "tol": 0}


def inducing(x, y, **options):
    return gpyx.InducingGP(x, y, **{"num_inducing": 3, **options})


def varying_noise(x, y, **options):
    parts = {"likelihood": likelihoods.HeteroskedasticLikelihood(num_features=2), "transform": transforms.SinhArcSinh()}
    return gpyx.SSGP(x, y, num_frequencies=3, **parts, **options)


def vecchia(x, y, **options):
    spectrum = gpytorch.kernels.ScaleKernel(kernels.SparseSpectrumKernel(2, 2, seed=0))
    return gpyx.VecchiaGP(x, y, num_neighbors=3, num_prediction_neighbors=5, global_kernel=spectrum, **options)


def classes(x, y, **options):
    sizes = {"max_exact_rows": 8, "num_inducing": 4, "num_neighbors": 3}
    return gpyx.LeastSquaresClassifier(x, y > 1, **sizes, **options)


def tasks(x, y, **options):
    with_gaps = torch.stack([y, y.log().where(x[:, 0] > -1, torch.nan)], -1)
    return gpyx.MultitaskGP(x, with_gaps, num_terms=1, **options)


FAMILIES = {
    "dense": lambda x, y, **o: gpyx.GP(x, torch.stack([y, y.log()], -1), **o),
    "ep": lambda x, y, **o: inducing(x, y > 1, likelihood=likelihoods.ProbitLikelihood(), features="multiscale", **o),
    "encoder": lambda x, y, **o: gpyx.SSGP(x, y, num_frequencies=3, encoder=gpyx.Encoder(), **o),
    "network": lambda x, y, **o: gpyx.MarginalizedNetwork(x, y, num_units=3, bound_noise=True, **o),
    "mixture": lambda x, y, **o: gpyx.NetworkMixture(x, y, num_networks=2, num_units=3, activation="erf", **o),
    "knots": lambda x, y, **o: inducing(x, y, num_inducing=gpyx.knots.KnotSearch(**SEARCH), **o),
    "sswim": lambda x, y, **o: gpyx.SSWIM(x, y, num_frequencies=3, num_warp_frequencies=2, depth=1, **o),
    "btg": lambda x, y, **o: gpyx.BTG(x, y, transform=transforms.BoxCox(), num_nodes=8, **o),
    "tag": lambda x, y, **o: gpyx.TAG(x, y, num_features=6, **o),
    "taag": lambda x, y, **o: gpyx.TAAG(x, y, transform=None, **o),
    "vecchia": vecchia,
    "classes": classes,
    "tasks": tasks,
}
"""A new family joins here, and goes through everything."""

PARTS = {
    "feature kernel": lambda x, y, **o: gpyx.GP(
        x, y, kernels.ErfNetworkKernel(3, 2, seed=0), transform=transforms.BoxCox(), **o
    ),
    "laplace": lambda x, y, **o: gpyx.GP(
        x, (2 * y).round(), gpytorch.kernels.RBFKernel(), likelihood=likelihoods.PoissonLikelihood(), exposure=2.0, **o
    ),
    "sparse tasks": lambda x, y, **o: tasks(x, y, num_inducing=3, **o),
    "varying noise": varying_noise,
    "frequency": lambda x, y, **o: inducing(x, y, features="frequency", approximation="fitc", **o),
    "time-frequency": lambda x, y, **o: inducing(x, y, features="time-frequency", approximation="dtc", noise=0.1, **o),
}
"""Other parts under those families. They leave out the plots, the checkpoint and the second fit."""

CASES = FAMILIES | PARTS
