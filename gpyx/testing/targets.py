"""The contracts of the parts that relate y to the latent function: likelihoods and transforms."""

import math
from typing import Any

import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from .._arrays import as_float64
from .._modules import copy_module
from .._noise import only_adds_noise
from .._random import forked_generators
from ..likelihoods.adapter import as_pointwise, probed
from ..likelihoods.pointwise import Pointwise
from ..observation import is_gaussian
from ..transforms import Transform
from ..transforms.flaws import flaw_in_transform
from .tools import attempt, ensure, ensure_close, ensure_gradients, moved


def check_likelihood(likelihood: Likelihood, y: Any = None) -> None:
    """Check that EP and Laplace's method can work with a likelihood, and that any formulas of its own are right.

    It must give one distribution of y for each latent value, the same at every call and whatever the other rows are,
    with a finite density whose gradients equal finite differences. If it says that it is ``log_concave``, it must be.
    A Gaussian one must only add noise.

    Args:
        likelihood: A one-dimensional likelihood of GPyTorch's kind.
        y: A few typical targets, shape (n,). The default is a draw from the likelihood itself.

    Raises:
        AssertionError: At the first fault.

    Example:
        >>> import gpyx
        >>> gpyx.testing.check_likelihood(gpyx.likelihoods.PoissonLikelihood())
    """
    name, likelihood = type(likelihood).__name__, moved(likelihood)
    y = None if y is None else as_float64(y, "y")
    f = torch.linspace(-3, 2, 6 if y is None else y.shape[-1], dtype=torch.float64, device=getattr(y, "device", None))
    with attempt(f"{name} must give a distribution of y for each latent value"), forked_generators(f.device):
        if is_gaussian(likelihood):
            message = f"{name}.marginal must only add noise to the covariance. Move anything else into the kernel."
            ensure(only_adds_noise(likelihood, f), message)
            return
        torch.manual_seed(0)
        own = probed(as_pointwise(likelihood), f)
        y = own.conditional(f).sample().double() if y is None else y
        density = own.log_density(y, f)
        ensure(density.isfinite().all(), f"The log density of {name} must be finite at its own targets.")
        ensure_close(density, likelihood.forward(f).log_prob(y), f"{name} must have one density, at every call.", 1e-8)
        message = f"{name} must treat each row alone. Take no mean, sum or softmax over the latent values."
        ensure_close(own.log_density(y[:2], f[:2]), density[..., :2], message)
        _check_derivatives(own, y, f, name)
        ensure_gradients(likelihood, lambda: own.log_density(y, f), f"the log density of {name}")
        message = f"The closed forms of {name} must equal quadrature of its density."
        tilted = (torch.stack(method(own, y, f, f.exp())) for method in (type(own).tilted, Pointwise.tilted))
        ensure_close(next(tilted), next(tilted), message, 1e-6)
        for moment in ("predictive_mean", "predictive_variance"):
            if getattr(type(own), moment) is not getattr(Pointwise, moment):
                ensure_close(
                    getattr(own, moment)(f, 0 * f + 0.3), getattr(Pointwise, moment)(own, f, 0 * f + 0.3), message
                )


def _check_derivatives(own: Pointwise, y: Tensor, f: Tensor, name: str) -> None:
    found, step = own.derivatives(y, f), 1e-6
    message = f"The derivatives of {name} in the latent value must be those of its density. Look for detach or NumPy."
    ensure_close(found.slope, (own.log_density(y, f + step) - own.log_density(y, f - step)) / (2 * step), message, 1e-4)
    ensure_close(torch.stack(found), torch.stack(Pointwise.derivatives(own, y, f)), message)
    if own.log_concave:
        curvatures = torch.stack([own.derivatives(y, f + shift).curvature for shift in (-6, -3, -1, 0, 1, 3, 6)])
        message = f"{name} says that it is log_concave, but its log density curves upwards. Set log_concave = False."
        ensure(not (curvatures < -1e-8).any(), message)


def check_transform(transform: Transform, y: Any = None) -> None:
    """Check that a transform's three methods belong to one increasing map.

    ``inverse`` must undo ``forward``, ``log_derivative`` must be the logarithm of its slope, each entry must be treated
    alone, and the gradients in the parameters must equal finite differences.

    Args:
        transform: The transform. If it takes its units from the targets, a copy takes them from ``y``.
        y: A few typical targets in its domain, shape (n,). The default is those of some values from −6 to 6 that it
            takes.

    Raises:
        AssertionError: At the first fault.

    Example:
        >>> import gpyx
        >>> gpyx.testing.check_transform(gpyx.transforms.BoxCox(), [0.5, 2.0, 30.0])
    """
    name = type(transform).__name__
    with attempt(f"{name} must take float64 values of shape (n,)"):
        given, transform = y is not None, copy_module(transform).double()
        y = as_float64(y if given else [-6, -1.7, -0.4, 0.05, 0.4, 0.9, 1.7, 6], "y").detach()
        y = y[y > 0] if transform._needs_positive and not given else y
        transform.adapt(y)
        transform = moved(transform)
        inside = transform(y).isfinite() & (transform.log_derivative(y) > -math.inf)
        ensure(inside.all() if given else inside.sum() > 1, f"{name} must be finite at y. Give values in its domain.")
        y = y[inside.reshape(-1, len(y)).all(0)]
        ensure((flaw := flaw_in_transform(transform, y, 1e-6)) is None, flaw)
        z = transform(y).detach()
        for method, at in (("forward", y), ("inverse", z), ("log_derivative", y)):
            function = getattr(transform, method)
            message = f"{name}.{method} must be deterministic, and treat each entry alone. Take units in adapt."
            ensure_close(function(at[..., :2]), function(at)[..., :2], message)
            ensure_gradients(transform, lambda: function(at), f"{name}.{method}")  # noqa: B023
