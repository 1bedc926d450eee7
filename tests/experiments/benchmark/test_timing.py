from unittest import mock

import pytest
import torch

from gpyx.experiments.benchmark import timing, yardsticks

from ...suite.device import counting


def test_tasks_take_turns_after_a_call_that_is_not_counted(monkeypatch):
    calls, costs = [], {"a": 1.0, "b": 10.0}
    monkeypatch.setattr(timing.time, "perf_counter", lambda: sum(map(costs.get, calls)))
    tasks = {name: lambda name=name: calls.append(name) for name in costs}
    assert timing.alternate(tasks, rounds=2, calls=3) == {"a": [1.0, 1.0], "b": [10.0, 10.0]}
    assert "".join(calls) == "ab" + 2 * "aaabbb"


def test_a_ratio_is_taken_within_each_round():
    assert timing.median_ratio([2, 20, 9], [1, 10, 1]) == 2


def test_the_clock_waits_for_any_device(accelerator, monkeypatch):
    with counting() as work:
        timing.clock(accelerator)
    assert work.waits == 1
    asked, gpu = [], torch.device("cuda", 1)
    monkeypatch.setattr(torch.accelerator, "is_available", lambda: True)
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda: torch.device("cuda"))
    monkeypatch.setattr(torch.accelerator, "synchronize", asked.append)
    for device in (gpu, None, torch.device("cpu")):
        timing.clock(device)
    assert asked == [gpu, None]


def test_an_accelerator_that_cannot_synchronize_is_read_from(accelerator, monkeypatch):
    monkeypatch.setattr(torch.accelerator, "is_available", lambda: True)
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda: accelerator)
    monkeypatch.setattr(torch.accelerator, "synchronize", mock.Mock(side_effect=RuntimeError))
    with counting() as work:
        timing.clock()
    assert work.waits == 1


def test_the_floor_takes_the_flops_that_it_is_given(accelerator, monkeypatch):
    monkeypatch.setattr(yardsticks, "_FLOOR_ORDER", 50)
    task = yardsticks.products_task(9e5, torch.ones(1, dtype=torch.float32, device=accelerator))
    with counting() as work:
        task()
    assert work.flops == {torch.float32: pytest.approx(9e5, rel=0.01)}
