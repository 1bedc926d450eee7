import json
import math
from functools import partial

import pytest
import torch

import gpyx
from gpyx.experiments.benchmark import measure, report, yardsticks
from gpyx.experiments.benchmark.families import FAMILIES, Family, Size
from gpyx.experiments.cli import main


@pytest.fixture
def benchmark(monkeypatch, capsys):
    """Runs the command on these families, at tiny sizes."""
    sizes = {"_CHECK_FEATURES": 4, "_CHECK_DIMS": 2, "_NEW_ROWS": 3, "_FIT_ITERATIONS": 0}
    for name, value in {**sizes, "_CPU_ROUNDS": 1, "_ACCELERATOR_ROUNDS": 1, "_ACCELERATOR_CALLS": 1}.items():
        monkeypatch.setattr(measure, name, value)
    monkeypatch.setattr(yardsticks, "_FLOOR_ORDER", 10)

    def run(families, *flags):
        tiny = [family._replace(size=Size(20, 24, family.size.features and 4, 16)) for family in families]
        monkeypatch.setattr(report, "FAMILIES", tiny)
        return main(["benchmark", *flags]), *capsys.readouterr()

    return run


def test_every_kind_of_model_is_in_the_table():
    exported = {value for value in vars(gpyx).values() if isinstance(value, type) and issubclass(value, gpyx.Model)}
    assert {getattr(family.model, "func", family.model) for family in FAMILIES} == exported - {gpyx.Model}


def test_every_family_passes_in_float32(benchmark):
    status, output, _ = benchmark(FAMILIES, "--dtype", "float32", "--json")
    result = json.loads(output)
    assert [(row["status"], row["notes"]) for row in result["families"]] == [("ok", [])] * len(FAMILIES)
    assert (status, result["passed"], result["versions"]["torch"]) == (0, True, torch.__version__)
    for family, row in zip(FAMILIES, result["families"], strict=True):
        assert row["differences"]["gradient"] > 0  # so it was not compared with itself
        assert (row["floors"] is None, row["speedup"] is None) == (family.floor is None, family.rival is None)


def test_it_computes_on_the_device_that_it_is_given(benchmark, accelerator):
    places = set()

    def noted(*data, **options):
        model = FAMILIES[0].model(*data, **options)
        places.add((model.device.type, len(data[0])))
        return model

    status, output, _ = benchmark([FAMILIES[0]._replace(model=noted)], "--device", str(accelerator))
    assert (status, places) == (0, {("cpu", 16), (accelerator.type, 16), (accelerator.type, 24)})
    assert f"gpyx {gpyx.__version__}" in output
    assert f"{accelerator}: " in output


class Faulty(gpyx.GP):
    """A GP with one fault, in float32 alone."""

    def __init__(self, fault, *data, **options):
        super().__init__(*data, **options)
        self.fault = fault if self.dtype == torch.float32 else None

    def loss(self):
        if self.fault == "error":
            raise RuntimeError("No kernel\nfor this.")
        loss = super().loss()
        return loss + (self.fault == "loss") + (self.fault == "gradient") * (loss - loss.detach())

    def predict(self, x):
        return super().predict(x + (self.fault == "prediction"))

    def fit(self, **options):
        if self.fault == "fit":
            self.likelihood.noise = 100.0
        return self


def test_each_fault_is_shown_and_the_others_still_run(benchmark):
    faults = ["error", "loss", "gradient", "prediction", "fit", "none"]
    status, output, _ = benchmark([Family(f, partial(Faulty, f), Size(0, 0)) for f in faults], "--dtype", "float32")
    table, notes = output.split("\n\n")[1:]
    assert status == 1
    assert [line.split()[1] for line in table.splitlines()[1:]] == ["raised", *["disagrees"] * 4, "ok"]
    assert "error: RuntimeError: No kernel for this.\n" in notes
    assert all(f"{fault}: The {fault} differs" in notes for fault in faults[1:-1])


def test_nan_disagrees_and_a_failure_of_gpytorch_is_only_noted(benchmark, monkeypatch):
    monkeypatch.setattr(measure, "_differences", lambda *_: [("loss", math.nan)])
    status, output, _ = benchmark([FAMILIES[0]._replace(rival=lambda *_: 1 / 0)], "--json")
    (row,) = json.loads(output)["families"]
    assert (status, row["status"], row["differences"], row["speedup"]) == (1, "disagrees", {"loss": None}, None)
    assert row["seconds"] > 0
    assert row["notes"][1].startswith("GPyTorch raised ZeroDivisionError")


@pytest.mark.parametrize("flags", [["--dtype", "float16"], ["--device", "abacus"], ["--dtype"], ["--fast"]])
def test_a_bad_flag_gets_one_line(flags, capsys):
    try:
        status = main(["benchmark", *flags])
    except SystemExit as stop:
        status = stop.code
    output, error = capsys.readouterr()
    assert (status, output, error.count("\n")) == (2, "", 1)
    assert error.startswith("gpyx: error:")
    assert flags[-1] in error
