import gpytorch

import gpyx

from .suite.likelihoods import LikelihoodContract
from .suite.transforms import TransformContract
from .test_suite_is_complete import exported, members


def test_every_likelihood_joins_the_suite():
    gaussian = gpyx.likelihoods.HeteroskedasticLikelihood  # which needs no EP, and joins the models' contract
    tested = {type(case.make()) for case in members(LikelihoodContract)}
    assert exported(gpyx.likelihoods, gpytorch.likelihoods.Likelihood) - tested == {gaussian}


def test_every_transform_joins_the_suite():
    tested = {type(case.make()) for case in members(TransformContract)}
    assert exported(gpyx.transforms, gpyx.transforms.Transform) - tested == {gpyx.transforms.Transform}
