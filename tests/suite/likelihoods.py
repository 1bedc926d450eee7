"""What every likelihood must do: alone, and under a GP with its default inference."""

import torch

import gpyx

from .tools import Watch, close, gradcheck_parameters, perturb, regression


class LikelihoodContract:
    """Subclass it with ``make``, and with ``targets`` if they are not any real numbers."""

    def make(self):
        raise NotImplementedError

    def targets(self, values):
        """Targets in float64, from latent values of order one."""
        return values

    def data(self, **options):
        x, values = regression(6, 1, **options)
        return x, self.targets(values)

    def build(self, x, y):
        return gpyx.GP(x, y, likelihood=perturb(self.make().double()))

    def test_its_formulas_are_those_of_its_distribution(self):
        gpyx.testing.check_likelihood(self.make(), self.data()[1])

    def test_the_gradient_of_the_evidence(self):
        model = self.build(*self.data())
        gradcheck_parameters(model, model.loss, eps=1e-5, atol=1e-4)

    def test_predictions_agree_with_themselves_and_keep_to_the_device(self, accelerator):
        x, y = self.data(device=accelerator)
        model = self.build(x, y)
        with Watch() as watch:
            prediction = model.predict(x)
            quantile = prediction.quantile(0.7)
            levels, draws = prediction.cdf(quantile), prediction.sample(2000, seed=0)
        assert watch.float32 == []
        assert (levels >= 0.7).all() if prediction.discrete else torch.allclose(levels, 0.7 + 0 * levels)
        close((draws <= quantile).double().mean(0), levels, 0.03)
        close((draws.mean(0) - prediction.mean) / prediction.stddev, 0 * y, 0.1)

    def test_a_batch_is_as_its_members_also_when_stored_and_cast(self, tmp_path):
        x, y = self.data(batch=(2,))
        self.build(x, y).save(tmp_path / "model")
        model, expected = gpyx.load(tmp_path / "model"), self.build(x[1], y[1]).loo().log_prob(y[1])
        close(model.loo().log_prob(y)[1], expected, 1e-5)
        single = model.float().loo().log_prob(y)[1]
        assert single.dtype == torch.float32
        close(single, expected, 1e-3)
