"""Importing BoTorch changes GPyTorch's defaults for the whole process. Here they are kept to the tests of BoTorch."""

import importlib

import gpytorch
import pytest
from linear_operator import settings

CHANGED = [
    (settings._fast_covar_root_decomposition, "_default"),
    (settings._fast_log_prob, "_default"),
    (settings._fast_solves, "_default"),
    (settings.cholesky_max_tries, "_global_value"),
    (settings.max_cholesky_size, "_global_value"),
    (gpytorch.settings.max_eager_kernel_size, "_global_value"),
]
BEFORE = [getattr(*place) for place in CHANGED]
importlib.import_module("botorch")
AFTER = [getattr(*place) for place in CHANGED]
for place, value in zip(CHANGED, BEFORE, strict=True):
    setattr(*place, value)


@pytest.fixture(autouse=True)
def botorch_defaults(monkeypatch):
    for place, value in zip(CHANGED, AFTER, strict=True):
        monkeypatch.setattr(*place, value)
