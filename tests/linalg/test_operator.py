import unittest

import torch
from linear_operator.operators import DiagLinearOperator
from linear_operator.test import linear_operator_test_case as cases

from gpyx.linalg import FeatureMap, FeatureOperator, Features

from ..suite.tools import close


def sines(state, inputs):
    phi = torch.sin(inputs[0] @ state[0])
    return Features(phi, 0.5 + phi[..., :1].square())


def random_operator(batch, rows, columns=None):
    feature_map = FeatureMap(sines, (torch.randn(2, 3, requires_grad=True),), torch.full((1, 1), 1.3))
    left = torch.randn(*batch, rows, 2, requires_grad=True)
    if columns:
        return FeatureOperator.from_map(feature_map, left, torch.randn(*batch, columns, 2, requires_grad=True))
    return FeatureOperator.from_map(feature_map, left, diagonal=torch.rand(*batch, rows, 1).add(1).requires_grad_())


def written_out(operator):
    weights, scale = operator.feature_map.state[0], operator.feature_map.scale
    left = torch.sin(operator.left @ weights)
    if operator.right is not None:
        return scale * left @ torch.sin(operator.right @ weights).mT
    return scale * left @ left.mT + torch.diag_embed((scale * (0.5 + left[..., :1] ** 2) + operator.added)[..., 0])


class TestSquare(cases.LinearOperatorTestCase, unittest.TestCase):
    seed = 0
    should_test_sample = True
    should_call_cg = False
    batch = ()

    def create_linear_op(self):
        torch.manual_seed(1)
        return random_operator(self.batch, 5)

    def evaluate_linear_op(self, linear_op):
        return written_out(linear_op)


class TestSquareBatch(TestSquare):
    batch = (3,)


class TestSquareMultiBatch(TestSquare):
    batch = (3, 4)


class TestRectangular(cases.RectangularLinearOperatorTestCase, unittest.TestCase):
    seed = 0
    batch = ()

    def create_linear_op(self):
        torch.manual_seed(1)
        return random_operator(self.batch, 5, 6)

    def evaluate_linear_op(self, linear_op):
        return written_out(linear_op)


class TestRectangularMultiBatch(TestRectangular):
    batch = (3, 4)


def test_sums_scales_and_diagonals_keep_the_form():
    first, second, scales = random_operator((), 5), random_operator((), 5), torch.tensor([2.0, 3.0]).view(2, 1, 1)
    result = first * scales + second + DiagLinearOperator(torch.ones(5))
    assert isinstance(result, FeatureOperator)
    close(result.to_dense(), written_out(first) * scales + written_out(second) + torch.eye(5), 1e-5)


def test_a_root_has_no_more_columns_than_rows():
    phi = torch.randn(3, 8, dtype=torch.float64)
    root = FeatureOperator.from_features(phi).root_decomposition().root.to_dense()
    assert root.shape == (3, 3)
    close(root @ root.mT, phi @ phi.mT)


def test_entries_may_be_counted_from_the_end():
    operator, index = random_operator((), 5), (torch.tensor([0, -1, 2]), torch.tensor([-5, 4, -1]))
    close(operator[index], written_out(operator)[index], 1e-6)
