""":class:`NetworkMixture`: an equal mixture of marginalised networks, and the fitting of its members.

The members are independent models. Small ones are fitted together as one batch, since their steps are mostly overhead,
and all others one after another.
"""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean
from linear_operator.operators import RootLinearOperator
from torch import Tensor, nn
from torch.optim import Optimizer

from ..._arrays import stays_in_place
from ..._checks import check_count, check_flag
from ..._group import built_together
from ..._keywords import checks_keywords
from ..._modules import copy_module
from ..._parameters import minus_log_priors
from ..._random import RandomStream
from ...data.rows import Rows
from ...distributions import Mixture, Normal, Prediction
from ...distributions.binary import Binary
from ...distributions.functions import SampledFunctions
from ...distributions.joint import Joint, MixtureJoint
from ...encoding import Encoder
from ...io.file import Record
from ...io.model import read_model, write_model
from ...io.reader import Reader
from ...io.writer import Writer
from ...linalg.exact import ExactSum
from ...observation import ObservationModel
from ...training import History, Run
from ...training.run import held_constant
from ..base import Keywords, Model
from ..pilot import fit_pilot
from .base import NetworkWeights, Reducible
from .network import MarginalizedNetwork

# Below this many rows times units, a member's step is mostly overhead, which a batch pays once.
_BATCH_ELEMENTS = 2**15


