"""A model's own ``loss`` with something else in the place of its evidence.

A stage that works on a minibatch, on held-out rows or on a simpler model must still count the priors, a transform's
penalty and whatever a subclass adds. So it exchanges the evidence alone.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from torch import Tensor

from .base import Model


@contextmanager
def with_evidence(model: Model, log_evidence: Callable[[], Tensor]) -> Iterator[None]:
    """Let the model's loss call this function in the place of its evidence, for the length of a ``with`` block."""
    own = model.__dict__
    outer = {name: own[name] for name in own.keys() & {"log_evidence"}}
    own["log_evidence"] = log_evidence
    try:
        yield
    finally:
        del own["log_evidence"]
        own.update(outer)


def penalty(model: Model, loss: Callable[[], Tensor] | None = None) -> Tensor:
    """What the model's loss, or another ``loss`` of it, has besides the evidence."""
    with with_evidence(model, partial(model._anchor.new_zeros, model._rows.batch_shape)):
        return (loss or model.loss)()
