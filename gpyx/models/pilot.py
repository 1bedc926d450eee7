"""Starting values for a sparse model, from an exact GP on a sample of its rows."""

import torch
from gpytorch.kernels import Kernel

from ..training import Run
from .gp import GP

_PILOT_ROWS = 1024
_PILOT_ITERATIONS = 100
_PILOT_TOLERANCE = 0.5


def start_from_exact_gp(model: GP, run: Run, kernel: Kernel) -> None:
    """Give ``kernel`` the lengthscales of an exact GP on at most 1,024 rows (Lázaro-Gredilla, 2010, section 2.4.3).

    With few features and many irrelevant inputs, a sparse model's own gradient does not find the relevant ones.
    """
    x, latent = model._x_units().standardize(model._rows.x), model._response.rough_latent(model._rows).detach()
    if x.shape[-2] > _PILOT_ROWS:
        chosen = torch.from_numpy(model._random.numpy().choice(x.shape[-2], _PILOT_ROWS, replace=False)).to(x.device)
        x, latent = x.index_select(-2, chosen), latent.index_select(-2, chosen)
    pilot = GP(x, latent, standardize=False, seed=0)
    pilot._fit(run.aside(_PILOT_ITERATIONS, tolerance=_PILOT_TOLERANCE))
    kernel.lengthscale = pilot.kernel.base_kernel.lengthscale.detach().to(model.dtype)
