import gc

import pytest
import torch
from hypothesis import settings

pytest.register_assert_rewrite("tests.suite")
settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)  # the tests are small, and run in several processes
gc.set_threshold(50_000)  # PyTorch brings a million objects, which the default would search for cycles every second


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True)
def seeded():
    # torch.manual_seed would format the stack for each backend that is not in use, which takes longer than many a test.
    (torch.manual_seed if torch.cuda.is_available() else torch.default_generator.manual_seed)(0)


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    return torch.device(request.param)


@pytest.fixture
def accelerator():
    """The simulated device of ``suite/device.py``, for the length of a test."""
    from .suite.device import simulated

    with simulated() as device:
        yield device


@pytest.fixture
def small_chunks(monkeypatch):
    """Chunks of seven rows at most, whose features are never kept, so that small tests take the streaming path."""
    from gpyx.linalg import chunks

    monkeypatch.setattr(chunks, "_budget", lambda device: 1)
    monkeypatch.setattr(chunks, "_MIN_ROWS", 7)
    monkeypatch.setattr(chunks, "_ROW_MULTIPLE", 1)


@pytest.fixture
def two_folds(monkeypatch):
    from .suite import budgets

    budgets.two_folds(monkeypatch)


@pytest.fixture
def short_starts(monkeypatch):
    from .suite import budgets

    budgets.short_starts(monkeypatch)


@pytest.fixture
def shortest_starts(monkeypatch):
    from .suite import budgets

    budgets.shortest_starts(monkeypatch)