@built_together
@checks_keywords()
class NetworkMixture(
    Model, Reducible, family="NetworkMixture", settings={"member_options": "_batch_options"}, attributes=["members"]
):
    """An equal mixture of K marginalised networks that are fitted from different random starts.

        p(y | x) = (1/K) Σₖ pₖ(y | x)

    One network with learned weights is often far too sure of itself. Where the members disagree, their spread adds to
    the mixture's variance (Lázaro-Gredilla, 2010, section 3.3). Fitting and predicting cost K times as much as for one
    network.

    The first member uses any ``mean`` or ``likelihood`` that is passed in, and the others use copies. All members share
    one ``transform``, and so one latent scale, which is learned with the first.

    Args:
        x, y: The training inputs and targets, as for :class:`GP`.
        num_networks: The number of members, K.
        num_units, activation, learn_weights, bound_noise, projection_dims: The architecture of each member, as for
            :class:`MarginalizedNetwork`.
        mean, likelihood, inference, transform, noise, min_noise, exposure: As for :class:`GP`.
        encoder, standardize, dtype, device, seed, process_group: As for :class:`GP`.

    Example:
        >>> import torch, gpyx
        >>> x = torch.linspace(0, 6, 200)
        >>> model = gpyx.NetworkMixture(x, torch.sin(x), num_networks=3, num_units=8, min_noise=1e-4).fit(max_iter=20)
        >>> round(model.predict([1.5]).mean.item(), 1)
        1.0
    """

    members: Any
    """The K fitted networks, each a :class:`MarginalizedNetwork`, in a ``ModuleList``."""

    def __init__(
        self,
        x: Any,
        y: Any,
        *,
        num_networks: int = 4,
        num_units: int | None = None,
        activation: str = "cos",
        learn_weights: bool | None = None,
        bound_noise: bool = False,
        projection_dims: int | None = None,
        mean: Mean | None = None,
        likelihood: Likelihood | None = None,
        inference: Any = None,
        transform: Any = None,
        noise: Any = None,
        min_noise: float | None = None,
        exposure: Any = None,
        encoder: Encoder | None = None,
        standardize: bool = True,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        seed: int | None = None,
        process_group: Any = None,
    ) -> None:
        architecture: dict[str, Any] = {
            "num_units": num_units,
            "activation": activation,
            "learn_weights": learn_weights,
            "bound_noise": bound_noise,
            "projection_dims": projection_dims,
        }
        data = {"noise": noise, "min_noise": min_noise, "exposure": exposure, "standardize": standardize}
        place = {"dtype": dtype, "device": device, "process_group": process_group}
        build = partial(
            MarginalizedNetwork, x, y, transform=transform, encoder=encoder, **place, **architecture, **data
        )
        parts, random = {"mean": mean, "likelihood": likelihood, "inference": inference}, RandomStream(seed)
        copies = [copy.deepcopy(parts) for _ in range(check_count("num_networks", num_networks) - 1)]
        members = [build(seed=random.seed(), **own) for own in (parts, *copies)]
        first = members[0]
        super().__init__(first._rows, first._x_names, standardize=standardize, dtype=dtype, seed=random.seed())
        self._given_seed = None if seed is None else int(seed)
        has_default_parts = all(part is None for part in (mean, likelihood, transform, noise))
        self._batch_options = architecture if has_default_parts else None
        self._adopt(members)

    def _adopt(self, members: Sequence[MarginalizedNetwork]) -> None:
        """Make these the members, with one copy of the data, its units and the transform between them."""
        first = members[0]
        for member in members:
            member._rows, member._x_encoder = first._rows, first._x_encoder
            if member.transform is not first.transform:
                member._response.transform = first.transform
        self.members, self._rows, self._x_encoder = nn.ModuleList(members), first._rows, first._x_encoder
        self._x_units, self._x_names, self._y_labels = first._x_units, first._x_names, first._y_labels

    def _with_members(self, members: Sequence[MarginalizedNetwork]) -> Self:
        model = copy_module(self, share=[self._rows, self._random, self.members])
        model._adopt(members)
        return model

    def _copy(self) -> Self:
        return self._with_members([member._copy() for member in self.members])

    def _on_rows(self, rows: Rows, *, shared: bool = False) -> Self:
        return self._with_members([member._on_rows(rows, shared=shared) for member in self.members])

    def _without_rows(self) -> Self:
        return self._with_members([member._without_rows() for member in self.members])

    def _write_record(self, writer: Writer, prefix: str) -> Record:
        record = super()._write_record(writer, prefix)
        record["members"] = [write_model(each, writer, f"members.{index}.") for index, each in enumerate(self.members)]
        return record

    def _read_record(self, record: Record, reader: Reader) -> None:
        super()._read_record(record, reader)
        self._adopt([read_model(member, reader) for member in record["members"]])

    def _get_components(self) -> list[Model]:
        return list(self.members)

    def _get_observation(self) -> ObservationModel:
        return self.members[0]._get_observation()

    def _get_latent_noise(self, x: Tensor, keywords: Keywords) -> Tensor:
        return torch.stack([member._get_latent_noise(x, keywords) for member in self.members]).mean(0)

    def _get_joint_distribution(self, x: Any, keywords: Keywords | None) -> Joint:
        x = self._mark_encoded(self._read_x(x))
        return MixtureJoint([member._get_joint_distribution(x, keywords) for member in self.members])

    @property
    def num_networks(self) -> int:
        """The number of members, K."""
        return len(self.members)

    @property
    def transform(self) -> Any:
        """The increasing map of y that all members share, or ``None``."""
        return self.members[0].transform

    def log_evidence(self) -> Tensor:
        """The mean of the members' log evidences, shape (...), which is a lower bound on that of the mixture."""
        return torch.stack([member.log_evidence() for member in self.members]).mean(0)

    def loss(self) -> Tensor:
        """The mean of the members' losses, a scalar, less the log of any prior on the mixture itself.

        :meth:`fit` minimises each member's own loss. Under such a prior, or the ``loss`` of a subclass, it then
        minimises this one over all members together.
        """
        return minus_log_priors(torch.stack([member.loss() for member in self.members]).mean(), self, own_only=True)

    def _fit(self, run: Run) -> None:
        _fit_members(list(self.members), run, self._batch_options)
        if self._priors or type(self).loss is not NetworkMixture.loss:
            run.minimize(self)

    def _prepare_to_predict(self) -> None:
        for member in self.members:
            member._prepare_to_predict()

    def predict(
        self, x: Any, latent: bool = False, *, mixture: bool = False, noise: Any = None, exposure: Any = None
    ) -> Prediction:
        """The predictive distribution of y at each new input, over all members.

        Args:
            x, latent, noise, exposure: As for :meth:`GP.predict`.
            mixture: Whether to return the mixture of Gaussian predictions itself. By default they are replaced by the
                one Gaussian with the mixture's mean and variance. Predictions of other kinds, such as counts, are
                always mixed as they are.
        """
        x = x if stays_in_place(x) else self._mark_encoded(self._read_x(x))
        return self._mix(lambda member: member.predict(x, latent, noise=noise, exposure=exposure), mixture)

    def loo(self, latent: bool = False, *, mixture: bool = False) -> Prediction:
        """The members' leave-one-out predictions, mixed as in :meth:`predict`. See :meth:`Model.loo`.

        The input weights stay those that were learned from all rows, so the result is optimistic if they overfit.
        """
        return self._mix(lambda member: member.loo(latent), mixture)

    def _mix(self, predict: Callable[[MarginalizedNetwork], Prediction], mixture: bool) -> Prediction:
        exact = check_flag("mixture", mixture)
        parts = [predict(member) for member in self.members]
        mixed = Mixture(parts, random=self._random)
        if isinstance(parts[0], Binary) and not exact:  # the same distribution, with its labels
            first, second = (mixed._log_prob(mixed.mean.new_tensor(code)) for code in (0, 1))
            return Binary((second - first).to(self.dtype), parts[0]._labels, self._random)
        return mixed.matched() if isinstance(parts[0], Normal) and not exact else mixed

    def condition_on(self, x: Any, y: Any, *, noise: Any = None, exposure: Any = None) -> Self:
        """A new mixture whose members have all seen these rows too. See :meth:`GP.condition_on`."""
        return self._with_members([each.condition_on(x, y, noise=noise, exposure=exposure) for each in self.members])

    def forward(self, x: Any) -> MultivariateNormal:
        """The Gaussian with the mean and covariance of the mixture of the members' joint latent posteriors at ``x``.

        It is equation (3.9) of Lázaro-Gredilla (2010). See :meth:`Model.forward` for the shapes.
        """
        return _matched([member(x) for member in self.members])

    def prior(self, x: Any) -> MultivariateNormal:
        """The Gaussian with the mean and covariance of the mixture of the members' joint latent priors at ``x``."""
        return _matched([member.prior(x) for member in self.members])

    def sample_functions(self, n: int = 1, *, seed: int | None = None) -> SampledFunctions:
        """Posterior draws of the latent function, each from a random member. See :meth:`GP.sample_functions`."""
        random = self._random.unless(seed)
        draws = [member.sample_functions(n, seed=random.seed()) for member in self.members]
        chosen = torch.from_numpy(random.numpy().integers(self.num_networks, size=n)).to(self.device)
        return SampledFunctions._chosen(draws, chosen)

    def to_sequential(self) -> nn.Sequential:
        """The posterior mean of the latent function as one plain PyTorch network with the hidden units of all members.

        See :meth:`MarginalizedNetwork.to_sequential`.
        """
        return NetworkWeights.average([member._layers() for member in self.members]).sequential(self.dtype)

    def _input_weights(self) -> Tensor:
        return torch.cat([member._input_weights() for member in self.members], -2)

    def _output_sizes(self) -> Tensor:
        return torch.cat([member._output_sizes() for member in self.members], -2)

    def _project_inputs(self, projection: Tensor, directions: Tensor) -> Self:
        model = self._with_members([member._project_inputs(projection, directions) for member in self.members])
        model.history = History()
        if self._batch_options is not None:
            model._batch_options = {**self._batch_options, "projection_dims": None}
        return model


