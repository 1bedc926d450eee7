import importlib
from pathlib import Path

import gpytorch

import gpyx

from .suite.kernels import KernelContract
from .suite.models import ModelContract


def members(contract):
    """The test classes that join a contract, from all test files."""
    root = Path(__file__).parent
    for path in root.rglob("test_*.py"):
        module = importlib.import_module(".".join(path.relative_to(root.parent).with_suffix("").parts))
        for name, value in vars(module).items():
            if name.startswith("Test") and isinstance(value, type) and issubclass(value, contract):
                yield value()


def exported(module, base):
    values = (getattr(module, name) for name in module.__all__)
    return {value for value in values if isinstance(value, type) and issubclass(value, base)}


def test_every_kernel_joins_the_suite():
    tested = {type(case.make(2)) for case in members(KernelContract)}
    assert exported(gpyx.kernels, gpytorch.kernels.Kernel) - tested == {gpyx.kernels.FeatureKernel}


def test_every_model_joins_the_suite():
    tested = {type(case.make(*case.data())) for case in members(ModelContract)}
    assert exported(gpyx, gpyx.Model) - tested == {gpyx.Model}
