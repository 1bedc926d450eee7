"""The file: its version, its errors, and how it is written."""

import datetime
import sys
import zipfile

import pytest
import torch

import gpyx
from gpyx.io import file

from .tools import NEW_X, assert_equal, data


@pytest.fixture
def model():
    return gpyx.GP(*data(), seed=0)


@pytest.fixture
def path(model, tmp_path):
    model.save(tmp_path / "modèle.gpyx")
    return tmp_path / "modèle.gpyx"


def rewrite(path, change):
    contents = torch.load(path, weights_only=True)
    change(contents)
    torch.save(contents, path)


def test_pytorch_alone_reads_it(path):
    contents = torch.load(path, weights_only=True)
    assert (contents["version"], contents["written_by"]) == (file.VERSION, gpyx.__version__)
    assert contents["parts"]["kernel.base_kernel"]["kind"] == "gpytorch.RBFKernel"
    assert_equal(contents["rows"]["x"], data()[0])


def test_it_loads_on_a_device(model, path, device):
    loaded = gpyx.load(str(path), device=device)
    assert {tensor.device.type for tensor in loaded.state_dict().values()} == {device.type}
    torch.testing.assert_close(loaded.predict(NEW_X).mean.cpu(), model.predict(NEW_X).mean)
    loaded.save(path)
    assert gpyx.load(path).device.type == "cpu"


def test_a_model_loaded_in_inference_mode_can_be_fitted(path):
    with torch.inference_mode():
        loaded = gpyx.load(path)
    losses = loaded.fit(max_iter=1).history.losses
    assert losses[-1] < losses[0]


def test_a_view_does_not_bring_the_rest_of_its_tensor(path, tmp_path):
    x, y = data(5000)
    gpyx.GP(x[:20], y[:20], seed=0).save(tmp_path / "view.gpyx")
    assert (tmp_path / "view.gpyx").stat().st_size <= path.stat().st_size + 128


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file_is_named(path, share):
    whole = path.read_bytes()
    path.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(ValueError, match=r"modèle\.gpyx is truncated or damaged"):
        gpyx.load(path)


def test_a_changed_bit_is_noticed(path):
    whole = bytearray(path.read_bytes())
    whole[whole.index(data()[0].numpy().tobytes()) + 3] ^= 1
    path.write_bytes(whole)
    with pytest.raises(ValueError, match=r"damaged.*CRC"):
        gpyx.load(path)


@pytest.mark.parametrize(("record", "offset"), [(b"PK\x06\x06", 50), (b"PK\x01\x02", 8)], ids=["offset", "flag"])
def test_a_damaged_table_of_contents_is_named(path, record, offset):
    whole = bytearray(path.read_bytes())
    whole[whole.rindex(record) + offset] ^= 1
    path.write_bytes(whole)
    with pytest.raises(ValueError, match="truncated or damaged"):
        gpyx.load(path)


def test_a_missing_entry_is_named(path):
    rewrite(path, lambda contents: contents["parts"]["kernel"]["tensors"].clear())
    with pytest.raises(ValueError, match=r"damaged.*raw_outputscale"):
        gpyx.load(path)


def _archive(path, model):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("table.csv", "x,y")


@pytest.mark.parametrize(
    ("write", "reason"),
    [
        (lambda path, model: path.write_text("x,y\n1,2\n"), "not a PyTorch archive"),
        (_archive, "not PyTorch's"),
        (lambda path, model: torch.save(model.state_dict(), path), "load_state_dict"),
        (lambda path, model: torch.save(torch.ones(2), path), "other PyTorch file"),
        (lambda path, model: torch.save(datetime.date(2020, 1, 1), path), "other things than plain values"),
    ],
)
def test_a_foreign_file_is_named(model, path, write, reason):
    write(path, model)
    with pytest.raises(ValueError, match=f"not written by a gpyx model's save.*{reason}"):
        gpyx.load(path)


def test_a_newer_file_asks_for_an_upgrade(path):
    rewrite(path, lambda contents: contents.update(version=file.VERSION + 1, written_by="9.0", model=None))
    with pytest.raises(ValueError, match=r"written by gpyx 9\.0 .* Upgrade gpyx"):
        gpyx.load(path)


def test_a_name_in_a_file_is_not_imported(path):
    rewrite(path, lambda contents: contents["parts"]["kernel"].update(kind="colorsys.ScaleKernel"))
    before = set(sys.modules)
    with pytest.raises(ValueError, match=r"'colorsys\.ScaleKernel', which this release does not know"):
        gpyx.load(path)
    assert set(sys.modules) == before


def test_migrations_run_in_turn(model, path, monkeypatch):
    rewrite(path, lambda contents: contents.update(table=contents.pop("rows")))
    now = file.VERSION
    steps = {now: lambda old: old | {"data": old["table"]}, now + 1: lambda old: old | {"rows": old["data"]}}
    monkeypatch.setattr(file, "MIGRATIONS", steps)
    monkeypatch.setattr(file, "VERSION", now + 2)
    assert file.read_file(path)["version"] == now + 2
    assert_equal(gpyx.load(path).predict(NEW_X).mean, model.predict(NEW_X).mean)


def test_a_failed_save_leaves_the_old_file(model, path, monkeypatch):
    def fail(contents, target):
        target.write(b"PK")
        raise OSError("The disk is full.")

    before = path.read_bytes()
    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(OSError, match="full"):
        model.save(path)
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == before
