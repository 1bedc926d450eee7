"""Turning a user's ``inference=``, which is a name, an object or ``None``, into EP or Laplace's method."""

from typing import Any

from .._checks import check_choice
from ..likelihoods.pointwise import Pointwise
from .base import Approximation
from .ep import EP
from .laplace import Laplace

_NAMED: dict[str, type[Approximation]] = {"ep": EP, "laplace": Laplace}


def choose_inference(inference: Any, likelihood: Pointwise) -> Approximation:
    """The approximation that was named or given, or else the one that suits the likelihood."""
    if inference is None:
        inference = "ep" if likelihood.prefers_ep else "laplace"
    if isinstance(inference, str):
        inference = _NAMED[check_choice("inference", inference, _NAMED)]()
    if not isinstance(inference, Approximation):
        raise TypeError(
            f'inference must be "ep", "laplace", gpyx.inference.EP(...) or gpyx.inference.Laplace(...), '
            f"got {inference!r}."
        )
    inference.check(likelihood)
    return inference
