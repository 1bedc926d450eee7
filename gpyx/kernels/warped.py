"""The sparse spectrum kernel on learned, uncertain warps of its inputs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import torch
from gpytorch.priors import Prior
from torch import Tensor

from .._checks import check_count, check_flag, check_positive, check_projection_dims
from .._keywords import checks_keywords
from .._random import RandomStream
from ..linalg import State
from ..spectra import fourier_features, squared_norms
from ..warping import InputWarp
from .dims import check_num_dims, resolve_num_dims
from .spectrum import SparseSpectrumKernel


@checks_keywords()
class WarpedSpectrumKernel(SparseSpectrumKernel):
    """A sparse spectrum kernel on inputs that first pass through learned, uncertain warps.

        k(x, x') = E[φ(w(x))]ᵀ E[φ(w(x'))]

    Here φ are 2h Fourier features, and w(x) is the Gaussian output of a :class:`gpyx.warping.InputWarp`, over which the
    expectations have a closed form (Tompkins, Oliveira and Ramos, 2020). The cost is linear in the number of rows.

    The warp starts as the identity, and expects inputs of about unit scale. It is flexible enough to overfit, which
    :class:`gpyx.SSWIM` guards against with a prior and early stopping.

    Args:
        num_frequencies: The number of frequencies of φ, h.
        num_dims: The number of input columns that the kernel sees, d, as for :class:`SparseSpectrumKernel`.
        depth: The number of layers in the kernel's ``warp``. With none the kernel is stationary.
        projection_dims: A number of dimensions r, at most d, in which the first layer embeds the inputs. The
            frequencies of φ and the lengthscales then have r columns, or one lengthscale under ``ard_num_dims=None``.
        num_pseudo_points: The number of pseudo-training points in each layer.
        num_warp_frequencies: The number of frequencies in each layer.
        weight_prior: A prior on the weights of each layer, as for :class:`gpyx.warping.WarpLayer`.
        nu: The smoothness ν of the Matérn spectrum of φ. ``None`` or infinity gives the RBF spectrum.
        warp_nu: The smoothness of the layers' spectrum, likewise.
        correct_diagonal: Whether the variance that an uncertain warp takes from the features returns on the diagonal.
            Without it, as in the paper, the prior variance falls to zero where the warp is very uncertain.
        learn_frequencies: Whether the frequencies of φ are learned.
        learn_warp_frequencies: Whether the frequencies of the layers are learned.
        seed: The seed of the draws, which all batch members share. The default follows ``torch.manual_seed``.
        **kwargs: The other keywords of :class:`SparseSpectrumKernel`.

    Example:
        >>> import torch, gpyx
        >>> kernel = gpyx.kernels.WarpedSpectrumKernel(num_frequencies=50, num_dims=3, depth=2)
        >>> kernel.features(torch.zeros(7, 3)).shape, len(kernel.warp.layers)
        (torch.Size([7, 100]), 2)
    """

    _has_unit_variance = True

    def __init__(
        self,
        num_frequencies: int,
        num_dims: int | None = None,
        *,
        depth: int = 1,
        projection_dims: int | None = None,
        num_pseudo_points: int = 64,
        num_warp_frequencies: int = 32,
        weight_prior: Prior | None = None,
        nu: float | None = 1.5,
        warp_nu: float | None = None,
        correct_diagonal: bool = False,
        learn_frequencies: bool = False,
        learn_warp_frequencies: bool = False,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        random, num_dims = RandomStream(seed), resolve_num_dims(num_dims, kwargs)
        outputs, active_dims = check_projection_dims(projection_dims, num_dims), kwargs.get("active_dims")
        if outputs is not None:
            kwargs |= {"active_dims": None, "ard_num_dims": kwargs.get("ard_num_dims", num_dims) and outputs}
        super().__init__(
            num_frequencies,
            outputs or num_dims,
            nu=nu,
            learn_frequencies=learn_frequencies,
            seed=random.seed(),
            **kwargs,
        )
        if outputs is not None:  # GPyTorch holds ard_num_dims against the columns of x
            self.num_dims, self.ard_num_dims = num_dims, None
            self.active_dims = None if active_dims is None else torch.as_tensor(active_dims, dtype=torch.long)
        self.correct_diagonal = check_flag("correct_diagonal", correct_diagonal)
        self.warp = InputWarp(
            self.num_dims,
            depth=depth,
            projection_dims=outputs,
            num_pseudo_points=num_pseudo_points,
            num_frequencies=check_count("num_warp_frequencies", num_warp_frequencies),
            nu=None if warp_nu is None else check_positive("warp_nu", warp_nu, infinite=True),
            learn_frequencies=check_flag("learn_warp_frequencies", learn_warp_frequencies),
            weight_prior=weight_prior,
            batch_shape=self.batch_shape,
            seed=random.seed(),
        )

    @property
    def projection_dims(self) -> int | None:
        """The number of dimensions in which the warp embeds the inputs, if it was given one."""
        return self.warp.layers[0].projection_dims if len(self.warp.layers) else None

    @contextmanager
    def _unwarped(self) -> Iterator[None]:
        """The kernel without its layers, but for one that projects, for the length of a ``with`` block."""
        layers = self.warp.layers
        self.warp.layers = layers[: 0 if self.projection_dims is None else 1]
        try:
            yield
        finally:
            self.warp.layers = layers

    def _prepare(self) -> State:
        return self.frequencies, *self.warp._prepare()

    def _features(self, state: State, x: Tensor, *more: Tensor) -> Tensor:
        check_num_dims(self, x)
        mean, *variance = [(x, *more), *self.warp._outputs(state[1:], x, *more)][-1]
        return fourier_features(mean, state[0], *variance)

    def _residual(self, state: State, x: Tensor, phi: Tensor, *more: Tensor) -> Tensor | None:
        return self._lost_variance(state, x, phi) if more or self._has_residual() else None

    def _lost_variance(self, state: State, x: Tensor, phi: Tensor, *more: Tensor) -> Tensor:
        if len(state) == 1:
            return super()._lost_variance(state, x, phi)
        # The last layer's noise damps all rows alike. It reshapes the spectrum, and is no doubt about any one row.
        whole = (-state[-1] @ state[0].square().mT).exp().sum(-1)
        return (whole - squared_norms(phi)).clamp_min(0)

    def _has_residual(self) -> bool:
        return self.correct_diagonal and len(self.warp.layers) > 0 and self._takes_input_variance

    def __getitem__(self, index: Any) -> Self:
        kernel = super().__getitem__(index)
        return kernel if kernel is self else kernel._rebatched(lambda tensor: tensor[index])

    def expand_batch(self, *sizes: Any) -> Self:
        kernel = super().expand_batch(*sizes)
        return (
            kernel if kernel is self else kernel._rebatched(lambda tensor: tensor.expand(*kernel.batch_shape, -1, -1))
        )

    def _rebatched(self, change: Callable[[Tensor], Tensor]) -> Self:
        """Apply ``change`` to the layers' tensors in this copy. GPyTorch reaches only those of kernels."""
        for layer in self.warp.layers:
            for tensor in (*layer.parameters(recurse=False), *layer.buffers(recurse=False)):
                tensor.data = change(tensor.data)
        return self
