"""What a stage of a Vecchia GP's fit minimises: its loss from a sample of the terms, whose neighbours stay fixed."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from ...linalg.vecchia import VecchiaCovariance
from ..gp import GP


@torch.no_grad()
def searched(model: GP) -> VecchiaCovariance:
    """The model's covariance, as an approximation even if it is exact, after a search under its lengthscales."""
    model.kernel.search_again()
    return model.kernel._approximate(model._standardize_x(model._rows.take(slice(None)).x))


def on_terms(model: GP, count: int) -> AbstractContextManager[None]:
    """Let at most ``count`` terms stand in for the evidence in a ``with`` block, unless the model is exact."""
    return nullcontext() if model.kernel._is_exact(len(model._rows)) else SampledTerms(model, count).standing_in()


class SampledTerms:
    """A model as it is with at most ``count`` terms, scaled up to all rows, for its evidence.

    Each term is a sound likelihood of the local parameters, so a few thousand of them fix those whatever n is. Their
    neighbours come from all earlier rows, under the present lengthscales.

    Args:
        most_neighbors: Fewer neighbours than the model has.
        among: Take the sample from so many terms, with a preference for those that the model now predicts badly. A few
            outliers can decide the evidence, and an even sample would have too many of them or too few.
        penalty: Gives what is added to the loss of the sample, before that is scaled up.
    """

    def __init__(
        self,
        model: GP,
        count: int,
        most_neighbors: int | None = None,
        among: int | None = None,
        penalty: Callable[[], Tensor] | None = None,
    ) -> None:
        covariance = searched(model)
        self._model: Any = model
        neighbors = min(covariance.num_neighbors, most_neighbors or covariance.num_rows)
        self._terms = covariance.search.conditioning(neighbors, among or count)
        if len(self._terms.index) > count:
            with torch.no_grad():
                errors = covariance.with_terms(self._terms).squared_errors(model._evaluation().sites()).mean(-1)
            self._terms = self._terms.sample(count, 1 + (errors / errors.mean()).nan_to_num())
        self._penalty = penalty

    @contextmanager
    def standing_in(self) -> Iterator[None]:
        """Let the model take these terms for the length of a ``with`` block."""
        self._model._chosen_terms = self._terms
        try:
            yield
        finally:
            del self._model._chosen_terms

    def loss(self) -> Tensor:
        with self.standing_in():
            loss = self._model.loss()
        if self._penalty is None:
            return loss
        return loss + self._penalty() * (len(self._model._rows) / len(self._terms.index))

    def parameters(self) -> Iterator[Any]:
        return self._model.parameters()
