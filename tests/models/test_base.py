"""``Model`` is all that storage, the summary, the plots and the adapters know: a new family needs no change in them."""

import gpytorch
import pytest
import torch
from linear_operator import to_linear_operator
from matplotlib.figure import Figure

import gpyx
from gpyx._files import plain
from gpyx.botorch import as_botorch_model
from gpyx.data.read import read_x, read_y
from gpyx.data.rows import Rows
from gpyx.distributions import Normal
from gpyx.experiments.config import parse_config
from gpyx.experiments.tables import ConfigError
from gpyx.io import model as storage
from gpyx.sklearn import GPRegressor

from ..io.cases import CASES
from ..io.tools import NEW_X, reloaded
from ..suite.tools import close, regression

X, Y = regression(20)


@pytest.fixture
def families(monkeypatch):
    """Whatever family a test declares is forgotten after it."""
    monkeypatch.setattr(storage, "FAMILIES", dict(storage.FAMILIES))


@pytest.fixture
def level(families):
    class Level(gpyx.Model, family="Level", settings={"spread": "_spread"}, attributes=["log_noise"]):
        """y = c + ε with c ~ N(0, spread). It has no kernel, mean or likelihood, and shares no code with ``GP``."""

        transform = None

        def __init__(self, x, y, *, spread=4.0, seed=None):
            x = read_x(x, None)
            super().__init__(Rows(x, read_y(y, x)), None, standardize=True, dtype=None, seed=seed)
            self._spread, self.log_noise = spread, torch.nn.Parameter(x.new_zeros(()))

        def _constant(self, x, total, count):
            variance = 1 / (1 / self._spread + count / self.log_noise.detach().exp())
            ones = torch.ones_like(self._read_x(x)[..., 0])
            return ones * total * variance / self.log_noise.detach().exp(), variance

        def _pointwise(self, mean, variance, latent):
            return Normal(mean, variance + (0 if latent else self.log_noise.detach().exp()))

        def _joint(self, mean, variance):
            return gpytorch.distributions.MultivariateNormal(
                mean, to_linear_operator(variance.expand(*mean.shape, mean.shape[-1]))
            )

        def log_evidence(self):
            y = self._rows.y[:, 0]
            covariance = self._spread + self.log_noise.exp() * torch.eye(len(y), dtype=y.dtype)
            return torch.distributions.MultivariateNormal(0 * y, covariance).log_prob(y)

        def predict(self, x, latent=False):
            return self._pointwise(*self._constant(x, self._rows.y.sum(), len(self._rows)), latent)

        def loo(self, latent=False):
            rows = self._rows
            return self._pointwise(*self._constant(rows.x, rows.y.sum() - rows.y[:, 0], len(rows) - 1), latent)

        def condition_on(self, x, y):
            x = self._read_x(x)
            return self._with_rows(Rows(x, read_y(y, x)))

        def forward(self, x):
            return self._joint(*self._constant(x, self._rows.y.sum(), len(self._rows)))

        def prior(self, x):
            return self._joint(*self._constant(x, 0.0, 0))

        def _get_latent_noise(self, x, keywords):
            return self.log_noise.detach().exp()

        def _get_summary_notes(self):
            return {"mean": "one level", "spread": f"{self._spread:g}"}

        def _write_record(self, writer, prefix):
            return super()._write_record(writer, prefix) | {"log_noise": plain(self.log_noise)}

        def _read_record(self, record, reader):
            super()._read_record(record, reader)
            self.log_noise = torch.nn.Parameter(reader.value(record["log_noise"]))

    return Level


def test_a_new_family_is_saved_and_loaded(level, tmp_path):
    model = level(X, Y, spread=9.0).fit()
    close(model.log_noise.exp(), Y.var(), 1e-2)
    loaded = reloaded(model, tmp_path)
    assert (type(loaded), loaded._spread, loaded.history) == (level, 9.0, model.history)
    assert loaded.loss() == model.loss()
    with pytest.raises(TypeError, match="this Level predicts from all its rows"):
        model.save(tmp_path / "small", prediction_only=True)
    del storage.FAMILIES["Level"]
    with pytest.raises(ValueError, match="'Level', which this release does not know"):
        gpyx.load(tmp_path / "model.gpyx")


