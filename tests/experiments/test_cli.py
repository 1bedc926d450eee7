import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from gpyx.experiments.cli import main
from gpyx.experiments.config import load_config
from gpyx.experiments.splits import split_rows

CONFIG = """
seeds = [0, 1]
scores = ["rmse", "nmse", "log_evidence"]

[data]
name = "toy"
prepare = [{ step = "keep_columns", columns = ["b"] }, { step = "standardize_targets" }]

[split]
train = 40

[models.sparse]
class = "SSGP"
num_frequencies = 5

[models.exact]
class = "GP"
kernel = { class = "ScaleKernel", base_kernel = { class = "MaternKernel", nu = 1.5 } }

[fit]
max_iter = 10
"""


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    x = np.random.default_rng(0).uniform(-2, 2, (60, 2))
    np.savez(tmp_path / "toy.npz", x=x, y=100 * np.sin(x[:, 1]) + x[:, 0], columns=["a", "b"])
    monkeypatch.setenv("GPYX_DATA", str(tmp_path))

    def run(text, *arguments, encoding="utf-8"):
        path = tmp_path / "expérience.toml"
        path.write_bytes(text.encode(encoding))
        return main(["run", str(path), *arguments]), *capsys.readouterr()

    return run


def scores(output):
    return [run["scores"] for run in json.loads(output)["runs"]]


def test_results_as_json_and_as_text(run):
    status, output, _ = run(CONFIG, "--json")
    results = json.loads(output)
    assert status == 0
    assert [(run["model"], run["seed"]) for run in results["runs"]] == [
        (m, s) for s in (0, 1) for m in ("sparse", "exact")
    ]
    assert results["summary"]["exact"]["rmse"] == pytest.approx(np.mean([run["rmse"] for run in scores(output)[1::2]]))
    assert max(summary["rmse"] for summary in results["summary"].values()) < 0.1
    assert f"rmse {results['summary']['sparse']['rmse']:.4g}" in run(CONFIG)[1]


def test_the_class_auto_is_gpyx_fit(run):
    config = CONFIG[: CONFIG.index("[models.sparse]")].replace("[0, 1]", "[0]") + '[model]\nclass = "auto"\n'
    status, output, _ = run(config, "--json")
    assert status == 0
    assert scores(output)[0]["rmse"] < 0.05
    status, _, error = run(config + "[fit]\nmax_iter = 3\n")
    assert status == 2
    assert "max_iter" in error


def test_a_config_saved_on_windows_gives_the_same_result(run):
    assert scores(run(CONFIG.replace("\n", "\r\n"), "--json", encoding="utf-16")[1]) == scores(run(CONFIG, "--json")[1])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("num_frequencies", "num_frequences", "Did you mean 'num_frequencies'?"),
        ("num_frequencies", "process_group", "Unknown key 'process_group'"),
        ("seeds", "Seeds", "Did you mean 'seeds'?"),
        ("max_iter", "maxiter", "Did you mean 'max_iter'?"),
        ("train =", "trian =", "Did you mean 'train'?"),
        ("name =", "nmae =", "Did you mean 'name'?"),
        ("nu =", "nuu =", "Did you mean 'nu'?"),
        ('"SSGP"', '"ssgp"', "Did you mean 'SSGP'?"),
        ('"nmse"', '"NMSE"', "Did you mean 'nmse'?"),
        ("= 5", '= "5"', "num_frequencies in [models.sparse] must be a whole number"),
        ("[0, 1]", "3", "seeds must be a list"),
        ("= 40", "= 400", "of the data's 60"),
        ('["b"]', '["c"]', "no column 'c'"),
        ('"toy"', '"absent"', "absent.npz does not exist"),
        ("[fit]", "[fit", "not valid TOML"),
    ],
)
def test_a_fault_gets_one_line(run, old, new, message):
    status, output, error = run(CONFIG.replace(old, new))
    assert (status, output, error.count("\n")) == (2, "", 1)
    assert message in error


def test_missing_and_broken_files_and_devices(run, tmp_path, monkeypatch, capsys):
    assert main(["run", str(tmp_path / "absent.toml")]) == 2
    assert "Cannot read the config" in capsys.readouterr().err
    assert "cannot be used" in run(CONFIG, "--device", "abacus")[2]
    monkeypatch.delenv("GPYX_DATA")
    assert "--data DIR" in run(CONFIG)[2]
    (tmp_path / "toy.npz").write_text("text")
    assert "not an .npz file" in run(CONFIG, "--data", str(tmp_path))[2]


def test_splits():
    rows, random = np.arange(10), np.random.default_rng(0)
    given = {"x_train": rows[:7], "y_train": rows[:7], "x_test": rows[7:], "y_test": rows[7:]}
    assert split_rows(given, random).y_test.tolist() == [7, 8, 9]
    for arrays, sizes, count in [(given, {"test": 0.5}, 5), ({"x": rows, "y": rows, "n_train": 3}, {}, 3)]:
        split = split_rows(arrays, random, **sizes)
        assert len(split.y_train) == count
        assert sorted([*split.y_train, *split.x_test]) == list(rows)


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[2].glob("configs/**/*.toml")), ids=lambda path: path.stem
)
def test_every_config_is_valid(path):
    assert load_config(path).models


def test_demo(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # other tests run beside it
    done = subprocess.run([sys.executable, "-m", "gpyx", "demo", "--json"], capture_output=True, text=True, check=True)
    summary = json.loads(done.stdout)["summary"]["SSGP"]
    assert summary["rmse"] < 0.11
    assert 0.92 < summary["coverage"] < 0.98
