"""Models of every low-rank kind, built on any part of one data set, for comparing ways of holding the rows."""

import gpytorch
import numpy as np
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel

import gpyx
from gpyx.likelihoods import LaplaceNoiseLikelihood, LogitLikelihood, PoissonLikelihood, ProbitLikelihood
from gpyx.transforms import BoxCox

ROWS = 61


def tables():
    random = np.random.default_rng(0)
    x = random.normal(size=(ROWS, 2)).astype(np.float32) * [1, 30] + [0, 1000]
    f = np.sin(2 * x[:, 0]) + (x[:, 1] - 1000) / 60
    y = f + 0.2 * random.normal(size=ROWS)
    order = np.argsort(y)  # so that the first shard has one class only, and the shards' statistics differ
    found = {
        "x": x.astype(np.float32),
        "y": y,
        "positive": np.exp(y).astype(np.float32),
        "labels": np.where(y > 0, 1, -1).astype(np.int8),
        "counts": random.poisson(np.exp(f)),
        "each": random.uniform(0.02, 0.3, ROWS),
        "columns": np.stack([y, y**2], -1),
        "blur": random.uniform(0, 0.05, (ROWS, 2)),
    }
    return {name: table[order] for name, table in found.items()}


class Quadratic(gpyx.kernels.FeatureKernel):
    has_lengthscale = True

    def features(self, x):
        return torch.cat([x / self.lengthscale, x**2], -1)


def ssgp(t, y="y", **options):
    return gpyx.SSGP(t["x"], t[y], num_frequencies=4, learn_frequencies=True, **options)


def inducing(t, y="y", **options):
    return gpyx.InducingGP(t["x"], t[y], num_inducing=5, **options)


def linear_mean():
    mean = gpytorch.means.LinearMean(2)
    return mean.initialize(weights=torch.tensor([[0.3], [-0.2]]), bias=torch.tensor([0.1]))


def batch(t, **options):
    return ssgp({"x": np.stack([t["x"], -2 * t["x"]]), "y": np.stack([t["y"], t["positive"]])}, **options)


def words(t, **options):
    return ssgp({**t, "y": np.where(t["labels"] > 0, "yes", "no")}, likelihood=ProbitLikelihood(), **options)


CASES = {
    "ssgp": ssgp,
    "columns": lambda t, **o: ssgp(t, "columns", **o),
    "batch": batch,
    "mean": lambda t, **o: ssgp(t, mean=linear_mean(), **o),
    "noise": lambda t, **o: ssgp(t, noise=t["each"], **o),
    "one noise": lambda t, **o: inducing(t, noise=0.1, **o),
    "x_variance": lambda t, **o: ssgp(t, x_variance=t["blur"], **o),
    "transform": lambda t, **o: ssgp(t, "positive", transform=BoxCox(), **o),
    "own kernel": lambda t, **o: gpyx.GP(t["x"], t["y"], ScaleKernel(Quadratic()) + Quadratic(), **o),
    "vfe": inducing,
    "vfe noise": lambda t, **o: inducing(t, noise=t["each"], **o),
    "fitc": lambda t, **o: inducing(t, approximation="fitc", kernel=ScaleKernel(MaternKernel()), **o),
    "dtc": lambda t, **o: inducing(t, approximation="dtc", features="frequency", **o),
    "sor": lambda t, **o: inducing(t, approximation="sor", features="multiscale", **o),
    "network": lambda t, **o: gpyx.MarginalizedNetwork(t["x"], t["y"], num_units=5, activation="erf", **o),
    "mixture": lambda t, **o: gpyx.NetworkMixture(t["x"], t["y"], num_units=4, num_networks=2, **o),
    "sswim": lambda t, **o: gpyx.SSWIM(t["x"], t["y"], num_frequencies=4, num_warp_frequencies=3, depth=1, **o),
    "ep": lambda t, **o: inducing(t, "labels", likelihood=ProbitLikelihood(), mean=linear_mean(), **o),
    "words": words,
    "robust": lambda t, **o: ssgp(t, "positive", likelihood=LaplaceNoiseLikelihood(), transform=BoxCox(), **o),
    "laplace": lambda t, **o: ssgp(t, "labels", likelihood=LogitLikelihood(), inference="laplace", **o),
    "counts": lambda t, **o: inducing(t, "counts", likelihood=PoissonLikelihood(), exposure=10 * t["each"], **o),
}


def results(model):
    """The loss, its gradient, and latent predictions."""
    loss = model.loss()
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
    prediction = model.predict(tables()["x"][:3], latent=True)
    gradient = torch.cat([part.flatten() for part in gradients])
    return {"loss": loss.detach(), "gradient": gradient, "mean": prediction.mean, "variance": prediction.variance}
