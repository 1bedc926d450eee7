"""Generated data, and steps that prepare data. Each module of this package adds its own through the decorators."""

import importlib
import pkgutil

from .registry import GENERATORS, STEPS

__all__ = ["GENERATORS", "STEPS"]

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
