"""The models for targets whose kind settles the choice: classes, and those that come with a likelihood."""

from typing import Any

import torch
from gpytorch.kernels import ScaleKernel

from .._parameters import log_scale
from .._priors import normal_in_logs
from ..models import GP, InducingGP, LeastSquaresClassifier
from ..models.base import Model
from ..observation import is_gaussian
from .parts import add_lengthscale_prior, matern, vecchia
from .task import WHY, Task

_MOST_DENSE_ROWS = 500
_INDUCING_POINTS = 128


def classify(task: Task, reason: str) -> Model:
    task.choices[WHY] = f"{reason}, and LeastSquaresClassifier takes any number of classes and of rows"
    return task.fit(task.build(LeastSquaresClassifier))


def under_likelihood(task: Task, likelihood: Any, exposure: Any) -> Model:
    """VecchiaGP for Gaussian noise. Other likelihoods need EP or Laplace's method, which it does not have."""
    parts = {"likelihood": likelihood, "exposure": exposure}
    if is_gaussian(likelihood):
        task.choices[WHY] = "the likelihood that you gave is Gaussian, for which VecchiaGP takes linear time"
        return task.fit(vecchia(task, **parts))
    base = matern(torch.full((1, task.num_dims), task.num_dims**0.5))
    add_lengthscale_prior(task, base)
    # Under a log link, a signal variance that a few large counts have inflated would ruin the mean.
    scale = {"outputscale_constraint": log_scale(), "outputscale_prior": normal_in_logs(1.0, 1.0)}
    parts["kernel"] = ScaleKernel(base, **scale)
    if task.num_rows <= _MOST_DENSE_ROWS:
        task.choices[WHY] = f"the likelihood that you gave is not Gaussian, and {task.num_rows} rows allow a dense GP"
        return task.fit(task.build(GP, **parts))
    task.choices[WHY] = "the likelihood that you gave is not Gaussian, and fixed inducing points take linear time"
    model = task.build(InducingGP, num_inducing=_INDUCING_POINTS, **parts)
    model.kernel.inducing.requires_grad_(False)
    return task.fit(model)
