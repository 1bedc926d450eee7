"""Observation models: how the targets y relate to the latent function f.

One handles all that depends on the kind of target: reading it, standardising it, the inference that gives the evidence,
and the distribution that ``predict`` returns. A model chooses one from its keywords, and then knows nothing of its
kind.
"""

from collections.abc import Mapping
from typing import Any

from gpytorch.likelihoods import (
    DirichletClassificationLikelihood,
    FixedNoiseGaussianLikelihood,
    GaussianLikelihood,
    Likelihood,
    _GaussianLikelihoodBase,
)
from gpytorch.likelihoods.noise_models import FixedGaussianNoise, HomoskedasticNoise

from .._modules import is_overridden
from .._noise import adds_its_noise
from .approximate import approximate_observation
from .base import ObservationModel
from .gaussian import GaussianObservation
from .transformed import TransformedObservation, refuse_known_noise

__all__ = ["ObservationModel", "choose_observation", "is_gaussian"]


def is_gaussian(likelihood: Any) -> bool:
    """Whether a model's ``likelihood=`` stands for Gaussian noise, as the default does."""
    return likelihood is None or isinstance(likelihood, GaussianLikelihood | FixedNoiseGaussianLikelihood)


def refuse_other_gaussians(likelihood: Any) -> None:
    """Raise for a Gaussian likelihood of which a model, by reading its ``noise``, would miss something."""
    if isinstance(likelihood, _GaussianLikelihoodBase) and (
        not is_gaussian(likelihood)
        or isinstance(likelihood, DirichletClassificationLikelihood)
        or not isinstance(likelihood.noise_covar, HomoskedasticNoise | FixedGaussianNoise)
        or (is_overridden(likelihood, "marginal", "__call__", "_shaped_noise_covar") and not adds_its_noise(likelihood))
    ):
        raise TypeError(
            f"{type(likelihood).__name__} does more than add its noise to one output, which a gpyx model would miss. "
            "Use it in GPyTorch's ExactGP. Here, noise= and HeteroskedasticLikelihood give each row its own noise, and "
            "LeastSquaresClassifier takes labels."
        )


def choose_observation(
    likelihood: Likelihood | None, per_row: Mapping[str, Any], inference: Any, transform: Any, min_noise: Any
) -> ObservationModel:
    """The observation model that a model's keywords describe."""
    if transform is not None:
        refuse_known_noise(likelihood, per_row.get("noise"), min_noise)
        inner = choose_observation(likelihood, per_row, inference, transform=None, min_noise=None)
        return TransformedObservation(inner, transform)
    refuse_other_gaussians(likelihood)
    if not is_gaussian(likelihood):
        return approximate_observation(likelihood, inference, min_noise)
    if inference is not None:
        raise ValueError("Gaussian noise has exact inference. Leave inference out.")
    return GaussianObservation(likelihood, noise=per_row.get("noise"), min_noise=min_noise)
