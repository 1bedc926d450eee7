import pytest
from gpytorch.constraints import Interval
from gpytorch.likelihoods import GaussianLikelihood

import gpyx
from gpyx.likelihoods import LaplaceNoiseLikelihood

from ..suite.tools import regression


@pytest.mark.parametrize("kind", [GaussianLikelihood, LaplaceNoiseLikelihood])
def test_min_noise_does_not_remove_an_upper_bound(kind):
    with pytest.raises(ValueError, match="min_noise needs a noise without an upper bound"):
        gpyx.GP(*regression(5), likelihood=kind(noise_constraint=Interval(0.01, 0.5)), min_noise=0.1)


def test_a_cast_keeps_a_constraint_that_replaced_the_default_floor():
    model, constraint = gpyx.GP(*regression(5)), Interval(0.01, 0.5)
    model.likelihood.noise_covar.register_constraint("raw_noise", constraint)
    assert model.float().likelihood.noise_covar.raw_noise_constraint is constraint
