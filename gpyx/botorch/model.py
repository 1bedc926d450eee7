"""A gpyx model behind BoTorch's ``Model`` interface, for Bayesian optimisation.

The wrapper holds no parameters. It asks the model for joint distributions, and keeps fantasies, the imagined
observations of look-ahead acquisition functions, as an update of the model's Gaussian latent posterior.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import FantasizeMixin
from botorch.models.model import Model as BoTorchModel
from botorch.posteriors import Posterior
from torch import Tensor

from .._arrays import as_float64, require, require_finite
from .._checks import check_flag
from ..data.rows import Rows
from ..distributions.joint import Joint
from ..linalg.chunks import broadcast_shapes
from ..models.base import Model
from ..observation.gaussian import GaussianObservation
from ..observation.transformed import check_domain
from .posteriors import SampledPosterior, ScalarizedPosterior, posterior_of


def as_botorch_model(model: Model, *, gaussian: bool = False) -> BoTorchModel:
    """Wrap a gpyx model as a BoTorch model, for its acquisition functions, in the raw units of x and y.

    The posterior is that of the function without noise, with any transform undone. Where that is not Gaussian, as for
    BTG, transforms and mixtures, use Monte Carlo acquisition functions: analytic ones warn. For labels and counts it is
    the latent function on the scale of the link. BoTorch neither fits the model nor changes its dtype or device.

    Args:
        model: Any gpyx model. It is not copied, so the wrapper follows it if it is fitted again.
        gaussian: Whether the posterior is instead the Gaussian ``model(x)`` on the latent scale, for any model.
            ``best_f`` and new observations are then on that scale too.

    Example:
        >>> import torch, gpyx
        >>> from botorch.acquisition import LogExpectedImprovement
        >>> x = torch.linspace(0, 3, 6, dtype=torch.float64)
        >>> surrogate = gpyx.botorch.as_botorch_model(gpyx.GP(x, torch.sin(x)).fit())
        >>> candidates = torch.tensor([0.3, 1.5, 2.7], dtype=torch.float64).view(3, 1, 1)
        >>> LogExpectedImprovement(surrogate, best_f=torch.sin(x).max())(candidates).argmax().item()
        1
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be a gpyx model, such as gpyx.SSGP(x, y).fit(), got {type(model).__name__}.")
    return Surrogate(model, check_flag("gaussian", gaussian))


class _Observations(NamedTuple):
    """Rows that the model has not seen: inputs, values on the latent scale, and the variance of their noise."""

    x: Tensor
    values: Tensor
    noise: Tensor


def _stacked(*tables: Tensor) -> Tensor:
    """The rows of tables whose batch shapes broadcast."""
    batch = broadcast_shapes(*(table.shape[:-2] for table in tables))
    return torch.cat([table.expand(*batch, -1, -1) for table in tables], -2)


def _has_gaussian_values(model: Model) -> bool:
    """Whether y, after any transform, is jointly Gaussian, which under a mixture it is not."""
    return model._get_components() == [model] and isinstance(model._get_observation(), GaussianObservation)


