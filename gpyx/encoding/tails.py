"""Whether a column's tails would flatten the rest of it, and the map asinh((x − c) / s) that then draws them in.

The map is smooth, increasing and unbounded: linear within about s of c, and logarithmic beyond. Every rule here gives
the same answer in any units of x.
"""

import numpy as np
import torch

FEW_VALUES = 10
_TAIL = 0.05
"""The share of the values at each end that is not counted as the bulk."""
_GENTLE_REACH = 10
"""A gentle map is linear within so many typical distances from the median."""


def choose_map(sample: np.ndarray, deviation: float, *, gentle: bool = False) -> tuple[float, float] | None:
    """c and s, or ``None`` for a column that is best left alone.

    Args:
        sample: Some of the values, in order.
        deviation: The standard deviation of all of them, as a sample may lack the few wild ones.
        gentle: Whether to leave the bulk as it is, in place of making it normal.
    """
    distances = np.abs(sample - sample[len(sample) // 2])
    num_values = len(np.unique(sample))
    if num_values <= 2:
        return None
    spread = float(np.median(distances[distances > 0]))  # without the ties of a column that is mostly zero
    cut = int(np.ceil(_TAIL * len(sample)))
    is_swamped = deviation > 20 * spread
    if is_swamped or (num_values > FEW_VALUES and (_has_wild_values(sample, deviation, cut) or _is_skewed(sample))):
        return (
            (float(sample[len(sample) // 2]), _GENTLE_REACH * spread) if gentle else _most_normal(sample, spread, cut)
        )
    return None


def _has_wild_values(sample: np.ndarray, deviation: float, cut: int) -> bool:
    """Whether the tails hold more than half of the variance. Under a normal distribution they hold a sixth."""
    return bool(deviation > 1.5 * sample.clip(sample[cut], sample[-1 - cut]).std())


def _is_skewed(sample: np.ndarray) -> bool:
    """Whether there is one long tail. Two clusters of unequal size are skewed too, but with a kurtosis of skew² + 1."""
    z = (sample - sample.mean()) / sample.std()
    skew, kurtosis = np.mean(z * z * z), np.mean((z * z) ** 2)
    return bool(abs(skew) > 1 + 2 * (6 / len(z)) ** 0.5 and kurtosis > skew**2 + 2)


def _most_normal(sample: np.ndarray, spread: float, cut: int) -> tuple[float, float]:
    """The map under which the bulk is most nearly normal, by the correlation of its normal probability plot.

    Both s and the distance of c from the median are at most a few times the ``spread``, so that wild values are drawn
    in. s is at least the distance from c of the nearest twentieth of the other values, so that there is no step at c.
    """
    values = sample[np.linspace(cut, len(sample) - 1 - cut, 91).round().astype(int)]
    if values[0] == values[-1]:
        return float(values[0]), spread
    ranks = (sample.searchsorted(values, "left") + sample.searchsorted(values, "right")) / (2 * len(sample))
    scores = torch.special.ndtri(torch.from_numpy(ranks)).numpy()
    candidates = []
    median, reach = sample[len(sample) // 2], 4 * spread
    for centre in np.unique(
        np.clip([sample[cut // 5], *values[::15], sample[-1 - cut // 5]], median - reach, median + reach)
    ):
        distances = np.abs(sample - centre)
        least = min(np.quantile(distances[distances > 0], _TAIL), reach)
        candidates += [(centre, scale) for scale in np.geomspace(least, reach, 8)]
    centres, scales = np.array(candidates).T[..., None]
    mapped = np.arcsinh((values - centres) / scales)
    fits = (mapped - mapped.mean(1, keepdims=True)) @ scores / (len(scores) * scores.std() * mapped.std(1).clip(1e-300))
    # Of the maps that fit within sampling error of the best, the one that bends the bulk least.
    log_slopes = -np.log(np.hypot(values - centres, scales))
    best = np.argmin(np.where(fits >= fits.max() - 0.5 / len(sample), log_slopes.std(1).round(9), np.inf))
    return float(centres[best, 0]), float(scales[best, 0])
