"""Increasing maps g of the targets, for a model's ``transform=``.

The model is then a GP on g(y), and learns g's parameters with the kernel's (Snelson et al., 2004). That suits targets
that are skewed, bounded or heavy-tailed. Predictions are still of y, in its own units. A transform costs O(1) for each
target.
"""

from .base import Transform
from .compose import Compose
from .elementary import Affine, ArcSinh, SinhArcSinh, TanhSum
from .power import BoxCox, Log, YeoJohnson

__all__ = ["Affine", "ArcSinh", "BoxCox", "Compose", "Log", "SinhArcSinh", "TanhSum", "Transform", "YeoJohnson"]
