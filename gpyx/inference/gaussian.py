"""The exact log evidence under Gaussian noise, from the quadratic form and determinant that a covariance supplies."""

import math

from torch import Tensor

from ..linalg import Covariance, Sites


def gaussian_log_evidence(covariance: Covariance, observations: Sites) -> Tensor:
    """log N(y; 0, K + S) less VFE's trace term if there is one, summed over the columns of y: (...), in float64."""
    quadratic, logdet, penalty = covariance.terms(observations)
    per_column = logdet + penalty + covariance.num_rows * math.log(2 * math.pi)
    return -0.5 * (quadratic.sum(-1) + quadratic.shape[-1] * per_column)
