import re

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel

import gpyx
from gpyx.transforms import Affine, BoxCox, Compose, Log

from ..suite.tools import perturb, regression

X, Y = regression()
FRAME = pd.DataFrame({"depth": 10 * X[:, 0] + 5, "age": 1000 * X[:, 1]})
TARGET = 8 * Y + 50


def line(model, label):
    (text,) = re.findall(rf"^  {label}  +(.*(?:\n    .*)*)", str(model), re.MULTILINE)
    return " ".join(text.split())


def numbers(model, label):
    return [float(found) for found in re.findall(r"(?<![\w.])-?\d[\d.]*(?:e[+-]\d+)?", line(model, label))]


@pytest.mark.parametrize("options", [{}, {"standardize": False}, {"transform": BoxCox()}, {"dtype": torch.float32}])
def test_the_values_are_those_of_the_prior_in_raw_units(options):
    model = gpyx.GP(FRAME, TARGET, **options)
    perturb(model)
    (depth, age), (signal,), (noise,) = (numbers(model, label) for label in ("lengthscale", "signal sd", "noise sd"))
    prior = model.prior([[0, 0], [depth, 0], [0, age]])
    correlations = prior.covariance_matrix[0].detach() / signal**2
    assert correlations.tolist() == pytest.approx([1, np.exp(-0.5), np.exp(-0.5)], rel=2e-3)
    assert numbers(model, "mean") == pytest.approx([prior.mean[0].item()], rel=1e-4)
    if "transform" in options:
        power, scale = model.transform.power.item(), model.transform.input_scale.item()
        assert numbers(model, "transform g") == pytest.approx([power, scale], rel=1e-3)
        assert "units of g(y)" in line(model, "noise sd")
    else:
        added = model.predict(FRAME[:1]).variance - model.predict(FRAME[:1], latent=True).variance
        assert noise == pytest.approx(added.sqrt().item(), rel=1e-3)
    assert line(model, "inputs") == "depth, age"


def test_each_term_has_its_own_columns_and_a_period_has_units():
    kernel = ScaleKernel(RBFKernel(active_dims=[1])) + ScaleKernel(PeriodicKernel(active_dims=[0]) * MaternKernel())
    model = gpyx.GP(FRAME, TARGET, kernel + LinearKernel(), noise=0.25)
    depth, age = np.log(2) * FRAME.std(ddof=0)
    assert line(model, "kernel") == "RBFKernel + PeriodicKernel * MaternKernel(nu=2.5) + LinearKernel"
    assert line(model, "lengthscale 1") == f"age={age:.4g} (units of x)"
    assert line(model, "period_length 2") == f"depth={depth:.4g} (units of x)"
    assert line(model, "lengthscale") == "0.6931 (as PeriodicKernel holds it, not converted)"
    assert line(model, "noise sd") == "0.5 (units of y, known)"


def test_many_inputs_and_models_stay_short():
    model = gpyx.GP(*regression(d=100, batch=(2, 3)))
    lengthscale = torch.full((2, 3, 1, 100), 50.0)
    lengthscale[..., 77] = 0.1
    model.kernel.base_kernel.lengthscale = lengthscale
    assert re.match(r"x77=\S+ to \S+, .* and 94 more", line(model, "lengthscale"))
    assert "a batch of 2 x 3" in str(model)
    assert len(str(model).splitlines()) <= 10
    assert max(map(len, str(model).splitlines())) <= 100


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: gpyx.SSGP(X, pd.DataFrame({"a": Y, "b": Y}), num_frequencies=3), r"frequencies=3(.|\n)*a=\S+, b="),
        (lambda: gpyx.MarginalizedNetwork(X, Y, num_units=3, activation="erf"), "signal scale"),
        (lambda: gpyx.NetworkMixture(X, Y, num_units=3), "4 members"),
        (lambda: gpyx.InducingGP(X, Y, num_inducing=3, features="frequency"), r"3 Frequency features \(vfe\)"),
        (
            lambda: gpyx.GP(X, np.where(Y > 0, "yes", "no"), likelihood=gpyx.likelihoods.ProbitLikelihood()),
            r"latent scale(.|\n)*probability of 'yes', by EP",
        ),
        (lambda: gpyx.GP(X, Y, likelihood=gpytorch.likelihoods.StudentTLikelihood()), "noise scale(.|\n)*deg_free +7"),
        (lambda: gpyx.GP(X, Y, noise=Y.square()), "known for each row"),
        (lambda: gpyx.GP(X, Y, transform=Compose(Affine(), Log())), r"Affine\(shift=.*, then Log"),
        (lambda: gpyx.SSWIM(X, Y, num_frequencies=3, depth=1), "depth=1(.|\n)*after the warps"),
        (lambda: gpyx.VecchiaGP(X, Y, num_neighbors=3), "3, and 30 for a prediction"),
        (lambda: gpyx.LeastSquaresClassifier(X, [1, 2, 5] * 10), "link +slope=4(.|\n)*classes +1, 2, 5"),
        (lambda: gpyx.MultitaskGP(X, X), "rank 1(.|\n)*noise sd +y0=.*, y1=(.|\n)*tasks +2;"),
        (lambda: gpyx.TAG(FRAME, TARGET), "weights +depth=0.5, age=0.5"),
        (lambda: gpyx.TAAG(X, Y), "interaction +0.1\n"),
        (lambda: gpyx.BTG(X, Y, num_nodes=1).fit(max_iter=0), "integrated out(.|\n)*nodes +1 "),
    ],
)
def test_every_model_is_read_without_computing(build, expected, monkeypatch):
    model = build()
    monkeypatch.setattr(gpytorch.kernels.Kernel, "__call__", None)
    text = repr(model)
    assert text.startswith(f"{type(model).__name__}: 30 rows, 2 inputs")
    assert re.search(expected, text)
    assert not re.search("cannot be read|not shown", text)


def test_members_give_a_range():
    model = gpyx.NetworkMixture(X, Y, num_networks=2, num_units=3)
    for member, noise in zip(model.members, (4.0, 1.0), strict=True):
        member.likelihood.noise = noise
    spread = Y.std(correction=0).item()
    assert numbers(model, "noise sd") == pytest.approx([spread, 2 * spread], rel=1e-3)


def test_it_tells_how_the_fit_ended():
    model = gpyx.GP(X, Y)
    assert line(model, "fit") == "not called"
    assert line(model.fit(max_iter=1), "fit").startswith("stopped at max_iter, loss ")


def test_a_model_for_prediction_only(tmp_path):
    model = gpyx.SSGP(FRAME, TARGET, num_frequencies=3, transform=BoxCox())
    model.save(tmp_path / "model", prediction_only=True)
    assert str(gpyx.load(tmp_path / "model")) == str(model).replace("30 rows", "for prediction only")


def test_a_users_parts_claim_no_units_and_never_raise():
    class Deep(RBFKernel):
        def __init__(self):
            super().__init__()
            self.weights = torch.nn.Parameter(torch.ones(50))

    class Broken(Deep):
        @property
        def nu(self):
            raise KeyError

    model = gpyx.GP(FRAME, TARGET, ScaleKernel(Deep()))
    assert line(model, "lengthscale") == "0.6931 (as Deep holds it, not converted)"
    assert line(model, "not shown") == "50 parameters"
    model.kernel.base_kernel = Broken()
    assert line(model, "kernel") == "cannot be read (KeyError)"
    assert "units of y" in line(model, "noise sd")
    assert repr(gpyx.GP.__new__(gpyx.GP)) == "GP(...)"
