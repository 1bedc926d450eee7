import numpy as np
import pytest
import torch
from sklearn.metrics import brier_score_loss, log_loss

from gpyx import metrics
from gpyx.distributions import Binary, Categorical
from gpyx.encoding.classes import Classes

from ..suite.tools import close

TWO = [(1, 2), (3, 7), (-1, 1), (0, 1), (-1, 0), ("no", "yes"), (False, True)]
THREE = [(1, 2, 3), (0, 1, 2), (-1, 0, 1), ("a", "b", "c"), ("1", "2", "3")]


def prediction_of(classes):
    table = torch.tensor([[0.1, 0.7, 0.2], [0.6, 0.1, 0.3], [0.2, 0.3, 0.5]], dtype=torch.float64)[:, : len(classes)]
    table = table / table.sum(-1, keepdim=True)
    if len(classes) == 2:
        return Binary(table[:, 1].logit(), Classes(classes)), table
    return Categorical(table.log(), Classes(classes)), table


@pytest.mark.parametrize("classes", TWO + THREE)
def test_labels_are_never_taken_for_codes(classes):
    (prediction, table), codes = prediction_of(classes), [1, 1, 0]
    y = np.asarray(classes)[codes]
    close(prediction.probabilities, table)
    assert prediction.labels.tolist() == [classes[code] for code in table.argmax(-1)]
    close(prediction.log_prob(y), table[range(3), codes].log())
    close(prediction.log_prob(np.asarray(classes)[:, None, None]), table.mT.log()[:, None])
    assert metrics.mnlp(prediction, y) == pytest.approx(log_loss(codes, table, labels=range(len(classes))))
    assert metrics.error_rate(prediction, y) == pytest.approx(2 / 3)
    errors = [brier_score_loss(np.equal(codes, code), column) for code, column in enumerate(table.mT)]
    assert metrics.brier_score(prediction, y) == pytest.approx(sum(errors) / 2)
    # The mean probability of a draw is the sum of the squared probabilities.
    close(prediction.log_prob(prediction.sample(2000, seed=0)).exp().mean(0), table.square().sum(-1), 0.02)


def test_two_numbers_are_their_own_quantiles():
    prediction, table = prediction_of((3, 7))
    close(prediction.median, [7, 3, 7])
    close(prediction.cdf(3), table[:, 0])
    close(prediction.mean, table[:, 1])
    assert metrics.rmse(prediction, [7, 7, 3]) ** 2 == pytest.approx(metrics.brier_score(prediction, [7, 7, 3]))


@pytest.mark.parametrize("classes", [(1, 2), (3, 7), (1, 2, 3), ("1", "2", "3")])
def test_a_code_is_refused_where_it_could_pass_for_a_class(classes):
    with pytest.raises(ValueError, match="one of the classes that training had"):
        prediction_of(classes)[0].log_prob([0, 1, 1])


@pytest.mark.parametrize("ask", ["mean", "variance", "stddev", "median", "quantile", "interval", "cdf"])
def test_many_classes_have_no_order(ask):
    with pytest.raises(ValueError, match="Use probabilities"):
        getattr(prediction_of((1, 2, 3))[0], ask)(0.5)
