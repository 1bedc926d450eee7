"""Feature kernels in BoTorch's pathwise sampling. Importing this registers them, and needs BoTorch."""

from typing import Any

import torch
from botorch.sampling.pathwise.features import FeatureMap as BoTorchFeatureMap
from botorch.sampling.pathwise.features.generators import GenKernelFeatures
from gpytorch.kernels import AdditiveKernel, Kernel
from torch import Tensor, nn

from .._warn import warn
from .lowrank import LowRankKernel, at_new_rows, feature_map, is_low_rank

_WHITE_FREQUENCY = 1e6
"""In float32 too, phases of this size tell rows apart that are not nearly equal."""


class _OwnFeatures(BoTorchFeatureMap):
    """The kernel's features. Any diagonal, as FITC has, is white noise, from cosines of a very high frequency."""

    def __init__(self, kernel: Kernel, num_inputs: int, num_outputs: int) -> None:
        super().__init__()
        self.kernel, self.input_transform, self.output_transform = kernel, nn.Identity(), nn.Identity()
        least = 0 if kernel.active_dims is None else 1 + int(kernel.active_dims.max())
        row = torch.zeros(1, max(num_inputs, least), dtype=kernel.dtype, device=kernel.device)
        with torch.no_grad():
            first = feature_map(kernel)(row)
        count = 0 if first.diagonal is None else max(num_outputs // 2, 1)
        self._columns = list(range(num_inputs)) if kernel.active_dims is None else kernel.active_dims.tolist()
        self.register_buffer("white", _WHITE_FREQUENCY * row.new_empty(len(self._columns), count).normal_())
        self.num_outputs, self.batch_shape = first.phi.shape[-1] + 2 * count, kernel.batch_shape

    def forward(self, x: Tensor) -> Tensor:
        phi, diagonal, _, _ = feature_map(self.kernel)(x)
        if diagonal is None:
            return phi
        phases = x.detach()[..., self._columns] @ self.white
        sizes = (diagonal / self.white.shape[-1]).clamp_min(torch.finfo(x.dtype).tiny).sqrt()
        return torch.cat([phi, sizes * phases.cos(), sizes * phases.sin()], -1)


def _generate(kernel: Kernel, *, num_inputs: int, num_outputs: int, **_: Any) -> BoTorchFeatureMap:
    if not is_low_rank(kernel):
        raise NotImplementedError(f"Paths of this {type(kernel).__name__} need a feature kernel in every term.")
    if at_new_rows(kernel) is not kernel:
        warn("Paths under DTC or VFE lack the variance that the inducing variables miss. Those under FITC have it.")
    return _OwnFeatures(kernel, num_inputs, num_outputs)


GenKernelFeatures.add((LowRankKernel,), _generate)
if GenKernelFeatures.dispatch(AdditiveKernel) is None:
    GenKernelFeatures.add((AdditiveKernel,), _generate)
