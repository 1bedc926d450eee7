"""Each kind of response and of inference, on a dense and on a low-rank prior, under the models' contract."""

import gpytorch

import gpyx
from gpyx.likelihoods import (
    GammaLikelihood,
    LaplaceNoiseLikelihood,
    LogitLikelihood,
    PoissonLikelihood,
    ProbitLikelihood,
)

from ..suite.models import BatchContract, ModelContract


class Approximate(ModelContract, BatchContract):
    tolerance = 1e-5
    extra_read_backs = 40
    low_rank = True
    inference = None

    def make(self, x, y, **options):
        options = {"likelihood": self.likelihood(), "inference": self.inference, **options}
        return gpyx.SSGP(x, y, num_frequencies=3, **options) if self.low_rank else gpyx.GP(x, y, **options)


class TestProbitEP(Approximate):
    likelihood = ProbitLikelihood

    def targets(self, values):
        return values > 0


class TestDenseLogitLaplace(Approximate):
    likelihood = LogitLikelihood
    low_rank = False

    def targets(self, values):
        return 2 * (values > 0).long() - 1


class TestDenseLaplaceNoiseEP(Approximate):
    likelihood = LaplaceNoiseLikelihood
    low_rank = False


class TestPoissonLaplace(Approximate):
    likelihood = PoissonLikelihood

    def targets(self, values):
        return (3 * values.exp()).long()


class TestGammaEP(Approximate):
    likelihood = GammaLikelihood
    inference = "ep"

    def targets(self, values):
        return values.exp()


class TestStudentLaplace(Approximate):
    likelihood = gpytorch.likelihoods.StudentTLikelihood
