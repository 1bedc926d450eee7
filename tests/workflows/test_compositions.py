"""Random trees of kernels in a stock ``ExactGP`` and ``gpyx.GP``, under GPyTorch's settings, beside dense algebra."""

import contextlib
import random

import gpytorch
import pytest
import torch
from gpytorch import settings
from gpytorch.kernels import AdditiveKernel, ProductKernel, RBFKernel, ScaleKernel

import gpyx
from gpyx.kernels.lowrank import is_low_rank

from ..suite.tools import StockGP, close, dense_log_evidence, dense_posterior, gradients, perturb, regression
from .twins import LEAVES, NEW, dense, leaf, numbered, penalty

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch.utils.warnings.GPInputWarning")

SETTINGS = {
    "default": list,
    "eager": lambda: [settings.lazily_evaluate_kernels(False)],
    "lazy blocks": lambda: [settings.max_eager_kernel_size(0)],
    "BoTorch's": lambda: [settings.fast_computations(False, False, False)],
    "cached variances": lambda: [settings.fast_pred_var()],
    "caches with gradients": lambda: [settings.detach_test_caches(False)],
}
STOCK = {
    "dense": RBFKernel,
    "also dense": RBFKernel,
    "linear": gpytorch.kernels.LinearKernel,
    "constant": gpytorch.kernels.ConstantKernel,
    "random": lambda **options: gpytorch.kernels.RFFKernel(2, **options),
}


def tree(draw, d, batch, depth):
    """A kernel that is given ``d`` columns."""
    columns = draw.sample(range(d), draw.randint(1, d)) if draw.random() < 0.4 else None
    seen, kind = (
        len(columns or range(d)),
        draw.choice(["leaf", "scale", "sum", "product", "product"]) if depth else "leaf",
    )
    options = {"active_dims": columns, "batch_shape": torch.Size(batch if draw.random() < 0.6 else ())}
    if kind == "leaf":
        name = draw.choice([*LEAVES, *["fitc"] * 4, "dtc", "dtc", "vfe", *STOCK])
        return STOCK[name](**options) if name in STOCK else leaf(name, seen, **options)
    if kind == "scale":
        inner = tree(draw, seen, batch, depth - 1)
        if inner.active_dims is not None:  # which GPyTorch's ScaleKernel would take for its own
            inner, options["active_dims"] = tree(draw, d, batch, 0), None
        return ScaleKernel(inner, **options)
    parts = [tree(draw, seen, batch, depth - 1) for _ in range(2)]
    if all(map(is_low_rank, parts)) and draw.random() < 0.5:
        return (gpyx.kernels.FeatureSum if kind == "sum" else gpyx.kernels.FeatureProduct)(*parts, active_dims=columns)
    joined = (AdditiveKernel if kind == "sum" else ProductKernel)(*parts)
    joined.active_dims = None if columns is None else torch.tensor(columns)
    return joined


def case(seed):
    draw = random.Random(seed)
    batch = draw.choice([(), (), (2,)])
    x, y = regression(draw.choice([2, 9, 30, 50]), 3, batch, seed)
    new = draw.choice([x.clone(), torch.cat([x[..., :1, :], regression(3, 3, batch, seed + 1)[0]], -2)])
    return draw, perturb(tree(draw, 3, batch, draw.randint(0, 2)).double(), 0.05), x, y, new


def has_vfe(kernel):
    return any(getattr(part, "approximation", None) == "vfe" for part in kernel.modules())


def expected(kernel, noise, residual, x, new):
    rows = torch.cat([numbered(x), numbered(new, NEW)], -2)
    joint, n = dense(kernel, rows, rows), x.shape[-2]
    evidence = dense_log_evidence(joint[..., :n, :n], noise, residual) - penalty(kernel, x, noise)
    return evidence, *dense_posterior(joint, noise, residual), joint[..., n:, n:]


@pytest.mark.parametrize("seed", range(120))
def test_a_stock_model(seed):
    draw, kernel, x, y, new = case(seed)
    model = StockGP(x.requires_grad_(draw.random() < 0.3), y, kernel)
    objective = draw.choice([gpytorch.mlls.ExactMarginalLogLikelihood, gpyx.mlls.StreamedMarginalLogLikelihood])
    evidence, mean, covariance, prior = expected(kernel, model.likelihood.noise, y - model.mean_module(x), x, new)
    with contextlib.ExitStack() as stack:
        for setting in SETTINGS[draw.choice(list(SETTINGS))]():
            stack.enter_context(setting)
        if has_vfe(kernel) and not (is_low_rank(kernel) and objective is gpyx.mlls.StreamedMarginalLogLikelihood):
            with pytest.raises(RuntimeError, match="VFE is an objective"):
                model.objective(objective)
            return
        value = model.objective(objective) * x.shape[-2]
        close(value, evidence, 1e-6)
        if x.requires_grad:
            close(*(torch.autograd.grad(each.sum(), x, retain_graph=True)[0] for each in (value, evidence)), 1e-6)
        close(gradients(value, model), gradients(evidence, model), 1e-6)
        posterior = model.eval()(new)
        close(posterior.mean, mean + model.mean_module(new), 1e-6)
        close(posterior.variance, covariance.diagonal(dim1=-2, dim2=-1), 1e-6)
        close(posterior.covariance_matrix, covariance, 1e-6)
        with settings.prior_mode():
            close(model(new).covariance_matrix, prior, 1e-6)


@pytest.mark.parametrize("seed", range(200, 260))
def test_a_gpyx_model(seed):
    _, kernel, x, y, new = case(seed)
    if has_vfe(kernel) and not is_low_rank(kernel):
        with pytest.raises((RuntimeError, TypeError), match="VFE is an objective"):
            gpyx.GP(x, y, kernel)
        return
    model = gpyx.GP(x, y, kernel, standardize=False)
    evidence, mean, covariance, prior = expected(kernel, model.likelihood.noise, y - model.mean(x), x, new)
    close(model.log_evidence(), evidence, 1e-6)
    close(gradients(model.log_evidence(), model), gradients(evidence, model), 1e-6)
    close(model.predict(new).mean, mean + model.mean(new), 1e-6)
    close(model.predict(new, latent=True).variance, covariance.diagonal(dim1=-2, dim2=-1), 1e-6)
    close(model(new).covariance_matrix, covariance, 1e-6)
    close(model.prior(new).covariance_matrix, prior, 1e-6)
