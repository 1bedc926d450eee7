"""What an additive model says about its inputs."""

from collections.abc import Hashable
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

import torch
from gpytorch.means import ConstantMean, MultitaskMean, ZeroMean
from torch import Tensor

from ..._arrays import require
from ..._checks import check_count
from ...linalg import DensePosterior
from ..gp import GP
from .anova import Anova


class MainEffect(NamedTuple):
    """One input's centred curve: values ``x`` in raw units, and the posterior ``mean`` and ``stddev`` there."""

    x: Tensor
    mean: Tensor
    stddev: Tensor


class MainEffects(dict[Hashable, MainEffect]):
    """The curve of each input, by column name or else by position, and the ``intercept`` that they are added to."""

    intercept: Tensor


class SobolIndices(NamedTuple):
    """Each input's share of the variance on its own, and with all the interactions that it takes part in."""

    first_order: Any
    total: Any


def _share(part: Tensor, whole: Tensor, otherwise: float) -> Tensor:
    return (part / whole).where(whole > 0, otherwise)


class Interpreted(GP):
    """The interpretation of a GP whose kernel is a scaled additive or approximately additive one.

    Everything describes the latent function, on the scale of the transformed target, for independent inputs that are
    uniform between ``bounds``. Those are two rows, the lower and the upper, and by default the training inputs' range.

    A result for each input is a tensor, (..., p), or (..., p, k) for k columns of y. If x was a data frame, it is a
    pandas series or frame with the inputs' names as its index, or without pandas a dictionary.
    """

    def _box(self, bounds: Any) -> Tensor:
        """The lower and upper bounds in raw units, (..., 2, p)."""
        if bounds is None:
            return torch.stack(self._rows.x.aminmax(dim=-2), -2)
        try:
            box = self._read_x(bounds)
        except ValueError as error:
            raise ValueError(f"bounds must be two rows like those of x: {error}") from None
        if box.shape[:-1] != (*self._rows.batch_shape, 2):
            raise ValueError(f"bounds must be two rows, the lower and the upper, got shape {tuple(box.shape)}.")
        widths = box.diff(dim=-2)
        require(widths >= 0, widths, "The upper less the lower of bounds", "at least 0", has_columns=True)
        return box.detach()

    def _anova(self, bounds: Any) -> Anova:
        means = self.mean.base_means if isinstance(self.mean, MultitaskMean) else [self.mean]
        if not all(isinstance(mean, ConstantMean | ZeroMean) for mean in means):
            raise TypeError(f"Effects need a constant mean, since they would miss those of {type(self.mean).__name__}.")
        model = self._snapshot()
        assert isinstance(model._posterior, DensePosterior)
        return Anova(model.kernel, model._posterior, *self._x_units().standardize(self._box(bounds)).split(1, -2))

    def _labelled(self, values: Tensor) -> Any:
        values = values.squeeze(-1).to(self.dtype)
        if self._x_names is None:
            return values
        if find_spec("pandas") is None:
            return dict(zip(self._x_names, values, strict=True))
        pandas = import_module("pandas")
        table, index = values.cpu().numpy(), list(self._x_names)
        return pandas.Series(table, index) if values.ndim == 1 else pandas.DataFrame(table, index, self._y_labels)

    def importance(self, *, bounds: Any = None) -> Any:
        """ω, one for each input: its main effect's share of the variance of all main effects. They sum to 1.

        This is what the kernel's weights stand for. They themselves trade off against long lengthscales, so that a
        straight line can have any weight.
        """
        variances = self._anova(bounds).main_variances()
        return self._labelled(_share(variances, variances.sum(-2, keepdim=True), 1 / variances.shape[-2]))

    def interaction(self) -> Tensor:
        """η, the weight of the kernel's product part, (...). It is zero for a model without one."""
        kernel = self.kernel.base_kernel
        return getattr(kernel, "interaction", torch.zeros_like(self.kernel.outputscale)).detach()

    def sobol_indices(self, *, bounds: Any = None) -> SobolIndices:
        """The first-order and total Sobol indices of the posterior mean, by quadrature and without sampling."""
        anova = self._anova(bounds)
        main, (joint, each) = anova.main_variances(), anova.interaction_variances()
        whole = main.sum(-2, keepdim=True) + joint
        return SobolIndices(*(self._labelled(_share(part, whole, 0.0)) for part in (main, main + each.minimum(joint))))

    def main_effects(self, x: Any = None, *, num_points: int = 101, bounds: Any = None) -> MainEffects:
        """Each input's curve E[f | xₖ] − E[f], with its uncertainty.

        Args:
            x: Rows whose columns give the values at which to evaluate each curve.
            num_points: Without ``x``, the number of evenly spaced values between the bounds.
            bounds: The range of each input that is averaged over.
        """
        anova, model = self._anova(bounds), self._snapshot()
        if x is None:
            lower, upper = self._box(bounds).split(1, -2)
            count = check_count("num_points", num_points, minimum=2)
            x = lower.lerp(upper, torch.linspace(0, 1, count, dtype=lower.dtype, device=lower.device).unsqueeze(-1))
        x, units = self._read_x(x), model._latent_units()
        standardized, effects = self._x_units().standardize(x), MainEffects()
        for k, name in enumerate(self._x_names or range(x.shape[-1])):
            mean, variance = anova.main_effect(k, standardized[..., k])
            curves = ((units.scale * part).squeeze(-1).to(self.dtype) for part in (mean, variance.sqrt()))
            effects[name] = MainEffect(x[..., k], *curves)
        level = anova.average() + model._mean_at(self._standardize_x(self._rows.x[..., :1, :]))
        effects.intercept = units.restore(level).squeeze(-2).squeeze(-1).to(self.dtype)
        return effects
