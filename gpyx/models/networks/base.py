"""What the sparse spectrum GP and marginalised networks share, as models with one hidden layer.

Both are f(x) = Σᵢ vᵢ g(wᵢᵀx + bᵢ) with the output weights vᵢ integrated out (Lázaro-Gredilla, 2010, chapters 2 and 3).
So both can overfit through their input weights, which a bound on the noise prevents; can show from those weights which
directions of x matter; and have a posterior mean that is an ordinary network.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor, nn

from ..._checks import check_count, check_flag
from ..._modules import is_constant
from ..._parameters import InitialValues, log_scale
from ...data.units import StoredUnits, Units
from ...linalg import LowRankPosterior
from ...observation.noise import noise_module, refuse_upper_bound, set_noise_floor
from ...training import History, Run
from ..arguments import without_kernel
from ..gp import GP
from ..initialization import learned_frequencies

_BOUNDING_ITERATIONS = 100


def choose_size(
    num_rows: int, num_dims: int, count: int | None, learn: bool | None, *, bounded: bool = False, fixed_factor: int = 1
) -> tuple[int, bool]:
    """The number of weight vectors and whether to learn them, where the user left either open.

    A learned vector has d parameters, and overfits unless each has several rows. Fixed ones cannot overfit, but it
    takes many to match the exact kernel: ``fixed_factor`` times as many as of frequencies. Under a ``bounded`` noise
    they are learned, and must be enough to find the noise while they are still fixed.
    """
    if bounded:
        return count or fixed_factor * max(2, min(num_rows // 4, 25 * num_dims, 250)), True
    if count is not None:
        return count, num_rows >= count * max(3 * num_dims, 20) if learn is None else learn
    if learn is None:
        learn = num_rows >= max(5000, 100 * num_dims)
    if learn:
        return max(2, learned_frequencies(num_rows, num_dims)), True
    return fixed_factor * min(256 * num_dims, 1024), False


def check_bound_noise(bound_noise: Any, name: str, learn: Any) -> bool:
    """Return ``bound_noise`` if it goes with the option ``name`` that says whether weights are learned."""
    if check_flag("bound_noise", bound_noise) and learn is not None and not check_flag(name, learn):
        raise ValueError(f"bound_noise guards what {name}=False keeps fixed. Leave one of them out.")
    return bool(bound_noise)


class Cos(nn.Module):
    """The cosine of each element."""

    def forward(self, x: Tensor) -> Tensor:
        return torch.cos(x)


class Erf(nn.Module):
    """The error function of each element."""

    def forward(self, x: Tensor) -> Tensor:
        return torch.erf(x)


class NetworkWeights(NamedTuple):
    """The network x ↦ ``activation``(x ``weights``ᵀ + ``biases``) ``output`` + ``level``, in raw units.

    The shapes are (m, d), (m,), (m, k) and (k,), for m units, d inputs and k columns of y.
    """

    weights: Tensor
    biases: Tensor
    activation: type[nn.Module]
    output: Tensor
    level: Tensor

    @classmethod
    def average(cls, parts: Sequence["NetworkWeights"]) -> "NetworkWeights":
        """The one network, with the units of all, that gives the mean of their outputs."""
        weights, biases, activations, outputs, levels = zip(*parts, strict=True)
        output = torch.cat(outputs) / len(parts)
        return cls(torch.cat(weights), torch.cat(biases), activations[0], output, torch.stack(levels).mean(0))

    def sequential(self, dtype: torch.dtype) -> nn.Sequential:
        """The network as modules that share nothing with these tensors."""
        hidden, last = _linear(self.weights, self.biases), _linear(self.output.mT, self.level)
        return nn.Sequential(hidden, self.activation(), last).to(dtype)


def _linear(weight: Tensor, bias: Tensor) -> nn.Linear:
    layer = nn.Linear(weight.shape[1], weight.shape[0], device="meta")  # which draws no random starting values
    layer.weight, layer.bias = (nn.Parameter(part.detach().contiguous().clone()) for part in (weight, bias))
    return layer


class Reducible(ABC):
    """Supervised dimensionality reduction, for a model that sees its standardised inputs only through Wx.

    With the singular value decomposition W = USVᵀ, the leading rows of SVᵀ are the directions that the model uses most
    (Lázaro-Gredilla, 2010, section 3.4).
    """

    _x_units: StoredUnits
    _anchor: Tensor

    @abstractmethod
    def _input_weights(self) -> Tensor:
        """The weights W on standardised inputs, with a row for each unit or frequency, shape (..., m, d)."""

    @abstractmethod
    def _output_sizes(self) -> Tensor:
        """How much the posterior mean takes from each row of W, (..., m, 1)."""

    @abstractmethod
    def _project_inputs(self, projection: Tensor, directions: Tensor) -> Self:
        """A copy for the inputs ``x @ projection.mT``, with the weights W ``directions``ᵀ ``directions`` in effect.

        ``projection``, (..., r, d), is in raw units, and is a multiple of each of the orthonormal ``directions``.
        """

    def singular_values(self, *, weighted: bool = False) -> Tensor:
        """The singular values of the input weights on standardised inputs, from the largest down.

        A sharp fall after the r-th says that the model uses r directions of x (Lázaro-Gredilla, 2010, section 3.4).

        Args:
            weighted: Whether to multiply each unit's input weights by the size of its output weight first. A unit that
                the fit has no use for keeps its random input weights, which otherwise blur the result.

        Returns:
            Shape (..., min(m, d)), for m units or frequencies and d inputs.
        """
        return self._decompose(None, weighted)[0].to(self._anchor)

    def projection(self, num_dims: int | None = None, *, weighted: bool = False) -> Tensor:
        """The linear map from raw inputs to the directions that the model uses most.

        Args:
            num_dims: The number of directions, r. The default is all of them.
            weighted: As for :meth:`singular_values`.

        Returns:
            A matrix P of shape (..., r, d), such that ``x @ P.mT`` holds the coordinates of x along those directions.
            Each row is a right singular vector of the input weights times its singular value, per raw unit of x.
        """
        return self._in_raw_units(*self._decompose(num_dims, weighted)).to(self._anchor)

    def reduce(self, num_dims: int, *, weighted: bool = False) -> Self:
        """A new model of the same kind on fewer inputs: the leading directions of this one.

        It predicts at once, from the weights that lie in those directions, and ``fit`` adapts it to them. It needs a
        constant mean.

        Args:
            num_dims: The number of directions to keep.
            weighted: As for :meth:`singular_values`.

        Returns:
            A model whose inputs are ``x @ P.mT``, where P is :meth:`projection` with the same arguments. If
            this model has an encoder, x is the result of its ``transform``, and the new model has none.
        """
        values, directions = self._decompose(check_count("num_dims", num_dims), weighted)
        return self._project_inputs(self._in_raw_units(values, directions), directions)

    def _in_raw_units(self, values: Tensor, directions: Tensor) -> Tensor:
        return values.unsqueeze(-1) * directions / self._x_units.scale

    @torch.no_grad()
    def _decompose(self, num_dims: int | None, weighted: bool) -> tuple[Tensor, Tensor]:
        """The leading singular values of the input weights, and their right singular vectors as rows."""
        weights = self._input_weights().double()
        if check_flag("weighted", weighted):
            sizes = self._output_sizes()
            typical = sizes.square().mean(-2, keepdim=True).sqrt()
            weights = weights * (sizes / typical).where(typical > 0, 1.0)
        _, values, directions = torch.linalg.svd(weights, full_matrices=False)
        if num_dims is not None and check_count("num_dims", num_dims) > values.shape[-1]:
            raise ValueError(f"num_dims must be at most {values.shape[-1]}, the size of the weights, got {num_dims}.")
        signs = directions.gather(-1, directions.abs().argmax(-1, keepdim=True)).sign()  # the same on every platform
        return values[..., :num_dims], (signs * directions)[..., :num_dims, :]


class HiddenLayerGP(GP, Reducible, settings={"bound_noise": "_bound_noise"}):
    """A GP whose kernel is a scale times the inner product of the hidden units' outputs g(Wx + b)."""

    def __init__(self, x: Any, y: Any, *, bound_noise: bool, **options: Any) -> None:
        self._bound_noise = bound_noise
        super().__init__(x, y, **without_kernel(self, options))
        if bound_noise:
            prepare_noise_bound(self.likelihood)

    @abstractmethod
    def _weight_parameters(self) -> list[Tensor]:
        """The parameters that stay fixed while a bound on the noise is found."""

    @abstractmethod
    def _hidden_layer(self) -> tuple[Tensor, Tensor, type[nn.Module]]:
        """The weights, (m, d), the biases, (m,), and the activation that give the features of standardised inputs."""

    @abstractmethod
    def _kernel_with(self, unit_weights: Tensor, **options: Any) -> Kernel:
        """A kernel like the present one, under its scale, with these weights and ``options``."""

    def _output_weights(self) -> Tensor:
        """The posterior mean of the units' coefficients, (..., m, k), for standardised y."""
        posterior = self._snapshot()._posterior
        assert isinstance(posterior, LowRankPosterior)
        return posterior.mean * posterior.feature_map.scale**0.5

    def _output_sizes(self) -> Tensor:
        squares = self._output_weights().square().sum(-1, keepdim=True)
        return squares.unflatten(-2, (-1, self._input_weights().shape[-2])).sum(-3).sqrt()  # cosine and sine together

    def _optimize(self, run: Run) -> None:
        if self._bound_noise:
            minimize_with_bounded_noise(self, run, self._weight_parameters())
        else:
            super()._optimize(run)

    @torch.no_grad()
    def _project_inputs(self, projection: Tensor, directions: Tensor) -> Self:
        self._require_rows("reduce")
        _require_constant(self.mean, "reduce")
        if "x_variance" in self._rows.head().per_row:
            raise ValueError("reduce does not go with x_variance: the errors of projected inputs would be correlated.")
        rows, old = self._rows.with_x(lambda x: x @ projection.mT), self._x_units()
        standardized = bool(old.shift.any() or (old.scale != 1).any())
        units = Units(old.shift @ projection.mT, rows.statistics[0].units(standardize=standardized).scale)
        values = (projection * old.scale * directions).sum(-1).unsqueeze(-2)
        weights = self._input_weights().double() @ directions.mT * (units.scale / values).where(values > 0, 0.0)
        size = weights.square().mean(-2, keepdim=True).sqrt()
        lengthscale = size.reciprocal().where(size > 0, 1.0)
        options = {"batch_shape": self._rows.batch_shape, "lengthscale_constraint": log_scale()}
        kernel = self._kernel_with((weights * lengthscale).to(self.dtype), num_dims=projection.shape[-2], **options)
        kernel.lengthscale = lengthscale.to(self.dtype)
        model = self._on_rows(rows)
        model.kernel.base_kernel = kernel
        model._x_units, model._x_names, model._x_encoder = StoredUnits(units), None, None
        model._defaults, model.history = InitialValues([]), History()
        return model

    def to_sequential(self) -> nn.Sequential:
        """The posterior mean of the latent function as a plain PyTorch network: linear layer, activation, linear layer.

        The network maps raw inputs of shape (t, d), in the model's dtype, to shape (t, k) for k columns of y. It holds
        no training data and shares no tensor with the model. It needs a single model, not a batch, with a constant
        mean. If the model has an encoder, the network takes the result of its ``transform``.
        """
        return self._layers().sequential(self.dtype)

    @torch.no_grad()
    def _layers(self) -> NetworkWeights:
        """The weights of the network that gives the posterior mean."""
        _require_constant(self.mean, "to_sequential")
        if self._rows.batch_shape:
            raise ValueError(f"to_sequential needs one model, not a batch of {tuple(self._rows.batch_shape)}.")
        weights, biases, activation = self._hidden_layer()
        x_units, y_units = self._x_units(), self._get_latent_units()
        weights = weights / x_units.scale
        output = self._output_weights() * y_units.scale
        level = y_units.restore(self._mean_at(self._standardize_x(x_units.shift)))[0]
        return NetworkWeights(weights, biases - weights @ x_units.shift[0], activation, output, level)


