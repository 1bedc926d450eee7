"""What every model must do, and what models of real-valued targets must do besides."""

import copy
import pickle

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch

import gpyx

from . import budgets
from .device import counting, simulated
from .tools import Watch, close, gradcheck_parameters, perturb, regression


def same(first, second, tolerance=1e-8):
    """Two predictions agree. Quantiles exist for every model, which moments do not."""
    levels = torch.tensor([0.2, 0.9], dtype=torch.float64).view(2, *[1] * len(first.shape))
    close(first.quantile(levels), second.quantile(levels), tolerance)
    median = second.median
    close(first.log_prob(median), second.log_prob(median), tolerance)


class ModelContract:
    """Subclass it with ``make``, and with ``targets`` if they are not any real numbers."""

    tolerance = 1e-8
    """How well two computations of one thing agree. Iterative inference needs more room."""

    has_whole_searches = False
    """Whether degenerate data meets the searches for a start at their full length. One model for each search does."""

    @pytest.fixture
    def budget(self, monkeypatch):
        (budgets.two_folds if self.has_whole_searches else budgets.short_starts)(monkeypatch)

    def make(self, x, y, **options):
        """A small model. ``options`` are among ``seed``, ``dtype`` and ``device``."""
        raise NotImplementedError

    def targets(self, values):
        """The model's kind of target, from real values of order one."""
        return values

    def data(self, n=24, d=2, **options):
        x, values = regression(n, d, **options)
        return x, self.targets(values)

    def build(self, x, y, **options):
        return perturb(self.make(x, y, **{"seed": 0, **options}))

    def score(self, model, x):
        """A differentiable summary of a prediction."""
        prediction = model.predict(x, latent=True)
        return prediction.median.sum() + prediction.quantile(0.8).sum()

    @pytest.mark.usefixtures("shortest_starts")
    def test_the_published_contract(self):
        gpyx.testing.check_model(self.make(*self.data(12), seed=0), tolerance=100 * self.tolerance)

    def test_every_container_gives_the_same_model(self):
        x, y = self.data()
        expected = self.build(x, y).predict(x[:3])
        read_only = x.numpy().copy()
        read_only.flags.writeable = False
        for inputs, targets in [
            (x, y[:, None]),
            (x.tolist(), y.tolist()),
            (read_only, y.numpy()),
            (x.flip(0).numpy()[::-1], y.flip(0).numpy()[::-1]),
            (pd.DataFrame(x.numpy(), columns=["a", "b"]), pd.Series(y.numpy())),
        ]:
            same(self.build(inputs, targets).predict(inputs[:3]), expected, self.tolerance)

    def test_flat_and_integer_inputs(self):
        x, y = torch.arange(24), self.data()[1]
        model = self.build(x, y)
        same(model.predict([3, 30]), self.build(x.double()[:, None], y).predict([[3.0], [30.0]]), self.tolerance)
        assert all(parameter.dtype == torch.float64 for parameter in model.parameters())

    def test_columns_are_matched_by_name(self):
        x, y = self.data()
        frame = pd.DataFrame(x.numpy(), columns=["a", "b"])
        model = self.build(frame, y)
        same(model.predict(frame[["b", "a"]]), model.predict(x))
        with pytest.raises(ValueError, match="lacks the column 'b'"):
            model.predict(frame.rename(columns={"b": "c"}))

    def test_input_units_do_not_matter(self):
        x, y = self.data()
        same(self.build(1000 * x + 5000, y).predict(1000 * x[:4] + 5000), self.build(x, y).predict(x[:4]), 1e-6)

    def test_bad_data_is_named(self):
        x, y = self.data()
        bad_x, bad_y = x.clone(), y.double().clone()
        bad_x[5, 1], bad_y[7] = float("inf"), float("nan")
        text = pd.DataFrame({"a": x[:, 0].numpy(), "town": ["Ayr"] * 24})
        for inputs, targets, message in [
            (bad_x, y, r"^x .* row 5, column 1"),
            (x, bad_y, r"^y .* row 7"),
            (x, y[:-1], r"^y must have one row for each row of x"),
            (x[:0], y[:0], r"^x .* empty"),
            (text, y, r"^x .* column 'town'"),
        ]:
            with pytest.raises((ValueError, TypeError), match=message):
                self.make(inputs, targets)
        model = self.make(x, y)
        with pytest.raises(ValueError, match="row 5"):
            model.predict(bad_x)
        with pytest.raises(ValueError, match="2 columns"):
            model.predict(torch.zeros(3, 5))

    @pytest.mark.filterwarnings("ignore::gpyx.GpyxWarning")
    @pytest.mark.usefixtures("budget")
    @pytest.mark.parametrize("case", ["constant column", "repeated rows"])
    def test_degenerate_inputs_give_finite_answers(self, case):
        x, y = self.data(12)
        x, y = (torch.stack([x[:, 0], 0 * x[:, 0] + 0.1], -1), y) if "column" in case else (x.repeat(5, 1), y.repeat(5))
        prediction = self.make(x, y, seed=0).fit(max_iter=8).predict(x[:3] + 0.1)
        assert prediction.log_prob(y[:3]).isfinite().all()

    def test_predictions_are_never_stale(self):
        x, y = self.data()
        model = self.build(x, y)
        for parameter in model.parameters():
            model.predict(x[:3])
            parameter.data += 0.05  # as GPyTorch's setters do, unseen by the version counter
            fresh = self.make(x, y, seed=0)
            fresh.load_state_dict(model.state_dict())
            same(model.predict(x[:3]), fresh.predict(x[:3]), self.tolerance)

    @pytest.mark.filterwarnings("ignore::gpyx.PrecisionWarning")
    def test_casts(self):
        x, y = self.data()
        model = self.build(x, y)
        expected = model.predict(x[:3], latent=True).median
        for cast, dtype in [(model.float, torch.float32), (model.double, torch.float64)]:
            actual = cast().predict(x[:3], latent=True).median
            assert actual.dtype == model.loss().dtype == dtype
            close(actual, expected, 2e-3)
        assert self.make(x, y, dtype=torch.float32).predict(x).median.dtype == torch.float32
        assert self.make(x.float(), y).predict(x.float()).median.dtype == torch.float64

    def test_two_predictions_have_separate_graphs_and_the_model_copies(self):
        x, y = self.data()
        model = self.build(x, y)
        points = [x[:3].clone().requires_grad_() for _ in range(2)]
        for value in [self.score(model, point) for point in points]:
            value.backward()
        close(points[0].grad, points[1].grad)
        assert all(parameter.grad is None for parameter in model.parameters())
        for clone in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
            same(clone.predict(x[:3]), model.predict(x[:3]), self.tolerance)

    def test_state_loads_into_a_model_with_another_seed(self):
        x, y = self.data(23)
        model, other = self.build(x, y), self.make(x, y, seed=5)
        other.load_state_dict(model.state_dict(), strict=True)
        same(other.predict(x[:3] + 0.1), model.predict(x[:3] + 0.1), self.tolerance)
        assert not any(23 in tensor.shape for tensor in model.state_dict().values())

    def test_results_depend_on_no_mode_history_or_setting(self):
        x, y = self.data()
        model = self.build(x, y)
        loss, prediction = model.loss(), model.predict(x[:3])
        close(model.loss(), loss, self.tolerance)
        with gpytorch.settings.lazily_evaluate_kernels(False), gpytorch.settings.max_cholesky_size(0):
            other = self.build(x, y).eval()
            close(other.loss(), loss, self.tolerance)
            same(other.predict(x[:3]), prediction, self.tolerance)

    @pytest.mark.usefixtures("short_starts")
    def test_fit_lowers_the_loss_and_touches_nothing_else(self, device):
        x, y = self.data(device=device)
        before = x.clone(), y.clone(), torch.get_rng_state(), np.random.get_state()[1].copy()
        model = self.make(x, y)
        start = model.loss()
        assert model.fit(max_iter=8) is model
        assert model.loss() < start
        assert model.history.stop_reason in ("converged", "max_iter")
        assert model.predict(x.cpu().numpy()).sample(2).device == x.device
        assert all(map(torch.equal, before[:3], (x, y, torch.get_rng_state())))
        assert (before[3] == np.random.get_state()[1]).all()

    def test_gradients(self, small_chunks):
        x, y = self.data(16)
        model = self.build(x, y)
        gradcheck_parameters(model, model.loss, eps=1e-5, atol=1e-4)
        assert torch.autograd.gradcheck(lambda at: self.score(model, at), (x[:2] + 0.1).requires_grad_(), atol=1e-4)

    def test_shapes(self, device):
        x, y = self.data(device=device)
        model = self.build(x, y)
        prediction = model.predict(x[:5])
        results = [prediction.median, *prediction.interval(0.9), prediction.log_prob(y[:5]), prediction.cdf(y[:5])]
        assert all(result.shape == (5,) and result.isfinite().all() for result in results)
        assert prediction.sample(3).shape == (3, 5)
        assert model.loo().log_prob(y).shape == (24,)
        assert model.log_evidence().shape == model.loss().shape == ()
        assert model(x[:5]).covariance_matrix.shape == model.prior(x[:5]).covariance_matrix.shape == (5, 5)

    def test_conditioning_leaves_the_model_and_equals_one_on_all_rows(self):
        x, y = self.data()
        model = self.build(x[:18], y[:18])
        cold = model.condition_on(x[18:], y[18:])
        before = model.predict(x[-3:])
        warm = model.condition_on(x[18:21], y[18:21]).condition_on(x[21:], y[21:])
        whole = self.make(x, y, seed=0)
        whole.load_state_dict(model.state_dict())
        for conditioned in (cold, warm):
            same(conditioned.predict(x[-3:]), whole.predict(x[-3:]), self.tolerance)
            close(conditioned.log_evidence(), whole.log_evidence(), self.tolerance)
        perturb(warm)
        same(model.predict(x[-3:]), before)

    def exercise(self, model, x, y):
        point = x[:5].clone().requires_grad_()
        model.loss().backward()
        self.score(model, point).backward()
        prediction = model.predict(x)
        outputs = [prediction.log_prob(y), prediction.cdf(y), *prediction.interval(0.9), model.loo().log_prob(y)]
        return [point.grad, *outputs, model(x[:5]).covariance_matrix, prediction.sample(2, seed=0)]

    def on_a_device(self, n):
        """The results of :meth:`exercise` on the simulated device, and how often gpyx itself waited for it."""
        x, y = self.data(n)
        model = self.build(x, y)
        with simulated() as device:
            model, x, y = model.to(device), x.to(device), y.to(device)
            with counting() as work:
                results = self.exercise(model, x, y)
            assert {result.device for result in results} == {device}
            waits = sum(count for place, count in work.waited.items() if place.startswith("gpyx"))
            return [result.cpu() for result in results], waits

    def test_on_a_device_it_gives_the_same_and_more_rows_bring_no_more_waits(self, small_chunks, monkeypatch):
        x, y = self.data(14)
        model = self.build(x, y)
        with Watch() as watch:
            expected = self.exercise(model, x, y)
        assert watch.float32 == []
        actual, waits = self.on_a_device(14)
        for first, second in zip(actual, expected, strict=True):
            close(first, second, self.tolerance)
        self.check_waits(waits, monkeypatch)

    def check_waits(self, waits, monkeypatch):
        """Three chunks of rows must bring no more than the ``waits`` of two."""
        assert self.on_a_device(21)[1] <= waits


