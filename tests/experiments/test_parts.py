"""A name in a config keeps its class, whatever gpyx comes to export."""

from types import ModuleType

import gpytorch
import pytest

import gpyx
from gpyx.experiments.parts import model_recipe


def named(name):
    return model_recipe({"class": "GP", "likelihood": {"class": name}}, "[model]").options["likelihood"].cls


def exported(*modules):
    found = [(name, getattr(module, name)) for module in modules for name in module.__all__]
    return [(name, value) for name, value in found if isinstance(value, type)]


def test_gpyx_hides_none_of_gpytorchs_names_but_poisson():
    theirs = exported(gpytorch.kernels, gpytorch.means, gpytorch.likelihoods, gpytorch.priors, gpytorch.constraints)
    assert {"NegativeBinomialLikelihood", "HeteroskedasticNoise", "LogNormalPrior"} <= set(dict(theirs))
    assert [name for name, cls in theirs if named(name) is not cls] == ["PoissonLikelihood"]


def test_every_part_of_gpyx_has_a_name_of_its_own():
    packages = [value for name in gpyx.__all__ if isinstance(value := getattr(gpyx, name), ModuleType)]
    assert gpyx.likelihoods in packages
    assert [name for name, cls in exported(*packages) if named(name) is not cls] == []


def test_the_overdispersed_likelihood_takes_its_keywords():
    prior = {"class": "LogNormalPrior", "args": [0.0, 2.0]}
    table = {"class": "GP", "likelihood": {"class": "OverdispersedPoissonLikelihood", "dispersion_prior": prior}}
    likelihood = model_recipe(table, "[model]").build([0, 1, 2], [4, 0, 9]).likelihood
    assert type(likelihood) is gpyx.likelihoods.OverdispersedPoissonLikelihood
    assert likelihood.dispersion_prior.scale.item() == pytest.approx(2)