class Surrogate(BoTorchModel, FantasizeMixin):
    """What :func:`as_botorch_model` returns."""

    likelihood = None  # FantasizeMixin looks here for known noise, which ``posterior`` adds by itself

    def __init__(
        self, model: Model, gaussian: bool, columns: list[int] | None = None, seen: _Observations | None = None
    ) -> None:
        super().__init__()
        # Not a submodule: analytic acquisition functions call .to(X) each time, which would cast it and drop its cache.
        self._model = (model,)
        self._gaussian, self._seen = gaussian, seen
        self._columns = list(range(model._rows.head().y.shape[-1])) if columns is None else columns

    @property
    def model(self) -> Any:
        """The gpyx model."""
        return self._model[0]

    @property
    def num_outputs(self) -> int:
        return len(self._columns)

    @property
    def batch_shape(self) -> torch.Size:
        shapes = [table.shape[:-2] for table in self._seen or ()]
        return torch.Size(broadcast_shapes(self.model._rows.batch_shape, *shapes))

    def extra_repr(self) -> str:
        return f"{type(self.model).__name__}, gaussian={self._gaussian}"

    def _select(self, indices: Sequence[int] | None) -> list[int]:
        count = self.num_outputs
        if indices is not None and (len(indices) == 0 or not all(-count <= index < count for index in indices)):
            raise ValueError(f"The output indices must be some of the {count} outputs', got {indices}.")
        return self._columns if indices is None else [self._columns[index] for index in indices]

    def subset_output(self, idcs: list[int]) -> Self:
        return type(self)(self.model, self._gaussian, self._select(idcs), self._seen)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior at ``X``, (..., q, d), with its dtype and device.

        ``observation_noise`` is whether to add the model's noise, or a variance, (..., q or 1, outputs or 1).
        """
        x, columns = self.model._read_x(X), self._select(output_indices)
        like = X if isinstance(X, Tensor) and X.is_floating_point() else self.model._anchor
        posterior = posterior_of(self._joint(x, observation_noise, columns), columns, like)
        if isinstance(posterior, SampledPosterior) and isinstance(posterior_transform, ScalarizedPosteriorTransform):
            return ScalarizedPosterior(posterior, posterior_transform)
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def _joint(self, x: Tensor, noise: bool | Tensor, columns: list[int]) -> Joint:
        model, seen, given = self.model, self._seen, isinstance(noise, Tensor)
        keywords = None if given or not noise else self._typical(x)
        if not (self._gaussian or given or seen):
            return model._get_joint_distribution(model._mark_encoded(x), keywords)
        if seen is None:
            latent = model._get_latent_joint(model._mark_encoded(x))
        else:
            latent = model._get_latent_joint(model._mark_encoded(_stacked(seen.x, x))).given(seen.values, seen.noise)
        if given:
            return latent.plus_noise(self._given_noise(noise, x, columns))
        if not self._gaussian:
            return model._get_joint_given_latent(latent, x, keywords)
        return latent if keywords is None else latent.plus_noise(self._own_noise(x))

    def _undo_transform(self, latent: Tensor) -> Tensor:
        """Latent values, shaped like y, on the scale of this view's posterior."""
        return (
            latent if self._gaussian or self.model.transform is None else self.model._get_latent_map().inverse(latent)
        )

    def _typical(self, x: Tensor) -> dict[str, Tensor]:
        """The known noise or exposure of new rows: as in BoTorch, the mean of the training rows'."""
        rows = self.model._rows.at_hand()
        known = {name: rows.per_row[name] for name in ("noise", "exposure") if name in rows.per_row and len(rows)}
        if known and rows.y.isnan().any():  # each task's is the mean over its own observations
            known = {name: table.where(~rows.y.isnan(), torch.nan) for name, table in known.items()}
        means = {name: table.nanmean(-2, keepdim=True) for name, table in known.items() if table.numel()}
        return {name: mean.expand(*x.shape[:-1], -1).squeeze(-1) for name, mean in means.items()}

    def _own_noise(self, x: Tensor) -> Tensor:
        if not self.model._has_additive_noise():
            raise UnsupportedError("Labels, counts and the like have no Gaussian noise. Leave gaussian=True out.")
        return self.model._get_latent_noise(x, self._typical(x))

    def _given_noise(self, noise: Any, x: Tensor, columns: list[int]) -> Tensor:
        """A variance for some columns, checked, as one for all."""
        if not self._gaussian and not (_has_gaussian_values(self.model) and self.model.transform is None):
            raise UnsupportedError(
                "A noise variance can be given only for a Gaussian posterior. Use the model's own noise, or "
                "as_botorch_model(model, gaussian=True)."
            )
        noise, count = torch.atleast_2d(as_float64(noise, "noise", x.device)), self.model._rows.head().y.shape[-1]
        require(noise.isfinite() & (noise >= 0), noise, "The noise variance", "finite and not negative")
        if noise.shape[-1] != len(columns) and noise.shape[-1] == self.num_outputs:
            columns = self._columns
        if noise.shape[-2] not in (1, x.shape[-2]) or noise.shape[-1] not in (1, len(columns)):
            raise ValueError(f"The noise must have shape (..., {x.shape[-2]}, {len(columns)}), got {(*noise.shape,)}.")
        whole = noise.new_zeros(*noise.shape[:-1], count)
        whole[..., columns] = noise
        return whole

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Self:
        """A view that has also seen ``Y``, (..., n, outputs), at ``X``, with this ``noise`` or else the model's.

        Ordinary rows go to the model's ``condition_on``. Fantasies, which bring batch dimensions or gradients of their
        own, update the Gaussian latent posterior instead.
        """
        model, rows = self.model, self.model._rows.head()
        if self._columns != list(range(rows.y.shape[-1])):
            raise UnsupportedError("Condition on all outputs, and call subset_output afterwards.")
        if Y.shape[-2:] != (X.shape[-2], self.num_outputs):
            raise ValueError(f"Y must have shape (..., {X.shape[-2]}, {self.num_outputs}), got {tuple(Y.shape)}.")
        if X.shape[-2] == 0:  # an output that a decoupled acquisition function does not evaluate
            values = as_float64(Y, "Y", model.device)
            return self._having_seen(
                _Observations(as_float64(X, "X", model.device), values, values.new_empty(values.shape[-2:]))
            )
        x = model._read_x(X)
        ordinary = (
            self._seen is None
            and len(rows) > 0  # a model that was saved for prediction alone has none to add to
            and x.shape[:-2] == Y.shape[:-2] == rows.batch_shape
            and not (X.requires_grad or Y.requires_grad)
            and not (self._gaussian and (model.transform is not None or not model._has_additive_noise()))
            and (
                noise is None
                or ("noise" in rows.per_row and noise.shape == (*x.shape[:-1], rows.per_row["noise"].shape[-1]))
            )
        )
        if ordinary:
            keywords = self._typical(x) if noise is None else {"noise": noise}
            return type(self)(model.condition_on(model._mark_encoded(x), Y, **keywords), self._gaussian)
        return self._having_seen(self._observations(x, Y, noise))

    def _observations(self, x: Tensor, y: Tensor, noise: Tensor | None) -> _Observations:
        model = self.model
        if not (self._gaussian or _has_gaussian_values(model)):
            raise UnsupportedError(
                f"Fantasies need a Gaussian latent posterior with Gaussian noise, which this {type(model).__name__} "
                "lacks. Use as_botorch_model(model, gaussian=True), or condition on rows without a batch or gradient."
            )
        values = as_float64(y, "Y", x.device)
        require_finite(values, "Y")
        if not self._gaussian and model.transform is not None:
            check_domain(model.transform, Rows(model._rows.head().x, values))
            values = model._get_latent_map()(values.squeeze(-1)).view_as(values)
        variance = self._own_noise(x) if noise is None else self._given_noise(noise, x, self._columns)
        return _Observations(x, values, variance.expand(*variance.shape[:-2], *values.shape[-2:]))

    def _having_seen(self, new: _Observations) -> Self:
        seen = new if self._seen is None else _Observations(*map(_stacked, self._seen, new))
        return type(self)(self.model, self._gaussian, self._columns, seen)
