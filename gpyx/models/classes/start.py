"""A classifier's default kernel with its priors, and the choice of where its first fit starts."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import torch
from gpytorch.kernels import ScaleKernel

from ..._parameters import add_prior, inside, log_scale
from ..._priors import LogStudentTPrior, normal_in_logs
from ..._trials import trying
from ...kernels import RankMaternKernel
from ...training.values import assign, flatten
from ..initialization import Initializer

_WIDE = 2.0
"""The standard deviation of the logarithms that the data can settle. Their priors only keep them finite."""
_DIVISORS = (1.0, 4.0, 16.0)
_WEAK_SIGNAL, _MUCH_NOISE = 0.2, 0.85
_MARGIN = 3.0
"""What each step to a shorter lengthscale must gain. A short one can pass for noise, and is hard to leave."""


def default_kernel(initializer: Initializer, groups: Sequence[int] | None) -> ScaleKernel:
    """A scaled :class:`RankMaternKernel`, under which two typical rows are one lengthscale apart.

    A normal prior on the log relevances would have to be narrow for many weak columns and wide for a few strong ones.
    One with heavy tails serves both.
    """
    d, reach = initializer.num_dims, (2 * initializer.x.var(0, correction=0).sum()).sqrt().clamp_min(1).cpu()
    base = RankMaternKernel(
        d,
        groups=groups,
        relevance_prior=LogStudentTPrior(4.0, 0.15),
        weight_prior=normal_in_logs(1 / 3, _WIDE),
        rate_prior=normal_in_logs(1.0, _WIDE),
        lengthscale_prior=normal_in_logs(reach, _WIDE * math.sqrt(d)),  # which counts d times
    )
    kernel = ScaleKernel(base, outputscale_constraint=log_scale())
    add_prior(kernel, "outputscale", normal_in_logs(1.0, _WIDE))
    kernel.to(initializer.x.device, initializer.dtype)
    base.lengthscale, kernel.outputscale = reach, torch.ones_like(kernel.raw_outputscale)
    return kernel


@torch.no_grad()
def choose_start(model: Any) -> None:
    """Try shorter lengthscales, as no gradient leads to fine structure, each with a strong and with a weak signal."""
    kernel, noise = model.kernel, model.likelihood.noise_covar
    is_free = all(map(model._defaults.untouched, (kernel.raw_outputscale, noise.raw_noise)))
    start = best = flatten(model.parameters())
    least = math.inf
    for (step, divisor), is_weak in product(enumerate(_DIVISORS), {False, is_free}):
        assign(model.parameters(), start)
        kernel.base_kernel.raw_lengthscale.sub_(math.log(divisor))
        if is_weak:
            kernel.outputscale = inside(kernel.raw_outputscale_constraint, start.new_tensor(_WEAK_SIGNAL))
            noise.noise = inside(noise.raw_noise_constraint, start.new_tensor([_MUCH_NOISE]))
        with trying():
            if (loss := model.loss().item() + _MARGIN * step) < least:
                least, best = loss, flatten(model.parameters())
    assign(model.parameters(), best)
