import gpyx

from ..suite.models import GaussianContract


class TestVFE(GaussianContract):
    def make(self, x, y, **options):
        return gpyx.InducingGP(x, y, num_inducing=6, **options)


class TestFrequencyFITC(GaussianContract):
    def make(self, x, y, **options):
        return gpyx.InducingGP(x, y, num_inducing=6, features="frequency", approximation="fitc", **options)
