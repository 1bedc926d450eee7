"""Inter-domain features of the RBF kernel: u = ∫ f(x) g(x) dx with g(x) = N(x; μ, diag c²) · cos(φ + ωᵀ(x − μ)).

With sums and products over the dimensions, and a kernel of unit variance:

    s = ℓ² + c²
    k(x, u)  = Π √(ℓ²/s) · exp(−Σ [(x − μ)² + c²ℓ²ω²] / 2s) · cos(φ + Σ c²ω(x − μ)/s)

    s = ℓ² + c² + c'²,  Δ = μ − μ'
    k(u, u') = ½ Π √(ℓ²/s) · Σ_{e=±1} exp(−Σ [Δ² + ℓ²(c²ω² + c'²ω'²) + c²c'²(ω − eω')²] / 2s)
                                      · cos(φ − eφ' − Σ Δ(c²ω + e c'²ω')/s)

The products underflow in many dimensions, so models work with each u divided by its size, in log space.
"""

from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

from .._arrays import as_float64, require
from .._parameters import Constrained, log_scale
from ..linalg import State
from .base import TabulatedFeatures
from .bumps import bumps
from .rbf import RBF, check_lengthscales, exp_, is_rbf, rbf_parameters, side_by_side, squared_distances


class Windows(NamedTuple):
    """μ, c and ω, each (..., m or 1, d), and φ, (..., m, 1). Windows without a wave have neither ω nor φ."""

    centers: Tensor
    widths: Tensor
    frequencies: Tensor | None = None
    phases: Tensor | None = None

    def log_sizes(self, lengthscale: Tensor) -> Tensor:
        """The log of each variable's standard deviation under a unit kernel, phase aside, (..., m or 1, 1)."""
        share = lengthscale.square() / (lengthscale.square() + 2 * self.widths.square())
        size = 0.25 * share.log()
        if self.frequencies is not None:
            size = size - 0.5 * share * (self.widths * self.frequencies).square()
        return size.sum(-1, keepdim=True)

    def integrals(self) -> Tensor:
        """∫ g(x) dx, (..., m, 1): what the variables are for the constant function 1."""
        if self.frequencies is None or self.phases is None:
            return torch.ones_like(self.centers[..., :1])
        return self.phases.cos() * torch.exp(-0.5 * (self.widths * self.frequencies).square().sum(-1, keepdim=True))


def covariance_between(rbf: RBF, left: Windows, right: Windows) -> Tensor:
    """k(u, u') for any two sets, with each variable divided by its size. It takes m · m' · d elements."""
    square = rbf.lengthscale.square().unsqueeze(-2)
    (mu, c, omega, phi), (mu2, c2, omega2, phi2) = (
        [rbf.lengthscale.new_zeros(1, 1, 1) if table is None else table.unsqueeze(axis) for table in windows]
        for windows, axis in ((left, -2), (right, -3))
    )
    c, c2, delta = c.square(), c2.square(), mu - mu2
    s = square + c + c2
    sizes = left.log_sizes(rbf.lengthscale) + right.log_sizes(rbf.lengthscale).mT
    common = -0.5 * ((s / square).log() + delta.square() / s).sum(-1) - sizes
    if left.frequencies is None and right.frequencies is None:
        return rbf.variance * exp_(common)
    terms = []
    for e in (1, -1):
        decay = square * (c * omega.square() + c2 * omega2.square()) + c * c2 * (omega - e * omega2).square()
        angle = (phi - e * phi2).squeeze(-1) - (delta * (c * omega + e * c2 * omega2) / s).sum(-1)
        terms.append(exp_(common - 0.5 * (decay / s).sum(-1)) * angle.cos())
    return 0.5 * rbf.variance * (terms[0] + terms[1])


def _own_covariance(rbf: RBF, windows: Windows) -> Tensor:
    """:func:`covariance_between` a set and itself, by matrix products if it has waves under windows of one width."""
    centers, widths, frequencies, phases = windows
    if frequencies is None or phases is None or widths.shape[-2] > 1:
        return covariance_between(rbf, windows, windows)
    root = (rbf.lengthscale.square() + 2 * widths.square()).sqrt()
    places, waves = (centers - centers.detach().mean(-2, keepdim=True)) / root, widths.square() * frequencies / root
    mixed = places.expand_as(waves) @ waves.mT
    start = phases - mixed.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
    apart = squared_distances(places, places)
    first, second = (
        exp_(-0.5 * (apart + squared_distances(waves, e * waves))) * (start + mixed.mT - e * (start.mT + mixed)).cos()
        for e in (1, -1)
    )
    return 0.5 * rbf.variance * (first + second)


