"""The options of a search for knots, and the function that runs one."""

import os
from dataclasses import dataclass
from typing import Any, TypeVar

from .._checks import check_choice, check_count, check_flag, check_positive
from ..training import OptimizerChoice
from .proposals import PROPOSALS, Proposal

AnyModel = TypeVar("AnyModel")


@dataclass(frozen=True, kw_only=True)
class KnotSearch:
    """How to search for knots. Give it to ``InducingGP`` as ``num_inducing``, where ``"auto"`` stands for the defaults.

    Args:
        proposal: ``"bayes"``, expected improvement under a GP of the evidence; ``"random"``, the best of some random
            rows; or a function ``(x, knots, gain)`` that returns a knot of shape (d,). It gets the training inputs,
            the present knots, and a function from candidates (c, d) to what each would add to the log evidence, all in
            raw units.
        max_knots: The most knots, the starting ones included. The default is 200, with a warning if it is too few.
        tol: The least that a knot must add to the total log evidence to be kept.
        patience: The search ends after this many rounds in a row keep no knot.
        num_candidates: How many candidates the two named proposals score in a round.
        num_starting: How many knots a new model starts with, unless it is given ``Points``.
        refine: Whether to end by optimising all knots together.

    Example:
        >>> KnotSearch(proposal="random", max_knots=50).patience
        5
    """

    proposal: str | Proposal = "bayes"
    max_knots: int | None = None
    tol: float = 0.1
    patience: int = 5
    num_candidates: int = 25
    num_starting: int = 5
    refine: bool = False

    def __post_init__(self) -> None:
        if not callable(self.proposal):
            check_choice("proposal", self.proposal, PROPOSALS)
        if self.max_knots is not None:
            check_count("max_knots", self.max_knots)
        if self.tol != 0:
            check_positive("tol", self.tol)
        for name in ("patience", "num_candidates", "num_starting"):
            check_count(name, getattr(self, name))
        check_flag("refine", self.refine)


def select_knots(
    model: AnyModel,
    *,
    proposal: str | Proposal = KnotSearch.proposal,
    max_knots: int | None = None,
    tol: float = KnotSearch.tol,
    patience: int = KnotSearch.patience,
    num_candidates: int = KnotSearch.num_candidates,
    refine: bool = False,
    max_iter: int | None = None,
    optimizer: OptimizerChoice = "lbfgs",
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> AnyModel:
    """Add knots to an ``InducingGP`` on points while they raise its evidence, and return the model.

    The hyperparameters are fitted to the model's present knots. Each round then proposes one more, and optimises it
    with the hyperparameters while the others stay (Garton, Niemi and Carriquiry, 2020, algorithm 1). The model ends at
    the best evidence that was seen, also after Ctrl-C, and ``model.history`` is a :class:`KnotHistory`.

    The last four options are those of ``fit``, and the others those of :class:`KnotSearch`.

    Example:
        >>> import torch, gpyx
        >>> x = torch.linspace(0, 6, 100)
        >>> model = gpyx.InducingGP(x, torch.sin(2 * x), num_inducing=2, noise=0.01, seed=0)
        >>> select_knots(model, max_knots=4).num_inducing
        4
    """
    search = KnotSearch(
        proposal=proposal, max_knots=max_knots, tol=tol, patience=patience, num_candidates=num_candidates, refine=refine
    )
    fit: Any = getattr(model, "_fit_with_search", None)
    if fit is None:
        raise TypeError(f"select_knots needs an InducingGP, got {type(model).__name__}.")
    return fit(search, max_iter=max_iter, optimizer=optimizer, progress=progress, checkpoint=checkpoint)
