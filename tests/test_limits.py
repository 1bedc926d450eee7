"""What is too large or too deep gets one quick line."""

import zipfile

import pytest
import torch

import gpyx
from gpyx.experiments.cli import main
from gpyx.io import file

from .suite.tools import regression

X, Y = regression(30)


@pytest.mark.parametrize(
    ("kind", "keyword"),
    [
        (gpyx.SSGP, "num_frequencies"),
        (gpyx.SSWIM, "num_frequencies"),
        (gpyx.SSWIM, "num_warp_frequencies"),
        (gpyx.MarginalizedNetwork, "num_units"),
        (gpyx.NetworkMixture, "num_units"),
        (gpyx.InducingGP, "num_inducing"),
        (gpyx.TAG, "num_features"),
    ],
)
def test_too_many_features(kind, keyword):
    with pytest.raises(MemoryError, match=rf"^{keyword} is 10,000,000, .* GB"):
        kind(X, Y, **{keyword: 10**7})


@pytest.mark.parametrize("kind", [gpyx.GP, gpyx.BTG])
def test_too_many_features_in_a_given_kernel(kind):
    with pytest.raises(MemoryError, match="inducing variables is 1,000,000"):
        kind(
            X,
            Y,
            gpyx.kernels.InducingFeatureKernel(
                gpyx.kernels.MaternMixtureKernel(), gpyx.inducing.Points(torch.zeros(10**6, 2))
            ),
        )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seeds = " + "[" * 3000 + "]" * 3000, "32 levels"),
        ("a = " + "{a = " * 3000 + "1" + "}" * 3000, "32 levels"),
        ("[" + "a." * 100_000 + "a]", "32 levels"),
        ("# " + "x" * 2**20, "1 MiB"),
        ("seeds = " + "1" * 10_000, "not valid TOML"),
        ('# [[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[\nsummary = "' + "[" * 50 + '"', "data"),
    ],
    ids=["brackets", "braces", "dots", "size", "digits", "text is not counted"],
)
def test_a_config(text, message, tmp_path, capsys):
    (tmp_path / "config.toml").write_text(text)
    assert main(["run", str(tmp_path / "config.toml")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert len(line) < 600


def nested(levels, width):
    value = [0]
    for _ in range(levels):
        value = [value] * width
    return value


def spectrum_of(contents):
    return next(part for part in contents["parts"].values() if part["kind"] == "gpyx.SparseSpectrumKernel")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda contents: contents.update(more=nested(200, 1)), "100 levels"),
        (lambda contents: contents.update(more=nested(40, 3)), "20,000,000 values"),
        (lambda contents: contents["rows"].update(more=torch.zeros(1).expand(10**12)), "100 times its size"),
        (lambda contents: spectrum_of(contents)["options"].update(num_frequencies=10**9), "num_frequencies=1000000000"),
        (lambda contents: spectrum_of(contents).update(children={"own": "kernel"}), "100 levels"),
    ],
    ids=["deep", "repeated", "expanded", "option", "circle"],
)
def test_a_stored_file(change, message, tmp_path):
    gpyx.SSGP(X, Y, num_frequencies=2).save(tmp_path / "model")
    contents = file.read_file(tmp_path / "model")
    change(contents)
    torch.save(contents, tmp_path / "model")
    with pytest.raises(ValueError, match=message):
        gpyx.load(tmp_path / "model")


def test_a_file_that_is_packed_too_well(tmp_path):
    with zipfile.ZipFile(tmp_path / "model", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("model/data.pkl", b"")
        archive.writestr("model/data/0", bytes(80_000_000))
    with pytest.raises(ValueError, match="100 times its size"):
        gpyx.load(tmp_path / "model")
