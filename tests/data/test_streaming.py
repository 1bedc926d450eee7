"""Rows in memory maps, against the same rows in memory."""

import copy
import io
import pickle
from contextlib import nullcontext
from types import SimpleNamespace

import gpytorch
import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import gpyx
from gpyx.linalg import lazy, memory

from ..scale_cases import CASES, ROWS, results, tables


def mapped(folder, arrays):
    for name, array in arrays.items():
        np.save(folder / f"{name}.npy", array)
    return {name: np.load(folder / f"{name}.npy", mmap_mode="r") for name in arrays}


@pytest.fixture
def maps(tmp_path):
    return mapped(tmp_path, tables())


@pytest.fixture
def small_sample(monkeypatch):
    for module in ("rows", "streaming"):
        monkeypatch.setattr(f"gpyx.data.{module}.SAMPLE_ROWS", 25)


@pytest.mark.parametrize("name", CASES)
def test_a_memory_map_gives_what_its_array_gives(name, maps, small_sample):
    whole = CASES[name](tables(), seed=0)
    expected, left_out = results(whole), whole.loo(latent=True)
    with gpyx.set_chunk_size(20):
        model = CASES[name](maps, seed=0)
        assert_close(results(model), expected, rtol=1e-9, atol=1e-9)
        assert_close(model.loo(latent=True).mean, left_out.mean)


@pytest.mark.parametrize("name", ["ssgp", "transform", "vfe", "mixture", "sswim", "laplace"])
@pytest.mark.usefixtures("short_starts")
def test_a_fit_is_the_same(name, maps):
    whole, model = (CASES[name](rows, seed=0).fit(max_iter=3) for rows in (tables(), maps))
    assert_close(model.loss(), whole.loss(), rtol=1e-5 if name != "mixture" else 0.1, atol=0)


class Largest(TorchDispatchMode):
    """Notes the most rows of any tensor that an operation allocates."""

    rows = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not function.is_view and result.dtype != torch.uint8:
            self.rows = max([self.rows, *result.shape])
        return result


@pytest.mark.parametrize("name", ["mean", "noise", "transform", "x_variance", "vfe"])
@pytest.mark.usefixtures("short_starts")
def test_nothing_is_as_long_as_the_data_under_gaussian_noise(name, tmp_path, small_sample):
    maps = mapped(tmp_path, {key: np.concatenate([table] * 5) for key, table in tables().items()})
    with gpyx.set_chunk_size(80), Largest() as largest:
        results(CASES[name](maps, seed=0).fit(max_iter=1))
    assert 0 < largest.rows < 3 * ROWS  # above a chunk is only a flat copy of the model's state


@pytest.mark.parametrize(
    ("name", "key", "value", "message"),
    [
        ("ssgp", "x", np.nan, "x must be finite, but is nan at row 47, column 0"),
        ("ssgp", "y", np.inf, "y must be finite, but is inf at row 47"),
        ("noise", "each", -1, "noise must be finite and not negative, but is -1 at row 47"),
        ("noise", "each", 0, "noise must be above 0, but is 0 at row 47"),
        ("transform", "positive", -2, "domain of BoxCox, but is -2 at row 47"),
    ],
)
def test_a_bad_value_is_named_by_its_row_in_the_file(name, key, value, message, tmp_path):
    arrays = tables()
    arrays[key][47] = value
    with gpyx.set_chunk_size(10), pytest.raises(ValueError, match=message):
        CASES[name](mapped(tmp_path, arrays))


@pytest.mark.parametrize("name", ["noise", "x_variance", "counts"])
@pytest.mark.parametrize("predicted", [False, True])
def test_new_rows_follow_a_memory_map(name, predicted, maps):
    t = tables()
    y, known = {"noise": ("y", {"noise": 0.3}), "x_variance": ("y", {}), "counts": ("counts", {"exposure": 2.0})}[name]
    models = [CASES[name](rows, seed=0) for rows in (t, maps)]
    if predicted:
        results(models[1])
    with gpyx.set_chunk_size(25):
        whole, model = (each.condition_on(t["x"][:4] + 0.5, t[y][:4], **known) for each in models)
        assert_close(results(model), results(whole), rtol=1e-7, atol=1e-7)
    assert model._rows._parts[0].x.data_ptr() == maps["x"].ctypes.data
    assert copy.deepcopy(model)._rows is model._rows


def test_rows_are_held_out_of_a_memory_map_as_out_of_an_array(maps):
    splits = [CASES["noise"](rows)._rows.split(13, 4)[1].split(5, 1) for rows in (tables(), maps)]
    for expected, found in zip(*splits, strict=True):
        found = found.take(slice(None))
        assert_close((found.x, found.y, found.per_row), (expected.x, expected.y, expected.per_row))


