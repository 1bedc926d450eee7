"""The output of ``gpyx benchmark``: where it ran, and one table."""

import json
import platform
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import gpytorch
import linear_operator
import torch

from ..._checks import check_choice
from ..._version import __version__
from .families import FAMILIES
from .measure import TOLERANCES, Outcome, measure

_DTYPES = {"float64": torch.float64, "float32": torch.float32}
_CHECKS = tuple(TOLERANCES[torch.float64])
_HEADINGS = ("status", *_CHECKS, "n", "m", "ms", "floors", "GPyTorch ms", "speed-up")
_LEAST_WIDTHS = {"status": 9, "n": 7, "m": 4, "ms": 8}
_LEGEND = "From loss to fit: differences from float64 on the CPU. From n on: one loss and gradient."


def run_benchmark(device_name: str, dtype_name: str, *, as_json: bool) -> bool:
    """Measure every family, print the results, and tell whether all of them passed."""
    device, dtype = torch.device(device_name), _DTYPES[check_choice("--dtype", dtype_name, _DTYPES)]
    setting = _setting(device, dtype_name)
    if not as_json:
        print(", ".join(f"{name} {version}" for name, version in setting["versions"].items()))
        print("{device}: {device_name}, {dtype}, CPU threads: {threads}".format(**setting))
        print(f"{_LEGEND}\n\n{_line('family', *_HEADINGS)}", flush=True)
    outcomes = []
    for family in FAMILIES:
        outcomes.append(measure(family, device, dtype))
        if not as_json:
            print(_row(outcomes[-1]), flush=True)
    passed = all(outcome.status == "ok" for outcome in outcomes)
    if as_json:
        results = {"tolerances": TOLERANCES[dtype], "passed": passed, "families": list(map(asdict, outcomes))}
        print(json.dumps(setting | results, indent=2))
    elif notes := [f"{outcome.family}: {note}" for outcome in outcomes for note in outcome.notes]:
        print("", *notes, sep="\n")
    return passed


def _setting(device: torch.device, dtype_name: str) -> dict[str, Any]:
    versions = {module.__name__: module.__version__ for module in (torch, gpytorch, linear_operator)}
    return {
        "versions": {"gpyx": __version__, **versions, "python": platform.python_version()},
        "device": str(device),
        "device_name": _name_of(device),
        "dtype": dtype_name,
        "threads": torch.get_num_threads(),
    }


def _name_of(device: torch.device) -> str:
    if device.type != "cpu":
        ask = getattr(getattr(torch, device.type, None), "get_device_name", None)
        return "unnamed" if ask is None else str(ask(device))
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text("utf-8").splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def _row(outcome: Outcome) -> str:
    def shown(value: float | None, form: str, unit: float = 1) -> str:
        return "-" if value is None else format(unit * value, form)

    differences = (shown(outcome.differences.get(name), ".0e") for name in _CHECKS)
    step = shown(outcome.rows, ","), shown(outcome.features, ","), shown(outcome.seconds, ".1f", 1e3)
    others = shown(outcome.floors, ".1f"), shown(outcome.gpytorch_seconds, ".1f", 1e3), shown(outcome.speedup, ".2f")
    return _line(outcome.family, outcome.status, *differences, *step, *others)


def _line(name: str, *cells: str) -> str:
    widths = (max(len(heading), _LEAST_WIDTHS.get(heading, 5)) for heading in _HEADINGS)
    first = name.ljust(max(len(family.name) for family in FAMILIES))
    return "  ".join([first, *(cell.rjust(width) for cell, width in zip(cells, widths, strict=True))])