def _coefficients(rbf: RBF, windows: Windows) -> State:
    """An origin; the log envelope of k(x, u) over u's size as a linear function of (1, x, x²); and any angle's."""
    centers, widths, frequencies, phases = windows
    origin, square = centers.detach().mean(-2, keepdim=True), rbf.lengthscale.square()
    centers, s = centers - origin, square + widths.square()
    level = (s / square).log() + centers.square() / s
    if frequencies is not None:
        level = level + square * (widths * frequencies).square() / s
    level = rbf.variance.log() - 0.5 * level.sum(-1, keepdim=True) - windows.log_sizes(rbf.lengthscale)
    envelope = side_by_side(level, centers / s, -0.5 / s)
    if frequencies is None or phases is None:
        return origin, envelope
    slopes = widths.square() * frequencies / s
    return origin, envelope, side_by_side(phases - (slopes * centers).sum(-1, keepdim=True), slopes)


def _evaluate(state: State, x: Tensor) -> Tensor:
    origin, envelope, *wave = state
    x = x - origin
    powers = torch.cat([torch.ones_like(x[..., :1]), x, x.square()], -1).mT
    result = bumps(envelope, powers)
    return (result * (wave[0] @ powers[..., : 1 + x.shape[-1], :]).cos() if wave else result).mT


class WindowFeatures(TabulatedFeatures):
    """The base of the features that integrate f under a Gaussian window, with or without a wave."""

    centers = Constrained("The windows' centres μ, shape (..., m, d), or (..., 1, d) if they share one.")
    widths = Constrained("The windows' standard deviations c, shape (..., m, d), or (..., 1, d) if shared.")

    def _windows(self) -> Windows:
        return Windows(self.centers, self.widths)

    def _set_up(self, tables: dict[str, Tensor], *, learn: bool, fixed: tuple[str, ...] = ()) -> None:
        widths = tables["widths"]
        require(widths > 0, widths, "widths", "above 0", has_columns=True, advice="For the width 0 use Points.")
        self._register({**tables, "widths": widths.log()}, learn=learn, fixed=fixed)
        # register_constraint serves only parameters, and fixed widths are kept as logarithms too.
        self.raw_widths_constraint = self._constraints["raw_widths_constraint"] = log_scale().to(widths)

    def check_kernel(self, kernel: Kernel) -> None:
        if not is_rbf(kernel):
            while type(kernel) is ScaleKernel:
                kernel = kernel.base_kernel
            name = type(kernel).__name__ + ("" if kernel.active_dims is None else " with active_dims")
            raise TypeError(
                f"{type(self).__name__} features need an RBFKernel on all columns, scaled or not, but got {name}. "
                "Points serve any kernel."
            )

    def _rbf(self, kernel: Kernel) -> RBF:
        self.check_kernel(kernel)
        rbf = rbf_parameters(kernel)
        check_lengthscales(rbf.lengthscale, self.num_dims)
        return rbf

    def covariance(self, kernel: Kernel) -> Tensor:
        rbf, windows = self._rbf(kernel), self._windows()
        sizes = windows.log_sizes(rbf.lengthscale)
        return _own_covariance(rbf, windows) * (sizes + sizes.mT).exp()

    def cross_covariance(self, kernel: Kernel, x: Tensor) -> Tensor:
        self._check_columns(x)
        rbf, windows = self._rbf(kernel), self._windows()
        return _evaluate(_coefficients(rbf, windows), x) * windows.log_sizes(rbf.lengthscale).exp().mT

    def _prepare(self, kernel: Kernel) -> tuple[Tensor, State]:
        rbf, windows = self._rbf(kernel), self._windows()
        return _own_covariance(rbf, windows), _coefficients(rbf, windows)

    def _cross(self, kernel: Kernel, state: State, x: Tensor) -> Tensor:
        self._check_columns(x)
        return _evaluate(state, x)

    def _convert(self, shift: Tensor, scale: Tensor) -> None:
        self.centers, self.widths = (self.centers - shift) / scale, self.widths / scale


def _spread(value: Any, argument: str, like: Tensor, rows: int) -> Tensor:
    """One number, one for each column, or a table with one or ``rows`` rows, as (..., rows, d)."""
    table, columns = as_float64(value, argument).detach().to(like), like.shape[-1]
    shape = tuple(table.shape)
    table = table.unsqueeze(-1) if columns == 1 and table.ndim == 1 else torch.atleast_2d(table)
    if table.shape[-2] not in (1, rows) or table.shape[-1] not in (1, columns):
        raise ValueError(
            f"{argument} must be one number, one for each column, or of shape (..., {rows}, {columns}). Got {shape}."
        )
    require(table.isfinite(), table, argument, "finite", has_columns=True)
    return table.expand(*table.shape[:-2], rows, columns)


class Multiscale(WindowFeatures):
    """Multiscale features: local averages of f under Gaussian windows, each with its own centre and widths.

        u = ∫ f(x) N(x; μ, diag c²) dx

    The basis function of one has the lengthscales √(ℓ² + c²), so a few wide ones can cover a smooth region (Walder, Kim
    and Schölkopf, 2008). They need an RBF kernel, and K_uu takes O(m²d) time and memory.

    Args:
        centers: The centres μ, shape (m,) or (..., m, d), in the units of the inputs.
        widths: The standard deviations c in the same units: a scalar, shape (d,), or the shape of ``centers``.
        learn: Whether both are parameters. Otherwise they are buffers.

    Example:
        >>> import torch, gpyx
        >>> gpyx.inducing.Multiscale(torch.zeros(5, 2), widths=0.5).widths.shape
        torch.Size([5, 2])
    """

    def __init__(self, centers: Any, *, widths: Any = 1.0, learn: bool = True) -> None:
        super().__init__()
        centers = self._read(centers, "centers")
        self._set_up({"centers": centers, "widths": _spread(widths, "widths", centers, centers.shape[-2])}, learn=learn)


