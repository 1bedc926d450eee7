"""Files that earlier releases wrote open whole. If one of these fails, mend the code or add a migration."""

import json
import re
from pathlib import Path

import pytest
import torch

import gpyx
from gpyx.io import file
from gpyx.io.kinds import KINDS
from gpyx.io.model import FAMILIES

from .cases import CASES
from .stored import FOLDER, figures
from .subclasses import PLAIN, SUBCLASSES
from .tools import NEW_X, assert_same

FILES = sorted(FOLDER.glob("v*/*.gpyx"))
OF_TABLES = sorted(FOLDER.glob("v*/tables/*.gpyx"))
STATE_DICTS = sorted(FOLDER.glob("v*/state_dicts/*.pt"))
OF_SUBCLASSES = sorted(FOLDER.glob("v*/subclasses/*.gpyx"))

pytestmark = pytest.mark.filterwarnings("ignore::gpyx.ConvergenceWarning", "ignore:.* will not load on its own")


def _id(path):
    return f"{path.relative_to(FOLDER).parts[0]}-{path.stem}"


def _case(path):
    return path.name.partition(".")[0]


def assert_stored_figures(model, path):
    expected = json.loads((path.parent / "expected.json").read_text("utf-8"))[_case(path)]
    tolerance = 1e-6 if model.dtype == torch.float64 else 1e-3
    for key, values in figures(model, _case(path)).items():
        assert values == pytest.approx(expected[key], rel=tolerance, abs=tolerance), key


def assert_saves_the_same_file(model, path, folder):
    model.save(folder / "again.gpyx")
    assert_same(*(file.read_file(each) | {"written_by": ""} for each in (path, folder / "again.gpyx")), "file")


@pytest.mark.parametrize("path", FILES + OF_TABLES, ids=_id)
def test_a_stored_file_opens_whole(path, tmp_path):
    model = gpyx.load(path)
    assert_saves_the_same_file(model, path, tmp_path)
    assert_stored_figures(model, path)


@pytest.mark.parametrize("path", STATE_DICTS, ids=_id)
def test_a_stored_state_dict_loads_into_a_new_model(path):
    model, state = CASES[_case(path)](20), torch.load(path, weights_only=True)
    model.load_state_dict(state, strict=True)
    assert_same(dict(model.state_dict()), dict(state), "state")
    assert_stored_figures(model, path)


@pytest.mark.parametrize("path", OF_SUBCLASSES, ids=_id)
def test_a_stored_subclass_opens_with_its_own_attributes(path, tmp_path):
    cls = SUBCLASSES[_case(path)][0]
    model = gpyx.load(path, model_class=cls)
    assert type(model) is cls
    own = {name: value for name, value in PLAIN.items() if name != "members" or _case(path) != "mixture"}
    assert {name: getattr(model, name) for name in own} == own
    assert_saves_the_same_file(model, path, tmp_path)
    assert_stored_figures(model, path)
    if "prediction" not in path.name:
        before = model.loss()
        assert model.fit(max_iter=2).loss() <= before
    assert model.predict(NEW_X).median.isfinite().all()


@pytest.mark.parametrize("path", OF_SUBCLASSES, ids=_id)
def test_the_attributes_of_a_stored_subclass_mislead_no_outsider(path):
    model = gpyx.load(path, model_class=SUBCLASSES[_case(path)][0])
    assert re.search(r"rows|for prediction only", repr(model)) and "cannot be read" not in repr(model)
    assert ("members" in repr(model)) == (_case(path) == "mixture")
    posterior = gpyx.botorch.as_botorch_model(model).posterior(NEW_X, observation_noise=True)
    torch.testing.assert_close(posterior.mean[:, 0], model.predict(NEW_X).mean)


def test_every_family_has_a_stored_state_dict():
    assert {type(CASES[_case(path)](20)) for path in STATE_DICTS} == {family.cls for family in FAMILIES.values()}


def _tensors(module):
    for part in module.modules():
        held = [*vars(part).values(), *part._parameters.values(), *part._buffers.values()]
        yield from (value for value in held if isinstance(value, torch.Tensor))


@pytest.mark.parametrize("name", ["gp", "gp_fixed_noise", "mixture_warped", "btg"])
def test_nothing_stays_behind_on_the_cpu(name, accelerator):
    model = gpyx.load(FOLDER / "v1" / f"{name}.gpyx", device=accelerator)
    assert {tensor.device for tensor in (*_tensors(model), model._rows.x, model._rows.y)} == {accelerator}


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
