"""Increasing maps of the targets, for ``transform=``."""

from .base import Compose, Transform
from .elementary import Affine, ArcSinh, SinhArcSinh, TanhSum
from .power import BoxCox, Log, YeoJohnson

__all__ = ["Affine", "ArcSinh", "BoxCox", "Compose", "Log", "SinhArcSinh", "TanhSum", "Transform", "YeoJohnson"]
