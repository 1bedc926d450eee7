""":class:`Points`, the usual inducing variables. Under an RBF kernel their covariance is one matrix product."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._modules import evaluated
from .._parameters import Constrained
from ..linalg import State
from ..linalg.chunks import broadcast_shapes
from .base import TabulatedFeatures
from .bumps import bumps
from .rbf import check_lengthscales, exp_, is_rbf, rbf_parameters, side_by_side, squared_distances


class Points(TabulatedFeatures):
    """Inducing points: the function's values u = f(z) at m places, for any kernel.

    They are the pseudo-inputs of Snelson and Ghahramani (2006), with K_uu = k(z, z) and K_xu = k(x, z).

    Args:
        z: The points, shape (m,) or (..., m, d), in the units of the inputs.
        learn: Whether they are a parameter. Otherwise they are a buffer, and stay where they are.

    Example:
        >>> import torch, gpytorch, gpyx
        >>> points = gpyx.inducing.Points(torch.zeros(5, 2))
        >>> points.cross_covariance(gpytorch.kernels.MaternKernel(), torch.ones(3, 2)).shape
        torch.Size([3, 5])
    """

    z = Constrained("The places of the points, shape (..., m, d).")

    def __init__(self, z: Any, *, learn: bool = True) -> None:
        super().__init__()
        self._register({"z": self._read(z, "z")}, learn=learn)

    def covariance(self, kernel: Kernel) -> Tensor:
        return evaluated(kernel, self.z)

    def cross_covariance(self, kernel: Kernel, x: Tensor) -> Tensor:
        self._check_columns(x)
        batch = broadcast_shapes(x.shape[:-2], self.batch_shape)
        return evaluated(kernel, self.z.to(x).expand(*batch, -1, -1), x.expand(*batch, -1, -1)).mT

    def _prepare(self, kernel: Kernel) -> tuple[Tensor, State]:
        if not is_rbf(kernel):
            return self.covariance(kernel), ()
        variance, lengthscale = rbf_parameters(kernel)
        check_lengthscales(lengthscale, self.num_dims)
        origin = self.z.detach().mean(-2, keepdim=True)
        z = (self.z - origin) / lengthscale
        offset = variance.log() - 0.5 * z.square().sum(-1, keepdim=True)
        coefficients = side_by_side(z / lengthscale, offset)
        decay = (-0.5 / lengthscale.square()).expand(*lengthscale.shape[:-1], self.num_dims)
        return variance * exp_(-0.5 * squared_distances(z, z)), (origin, decay, coefficients)

    def _cross(self, kernel: Kernel, state: State, x: Tensor) -> Tensor:
        if not state:
            return self.cross_covariance(kernel, x)
        self._check_columns(x)
        origin, decay, coefficients = state
        x = (x - origin).mT
        return bumps(coefficients, torch.nn.functional.pad(x, (0, 0, 0, 1), value=1.0), decay @ x.square()).mT

    def _convert(self, shift: Tensor, scale: Tensor) -> None:
        self.z = (self.z - shift) / scale

    def _replace(self, z: Tensor) -> None:
        """Take any number of points. Autograd remembers a parameter's shape, so another number needs a new one."""
        old = self.raw_z
        z = z.detach().to(old).clone(memory_format=torch.contiguous_format)
        if z.shape == old.shape:
            old.data.copy_(z)
        else:
            self.raw_z: Tensor = torch.nn.Parameter(z, old.requires_grad) if isinstance(old, torch.nn.Parameter) else z

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        saved = state_dict.get(f"{prefix}raw_z")
        if saved is not None and saved.shape[:-2] == self.batch_shape and saved.shape[-1] == self.num_dims:
            self._replace(saved)  # a search for knots changes their number
        super()._load_from_state_dict(state_dict, prefix, *args)
