"""The ``gpyx`` command: its arguments, its printed tables and its exit status. docs/configs.md describes it."""

import argparse
import io
import json
import sys
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, redirect_stdout
from dataclasses import asdict
from pathlib import Path
from typing import NoReturn

import torch

from .._group import Group
from .._version import __version__
from ..exceptions import NumericalError
from .benchmark.report import run_benchmark
from .config import Config, load_config, parse_config
from .launch import joined
from .runner import Result, run_config, summarize
from .tables import ConfigError

_DEMO = {
    "data": {"generator": "waves", "rows": 6000, "dims": 4, "noise_stddev": 0.1},
    "split": {"train": 5000},
    "model": {"class": "SSGP", "num_frequencies": 25},
    "scores": ["rmse", "nmse", "mnlp", "coverage"],
}
_DEMO_TEXT = "A sparse spectrum GP on 5,000 generated rows, scored on 1,000 more. The noise alone gives an RMSE of 0.1."


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gpyx: error: {message}. See {self.prog} --help.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="gpyx", description="Fit and score Gaussian process models.")
    parser.add_argument("--version", action="version", version=f"gpyx {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="fit and score a model on generated data")
    run = commands.add_parser("run", help="run the experiment that a TOML file describes")
    run.add_argument("config", type=Path, metavar="CONFIG.toml")
    run.add_argument("--data", type=Path, metavar="DIR", help="the folder of .npz files (default: $GPYX_DATA)")
    benchmark = commands.add_parser("benchmark", help="check and time every family of models on a device")
    benchmark.add_argument("--dtype", default="float64", metavar="T", help="float64, the default, or float32")
    for command in (demo, run, benchmark):
        command.add_argument("--device", default="cpu", metavar="D", help="a PyTorch device, such as cuda")
        command.add_argument("--json", action="store_true", help="print the results as one JSON object")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 2 for bad input, 1 for a failed model, 130 after Ctrl-C."""
    options = _parser().parse_args(argv)
    try:
        _check_device(options.device)
        if options.command == "benchmark":
            return 0 if run_benchmark(options.device, options.dtype, as_json=options.json) else 1
        with joined(options.device) as (group, device), group.agreement(), _silent_unless(group.rank == 0):
            if options.command == "demo" and not options.json:
                print(_DEMO_TEXT, flush=True)
            config = parse_config(_DEMO) if options.command == "demo" else load_config(options.config)
            _run(config, getattr(options, "data", None), device, group, as_json=options.json)
    except (ValueError, TypeError, MemoryError, NumericalError) as error:
        print("gpyx: error:", *str(error).split(), file=sys.stderr)
        return 1 if isinstance(error, NumericalError) else 2
    except KeyboardInterrupt:
        print("gpyx: interrupted", file=sys.stderr)
        return 130
    return 0


def _silent_unless(speaks: bool) -> AbstractContextManager[object]:
    return nullcontext() if speaks else redirect_stdout(io.StringIO())


def _check_device(device: str) -> None:
    try:
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ConfigError(f"The device {device!r} cannot be used: {str(error).splitlines()[0]}") from None


def _run(config: Config, directory: Path | None, device: str, group: Group, *, as_json: bool) -> None:
    results: list[Result] = []
    width = max(map(len, config.models))
    for result in run_config(config, directory, device, group):
        results.append(result)
        if not as_json:
            figures = _figures({**result.scores, "seconds": result.seconds})
            print(f"{result.model:{width}}  seed {result.seed:<3} {figures}  ({result.stop_reason})", flush=True)
    summary = summarize(config, results)
    if as_json:
        print(json.dumps({"data": config.data.name, "runs": list(map(asdict, results)), "summary": summary}, indent=2))
    elif len(config.seeds) > 1:
        for label, averages in summary.items():
            print(f"{label:{width}}  {config.summary:8} {_figures(averages)}")


def _figures(values: Mapping[str, float]) -> str:
    return "  ".join(f"{name} {value:.{3 if name == 'seconds' else 4}g}" for name, value in values.items())