def test_a_new_family_is_summarised(level):
    lines = [" ".join(line.split()) for line in repr(level(X, Y)).splitlines()]
    assert lines == [
        "Level: 20 rows, 2 inputs, float64",
        "mean one level",
        "likelihood Gaussian",
        "log_noise 0 (as Level holds it, not converted)",
        "spread 4",
        "fit not called",
    ]


def test_a_new_family_is_plotted(level):
    model = level(X, Y).fit()
    curve = gpyx.plots.fit(model, num_points=3, ax=Figure().subplots()).lines[0].get_ydata()
    close(model.predict(X[:3]).mean, curve)
    for plot in (gpyx.plots.calibration, gpyx.plots.history):
        assert plot(model, ax=Figure().subplots()).lines
    with pytest.raises(TypeError, match="spectrum needs a model with frequencies"):
        gpyx.plots.spectrum(model)


def test_a_new_family_runs_in_the_adapters(level):
    regressor = GPRegressor(level, spread=9.0).fit(X.numpy(), Y.numpy())
    model, draws = regressor.model_, regressor.sample_y(NEW_X.numpy(), 20_000)
    expected = model(NEW_X).covariance_matrix + model.log_noise.detach().exp() * torch.eye(3).double()
    close(expected, regressor.predict(NEW_X.numpy(), return_cov=True)[1])
    close(expected, torch.from_numpy(draws).cov(), 0.03)
    surrogate = as_botorch_model(model)
    close(surrogate.posterior(NEW_X, observation_noise=True).distribution.covariance_matrix, expected)
    longer = surrogate.condition_on_observations(NEW_X, torch.ones(3, 1).double())
    close(longer.posterior(NEW_X).mean[:, 0], model.condition_on(NEW_X, [1.0] * 3).predict(NEW_X).mean)


def test_a_family_inherits_what_its_bases_declare(families):
    class Finer(gpyx.SSGP, family="Finer", settings={"depth": "_depth"}, attributes=["_plan"]):
        pass

    family = storage.FAMILIES["Finer"]
    assert family.settings == {"bound_noise": "_bound_noise", "depth": "_depth"}
    assert family.attributes == storage.FAMILIES["SSGP"].attributes | {"_depth", "_plan"}


def test_a_family_name_is_kept_by_its_class_even_if_that_is_defined_again(families):
    def define(name):
        class Mine(gpyx.GP, family=name):
            pass

        return Mine

    define("Mine")
    assert define("Mine") is storage.FAMILIES["Mine"].cls
    with pytest.raises(TypeError, match="'SSGP' belongs to"):
        define("SSGP")
    assert storage.FAMILIES["SSGP"].cls is gpyx.SSGP


def test_the_base_itself_is_no_model_to_build():
    assert all(issubclass(getattr(gpyx, name), gpyx.Model) for name in gpyx.models.__all__)
    with pytest.raises(ValueError, match="Unknown model 'Model'"):
        GPRegressor("Model").fit(X.numpy(), Y.numpy())
    with pytest.raises(ConfigError, match="'Model'"):
        parse_config({"data": {"generator": "waves"}, "model": {"class": "Model"}})


@pytest.mark.parametrize("name", ["ssgp_warped", "mixture", "btg"])
@pytest.mark.parametrize("shared", [False, True])
def test_a_model_on_other_rows_shares_its_parameters_only_if_asked(name, shared):
    model = CASES[name](20)
    first = model._on_rows(model._rows.take(slice(12)), shared=shared)
    rest = model._rows.take(slice(12, None))
    assert (len(first._rows), len(model._rows)) == (12, 20)
    close(first.condition_on(rest.x, rest.y).log_evidence(), model.log_evidence())
    assert all((own is other) == shared for own, other in zip(first.parameters(), model.parameters(), strict=True))
