""":func:`fit`: reading the data, and passing it to the rules for its kind of target."""

from typing import Any

import torch
from gpytorch.likelihoods import Likelihood

from .._checks import check_choice
from .._random import RandomStream
from ..encoding import Encoder, read_target
from ..encoding.attached import AttachedEncoder
from ..models.base import Model
from . import given
from .regression import regress
from .task import Task


def fit(
    x: Any,
    y: Any,
    *,
    likelihood: Likelihood | str | None = None,
    encoder: Encoder | None = None,
    exposure: Any = None,
    seed: int | None = None,
    progress: bool | None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Model:
    """Choose a model for a raw table, fit it, and return it. Print the result to see what was chosen, and why.

    Numbers in y mean regression: by :class:`BTG` on up to 300 rows, and by :class:`VecchiaGP` on more. A global trend,
    a transform of y and a noise that varies are each kept if they raise the density of left-out rows and keep the error
    of the mean. The predictive ``mean`` and ``variance`` always exist. Text, booleans and categories mean classes, for
    a :class:`LeastSquaresClassifier`. A fit takes linear time in the number of rows.

    The result is one of the named models, with public parts, so you can build it by hand and change it.

    Args:
        x: The n training inputs: any table that :class:`Encoder` takes, such as a data frame with text, dates and gaps.
        y: Their targets, shape (n,), or for regression (n, k). None may be missing.
        likelihood: ``"classes"`` to take numbers as classes, or the distribution of y, such as
            :class:`gpyx.likelihoods.OverdispersedPoissonLikelihood` for counts. It is used, not copied, and no other
            noise or transform is tried.
        encoder: An :class:`Encoder` with options of your own, such as the columns whose numbers are levels. No
            other is then tried.
        exposure: For counts, the known factor on each row's rate, as for :class:`GP`.
        seed: The seed of all that is random, samples included. The default follows ``torch.manual_seed``.
        progress: Whether to show progress bars. By default terminals and notebooks get them.
        dtype: The precision to compute in: ``torch.float64``, the default, or ``torch.float32``.
        device: The device to compute on. The default is that of x.

    Example:
        >>> import gpyx
        >>> table = {"area": [52, 80, 75, None, 61, 95], "heating": ["gas", "oil", "gas", "oil", "gas", "gas"]}
        >>> model = gpyx.fit(table, [210, 290, 305, 250, 240, 385])
        >>> lower, upper = model.predict({"area": [70], "heating": ["gas"]}).interval(0.95)
        >>> type(model).__name__, bool(lower < 280 < upper)
        ('BTG', True)
    """
    if isinstance(likelihood, str):
        check_choice("likelihood", likelihood, ["classes"])
    if exposure is not None and not isinstance(likelihood, Likelihood):
        raise ValueError("exposure= is for counts. Give likelihood=gpyx.likelihoods.OverdispersedPoissonLikelihood().")
    values, is_labels = read_target(y)
    is_classes = likelihood == "classes" or (likelihood is None and is_labels)
    is_given, encoder = encoder is not None, Encoder() if encoder is None else encoder
    # As text, numbers that stand for classes are encoded as classes.
    attached, _ = AttachedEncoder.for_training(encoder, x, values.astype(str) if is_classes and not is_labels else y)
    attached.share_fit()
    seed = RandomStream().seed() if seed is None else seed
    task = Task(x, y, len(values), encoder, {"seed": seed, "dtype": dtype, "device": device}, progress)
    if attached.encoding.has_long_tails and not is_given:
        task.gentle_encoder = Encoder(tails="gentle")
    if is_classes:
        model = given.classify(task, "you asked for classes" if likelihood else "y holds labels")
    elif likelihood is None:
        model = regress(task, varies=bool((values != values[0]).any(0).all()))
    else:
        model = given.under_likelihood(task, likelihood, exposure)
    model._fit_choices = tuple(task.choices.items())
    return model
