"""The interface of a set of inducing variables, and the base of those that are given by tables of numbers."""

from typing import Any, Self

import gpytorch
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._arrays import Names, as_float64, column_names, require_finite
from .._checks import check_flag
from .._modules import copy_module
from .._parameters import register
from ..linalg import State
from ..linalg.chunks import broadcast_shapes


class InducingFeatures(gpytorch.Module):
    """The base of inducing variables: m linear functionals u of a GP f, such as its values at m points.

    A sparse GP needs only their covariances with each other and with f, so a subclass gives :meth:`covariance` and
    :meth:`cross_covariance` (Lázaro-Gredilla, 2010, chapter 4). Any parameters that it registers are learned with the
    kernel's. Multiplying a variable by a constant leaves every model unchanged.

    Example:
        >>> import torch, gpytorch, gpyx
        >>> class Differences(gpyx.inducing.InducingFeatures):  # u = f(a) − f(b)
        ...     def __init__(self, a, b):
        ...         super().__init__()
        ...         self.a, self.b = torch.nn.Parameter(a), torch.nn.Parameter(b)
        ...     def cross_covariance(self, kernel, x):
        ...         return kernel(x, self.a).to_dense() - kernel(x, self.b).to_dense()
        ...     def covariance(self, kernel):
        ...         return self.cross_covariance(kernel, self.a) - self.cross_covariance(kernel, self.b)
        >>> Differences(torch.zeros(4, 2), torch.ones(4, 2)).covariance(gpytorch.kernels.RBFKernel()).shape
        torch.Size([4, 4])
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # A parent's shortcuts would pass over the covariances that a subclass gives.
        if vars(cls).keys() & {"covariance", "cross_covariance"} and "_prepare" not in vars(cls):
            for name in ("_prepare", "_cross"):
                setattr(cls, name, getattr(InducingFeatures, name))

    def covariance(self, kernel: Kernel) -> Tensor:
        """The covariance K_uu of the inducing variables, shape (..., m, m), when f has the covariance ``kernel``."""
        raise NotImplementedError(f"{type(self).__name__} must define covariance(self, kernel).")

    def cross_covariance(self, kernel: Kernel, x: Tensor) -> Tensor:
        """The covariance K_xu between the function's values at ``x`` and the inducing variables.

        Args:
            kernel: The covariance function of f.
            x: The inputs, shape (..., n, d). They may be one chunk of many, so each row must be treated alone.

        Returns:
            A tensor of shape (..., n, m).
        """
        raise NotImplementedError(f"{type(self).__name__} must define cross_covariance(self, kernel, x).")

    def check_kernel(self, kernel: Kernel) -> None:
        """Raise a ``TypeError`` if the covariances do not hold for ``kernel``. By default any kernel passes."""

    @property
    def batch_shape(self) -> torch.Size:
        """The leading dimensions that all of the module's own tensors have. By default there are none."""
        return torch.Size()

    def _prepare(self, kernel: Kernel) -> tuple[Tensor, State]:
        """K_uu of the variables, each times any convenient constant, and what :meth:`_cross` needs."""
        return self.covariance(kernel), ()

    def _cross(self, kernel: Kernel, state: State, x: Tensor) -> Tensor:
        """K_xu with the same constants."""
        return self.cross_covariance(kernel, x)

    def _in_units(self, shift: Tensor, scale: Tensor) -> Self:
        """The same variables for the inputs (x − shift) / scale. Those that know no units stay as they are."""
        return self


class TabulatedFeatures(InducingFeatures):
    """Features given by tables in the units of x, each of shape (..., m or 1, d or 1)."""

    _names: Names | None = None
    """The column names of a table that came as a data frame."""

    def _register(self, tables: dict[str, Tensor], *, learn: bool, fixed: tuple[str, ...] = ()) -> None:
        learn = check_flag("learn", learn)
        try:
            batch = broadcast_shapes(*(table.shape[:-2] for table in tables.values()))
        except RuntimeError:
            shapes = ", ".join(f"{name} {tuple(table.shape[:-2])}" for name, table in tables.items())
            raise ValueError(f"The batch shapes do not broadcast: {shapes}.") from None
        for name, table in tables.items():
            register(self, name, table.expand(*batch, -1, -1), learn=learn and name not in fixed)

    def _read(self, value: Any, argument: str) -> Tensor:
        """A table with a row for each variable, (m,) or (..., m, d). A floating-point tensor keeps its precision."""
        table = as_float64(value, argument).detach()
        if table.ndim == 0 or table.numel() == 0:
            raise ValueError(f"{argument} must have shape (m,) or (..., m, d), got {tuple(table.shape)}.")
        table = table.unsqueeze(-1) if table.ndim == 1 else table
        self._names = self._names or column_names(value)
        require_finite(table, argument, column_names(value))
        return table.to(value.dtype) if isinstance(value, Tensor) and value.is_floating_point() else table

    def _tables(self) -> list[Tensor]:
        return [*self.parameters(recurse=False), *self.buffers(recurse=False)]

    def __len__(self) -> int:
        return max(table.shape[-2] for table in self._tables())

    @property
    def num_dims(self) -> int:
        """The number of input columns, d."""
        return max(table.shape[-1] for table in self._tables())

    @property
    def batch_shape(self) -> torch.Size:
        return self._tables()[0].shape[:-2]

    def _check_columns(self, x: Tensor) -> None:
        if x.shape[-1] != self.num_dims:
            raise ValueError(f"{type(self).__name__} has {self.num_dims} columns, but x has {x.shape[-1]}.")

    def _expand_batch(self, batch: torch.Size) -> None:
        """Give each member of a batch its own copy of the tables."""
        for table in self._tables():
            table.data = table.data.expand(*batch, -1, -1).clone(memory_format=torch.contiguous_format)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """A table that was shared by a batch serves each member."""
        for name, table in (*self.named_parameters(recurse=False), *self.named_buffers(recurse=False)):
            stored = state_dict.get(prefix + name)
            if isinstance(stored, Tensor) and stored.ndim < table.ndim and stored.shape == table.shape[-stored.ndim :]:
                state_dict[prefix + name] = stored.expand_as(table)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _in_units(self, shift: Tensor, scale: Tensor) -> Self:
        moved = copy_module(self).to(scale)
        moved._expand_batch(broadcast_shapes(self.batch_shape, scale.shape[:-2]))
        with torch.no_grad():
            moved._convert(shift, scale)
        return moved

    def _convert(self, shift: Tensor, scale: Tensor) -> None:
        """Change the tables to the units of (x − shift) / scale."""
        raise NotImplementedError
