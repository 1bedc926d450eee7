import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

matplotlib.use("agg")


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture
def frame():
    """Two named inputs and a named target, far from standardised units."""
    random = np.random.default_rng(0)
    x = pd.DataFrame({"depth": random.uniform(100, 160, 40), "slope": random.uniform(-3, 1, 40)})
    return x, (50 + 8 * np.sin(x.depth / 10) + x.slope + random.normal(size=40)).rename("yield")
