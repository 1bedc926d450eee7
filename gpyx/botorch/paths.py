"""Whole functions from the posterior of a wrapped model, for ``draw_matheron_paths`` and Thompson sampling."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.sampling.pathwise import SamplePath, gen_kernel_features
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from gpytorch.kernels import Kernel
from torch import Tensor

from ..kernels import botorch_paths  # noqa: F401
from ..kernels.lowrank import is_low_rank
from ..kernels.tasks import TaskKernel
from ..linalg.chunks import broadcast_shapes
from .model import Surrogate

_PRIOR_FEATURES = 2048

Draws = Callable[[Tensor], Tensor]
"""From inputs, (t, d), to the latent values of s draws, (s, t) or (s, t, k)."""


class _Paths(SamplePath):
    """As in BoTorch, the draws and then any outputs are batch dimensions, against which those of x broadcast."""

    def __init__(self, view: Surrogate, draws: Draws, sample_shape: torch.Size) -> None:
        super().__init__()
        self._view, self._draws, self._sample_shape = view, draws, sample_shape

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """A wrapped model is no ensemble."""

    def forward(self, x: Tensor) -> Tensor:
        view, model, count = self._view, self._view.model, self._sample_shape.numel()
        values = self._draws(model._mark_encoded(model._read_x(x).reshape(-1, model._x_units.scale.shape[-1])))
        values = view._undo_transform(values).reshape(count, -1, x.shape[-2], model._rows.head().y.shape[-1])
        draw = torch.arange(count, device=values.device).view(self._sample_shape)
        column = torch.tensor(view._columns, device=values.device).squeeze(0)
        member = torch.arange(values.shape[1], device=values.device).view(x.shape[:-2])
        draw = draw.unsqueeze(-1) if column.ndim else draw
        shape = broadcast_shapes(draw.shape, member.shape, column.shape)
        draw, member, column = (index.expand(shape) for index in (draw, member, column))
        return values.movedim(-1, 2)[draw, member, column].to(x)


def _kernels(model: Any) -> list[Kernel]:
    kernels = [part.kernel for part in model._get_components()]
    return kernels[0].parts() if isinstance(kernels[0], TaskKernel) else kernels


@DrawMatheronPaths.register(Surrogate)
def draw_paths(view: Surrogate, *, sample_shape: torch.Size, **_: Any) -> SamplePath:
    """Exact paths for a feature kernel, and nearly exact ones for an RBF or Matérn kernel under Gaussian noise."""
    model, shape = view.model, torch.Size(sample_shape)
    if view._seen is not None or view.batch_shape:
        raise UnsupportedError("Paths cannot be drawn from fantasies or a batch of models. Wrap a single model.")
    if hasattr(model, "sample_functions") and all(map(is_low_rank, _kernels(model))):
        seed = int(torch.randint(2**31, (), device="cpu"))  # BoTorch seeds its paths through the global generator
        return _Paths(view, model.sample_functions(shape.numel(), seed=seed), shape)
    num_inputs = model._x_units.scale.shape[-1]
    with suppress(NotImplementedError):  # of a kernel whose spectrum BoTorch does not know
        features = partial(gen_kernel_features, num_inputs=num_inputs, num_outputs=_PRIOR_FEATURES)
        if (draws := model._draw_by_matherons_rule(features, shape.numel())) is not None:
            return _Paths(view, draws, shape)
    raise UnsupportedError(
        f"Paths need a feature kernel, or else Gaussian noise and an RBF or Matérn kernel, which this "
        f"{type(model).__name__} lacks. Use SSGP or GP, or MaxPosteriorSampling on a set of candidates."
    )
