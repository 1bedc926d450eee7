"""Adam on the evidence of small random sets of rows, at a cost that does not depend on how many there are."""

import warnings
from collections.abc import Iterable
from contextlib import suppress

import torch
from torch import Tensor

from .._random import RandomStream
from ..exceptions import GpyxWarning, NumericalError
from ..training.run import held_constant
from .gp import GP

_ROWS = 1024
_WARM_UP = 10


def descend_on_minibatches(model: GP, *, frozen: Iterable[Tensor], steps: int, rate: float, seed: int) -> list[float]:
    """Take ``steps`` steps, and leave the parameters at their mean over the later half, which has less of their noise.

    Each step lowers the loss that the model would have if all its rows were like that step's. Those losses are
    returned. Where one is not finite, the steps end early.
    """
    random, total = RandomStream(seed), len(model._rows)
    pool = model._rows.split(min(steps * _ROWS, total - 1), random.seed())[0]
    size, losses = min(_ROWS, len(pool)), []
    with held_constant(frozen), warnings.catch_warnings():
        warnings.simplefilter("ignore", GpyxWarning)
        parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
        if not parameters:
            return []
        optimizer = torch.optim.Adam(parameters, betas=(0.9, 0.99))
        means = [parameter.detach().clone() for parameter in parameters]
        try:
            with suppress(NumericalError):
                for step in range(steps):
                    rows = pool.take(torch.from_numpy(random.numpy().choice(len(pool), size, replace=False)))
                    losses.append(_set_gradients(model._on_rows(rows, shared=True), total / size, parameters))
                    optimizer.param_groups[0]["lr"] = rate * min(1, (step + 1) / _WARM_UP)
                    optimizer.step()
                    for mean, parameter in zip(means, parameters, strict=True):
                        mean.lerp_(parameter.detach(), 1 / max(1, step + 1 - steps // 2))
        finally:
            for mean, parameter in zip(means, parameters, strict=True):
                parameter.grad = None
                parameter.detach().copy_(mean)
    model._synchronize()
    return losses


@torch.enable_grad()
def _set_gradients(model: GP, weight: float, parameters: list[Tensor]) -> float:
    """Those of the loss in which each row counts ``weight`` times. Returns that loss."""
    loss = -weight * model.log_evidence().sum()
    for _, module, prior, closure, _ in model.named_priors():
        loss = loss - prior.log_prob(closure(module)).sum()
    gradients = torch.autograd.grad(loss, parameters, allow_unused=True)
    if not sum((gradient.square().sum() for gradient in gradients if gradient is not None), loss).isfinite():
        raise NumericalError("The loss or its gradient is not finite.")
    for parameter, gradient in zip(parameters, gradients, strict=True):
        parameter.grad = gradient
    return loss.item()
