"""The data of Garton, Niemi and Carriquiry (2020)."""

import numpy as np

from ..._checks import check_count
from ..splits import Arrays, pooled
from ..tables import ConfigError
from .registry import before_split


@before_split
def targets_below(arrays: Arrays, random: np.random.Generator, *, limit: float) -> Arrays:
    """Keep the rows whose target is below ``limit``, where a data set censors it."""
    x, y = pooled(arrays)
    return {"x": x[y < limit], "y": y[y < limit], **{key: arrays[key] for key in arrays.keys() & {"columns"}}}


@before_split
def count_on_grid(arrays: Arrays, random: np.random.Generator, *, label: int, cells: int) -> Arrays:
    """Count the points with this ``label`` in a grid on the unit square. The cells are both training and test rows."""
    x, y = pooled(arrays)
    if x.shape[-1] != 2 or x.min() < 0 or x.max() > 1 or label not in y:
        raise ConfigError(f"count_on_grid needs points in the unit square, some of them with the label {label!r}.")
    counts = np.histogramdd(x[y == label], check_count("cells", cells), [(0, 1)] * 2)[0].ravel()
    centres = (np.indices((cells, cells)).reshape(2, -1).T + 0.5) / cells
    return {"x_train": centres, "y_train": counts, "x_test": centres, "y_test": counts}
