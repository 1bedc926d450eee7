import inspect

import pytest
import torch
from gpytorch.kernels import RBFKernel

import gpyx
from gpyx import kernels, mlls

X = torch.linspace(0, 1, 8)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gpyx.GP(X, X, min_nois=0.1), "GP has no keyword 'min_nois'. Did you mean 'min_noise'"),
        (lambda: gpyx.SSGP(X, X, Seed=0), "SSGP has no keyword 'Seed'. Did you mean 'seed'"),
        (lambda: gpyx.TAAG(X, X, shortcuts=True), "TAAG has no keyword 'shortcuts'. Did you mean 'shortcut'"),
        (lambda: gpyx.BTG(X, X, noise=0.1), "BTG has no keyword 'noise'. Choose from: .*num_nodes"),
        (lambda: gpyx.SSGP(X, X, kernel=RBFKernel()), "builds its own kernel"),
        (lambda: kernels.SparseSpectrumKernel(3, 1, learn_frequency=False), "Did you mean 'learn_frequencies'"),
        (lambda: kernels.CosineNetworkKernel(3, 1, active_dim=[0]), "Did you mean 'active_dims'"),
        (lambda: gpyx.warping.InputWarp(2, num_points=3), "Did you mean 'num_pseudo_points'"),
        (lambda: mlls.EPMarginalLogLikelihood(None, None, tol=0.1), "Choose from: .*tolerance"),
    ],
)
def test_an_unknown_keyword_is_named_with_the_nearest(build, message):
    with pytest.raises(TypeError, match=message):
        build()


def test_signatures_show_the_keywords_that_are_passed_on():
    parameters = inspect.signature(gpyx.TAAG).parameters
    assert list(parameters)[:5] == ["x", "y", "nugget", "calibrate", "transform"]
    assert (parameters["transform"].default, parameters["standardize"].default) == ("auto", True)
    assert {"kernel", "options"}.isdisjoint(parameters)
    assert inspect.signature(kernels.ErfNetworkKernel).parameters["batch_shape"].kind is inspect.Parameter.KEYWORD_ONLY


def test_a_subclass_may_add_keywords_of_its_own():
    class Tagged(gpyx.SSGP):
        def __init__(self, x, y, **options):
            tag = options.pop("tag")
            super().__init__(x, y, **options)
            self.tag = tag

    model = Tagged(X, X, tag="a", num_frequencies=2)
    assert (model.tag, model.num_frequencies) == ("a", 2)
