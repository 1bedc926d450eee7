"""Files that earlier releases wrote open whole. If one of these fails, mend the code or add a migration."""

import json
import re
from pathlib import Path

import pytest
import torch

import gpyx
from gpyx.io import file
from gpyx.io.kinds import KINDS
from gpyx.models.storage.families import FAMILIES

from .stored import FOLDER, figures
from .tools import assert_same

FILES = sorted(FOLDER.glob("v*/*.gpyx"))


@pytest.mark.filterwarnings("ignore::gpyx.ConvergenceWarning")
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_stored_file_opens_whole(path, tmp_path):
    name, model = path.name.partition(".")[0], gpyx.load(path)
    model.save(tmp_path / "again.gpyx")
    assert_same(*(file.read_file(each) | {"written_by": ""} for each in (path, tmp_path / "again.gpyx")), "file")
    expected = json.loads((path.parent / "expected.json").read_text("utf-8"))[name]
    tolerance = 1e-6 if model.dtype == torch.float64 else 1e-3
    for key, values in figures(model, name).items():
        assert values == pytest.approx(expected[key], rel=tolerance, abs=tolerance), key


def _tensors(module):
    for part in module.modules():
        held = [*vars(part).values(), *part._parameters.values(), *part._buffers.values()]
        yield from (value for value in held if isinstance(value, torch.Tensor))


@pytest.mark.parametrize("name", ["gp", "gp_fixed_noise", "mixture_warped", "btg"])
def test_nothing_stays_behind_on_the_cpu(name, monkeypatch):
    """The meta device stands in for a GPU. It has no values, so what would read them is stubbed."""
    truth = torch.Tensor.__bool__
    monkeypatch.setattr(torch.Tensor, "cpu", lambda tensor: tensor)
    monkeypatch.setattr(torch.Tensor, "__bool__", lambda tensor: tensor.is_meta or truth(tensor))
    model = gpyx.load(FOLDER / "v1" / f"{name}.gpyx", device="meta")
    assert {tensor.device.type for tensor in (*_tensors(model), model._rows.x, model._rows.y)} == {"meta"}


def test_every_version_has_files_and_a_way_to_the_present():
    assert {path.parent.name for path in FILES} == {f"v{version + 1}" for version in range(file.VERSION)}
    assert set(file.MIGRATIONS) == set(range(1, file.VERSION))


def test_every_family_and_part_is_in_a_stored_file_and_in_the_manual():
    stored = [file.read_file(path) for path in FILES]
    assert {contents["model"]["family"] for contents in stored} == set(FAMILIES)
    assert {part["kind"] for contents in stored for part in contents["parts"].values()} == set(KINDS)
    page = (Path(__file__).parents[2] / "docs" / "saving.md").read_text("utf-8")
    assert {name.rpartition(".")[2] for name in [*KINDS, *FAMILIES]} <= set(re.findall(r"`(\w+)`", page))


def test_every_exported_part_is_storable():
    packages = gpyx.kernels, gpyx.likelihoods, gpyx.transforms, gpyx.inducing, gpyx.warping
    exported = {getattr(package, name) for package in packages for name in package.__all__}
    parts = {value for value in exported if isinstance(value, type) and issubclass(value, torch.nn.Module)}
    to_subclass = {gpyx.kernels.FeatureKernel, gpyx.transforms.Transform, gpyx.inducing.InducingFeatures}
    assert parts - {kind.cls for kind in KINDS.values()} == to_subclass