class Variant:
    """First among the bases of a family's second case. It leaves to the first how the shared arguments are read."""

    test_every_container_gives_the_same_model = None
    test_columns_are_matched_by_name = None
    test_bad_data_is_named = None
    test_known_noise_is_never_reused_for_new_rows = None
    test_min_noise_is_a_floor_in_raw_units = None


class BatchContract:
    """For a model that takes a batch of data sets. It goes with :class:`ModelContract`."""

    @pytest.mark.usefixtures("shortest_starts")
    def test_each_batch_member_is_as_on_its_own(self, device):
        x, y = self.data(6, batch=(6,), device=device)  # with six features, any confusion of axes would still broadcast
        model = self.make(x, y, seed=0)
        alone = [self.make(x[i], y[i], seed=0) for i in range(6)]
        close(model.log_evidence(), torch.stack([member.log_evidence() for member in alone]), self.tolerance)
        for new in (x[0], x.flip(0)):
            expected = [member.predict(new.expand_as(x)[i], latent=True).median for i, member in enumerate(alone)]
            close(model.predict(new, latent=True).median, torch.stack(expected), self.tolerance)
        assert model.fit(max_iter=3).loo().shape == (6, 6)


class GaussianContract(ModelContract, BatchContract):
    """For a model with Gaussian noise and no transform. ``make`` also takes ``noise`` and ``min_noise``."""

    @pytest.mark.usefixtures("shortest_starts")
    def test_target_units_do_not_matter(self):
        x, y = self.data()
        plain, moved = self.make(x, y, seed=0), self.make(1000 * x + 5000, 1e4 * y + 1e6, seed=0)
        expected, actual = plain.fit(max_iter=4).predict(x[:4]), moved.fit(max_iter=4).predict(1000 * x[:4] + 5000)
        close((actual.mean - 1e6) / 1e4, expected.mean, 1e-5)
        close(actual.variance / 1e8, expected.variance, 1e-5)
        close(moved.log_evidence(), plain.log_evidence() - 24 * np.log(1e4), 1e-5)

    @pytest.mark.filterwarnings("ignore::gpyx.GpyxWarning")
    @pytest.mark.usefixtures("budget")
    @pytest.mark.parametrize("rows", [1, 12])
    def test_constant_targets_and_one_row(self, rows):
        x, _ = self.data(rows)
        prediction = self.make(x, [7.3] * rows, seed=0).fit(max_iter=30).predict(x + 0.1)
        close(prediction.mean, [7.3] * rows, 1e-3)
        assert prediction.log_prob(7.3).isfinite().all()

    def test_joint_posterior_has_the_pointwise_marginals(self, device, small_chunks):
        x, y = self.data(device=device)
        model = self.build(x, y)
        joint, pointwise = model(x[:9]), model.predict(x[:9], latent=True)
        close(joint.mean, pointwise.mean)
        close(joint.covariance_matrix.diagonal(), pointwise.variance)
        assert (model.predict(x[:9]).variance > pointwise.variance).all()

    def test_loo_equals_leaving_a_row_out(self, device, small_chunks):
        x, y = self.data(device=device)
        model = self.build(x, y)
        rest = self.make(x[:-1], y[:-1], seed=0)
        rest.load_state_dict(model.state_dict())
        for latent in (False, True):
            close(model.loo(latent=latent).mean[-1:], rest.predict(x[-1:], latent=latent).mean)
            close(model.loo(latent=latent).variance[-1:], rest.predict(x[-1:], latent=latent).variance)

    def test_known_noise_is_never_reused_for_new_rows(self):
        x, y = self.data()
        model = self.build(x, y, noise=[0.01, 1.0] * 12)
        with pytest.raises(ValueError, match="noise="):
            model.predict(x)
        close(model.predict(x, noise=0.5).variance, model.predict(x, latent=True).variance + 0.5)

    @pytest.mark.usefixtures("short_starts")
    def test_min_noise_is_a_floor_in_raw_units(self):
        x, y = self.data()
        model = self.make(x, 10 * y, min_noise=30.0, seed=0).fit(max_iter=15)
        assert (model.predict(x).variance - model.predict(x, latent=True).variance >= 30 - 1e-9).all()
