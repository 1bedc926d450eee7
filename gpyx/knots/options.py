"""The public side of the search for knots, or inducing points: its options, and the function that runs one."""

import os
from dataclasses import dataclass
from typing import Any, TypeVar

from .._checks import check_choice, check_count, check_flag, check_positive
from ..training import OptimizerChoice
from .proposals import PROPOSALS, Proposal

AnyModel = TypeVar("AnyModel")


@dataclass(frozen=True, kw_only=True)
class KnotSearch:
    """The options of a search that adds inducing points, or knots, one at a time. :func:`select_knots` describes it.

    Give it to :class:`gpyx.InducingGP` as ``num_inducing``, where ``"auto"`` stands for the defaults.

    Args:
        proposal: How to choose the training row at which a new knot starts. ``"bayes"`` tries rows by their expected
            improvement under a GP of the gain in evidence, and ``"random"`` takes the best of some random rows. A
            function ``(x, knots, gain)`` may return any knot of shape (d,). It gets the training inputs, the present
            knots, and a function from candidates of shape (c, d) to what each would add to the log evidence, all in raw
            units.
        max_knots: The most knots, the starting ones included. The default is 200, with a warning if that is too few.
        tol: The least gain in the total log evidence, in nats, for which a knot is kept. The default is 0.1, and
            under FITC also counts the fall of tr(K − Q) over twice the noise variance as a gain. That brings the model
            near the exact GP, though its evidence may fall. If you give ``tol``, the evidence alone decides.
        patience: The number of rounds in a row without a kept knot after which the search ends.
        num_candidates: The number of rows that either named proposal scores in a round.
        num_starting: The number of knots that a new model starts with, unless it is given ``Points``.
        refine: Whether to end by optimising all knots together with the hyperparameters.

    Example:
        >>> import torch, gpyx
        >>> x = torch.linspace(0, 6, 100)
        >>> search = gpyx.knots.KnotSearch(proposal="random", num_starting=2, max_knots=4)
        >>> gpyx.InducingGP(x, torch.sin(2 * x), num_inducing=search, noise=0.01, seed=0).fit().num_inducing
        4
    """

    proposal: str | Proposal = "bayes"
    max_knots: int | None = None
    tol: float | None = None
    patience: int = 5
    num_candidates: int = 25
    num_starting: int = 5
    refine: bool = False

    def __post_init__(self) -> None:
        if not callable(self.proposal):
            check_choice("proposal", self.proposal, PROPOSALS)
        if self.max_knots is not None:
            check_count("max_knots", self.max_knots)
        if self.tol is not None and self.tol != 0:
            check_positive("tol", self.tol)
        for name in ("patience", "num_candidates", "num_starting"):
            check_count(name, getattr(self, name))
        check_flag("refine", self.refine)


def select_knots(
    model: AnyModel,
    *,
    proposal: str | Proposal = KnotSearch.proposal,
    max_knots: int | None = None,
    tol: float | None = None,
    patience: int = KnotSearch.patience,
    num_candidates: int = KnotSearch.num_candidates,
    refine: bool = False,
    max_iter: int | None = None,
    optimizer: OptimizerChoice = "lbfgs",
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> AnyModel:
    """Add inducing points, or knots, to a model one at a time, for as long as they improve it.

    The hyperparameters are first fitted to the model's present knots. Each round then proposes one more knot, and
    optimises it with the hyperparameters while the other knots stay where they are (Garton, Niemi and Carriquiry, 2020,
    algorithm 1). That chooses their number as well as their places. A round with m knots takes a few iterations of
    O(nm²).

    A knot is kept if it lowers the model's ``loss``. FITC's evidence can exceed the exact GP's, so there by default the
    variance that the knots miss is charged for too, as in VFE.

    Args:
        model: An :class:`gpyx.InducingGP` on points, usually built with only a few. It is changed in place.
        proposal, max_knots, tol, patience, num_candidates, refine: As for :class:`KnotSearch`.
        max_iter, optimizer, progress, checkpoint: As for :meth:`gpyx.Model.fit`.

    Returns:
        The model, at the best state that was seen, also after Ctrl-C. Its ``history`` is a :class:`KnotHistory`.

    Example:
        >>> import torch, gpyx
        >>> x = torch.linspace(0, 6, 100)
        >>> model = gpyx.InducingGP(x, torch.sin(2 * x), num_inducing=2, noise=0.01, seed=0)
        >>> gpyx.select_knots(model, max_knots=4).num_inducing
        4
    """
    search = KnotSearch(
        proposal=proposal, max_knots=max_knots, tol=tol, patience=patience, num_candidates=num_candidates, refine=refine
    )
    fit: Any = getattr(model, "_fit_with_search", None)
    if fit is None:
        raise TypeError(f"select_knots needs an InducingGP, got {type(model).__name__}.")
    return fit(search, max_iter=max_iter, optimizer=optimizer, progress=progress, checkpoint=checkpoint)