class WaveFeatures(WindowFeatures):
    """The base of the two kinds that have a wave under the window."""

    frequencies = Constrained("The angular frequencies ω in radians per unit of the inputs, shape (..., m, d).")
    _phases = Constrained("φ, (..., m, 1).")
    _frequency_attribute = "frequencies"

    @property
    def phases(self) -> Tensor:
        """The phases φ of the waves at their windows' centres, in radians, shape (..., m)."""
        return self._phases.squeeze(-1)

    @phases.setter
    def phases(self, value: Any) -> None:
        self._phases = torch.as_tensor(value, dtype=self._phases.dtype, device=self._phases.device).unsqueeze(-1)

    @staticmethod
    def _waves(frequencies: Tensor, phases: Any, widths: Any) -> dict[str, Tensor]:
        phases, count = torch.atleast_1d(as_float64(phases, "phases")), frequencies.shape[-2]
        if phases.shape[-1] not in (1, count):
            raise ValueError(f"phases must be one number, or of shape (..., {count}). Got {tuple(phases.shape)}.")
        return {
            "frequencies": frequencies,
            "_phases": _spread(phases.unsqueeze(-1), "phases", frequencies[..., :1], count),
            "widths": _spread(widths, "widths", frequencies, 1),
        }

    def _windows(self) -> Windows:
        return Windows(self.centers, self.widths, self.frequencies, self._phases)

    def _convert(self, shift: Tensor, scale: Tensor) -> None:
        super()._convert(shift, scale)
        self.frequencies = self.frequencies * scale


class Frequency(WaveFeatures):
    """Frequency features: the strength of m waves in f, seen through one Gaussian window that they share.

        u = ∫ f(x) N(x; μ, diag c²) cos(φ + ωᵀ(x − μ)) dx

    They have the global reach of :class:`gpyx.SSGP`'s basis functions, but approximate a fixed kernel, so they are less
    prone to overfit (Lázaro-Gredilla, 2010, section 4.3.3). They need an RBF kernel.

    Args:
        frequencies: The angular frequencies ω in radians per unit of the inputs, shape (m,) or (..., m, d).
        phases: The phases φ in radians: a scalar, or shape (..., m).
        widths: The window's standard deviations c in the units of the inputs: a scalar, or shape (d,).
        center: The window's centre μ: a scalar, or shape (d,). It is never learned.
        learn: Whether the frequencies, phases and widths are parameters. Otherwise they are buffers.

    Example:
        >>> import torch, gpyx
        >>> len(gpyx.inducing.Frequency([1.0, 1.0], phases=[0.0, -torch.pi / 2], widths=3.0))  # a cosine and a sine
        2
    """

    def __init__(
        self, frequencies: Any, *, phases: Any = 0.0, widths: Any = 1.0, center: Any = 0.0, learn: bool = True
    ) -> None:
        super().__init__()
        frequencies = self._read(frequencies, "frequencies")
        tables = {"centers": _spread(center, "center", frequencies, 1), **self._waves(frequencies, phases, widths)}
        self._set_up(tables, learn=learn, fixed=("centers",))


class TimeFrequency(WaveFeatures):
    """Time-frequency features: as :class:`Frequency`, but each wave has a window with its own centre.

    They are local in both the inputs and the spectrum, and include points and frequency features as limits
    (Lázaro-Gredilla, 2010, section 4.3.4). They need an RBF kernel.

    Args:
        centers: The windows' centres μ in the units of the inputs, shape (m,) or (..., m, d).
        frequencies: The angular frequencies ω in radians per unit of the inputs, of the same shape.
        phases: The phases φ in radians: a scalar, or shape (..., m).
        widths: The standard deviations c, which the windows share: a scalar, or shape (d,).
        learn: Whether all of these are parameters. Otherwise they are buffers.

    Example:
        >>> import torch, gpyx
        >>> gpyx.inducing.TimeFrequency(torch.zeros(5, 2), torch.ones(5, 2), widths=[1.0, 2.0]).phases.shape
        torch.Size([5])
    """

    def __init__(
        self, centers: Any, frequencies: Any, *, phases: Any = 0.0, widths: Any = 1.0, learn: bool = True
    ) -> None:
        super().__init__()
        centers, frequencies = self._read(centers, "centers"), self._read(frequencies, "frequencies")
        if centers.shape[-2:] != frequencies.shape[-2:]:
            raise ValueError(
                f"centers and frequencies must have one shape, got {tuple(centers.shape)} and "
                f"{tuple(frequencies.shape)}."
            )
        self._set_up({"centers": centers, **self._waves(frequencies.to(centers), phases, widths)}, learn=learn)
