import numpy as np
import pandas as pd

import gpyx


def encoded(x, y=None, **options):
    """The fitted encoder, and the training rows' features by name."""
    encoder = gpyx.Encoder(**options)
    values = encoder.fit_transform(x, y).numpy()
    return encoder, pd.DataFrame(values, columns=names(encoder))


def applied(encoder, x):
    return pd.DataFrame(encoder.transform(x).numpy(), columns=names(encoder))


def names(encoder):
    return [feature.name for feature in encoder.features]


def shops(n=48, seed=0):
    """A table with a skewed number, gaps, a category that has an effect, a boolean and dates as text."""
    random = np.random.default_rng(seed)
    town = np.arange(n) % 12
    x = pd.DataFrame(
        {
            "area": np.where(np.arange(n) % 9 == 0, np.nan, random.uniform(20, 90, n)),
            "stock": random.lognormal(3, 2.5, n),
            "town": [f"t{code}" for code in town],
            "format": random.choice(["kiosk", "mall", "street"], n, p=[0.2, 0.6, 0.2]),
            "late": random.random(n) < 0.3,
            "opened": (np.datetime64("2019-01-01") + random.integers(900, size=n)).astype(str),
        }
    )
    return x, (5 + town + np.log1p(x.stock) + 0.3 * random.normal(size=n)).rename("sales")
