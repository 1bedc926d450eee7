"""The features of GPyTorch's own low-rank kernels: linear, constant, index and random Fourier."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import ConstantKernel, IndexKernel, Kernel, LinearKernel, RFFKernel
from torch import Tensor

from ..linalg import FeatureMap, Features, Inputs, State
from ..linalg.chunks import broadcast_shapes
from ..linalg.features import root_of
from ..spectra import fourier_features


def _columns(kernel: Kernel, inputs: Inputs) -> Tensor:
    x = inputs[0]
    if kernel.ard_num_dims not in (None, x.shape[-1]):
        name = type(kernel).__name__
        raise ValueError(f"{name} has ard_num_dims={kernel.ard_num_dims}, but x has {x.shape[-1]} columns.")
    return x


def _linear(kernel: Kernel, state: State, inputs: Inputs) -> Features:
    return Features(_columns(kernel, inputs) * state[0])


def _constant(state: State, inputs: Inputs) -> Features:
    return Features(torch.ones_like(inputs[0][..., :1]) * state[0].to(inputs[0].dtype))


def _index(state: State, inputs: Inputs) -> Features:
    """The rows of a root of the task covariance. As in GPyTorch, those of several columns of indices are added."""
    root, codes = state[0], inputs[0].long()
    batch = broadcast_shapes(root.shape[:-2], codes.shape[:-2])
    places = (column.expand(*batch, -1, root.shape[-1]) for column in codes.split(1, -1))
    return Features(torch.stack([root.expand(*batch, -1, -1).gather(-2, index) for index in places]).sum(0))


def _fourier(kernel: Any, state: State, inputs: Inputs) -> Features:
    x = _columns(kernel, inputs)
    if not hasattr(kernel, "randn_weights"):  # which GPyTorch draws at the first call too
        kernel._init_weights(x.shape[-1], kernel.num_samples)
    return Features(fourier_features(x, kernel.randn_weights.mT.to(state[0].dtype) / state[0]))


def index_root(kernel: IndexKernel) -> Tensor:
    """[W, diag √v], (..., k, rank + k), for the covariance W Wᵀ + diag(v) of an ``IndexKernel``."""
    return Features.joined([Features(kernel.covar_factor), Features(torch.diag_embed(root_of(kernel.var)))]).phi


STOCK_FEATURES: dict[type, Callable[[Any], FeatureMap]] = {
    LinearKernel: lambda kernel: FeatureMap(partial(_linear, kernel), (root_of(kernel.variance),)),
    ConstantKernel: lambda kernel: FeatureMap(_constant, (root_of(kernel.constant).unsqueeze(-1),)),
    IndexKernel: lambda kernel: FeatureMap(_index, (index_root(kernel),)),
    RFFKernel: lambda kernel: FeatureMap(partial(_fourier, kernel), (kernel.lengthscale,), 1 / kernel.num_samples),
}
"""By exact class, as a subclass may have another formula."""
