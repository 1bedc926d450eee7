from gpyx import likelihoods

from ..suite.likelihoods import LikelihoodContract


class TestProbit(LikelihoodContract):
    make = likelihoods.ProbitLikelihood

    def targets(self, values):
        return (values > 0).double()


class TestLogit(TestProbit):
    make = likelihoods.LogitLikelihood


class TestLaplaceNoise(LikelihoodContract):
    make = likelihoods.LaplaceNoiseLikelihood


class TestPoisson(LikelihoodContract):
    make = likelihoods.PoissonLikelihood

    def targets(self, values):
        return (3 * values.exp()).round()


class TestOverdispersedPoisson(TestPoisson):
    make = likelihoods.OverdispersedPoissonLikelihood


class TestGamma(LikelihoodContract):
    make = likelihoods.GammaLikelihood

    def targets(self, values):
        return values.exp()
