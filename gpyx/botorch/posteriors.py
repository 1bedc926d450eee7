"""Joint predictive distributions as BoTorch's ``Posterior`` objects.

A Gaussian one serves analytic acquisition functions too. Any other gives samples as a function of normal base samples,
for which a sampler is registered with BoTorch.
"""

from typing import Any

import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.posteriors import GPyTorchPosterior, Posterior, TransformedPosterior
from botorch.sampling import IIDNormalSampler, MCSampler, SobolQMCNormalSampler
from botorch.sampling.get_sampler import GetSampler
from torch import Tensor
from torch.quasirandom import SobolEngine

from .._warn import warn
from ..distributions.joint import GaussianJoint, Joint

_ADVICE = (
    "Use a Monte Carlo acquisition function, such as qLogExpectedImprovement, or as_botorch_model(model, "
    "gaussian=True) for a Gaussian on the latent scale."
)


def posterior_of(joint: Joint, columns: list[int], like: Tensor) -> Posterior:
    """The posterior of these columns, with the dtype and device of ``like``."""
    if not isinstance(joint, GaussianJoint):
        return SampledPosterior(joint, columns, like)
    if columns != list(range(joint.shape[-1])) or (joint.mean.dtype, joint.mean.device) != (like.dtype, like.device):
        joint = joint.of_columns(columns, like)
    return GaussianPosterior(joint)


class _Draws:
    """A posterior's samples, from those of its joint distribution."""

    _joint: Joint
    base_sample_shape: Any
    device: Any
    dtype: Any

    def _outputs(self, table: Tensor) -> Tensor:
        return table.to(self.device, self.dtype)

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        """Samples that are a differentiable function of the inputs, for these standard normal numbers."""
        if base_samples.shape != (*sample_shape, *self.base_sample_shape):
            raise ValueError(
                f"base_samples must have shape {(*sample_shape, *self.base_sample_shape)}, the sample shape and then "
                f"the posterior's base_sample_shape. Got {tuple(base_samples.shape)}."
            )
        joint = self._joint
        normals = base_samples.reshape(-1, *joint.shape[:-2], *joint.base_shape).to(joint.device, torch.float64)
        return self._outputs(joint.draw(normals).reshape(*sample_shape, *joint.shape))

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        """Differentiable samples. Like all of BoTorch's, they come from PyTorch's global generator."""
        shape = torch.Size([1] if sample_shape is None else sample_shape)
        normals = torch.randn(shape + self.base_sample_shape, dtype=self.dtype, device=self.device)
        return self.rsample_from_base_samples(shape, normals)


class GaussianPosterior(_Draws, GPyTorchPosterior):
    """BoTorch's Gaussian posterior, without its absolute jitter and least variance, which assume y near unit size."""

    _joint: GaussianJoint

    def __init__(self, joint: GaussianJoint) -> None:
        self._joint = joint
        super().__init__(joint.distribution())

    @property
    def variance(self) -> Tensor:
        return self._joint.variance


class SampledPosterior(_Draws, Posterior):
    """A posterior that is not Gaussian. It has joint samples, and pointwise quantiles, densities and moments."""

    def __init__(self, joint: Joint, columns: list[int], like: Tensor) -> None:
        self._joint, self._columns, self._like = joint, columns, like.new_empty(0)

    @property
    def device(self) -> torch.device:
        return self._like.device

    @property
    def dtype(self) -> torch.dtype:
        return self._like.dtype

    @property
    def batch_shape(self) -> torch.Size:
        return self._joint.shape[:-2]

    @property
    def base_sample_shape(self) -> torch.Size:
        return self.batch_shape + self._joint.base_shape

    @property
    def batch_range(self) -> tuple[int, int]:
        return 0, -2

    def _extended_shape(self, sample_shape: tuple[int, ...] = ()) -> torch.Size:
        return torch.Size([*sample_shape, *self._joint.shape[:-1], len(self._columns)])

    def _outputs(self, table: Tensor) -> Tensor:
        return super()._outputs(table[..., self._columns])

    def _pointwise(self, values: Tensor) -> Tensor:
        return self._outputs(self._joint._table(values))

    def _moment(self, name: str) -> Tensor:
        try:
            return self._pointwise(getattr(self._joint.marginal, name))
        except ValueError as error:
            raise UnsupportedError(f"The {name} of this posterior does not exist. {_ADVICE}") from error

    @property
    def mean(self) -> Tensor:
        return self._moment("mean")

    @property
    def variance(self) -> Tensor:
        """The true variance. Reading it warns, since analytic acquisition functions take it for a Gaussian's."""
        variance = self._moment("variance")
        message = "This posterior is not Gaussian, and an analytic acquisition function would treat it as one."
        warn(f"{message} {_ADVICE}")
        return variance

    def _each(self, value: Tensor) -> Tensor:
        """One number, or a vector of them, in front of the pointwise distribution's dimensions."""
        return value.reshape(()) if value.numel() == 1 else value.view(-1, *[1] * len(self._joint.marginal.shape))

    def quantile(self, value: Tensor) -> Tensor:
        return self._pointwise(self._joint.marginal.quantile(self._each(value)))

    def density(self, value: Tensor) -> Tensor:
        return self._pointwise(self._joint.marginal.log_prob(self._each(value)).exp())


class ScalarizedPosterior(TransformedPosterior):
    """A weighted sum of the outputs of a :class:`SampledPosterior`. BoTorch's own works on Gaussians alone."""

    def __init__(self, posterior: SampledPosterior, transform: ScalarizedPosteriorTransform) -> None:
        self._weights = transform.weights.to(posterior.device, posterior.dtype).unsqueeze(-1)
        if len(self._weights) != posterior._extended_shape()[-1]:
            raise ValueError(f"There are {len(self._weights)} weights for {posterior._extended_shape()[-1]} outputs.")
        super().__init__(posterior, lambda table: transform.offset + table @ self._weights)

    def _extended_shape(self, sample_shape: tuple[int, ...] = ()) -> torch.Size:
        return torch.Size([*self._posterior._extended_shape(sample_shape)[:-1], 1])

    @property
    def mean(self) -> Tensor:
        return self._sample_transform(self._posterior.mean)

    @property
    def variance(self) -> Tensor:
        if self._weights.count_nonzero() > 1:
            raise UnsupportedError(f"A sum of outputs that are not Gaussian has no variance in closed form. {_ADVICE}")
        return self._posterior.variance @ self._weights.square()


@GetSampler.register(SampledPosterior)
def _normal_sampler(posterior: SampledPosterior, sample_shape: torch.Size, *, seed: int | None = None) -> MCSampler:
    few = posterior.base_sample_shape[-2:].numel() <= SobolEngine.MAXDIM
    return (SobolQMCNormalSampler if few else IIDNormalSampler)(sample_shape, seed=seed)
