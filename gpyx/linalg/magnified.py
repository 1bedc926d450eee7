"""Features whose rounding is magnified by their own whitening, and when they have to be computed in float64.

Each entry of K_xu is off by about ε σ √(K_uu)ⱼⱼ, where σ² is the prior variance. So Φ = K_xu L⁻ᵀ is off by ε σ ‖L⁻¹D‖,
with D² the diagonal of K_uu, and so is the latent function Φw under weights of order one. If that is s times the
noise's standard deviation, twice the log evidence of n rows is off by about 2s√n + s²n. No later care over the
products mends that.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._warn import warn
from ..exceptions import PrecisionWarning
from .precision import product_rounding

_MAX_SHARE_OF_NOISE = 4e-3


@dataclass(eq=False)
class Magnification:
    """‖L⁻¹D‖², (...), for one evaluation of a kernel.

    A kernel does not know the noise, and its function may be wrapped in others. So the algebra tells it through this
    object, before a pass over the rows.
    """

    squared: Tensor
    in_float64: bool = False
    """Whether the features are computed in float64 and only then rounded. It is never turned off again."""


def pending(magnifications: Sequence[Magnification]) -> list[Magnification]:
    """Those whose features are still computed in their own precision."""
    return [each for each in magnifications if not each.in_float64]


def is_too_coarse(magnifications: Sequence[Magnification], strength: Tensor, dtype: torch.dtype) -> Tensor:
    """For each batch member, whether the rounding matters at this ``strength``: signal over noise, in variance."""
    squared = sum(each.squared.to(strength.device) for each in magnifications)
    return squared * strength > (_MAX_SHARE_OF_NOISE / product_rounding(dtype, strength.device)) ** 2


def refine(magnifications: Sequence[Magnification]) -> None:
    """Have these features computed in float64 from now on."""
    for each in magnifications:
        each.in_float64 = True


def warn_of_crowding(dtype: torch.dtype) -> None:
    """Say why they were."""
    warn(
        f"The inducing variables are too much alike for so little noise in {dtype}, so their features were computed in "
        "float64. Use float64 from the start, fewer of them, or a higher min_noise, to save that time.",
        PrecisionWarning,
    )
