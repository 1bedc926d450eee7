import numpy as np
import pytest

import gpyx
from gpyx.linalg import memory

from ..suite.tools import TanhKernel, regression

DENSE = [gpyx.BTG, gpyx.TAG, gpyx.TAAG]


def test_a_memory_map_whose_matrices_cannot_fit_is_refused(tmp_path):
    np.save(tmp_path / "x.npy", np.linspace(1, 2, 500_000, dtype=np.float32))
    x = np.load(tmp_path / "x.npy", mmap_mode="r")
    with pytest.raises(MemoryError, match=r"^BTG .*500,000 rows .* 2,000\.0 GB .*gpyx\.SSGP"):
        gpyx.BTG(x, x)


@pytest.mark.parametrize(("kind", "count"), [(gpyx.TAG, 192), (gpyx.TAAG, 384)])
def test_an_additive_model_takes_features_instead(kind, count, tmp_path):
    np.save(tmp_path / "x.npy", np.linspace(1, 2, 500_000, dtype=np.float32))
    x = np.load(tmp_path / "x.npy", mmap_mode="r")
    assert f"num_features={count}" in repr(kind(x, x))


@pytest.mark.parametrize("kind", DENSE)
def test_so_are_rows_that_are_added(kind, monkeypatch):
    x, y = regression(10)
    monkeypatch.setattr(memory, "device_memory", lambda device: 100 * 10**2)
    model = kind(x, y)
    with pytest.raises(MemoryError, match="20 rows"):
        model.condition_on(x, y)


def test_btg_with_a_feature_kernel_is_not(monkeypatch):
    monkeypatch.setattr(memory, "device_memory", lambda device: 1)
    assert gpyx.BTG(*regression(10), TanhKernel()).loss().isfinite()


@pytest.mark.parametrize("kind", [gpyx.BTG, gpyx.TAG])
def test_a_small_memory_map_gives_the_model_of_its_array(kind, tmp_path):
    x, y = (table.float().numpy() for table in regression(10))
    for name, table in (("x.npy", x), ("y.npy", y)):
        np.save(tmp_path / name, table)
    mapped = kind(*(np.load(tmp_path / name, mmap_mode="r") for name in ("x.npy", "y.npy")))
    assert mapped.loss().item() == pytest.approx(kind(x, y).loss().item())
    assert type(mapped._rows) is type(kind(x, y)._rows)
