"""gpyx's models in BoTorch, which is an optional dependency."""

from .._extras import needs_extra

with needs_extra("botorch", "botorch"):
    from . import paths  # noqa: F401
    from .model import as_botorch_model

__all__ = ["as_botorch_model"]
