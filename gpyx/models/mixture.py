"""An equal mixture of independently fitted networks."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean
from linear_operator.operators import RootLinearOperator, SumLinearOperator
from torch import Tensor, nn

from .._arrays import stays_in_place
from .._checks import check_count, check_flag
from .._group import built_together
from .._keywords import checks_keywords
from .._modules import copy_module
from .._random import RandomStream
from ..data.rows import Rows
from ..distributions import Mixture, Normal, Prediction
from ..distributions.binary import Binary
from ..distributions.functions import SampledFunctions
from ..distributions.joint import Joint, MixtureJoint
from ..io.file import Record
from ..io.model import read_model, write_model
from ..io.reader import Reader
from ..io.writer import Writer
from ..observation import ObservationModel
from ..training import History, Run
from .base import Keywords, Model
from .export import NetworkWeights
from .members import fit_members
from .network import MarginalizedNetwork
from .reduction import Reducible


@built_together
@checks_keywords()
class NetworkMixture(
    Reducible, family="NetworkMixture", settings={"member_options": "_batch_options"}, attributes=["members"]
):
    """The equal mixture of K marginalised networks fitted from different starts (Lázaro-Gredilla, 2010, section 3.3).

    One network with learned weights is often far too sure of itself. Where the ``members`` disagree, their mixture is
    not. The first member uses a ``mean`` or ``likelihood`` that is passed in, and the others use copies. All share one
    ``transform``, and so one latent scale, which is learned with the first.

    Args:
        x, y: As for :class:`GP`.
        num_networks: K.
        num_units: The units of each network. This and the other keywords are those of :class:`MarginalizedNetwork`.

    Example:
        >>> x = torch.linspace(0, 6, 200)
        >>> model = NetworkMixture(x, torch.sin(x), num_networks=3, num_units=8, min_noise=1e-4).fit(max_iter=20)
        >>> round(model.predict([1.5]).mean.item(), 1)
        1.0
    """

    members: Any
    """The networks, in a ``ModuleList``."""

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
        build = partial(MarginalizedNetwork, x, y, transform=transform, **place, **architecture, **data)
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
            member._rows = first._rows
            if member.transform is not first.transform:
                member._response.transform = first.transform
        self.members, self._rows = nn.ModuleList(members), first._rows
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

    def _component_models(self) -> list[Model]:
        return list(self.members)

    def _observation_model(self) -> ObservationModel:
        return self.members[0]._observation_model()

    def _latent_noise_at(self, x: Tensor, keywords: Keywords) -> Tensor:
        return torch.stack([member._latent_noise_at(x, keywords) for member in self.members]).mean(0)

    def _joint_distribution(self, x: Any, keywords: Keywords | None) -> Joint:
        x = self._read_x(x)
        return MixtureJoint([member._joint_distribution(x, keywords) for member in self.members])

    @property
    def num_networks(self) -> int:
        """K."""
        return len(self.members)

    @property
    def transform(self) -> Any:
        """The map of y, or ``None``."""
        return self.members[0].transform

    def log_evidence(self) -> Tensor:
        """The mean of the members' log evidences, which is a lower bound on that of their mixture."""
        return torch.stack([member.log_evidence() for member in self.members]).mean(0)

    def loss(self) -> Tensor:
        """The mean of the members' losses."""
        return torch.stack([member.loss() for member in self.members]).mean()

    def _fit(self, run: Run) -> None:
        fit_members(list(self.members), run, self._batch_options)

    def _prepare_to_predict(self) -> None:
        for member in self.members:
            member._prepare_to_predict()

    def predict(
        self, x: Any, latent: bool = False, *, mixture: bool = False, noise: Any = None, exposure: Any = None
    ) -> Prediction:
        """The pointwise distribution of y at new inputs, differentiable in ``x``.

        Where the members' predictions are Gaussian, it is the Gaussian with their mixture's mean and variance, unless
        ``mixture`` asks for the mixture itself. Others, such as counts, are always mixed as they are. The other
        arguments are those of :meth:`GP.predict`.
        """
        x = x if stays_in_place(x) else self._read_x(x)
        return self._mix(lambda member: member.predict(x, latent, noise=noise, exposure=exposure), mixture)

    def loo(self, latent: bool = False, *, mixture: bool = False) -> Prediction:
        """The prediction of each training row from all the others, with the same weights and other hyperparameters."""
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
        """A new mixture whose members have these rows added. See :meth:`GP.condition_on`."""
        return self._with_members([each.condition_on(x, y, noise=noise, exposure=exposure) for each in self.members])

    def forward(self, x: Any) -> MultivariateNormal:
        """The Gaussian with the joint mean and covariance of the members' latent posteriors: (3.9) of the thesis."""
        return _matched([member(x) for member in self.members])

    def prior(self, x: Any) -> MultivariateNormal:
        """The Gaussian with the joint mean and covariance of the members' latent priors."""
        return _matched([member.prior(x) for member in self.members])

    def sample_functions(self, n: int = 1, *, seed: int | None = None) -> SampledFunctions:
        """``n`` posterior draws of the latent function, each from a member chosen at random, as functions."""
        random = self._random.unless(seed)
        draws = [member.sample_functions(n, seed=random.seed()) for member in self.members]
        chosen = torch.from_numpy(random.numpy().integers(self.num_networks, size=n)).to(self.device)
        return SampledFunctions._chosen(draws, chosen)

    def to_sequential(self) -> nn.Sequential:
        """The latent posterior mean as one network with all the members' units, as a member's is exported."""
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
    mean = torch.stack([part.mean for part in parts]).mean(0)
    flat = torch.stack([part.loc for part in parts], -1)
    between = RootLinearOperator((flat - flat.mean(-1, keepdim=True)) / len(parts) ** 0.5)
    within = (part.lazy_covariance_matrix * (1 / len(parts)) for part in parts)
    return type(parts[0])(mean, SumLinearOperator(between, *within))
