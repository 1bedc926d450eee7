""":class:`SoftmaxLink`: the map from a regression of the classes' indicators to their probabilities."""

import gpytorch
import torch
from gpytorch.priors import NormalPrior
from torch import Tensor
from torch.nn.functional import softplus

from .._parameters import Constrained, log_scale, register
from .._priors import normal_in_logs

_LEAST_SHARE = 1e-6


class SoftmaxLink(gpytorch.Module):
    """Logits from the regression's estimate pⱼ of the probability of class j, and its standardised variance v.

        log fⱼ + cⱼ + sⱼ · (a (pⱼ − fⱼ) + g log(p̃ⱼ / f̃ⱼ)) / √(1 + b v)

    Here fⱼ is the frequency of the class. The linear term sharpens an estimate that least squares has drawn away from 0
    and 1. The logarithm would be right on its own if the estimate were, and matters for rare classes. As pⱼ can be
    negative, the tilde is a softplus that bends within t √(fⱼ (1 − fⱼ)) of zero.
    """

    slope = Constrained("a, shape ().")
    power = Constrained("g, shape ().")
    damping = Constrained("b, shape ().")
    softness = Constrained("t, shape ().")
    class_slopes = Constrained("s, shape (k,).")
    class_offsets = Constrained("c, shape (k,).")

    def __init__(self, num_classes: int) -> None:
        super().__init__()
        self.num_classes, ones = num_classes, torch.ones(num_classes, dtype=torch.float64)
        for name, start in {"slope": 4.0, "power": 0.4, "damping": 1.0, "softness": 0.2}.items():
            register(self, name, ones[0] * start, prior=normal_in_logs(start, 2.0), constraint=log_scale())
        register(self, "class_slopes", ones, prior=normal_in_logs(1.0, 0.3), constraint=log_scale())
        register(self, "class_offsets", 0 * ones, prior=NormalPrior(0.0, 2.0))

    def forward(self, excess: Tensor, variance: Tensor, frequencies: Tensor) -> Tensor:
        """(..., k), from p − f, (..., k), from v, (..., 1), and from f, (k,). Two classes need only the second's."""
        excess = torch.cat([-excess, excess], -1) if excess.shape[-1] == 1 else excess
        bend = self.softness * (frequencies * (1 - frequencies)).sqrt()
        ratio = (softplus((frequencies + excess) / bend) + _LEAST_SHARE) / softplus(frequencies / bend)
        score = (self.slope * excess + self.power * ratio.log()) * (1 + self.damping * variance).rsqrt()
        return frequencies.log() + self.class_offsets + self.class_slopes * score
