"""The contracts of kernels and of inducing variables."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from gpytorch.kernels import Kernel, RBFKernel
from torch import Tensor, nn

from .._arrays import as_float64
from .._modules import evaluated
from .._random import forked_generators
from ..inducing import InducingFeatures
from ..kernels.flaws import flaw_in_features
from ..kernels.lowrank import feature_map, is_low_rank
from .tools import attempt, ensure, ensure_close, ensure_gradients, moved, noise_like

_ROWS, _MOST_DIMS = 12, 32


def _rows(x: Any, module: nn.Module, evaluate: Callable[[Tensor], object]) -> Tensor:
    """The user's rows, or else normal ones with the fewest columns, from two, that ``evaluate`` takes."""
    device = next(iter([*module.parameters(), *module.buffers(), torch.empty(0)])).device
    if x is not None:
        x = as_float64(x, "x", device).detach()
        return x.unsqueeze(-1) if x.ndim == 1 else x
    tables = [
        noise_like(torch.empty(_ROWS, d, dtype=torch.float64, device=device)) for d in (2, 1, *range(3, _MOST_DIMS))
    ]
    for table in tables:
        with suppress(RuntimeError, ValueError, IndexError):
            evaluate(table)
            return table
    return tables[0]


def _ensure_covariance(matrix: Tensor, what: str, advice: str) -> None:
    ensure(matrix.isfinite().all(), f"{what} must be finite. Guard any division, root or logarithm at zero.")
    ensure_close(matrix, matrix.mT, f"{what} must be symmetric. {advice}")
    values = torch.linalg.eigvalsh(matrix.detach())
    message = f"{what} must be positive semi-definite, but has the eigenvalue {float(values.min()):.3g}. {advice}"
    ensure(values.min() > -1e-9 * max(1, float(values.max()) / 100), message)


def check_kernel(kernel: Kernel, x: Any = None) -> None:
    """Check that a kernel is a covariance function which gpyx's models can train and predict with.

    Its matrix must be symmetric, positive semi-definite, and the same when it is asked for again, in blocks, as a
    diagonal or in a batch. Its gradients must equal finite differences. A feature kernel's features must be
    deterministic, and treat each row alone.

    Args:
        kernel: Any GPyTorch kernel with one output for each input.
        x: A few typical rows as the kernel sees them, shape (n, d). The default is a dozen standard normal ones.

    Raises:
        AssertionError: At the first fault.

    Example:
        >>> import gpyx
        >>> gpyx.testing.check_kernel(gpyx.kernels.SparseSpectrumKernel(4, num_dims=3))
    """
    name, kernel = type(kernel).__name__, moved(kernel)
    x = _rows(x, kernel, lambda rows: feature_map(kernel)(rows) if is_low_rank(kernel) else evaluated(kernel, rows))
    with attempt(f"{name} must take float64 inputs of shape {tuple(x.shape)}"), forked_generators(x.device):
        if is_low_rank(kernel):
            features = feature_map(kernel)
            ensure((flaw := flaw_in_features(kernel, features, x, drift=0)) is None, flaw)
            ensure(features(x).phi.dtype == x.dtype, f"The features of {name} must keep the dtype of x. Cast nothing.")
            kernel.eval()  # in which VFE gives a matrix too
        matrix, half = evaluated(kernel, x), x.shape[-2] // 2
        ensure(matrix.dtype == x.dtype, f"{name} must keep the dtype of x. Make new tensors as x.new_zeros does.")
        ensure_close(evaluated(kernel, x), matrix, f"{name} must be deterministic. Keep any random draws in a buffer.")
        _ensure_covariance(matrix, f"The matrix of {name}", "Check that its formula is a covariance function.")
        diagonal, block = evaluated(kernel, x, diag=True), evaluated(kernel, x[..., :half, :], x[..., half:, :])
        ensure_close(diagonal, matrix.diagonal(dim1=-2, dim2=-1), f"With diag=True, {name} must give its diagonal.")
        message = f"{name} must treat each row alone. Take no mean or range over the rows."
        ensure_close(block, matrix[..., :half, half:], message)
        ensure_gradients(kernel, lambda: evaluated(kernel, x), name)
        leaf, step = x[..., :half, :].clone().requires_grad_(), 1e-6 * noise_like(x[..., :half, :])
        total, above, below = (evaluated(kernel, at, x[..., half:, :]).sum() for at in (leaf, leaf + step, leaf - step))
        slope = torch.autograd.grad(total, leaf, materialize_grads=True)[0] if total.requires_grad else 0 * leaf
        message = f"The gradient of {name} in x must equal finite differences. Look for detach, item or NumPy."
        ensure_close(1e6 * (slope * step).sum(), 5e5 * (above - below), message, 1e-4)
    if x.ndim == 2 and not kernel.batch_shape:
        with attempt(f"{name} must take a batch of inputs, (..., n, d)"):
            message = f"{name} must keep the members of a batch apart. Index x from the end, as in x[..., 0]."
            ensure_close(
                evaluated(kernel, torch.stack([x, x.flip(0)])), torch.stack([matrix, matrix.flip(0, 1)]), message
            )


def check_inducing_features(features: InducingFeatures, kernel: Kernel | None = None, x: Any = None) -> None:
    """Check that inducing variables and the function's values have a joint covariance.

    ``covariance`` must be positive semi-definite, and ``cross_covariance`` must treat each row alone and agree with it,
    so that the variables explain no more variance than the function has. Gradients must equal finite differences.

    Args:
        features: The inducing variables.
        kernel: The covariance function of f. The default is an RBF kernel.
        x: A few typical rows, shape (n, d). The default is a dozen standard normal ones.

    Raises:
        AssertionError: At the first fault.

    Example:
        >>> import gpyx
        >>> gpyx.testing.check_inducing_features(gpyx.inducing.Points([[0.0, 1.0], [1.0, 0.0]]))
    """
    name, both = type(features).__name__, moved(nn.ModuleList([features, RBFKernel() if kernel is None else kernel]))
    variables: Any = both[0]
    base = both[1]
    x = _rows(x, both, lambda rows: variables.cross_covariance(base, rows))
    with attempt(f"{name} must give its covariances for inputs of shape {tuple(x.shape)}"):
        own, cross, half = variables.covariance(base), variables.cross_covariance(base, x), x.shape[-2] // 2
        ensure(own.ndim >= 2 and own.shape[-1] == own.shape[-2], f"{name}.covariance must have the shape (..., m, m).")
        wanted = x.shape[-2], own.shape[-1]
        ensure(cross.shape[-2:] == wanted, f"{name}.cross_covariance must have the shape (..., n, m), here {wanted}.")
        _ensure_covariance(own, f"{name}.covariance", "Apply the functionals to both arguments of the kernel.")
        message = f"{name}.cross_covariance must be deterministic, and treat each row alone."
        ensure_close(variables.cross_covariance(base, x[..., :half, :]), cross[..., :half, :], message)
        own, rest = (matrix.expand(*cross.shape[:-2], -1, -1) for matrix in (own, evaluated(base, x)))
        joint = torch.cat([torch.cat([own, cross.mT], -1), torch.cat([cross, rest], -1)], -2)
        advice = "Its covariance and cross_covariance must be of the same variables, with the same constant factors."
        _ensure_covariance(joint, f"The joint covariance of {name} and the function", advice)
        ensure_gradients(both, lambda: variables.covariance(base), f"{name}.covariance")
        ensure_gradients(both, lambda: variables.cross_covariance(base, x), f"{name}.cross_covariance")