def _require_constant(mean: Mean, action: str) -> None:
    if not is_constant(mean):
        raise TypeError(f"{action} needs a constant or zero mean, but the model has a {type(mean).__name__}.")


def prepare_noise_bound(likelihood: Any) -> None:
    """Give the likelihood the state that a bound needs, so that a fitted model's state loads into a new one."""
    holder = noise_module(likelihood)
    if not hasattr(holder, "raw_noise"):
        cause = "the noise is known" if likelihood is None else f"{type(likelihood).__name__} learns none"
        raise ValueError(f"bound_noise needs a learned noise variance, but {cause}. Leave bound_noise out.")
    refuse_upper_bound(likelihood, "bound_noise")
    if not hasattr(holder, "noise_bound"):
        set_noise_floor(likelihood, holder.raw_noise_constraint.lower_bound.expand_as(holder.raw_noise))
        holder.register_buffer("noise_bound", torch.zeros_like(holder.raw_noise))


def minimize_with_bounded_noise(model: Any, run: Run, weights: Iterable[Tensor]) -> None:
    """Fit with ``weights`` fixed, and then freely above the noise that this found (Lázaro-Gredilla, 2010, section 3.2).

    Fixed weights cannot overfit, so their noise is not too low. The bound is found once: later fits go on above it.
    """
    likelihood = model.likelihood
    prepare_noise_bound(likelihood)
    holder = noise_module(likelihood)
    is_left_out = any(raw is holder.raw_noise for raw in run.left_out)
    if not (holder.raw_noise.requires_grad or is_left_out):
        raise ValueError("bound_noise needs a learned noise variance, but raw_noise does not require a gradient.")
    if run.max_iter > 0 and not (is_left_out or holder.noise_bound.any()):
        run.minimize(model, frozen=weights, max_iter=_BOUNDING_ITERATIONS, label="noise bound")
        bound = likelihood.noise.detach().clone()
        set_noise_floor(likelihood, bound)
        holder.noise_bound.copy_(bound)
    run.minimize(model)
