"""The plot of a model's frequencies, and of how much of its fit lies at each."""

from typing import Any

import numpy as np
import torch
from gpytorch.kernels import ScaleKernel
from matplotlib.axes import Axes
from torch import Tensor

from ..kernels import VecchiaKernel, WarpedSpectrumKernel
from ..models import SSWIM
from ._drawing import FAINT, axes, legend, to_array
from ._encoded import view_of
from ._view import View

_ROWS = 5000
_FREQUENCIES_AT_ONCE = 256


def _frequencies(model: Any) -> Tensor:
    """(..., h, d), in radians per raw unit. They are zero for inputs that the kernel does not see.

    A kernel or a kind of inducing features that has frequencies declares where, as ``_frequency_attribute``.
    """
    kernel, scale = getattr(model, "kernel", None), model._x_units.scale
    active = getattr(kernel, "active_dims", None)
    while isinstance(kernel, ScaleKernel | VecchiaKernel):
        if isinstance(kernel, ScaleKernel):
            kernel = kernel.base_kernel
        elif (kernel := kernel.global_kernel) is not None and kernel.active_dims is not None:
            active = kernel.active_dims if active is None else active[kernel.active_dims]
    source: Any = getattr(kernel, "inducing", kernel)
    if not hasattr(source, "_frequency_attribute"):
        found = "no such kernel" if source is None else type(source).__name__
        raise TypeError(
            "spectrum needs a model with frequencies: SSGP, SSWIM, a cosine network, InducingGP with frequency "
            f"features, or VecchiaGP with a spectrum. Got {type(model).__name__} with {found}."
        )
    seen = getattr(source, source._frequency_attribute)
    if isinstance(source, WarpedSpectrumKernel) and source.projection_dims is not None:
        if not isinstance(model, SSWIM):
            raise TypeError("The waves of this kernel run over an embedding of x, which only an SSWIM can show.")
        return seen.double()
    frequencies = scale.new_zeros(*scale.shape[:-2], seen.shape[-2], scale.shape[-1])
    frequencies[..., slice(None) if active is None else active] = seen.double()
    return frequencies / scale


def _amplitudes(view: View, frequencies: np.ndarray) -> np.ndarray:
    """2 |mean of f(x) exp(−iωᵀx)| over the training rows, for the centred latent fit f.

    The model's own coefficients would mislead: those of close frequencies can be huge, and cancel.
    """
    view.require_rows("The spectrum is measured on them.")
    x = view.data(view.sample(_ROWS))[0]
    values = view.pick(view.model.predict(view.inputs(x), True).median)
    if _is_warped(view.model):
        x = to_array(view.model.warp(view.inputs(x))[-1].mean[view.member])
    values, blocks = values - values.mean(), np.array_split(frequencies, len(frequencies) // _FREQUENCIES_AT_ONCE + 1)
    return np.concatenate([2 * np.abs(np.exp(-1j * (block @ x.T)) @ values) / len(x) for block in blocks])


def _is_warped(model: Any) -> bool:
    return isinstance(model, SSWIM) and model.depth > 0


@torch.no_grad()
def spectrum(
    model: Any,
    *,
    columns: Any = None,
    member: Any = None,
    output: Any = None,
    label: str | None = None,
    color: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the model's angular frequencies ω, in radians per raw unit, with the amplitude of its fit at each.

    One input gives stems, and two give discs whose area is the amplitude. That is 2 |mean of f(x) exp(−iωᵀx)| over at
    most 5,000 training rows, for the centred fit f. Frequencies too close for the data to tell apart all show a wave's
    whole amplitude.

    Args:
        model: ``SSGP``, a cosine network or a mixture of them, ``GP`` with one of their kernels, ``SSWIM``, whose
            waves run over the warped inputs, ``InducingGP`` with frequency or time-frequency features, or ``VecchiaGP``
            with any of those as its global kernel.
        columns: One input or two. The default is the first two that there are. For an ``SSWIM`` with
            ``projection_dims`` they are positions in its embedding.
        member, output, label, color, ax: As for :func:`fit`.
    """
    view = view_of(model, member, output)
    rank = model.kernel.base_kernel.projection_dims if isinstance(model, SSWIM) else None
    places = view.columns(columns, 2, [1, 2], among=rank)
    frequencies = to_array(torch.cat([_frequencies(part) for part in view.parts], -2)[view.member])
    amplitudes, frequencies = _amplitudes(view, frequencies), frequencies[:, places]
    warped = "warped " if _is_warped(model) else ""
    labels = [f"w{place}" if rank else warped + view.x_label(place) for place in places]
    names = [f"frequency (radians per unit of {label})" for label in labels]
    if len(places) == 1:
        ax = axes(ax, xlabel=names[0], ylabel=f"amplitude in {view.latent_label}")
        positions = np.abs(frequencies[:, 0])
        (heads,) = ax.plot(positions, amplitudes, "o", markersize=4, label=label, color=color)
        ax.vlines(positions, 0, amplitudes, color=heads.get_color(), linewidth=1)
        ax.update_datalim([(0, 0)])
        ax.autoscale_view()
        legend(ax)
        return ax
    ax = axes(ax, xlabel=names[0], ylabel=names[1])
    ax.axhline(0, color=FAINT, linewidth=0.5, zorder=0)
    ax.axvline(0, color=FAINT, linewidth=0.5, zorder=0)
    both = np.concatenate([frequencies, -frequencies])  # ω and −ω are one wave
    areas = np.tile(3 + 250 * amplitudes / (amplitudes.max() or 1), 2)
    name = f"largest amplitude in {view.latent_label}: {amplitudes.max():.3g}"
    ax.scatter(
        both[:, 0],
        both[:, 1],
        s=areas,
        alpha=0.55,
        linewidths=0,
        label=f"{label}, {name}" if label else name,
        color=color,
    )
    ax.margins(0.12)
    legend(ax, markerscale=0.6)
    return ax
