"""Each kind of response, both approximations and both kinds of prior, under the models' contract."""

import gpyx
from gpyx.likelihoods import LaplaceNoiseLikelihood, PoissonLikelihood, ProbitLikelihood

from ..suite.models import BatchContract, ModelContract


class Approximate(ModelContract, BatchContract):
    tolerance = 1e-5
    low_rank = True

    def make(self, x, y, **options):
        options = {"likelihood": self.likelihood(), **options}
        return gpyx.SSGP(x, y, num_frequencies=3, **options) if self.low_rank else gpyx.GP(x, y, **options)

    def check_waits(self, waits, monkeypatch):
        """The number of sweeps varies with the data, so the same rows come in smaller chunks."""
        monkeypatch.setattr("gpyx.linalg.chunks._MIN_ROWS", 5)
        assert self.on_a_device(14)[1] <= waits


class TestProbitEP(Approximate):
    likelihood = ProbitLikelihood

    def targets(self, values):
        return values > 0


class TestDenseLaplaceNoiseEP(Approximate):
    likelihood = LaplaceNoiseLikelihood
    low_rank = False


class TestPoissonLaplace(Approximate):
    likelihood = PoissonLikelihood

    def targets(self, values):
        return (3 * values.exp()).long()
