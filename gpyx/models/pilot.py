"""Starts for a sparse model from a sample of its rows: lengthscales from an exact GP, and its own early iterations.

With few basis functions and many irrelevant inputs, a sparse model's own gradient does not find the relevant ones. An
exact GP on at most 1,024 rows, the pilot, does, and is cheap (Lázaro-Gredilla, 2010, section 2.4.3).
"""

from dataclasses import replace

import torch
from gpytorch.kernels import Kernel
from gpytorch.priors import LogNormalPrior
from torch import Tensor

from ..training import Run
from ..training.stopping import EarlyStop
from .gp import GP
from .optima import FEW_INPUTS
from .starts import adopt_if_better, choose_lengthscales, is_unfitted, scan_lengthscales

_ROWS = 1024
_ROWS_PER_INPUT = 32
"""A fit to many rows that stops early would spend a third of its time on the pilot, and so gives that fewer rows."""
_ITERATIONS = 60
_TOLERANCE = 1.0


def start_from_exact_gp(model: GP, run: Run, kernel: Kernel) -> None:
    """Give ``kernel`` the pilot's lengthscales, for each batch member whose loss they lower.

    With few inputs, shorter ones are tried too: a cycle can lie so far out in the pilot's spectrum that none of a few
    frequencies starts near it.
    """
    found = fit_pilot(model, run).kernel.base_kernel.lengthscale.detach().to(model.dtype)
    divisors = (1, 1.5, 2, 3) if found.shape[-1] <= FEW_INPUTS else (1,)
    choose_lengthscales(model, kernel, [found / divisor for divisor in divisors])


def fit_pilot(model: GP, run: Run) -> GP:
    """The fitted pilot, with an RBF kernel. Its raw inputs are the model's standardised ones."""
    sample = model._rows.sample()
    x, latent = model._x_units().standardize(sample.x), model._response.initial_latent(sample).detach()
    is_hurried = run.early_stop is not None and len(model._rows) > 4 * _ROWS
    count = min(max(_ROWS_PER_INPUT * x.shape[-1], _ROWS // 2), _ROWS) if is_hurried else _ROWS
    if x.shape[-2] > _ROWS:
        chosen = torch.from_numpy(model._random.numpy().choice(x.shape[-2], count, replace=False)).to(x.device)
        x, latent = x.index_select(-2, chosen), latent.index_select(-2, chosen)
    pilot = GP(x, latent, standardize=False, seed=0)
    exact = pilot.kernel.base_kernel
    centre = exact.lengthscale.detach().log() + 1
    scan_lengthscales(pilot, exact)
    # Without a prior, an input that matters only through interactions is often switched off before those are found,
    # by a lengthscale so long that no gradient brings it back.
    exact.register_prior("lengthscale_prior", LogNormalPrior(centre, torch.ones_like(centre)), "lengthscale")
    run.subrun(_ITERATIONS, tolerance=_TOLERANCE).minimize(pilot, label="start")
    return pilot


def descend_on_sample(model: GP, run: Run) -> None:
    """Take the early iterations of a first default fit on a sample of the rows, if there are many more than that.

    The result is kept only if it lowers the loss of all rows. The ``loss`` of a subclass may depend on each row.
    """
    sample, kind = model._rows.sample(), type(model)
    is_plain = kind.loss is GP.loss and kind.log_evidence is GP.log_evidence and run.optimizer == "lbfgs"
    if not (run.early_stop and is_plain and is_unfitted(model) and len(model._rows) >= 2 * len(sample)):
        return

    def descend() -> None:
        trial = model._on_rows(sample)
        replace(run.subrun(run.max_iter), early_stop=EarlyStop.of(sample)).minimize(trial, label="sample")
        adopt_if_better(model, trial)

    run.checkpointed_step("sample", descend)
    run.early_stop = run.early_stop._replace(patience=0)


def steepest_directions(pilot: GP, count: int) -> Tensor:
    """The orthonormal directions in x/ℓ, (..., count, d), along which the pilot's mean changes most."""
    with torch.enable_grad():
        x = pilot._rows.x.clone().requires_grad_()
        columns = pilot.predict(x, latent=True).mean.reshape(*x.shape[:-1], -1).unbind(-1)
        slopes = torch.cat([torch.autograd.grad(column.sum(), x, retain_graph=True)[0] for column in columns], -2)
    slopes = slopes * pilot.kernel.base_kernel.lengthscale.detach()
    return torch.linalg.eigh(slopes.mT @ slopes).eigenvectors.flip(-1)[..., :count].mT
