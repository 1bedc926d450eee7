"""How y relates to the latent function. A model picks one response, and then knows nothing of its kind."""

from collections.abc import Mapping
from typing import Any

from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, Likelihood

from .approximate import approximate_response
from .base import Response
from .gaussian import GaussianResponse
from .transformed import TransformedResponse, refuse_known_noise

__all__ = ["Response", "choose_response", "is_gaussian"]


def is_gaussian(likelihood: Any) -> bool:
    """Whether a model's ``likelihood=`` stands for Gaussian noise, as the default does."""
    return likelihood is None or isinstance(likelihood, GaussianLikelihood | FixedNoiseGaussianLikelihood)


def choose_response(
    likelihood: Likelihood | None, per_row: Mapping[str, Any], *, inference: Any, transform: Any, min_noise: Any
) -> Response:
    """The response that a model's keywords describe."""
    if transform is not None:
        refuse_known_noise(likelihood, per_row.get("noise"), min_noise)
        inner = choose_response(likelihood, per_row, inference=inference, transform=None, min_noise=None)
        return TransformedResponse(inner, transform)
    if not is_gaussian(likelihood):
        return approximate_response(likelihood, inference, min_noise)
    if inference is not None:
        raise ValueError("Gaussian noise has exact inference. Leave inference out.")
    return GaussianResponse(likelihood, noise=per_row.get("noise"), min_noise=min_noise)
