from gpyx import LeastSquaresClassifier

from ...suite.models import ModelContract


class TestExact(ModelContract):
    def make(self, x, y, **options):
        return LeastSquaresClassifier(x, y, **options)

    def targets(self, values):
        return (values > values.median()).double()
