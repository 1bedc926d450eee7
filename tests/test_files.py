import collections

import pytest
import torch

from gpyx._files import NotPlainError, plain, replacing
from gpyx.training.values import storable


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "model"
    path.write_bytes(b"old")
    with pytest.raises(RuntimeError), replacing(path) as file:
        file.write(b"half")
        raise RuntimeError
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]


def test_the_new_file_appears_at_the_end_with_the_old_permissions(tmp_path):
    path = tmp_path / "model"
    path.write_bytes(b"old")
    path.chmod(0o600)
    with replacing(path) as file:
        file.write(b"new")
        assert path.read_bytes() == b"old"
    assert path.read_bytes() == b"new"
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="nowhere"), replacing(tmp_path / "nowhere" / "model"):
        pass


def test_a_saved_model_and_a_checkpoint_each_convert_only_what_they_can_do_without():
    size, ordered = torch.Size([2, 3]), collections.OrderedDict(a=1)
    assert type(plain(size)) is tuple
    with pytest.raises(NotPlainError, match="OrderedDict"):
        plain(ordered)
    assert storable({"size": size, "ordered": ordered}) == {"ordered": {"a": 1}}