def _matched(parts: Sequence[MultivariateNormal]) -> MultivariateNormal:
    """The Gaussian with the mean and covariance of an equal mixture of Gaussians."""
    mean = torch.stack([part.mean for part in parts]).mean(0)
    flat = torch.stack([part.loc for part in parts], -1)
    between = RootLinearOperator((flat - flat.mean(-1, keepdim=True)) / len(parts) ** 0.5)
    within = (part.lazy_covariance_matrix * (1 / len(parts)) for part in parts)
    return type(parts[0])(mean, ExactSum(between, *within))


def _fit_members(members: Sequence[MarginalizedNetwork], run: Run, batch_options: Mapping[str, Any] | None) -> None:
    """Fit each member, and record the mean of their losses. ``batch_options`` build a batch of them, if any can."""
    unstarted = [member for member in members if member._unset_lengthscales() is not None]
    if unstarted and run.max_iter > 0:
        run.checkpointed_step("start", lambda: _start(unstarted, run))
    batch = None if batch_options is None or isinstance(run.optimizer, Optimizer) else _batch(members, batch_options)
    if batch is None:
        _fit_in_turn(members, run)
        return
    try:
        with _recorded(run, 0.0, len(members)) as own:
            batch._optimize(own)
    finally:
        state = batch.state_dict()
        for index, member in enumerate(members):
            shapes = {name: value.shape for name, value in member.state_dict().items()}
            member.load_state_dict(
                {name: value if value.shape == shapes[name] else value[index] for name, value in state.items()}
            )


