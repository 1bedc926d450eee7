"""What the stages that start TAG and TAAG minimise, and how they set a parameter.

The paper's algorithms fit a simpler model than the user's, a few parameters at a time, and some in closed form. So that
the user's priors and a subclass's ``loss`` still count, each stage calls the model's ``loss`` with only the evidence
exchanged.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from ..._modules import swapped
from ..._parameters import inside
from ...data.rows import Rows
from ...inference.gaussian import gaussian_log_evidence
from ...linalg import DenseCovariance, Observations
from ...observation.noise import default_floor, set_noise_floor
from ...training import Run
from ...training.bounds import Bounds
from ...transforms import BoxCox, YeoJohnson
from ..evaluation import mean_at
from ..gp import GP
from ..initialization import Initializer
from ..stand_in import penalty, with_evidence
from ..starts import take_start

_STAGE_ITERATIONS = 15
_STAGE_TOLERANCE = 0.5


@torch.enable_grad()
def is_penalized(model: GP, raw: Tensor) -> bool:
    """Whether a trainable parameter enters the loss other than through the evidence."""
    value = penalty(model) if raw.requires_grad else raw
    return value.requires_grad and torch.autograd.grad(value, raw, allow_unused=True)[0] is not None


def learns_power(model: GP) -> bool:
    """Whether the model's transform is a power that is to be learned."""
    return isinstance(model.transform, BoxCox | YeoJohnson) and bool(model.transform.raw_power.requires_grad)


def propose(model: GP, module: Any, name: str, value: Tensor) -> None:
    """Set a parameter as near to ``value`` as its constraint and priors allow, unless it is frozen."""
    if getattr(module, f"raw_{name}").requires_grad:
        take_start(model, {(module, name): value})


class AdditivePilot:
    """A float64 copy of a ``model``, with the evidence of a dense additive GP under Gaussian noise for some ``rows``.

    Values of the kernel that the user has set are held. The noise is the model's own if it ``shares_noise`` and has
    such a noise, and otherwise stands for all that is not additive.
    """

    def __init__(self, model: GP, rows: Rows, *, shares_noise: bool) -> None:
        model = model._copy().double()
        self.model, self._rows = model, rows
        self.kernel, self.x = model.kernel, model._standardize_x(rows.x)
        self.scans_power = learns_power(model) and model.transform._is_open("power")
        given = [raw for raw in self.kernel.parameters() if not model._defaults.untouched(raw)]
        Bounds(model).enter()
        for raw in given:
            raw.requires_grad_(False)
        initializer = Initializer(self.x, self.targets().detach(), model.dtype, model._random)
        self.mean, self.likelihood = initializer.mean(), model.likelihood
        is_plain = isinstance(self.likelihood, GaussianLikelihood)
        if not (shares_noise and is_plain and self.likelihood.noise.shape[:-1] == rows.batch_shape):
            variance = initializer.rbf().outputscale.detach().unsqueeze(-1)
            self.likelihood = GaussianLikelihood(batch_shape=rows.batch_shape).to(self.x)
            set_noise_floor(self.likelihood, default_floor(model.dtype) * variance, variance / 4)

    def targets(self) -> Tensor:
        """The standardised g(y), (..., n, k)."""
        return self.model._response.initial_latent(self._rows)

    def log_jacobian(self) -> Tensor:
        return self.model._response.log_jacobian(self._rows)

    def nugget(self) -> Tensor:
        """The ratio δ of noise to signal variance, (...)."""
        return (self.likelihood.noise.squeeze(-1) / self.kernel.outputscale).detach()

    def _covariance(self, x: Tensor) -> Tensor:
        return self.kernel.outputscale[..., None, None] * self.kernel.base_kernel._add_lines(x, x)

    def log_evidence(self) -> Tensor:
        sites = Observations(self.targets() - mean_at(self.mean, self.x), self.likelihood.noise.unsqueeze(-1))
        return gaussian_log_evidence(DenseCovariance(self._covariance, self.x), sites) + self.log_jacobian()

    def loss(self) -> Tensor:
        with with_evidence(self.model, self.log_evidence):
            return self.model.loss()


@dataclass
class PartialObjective:
    """A ``whole`` loss as a function of the ``free`` parameters of a ``model`` or its pilot.

    The lengthscales of the name ``tied`` vary too, but only by a common factor.
    """

    model: GP
    whole: Callable[[], Tensor]
    free: Sequence[Tensor]
    tied: str | None = None

    def __post_init__(self) -> None:
        self._kernel, self._bounds = self.model.kernel.base_kernel, Bounds(self.model)
        self._log_factor = torch.zeros_like(self._kernel.raw_lengthscale[..., :1]).requires_grad_(self.tied is not None)

    def parameters(self) -> Iterator[Tensor]:
        return iter([*self.free, self._log_factor])

    def _scaled(self) -> dict[str, Tensor]:
        """The raw tied lengthscales. Any that the factor would take beyond a bound stay just inside it."""
        if self.tied is None:
            return {}
        name, value = f"raw_{self.tied}", getattr(self._kernel, self.tied) * self._log_factor.exp()
        constraint = self._kernel.constraint_for_parameter_name(name)
        raw = constraint.inverse_transform(inside(constraint, value))
        return {name: self._bounds.within(getattr(self._kernel, name), raw)}

    def loss(self) -> Tensor:
        with swapped(self._kernel, self._scaled()):
            return self.whole()

    def minimize(self, run: Run) -> None:
        frozen = [raw for raw in self.model.parameters() if all(raw is not free for free in self.free)]
        stage = replace(run.subrun(_STAGE_ITERATIONS, tolerance=_STAGE_TOLERANCE), model=self.model)
        stage.minimize(self, frozen=frozen, label="start")
        for name, raw in self._scaled().items():
            self._kernel.get_parameter(name).data.copy_(raw.detach())
