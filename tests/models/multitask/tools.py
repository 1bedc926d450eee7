"""Small tables of tasks, and the model's mathematics by dense algebra."""

import gpytorch
import torch

import gpyx

from ...suite.tools import dense_log_evidence, dense_posterior, perturb, regression
from ...workflows.twins import NEW, dense, numbered

stock = gpytorch.kernels


def table(n=14, gaps=True, seed=0):
    """Three tasks in very different units. With ``gaps`` a third is missing, and all of row 2."""
    x, y = regression(n, seed=seed)
    y = torch.stack([y, 50 - 20 * y + x[:, 1], 0.01 * x[:, 0].cos()], -1)
    missing = torch.rand(n, 3, generator=torch.Generator().manual_seed(seed)) < 1 / 3
    missing[2] = True
    return x, y.masked_fill(missing, torch.nan) if gaps else y


def spectrum(seed=0):
    return gpyx.kernels.SparseSpectrumKernel(3, 2, seed=seed)


def inducing(approximation):
    points = gpyx.inducing.Points(regression(4, seed=2)[0])
    return gpyx.kernels.InducingFeatureKernel(stock.RBFKernel(), points, approximation=approximation)


KINDS = {
    "exact": dict,
    "inducing points": lambda: {"num_inducing": 4, "rank": 1},
    "two kernels": lambda: {"kernel": [stock.RBFKernel(), stock.MaternKernel(1.5, active_dims=[1])]},
    "approximated kernel": lambda: {"kernel": stock.MaternKernel(), "max_exact": 5, "num_inducing": 3},
    "feature kernels": lambda: {"kernel": [stock.ScaleKernel(spectrum()), stock.LinearKernel()]},
    "FITC and DTC": lambda: {"kernel": [inducing("fitc"), inducing("dtc")]},
}


def build(kind, x, y, **options):
    return perturb(gpyx.MultitaskGP(x, y, seed=0, **KINDS[kind](), **options))


def _prior(model, rows):
    """The covariance of all tasks at numbered rows in raw units. FITC's diagonal is each entry's own."""
    total, scale = 0, model._get_latent_units().scale[0]
    for kernel, tasks in model.kernel.terms():
        whole, apart = dense(kernel, rows, rows), dense(kernel, rows, rows + torch.tensor([0, 0, 0.5]))
        tasks = scale[:, None] * tasks * scale
        total = total + torch.kron(apart.contiguous(), tasks) + torch.kron(whole - apart, tasks.diag().diag())
    return total


def by_dense_algebra(model, x, y, new, noise=None):
    """The evidence; the mean and covariance at ``new``; and the prior covariance there."""
    units, (shift, scale) = model._get_latent_units(), model._x_units()
    x, new, seen = (x - shift) / scale, (new - shift) / scale, ~y.isnan().flatten()
    noise = model.likelihood.noise.flatten() * units.scale**2 if noise is None else noise
    noise, residual = (
        noise.expand_as(y).flatten()[seen],
        (y.nan_to_num() - units.restore(model.mean(x))).flatten()[seen],
    )
    kept = torch.cat([seen, torch.ones(3 * len(new), dtype=torch.bool)])
    joint, count = _prior(model, torch.cat([numbered(x), numbered(new, NEW)]))[kept][:, kept], len(residual)
    evidence = dense_log_evidence(joint[:count, :count], noise, residual)
    if any(getattr(part, "approximation", None) == "vfe" for part in model.kernel.parts()):
        missed = (_prior(model, numbered(x, NEW)) - _prior(model, numbered(x))).diagonal()[seen]
        evidence = evidence - (missed / noise).sum() / 2
    mean, covariance = dense_posterior(joint, noise, residual)
    return evidence, mean.view(-1, 3) + units.restore(model.mean(new)), covariance, joint[count:, count:]