def test_too_few_rows_to_hold_any_out(maps):
    few = {name: table[:4] for name, table in maps.items()}
    held, rest = CASES["noise"](few)._rows.split(0, 0)
    assert (len(held), len(rest)) == (0, 4)


def test_rows_are_indexed_on_the_host_whatever_the_default_device(maps, accelerator):
    model = CASES["noise"](maps)
    with accelerator:
        rest = model._rows.followed_by(None).split(13, 4)[1]
        found = rest.take(slice(None))
    assert_close(found.y, model._rows.split(13, 4)[1].y)


def test_a_model_on_a_memory_map_is_pickled_and_copied(maps):
    model, file = CASES["ssgp"](maps), io.BytesIO()
    torch.save(model, file)
    file.seek(0)
    for other in (pickle.loads(pickle.dumps(model)), torch.load(file, weights_only=False), copy.copy(model)):
        assert other.loss() == model.loss()
    assert copy.copy(model._rows.group).alone


def test_predictions_at_a_memory_map(maps):
    model, t = CASES["x_variance"](tables()), tables()
    with gpyx.set_chunk_size(20):
        found = model.predict(maps["x"], noise=maps["each"], x_variance=maps["blur"])
    expected = model.predict(t["x"], noise=t["each"], x_variance=t["blur"])
    assert_close((found.mean, found.variance), (expected.mean, expected.variance))


def test_knots_are_chosen_and_inputs_reduced(maps):
    whole, model = (
        gpyx.select_knots(CASES["vfe"](rows, seed=0), max_knots=6, max_iter=2, proposal="random")
        for rows in (tables(), maps)
    )
    assert_close(model.inducing_points, whole.inducing_points, rtol=1e-5, atol=1e-5)
    whole, model = (CASES["network"](rows, seed=0).reduce(1) for rows in (tables(), maps))
    assert_close(model.loss(), whole.loss())


def test_second_derivatives(maps):
    def curvature(model):
        power = next(model.transform.parameters())
        (slope,) = torch.autograd.grad(model.loss(), power, create_graph=True)
        return torch.autograd.grad(slope.sum(), [power, model.kernel.raw_outputscale])

    with gpyx.set_chunk_size(25):
        assert_close(*(curvature(CASES["transform"](rows, seed=0)) for rows in (maps, tables())))


def test_float32_and_odd_maps(tmp_path, maps):
    expected = CASES["ssgp"](tables(), seed=0).loss()
    assert_close(CASES["ssgp"](maps, seed=0).float().loss(), expected.float(), rtol=1e-4, atol=0)
    odd = mapped(tmp_path, {"swapped": tables()["x"].astype(">f4"), "columns first": np.asfortranarray(tables()["x"])})
    for x in odd.values():
        assert_close(CASES["ssgp"]({**maps, "x": x}, seed=0).loss(), expected)


def test_a_dense_model_loads_a_small_map(maps):
    t = tables()
    for kind in (gpyx.GP, gpyx.TAG):
        assert_close(kind(maps["x"], maps["y"]).loss(), kind(t["x"], t["y"]).loss())


def test_a_dense_model_that_cannot_fit_is_refused(monkeypatch):
    with pytest.raises(MemoryError, match=r"2,000,000 rows .* 32,000\.0 GB .* gpyx\.InducingGP"):
        gpyx.GP(np.linspace(0, 1, 2_000_000), np.zeros(2_000_000))
    t = tables()
    model = gpyx.GP(t["x"], t["y"], gpytorch.kernels.MaternKernel())
    monkeypatch.setattr(memory, "device_memory", lambda device: 100 * ROWS**2)
    with pytest.raises(MemoryError, match="122 rows"):
        model.condition_on(t["x"], t["y"])
    assert CASES["ssgp"](t).condition_on(t["x"], t["y"]).loss().isfinite()


def test_a_copy_to_a_gpu_is_queued_on_its_own_stream(monkeypatch):
    log = []

    class Chunk:
        device = torch.device("cpu")

        def __getattr__(self, name):
            return lambda *args, **options: log.append((name, *options.values())) or self

    class Copying(nullcontext):
        def __enter__(self):
            log.append("enter")

        def __exit__(self, *error):
            log.append("exit")

    monkeypatch.setattr(lazy, "_copy_stream", lambda device: "copies")
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: SimpleNamespace(wait_stream=log.append))
    monkeypatch.setattr(torch.cuda, "stream", Copying)
    lazy.transfer(Chunk(), torch.device("cuda"))
    queued = ["enter", ("to", True), "exit", "copies", ("record_stream",), ("double",)]
    assert log == [("contiguous",), ("pin_memory",), *queued]
