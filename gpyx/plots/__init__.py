"""Pictures of a model, in the units and with the column names of its data. They need matplotlib.

Each function draws on the matplotlib axes ``ax``, or else in a new figure, and returns the axes. An input is named by
its column name or its position. Of a batch of models a plot shows one ``member``, and of several columns of y one
``output``.
"""

from .._extras import needs_extra

with needs_extra("matplotlib", "plots"):
    from ._additive import importance, main_effects
    from ._checking import calibration, history
    from ._knots import knot_path, knots
    from ._maps import transform, warp
    from ._predictions import fit, surface
    from ._spectrum import spectrum
    from ._tasks import task_correlation

__all__ = [
    "calibration",
    "fit",
    "history",
    "importance",
    "knot_path",
    "knots",
    "main_effects",
    "spectrum",
    "surface",
    "task_correlation",
    "transform",
    "warp",
]