def _start(members: Sequence[MarginalizedNetwork], run: Run) -> None:
    """Start all members from one exact GP on a sample of the rows."""
    pilot = fit_pilot(members[0], run)
    for member in members:
        member._start_from(pilot)


def _fit_in_turn(members: Sequence[MarginalizedNetwork], run: Run) -> None:
    """Fit the members one after another. Only the first learns the transform that they share."""
    with torch.no_grad():
        losses = [float(member.loss()) for member in members]
    transform, reasons = members[0].transform, []
    for index, member in enumerate(members):
        shared = transform.parameters() if index and transform is not None else ()
        with held_constant(shared), _recorded(run, sum(losses) - losses[index], len(members)) as own:
            member._optimize(own)
        reasons.append(own.history.stop_reason)
        with torch.no_grad():
            for changed in range(len(members)) if transform is not None and not index else [index]:
                losses[changed] = float(members[changed].loss())
    run.history.stop_reason = min(reasons, key=["failed", "max_iter", "converged"].index)


@contextmanager
def _recorded(run: Run, others: float, count: int) -> Iterator[Run]:
    """A run whose losses join the history of ``run`` as the mean over ``count`` members, however it ends."""
    own = replace(run, history=History())
    try:
        yield own
    finally:
        run.history.losses += [(loss + others) / count for loss in own.history.losses]
        run.history.stop_reason = own.history.stop_reason


@torch.no_grad()
def _batch(members: Sequence[MarginalizedNetwork], options: Mapping[str, Any]) -> MarginalizedNetwork | None:
    """One batched model equal to the members, if they are small and nothing about them was changed by hand."""
    first = members[0]
    rows = first._rows
    if len(members) == 1 or rows.at_hand() is not rows or rows.x.shape[:-1].numel() * first.num_units > _BATCH_ELEMENTS:
        return None
    x, y = (table.expand(len(members), *table.shape) for table in (rows.x, rows.y))
    batch = MarginalizedNetwork(x, y, dtype=first.dtype, seed=0, **options)
    batch._x_encoder = copy.deepcopy(first._x_encoder)
    state, states = batch.state_dict(), [member.state_dict() for member in members]
    if any(_layout(member) != _layout(batch) for member in members):
        return None
    for name, value in state.items():
        stacked = torch.stack([own[name] for own in states])
        if value.shape not in (stacked.shape, stacked.shape[1:]):
            return None
        value.copy_(stacked if value.shape == stacked.shape else stacked[0])
    same = torch.allclose(batch.loss(), torch.stack([member.loss() for member in members]).sum(), 1e-5, 1e-5)
    return batch if same else None


def _layout(model: MarginalizedNetwork) -> list[tuple[str, bool]]:
    return sorted((name, value.requires_grad) for name, value in model.state_dict(keep_vars=True).items())
