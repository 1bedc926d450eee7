from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import gpyx
from gpyx.linalg import chunks
from gpyx.linalg.chunks import broadcast_shapes, row_slices

from ..suite.device import counting

CPU = torch.device("cpu")
SHAPES = st.lists(st.integers(0, 3), max_size=3).map(tuple)


def sizes(num_rows, width=10):
    return [rows.stop - rows.start for rows in row_slices(num_rows, width, CPU)]


@given(st.integers(1, 300), st.integers(1, 50))
def test_chunks_of_a_chosen_size_cover_each_row_once(num_rows, size):
    with gpyx.set_chunk_size(size):
        slices = row_slices(num_rows, 10, CPU)
        assert max(sizes(num_rows)) <= size
    assert [row for rows in slices for row in range(num_rows)[rows]] == list(range(num_rows))


def test_a_memory_budget_gives_fewer_rows_for_more_features():
    with gpyx.set_chunk_size(memory=32_000):
        assert (max(sizes(1000, 10)), max(sizes(1000, 100)), max(sizes(1000, 10**6))) == (100, 10, 1)


def test_a_block_restores_the_size_before_it_and_a_call_lasts():
    default = sizes(1000)
    with gpyx.set_chunk_size(100):
        with pytest.raises(KeyError), gpyx.set_chunk_size(10):
            raise KeyError
        assert max(sizes(1000)) == 100
        gpyx.set_chunk_size(20)
        assert max(sizes(1000)) == 20
        gpyx.set_chunk_size()
        assert sizes(1000) == default


@pytest.mark.parametrize("options", [{"rows": 0}, {"rows": 2.5}, {"memory": -1.0}, {"rows": 5, "memory": 1e6}])
def test_a_bad_size_changes_nothing(options):
    default = sizes(1000)
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        gpyx.set_chunk_size(**options)
    assert sizes(1000) == default


@given(st.lists(SHAPES, min_size=1, max_size=3))
def test_shapes_broadcast_as_in_pytorch(shapes):
    try:
        expected = torch.broadcast_tensors(*map(torch.empty, shapes))[0].shape
    except RuntimeError:
        with pytest.raises(RuntimeError):
            broadcast_shapes(*shapes)
    else:
        assert broadcast_shapes(*shapes) == expected


@pytest.mark.parametrize(("gibibytes", "taken"), [(4, 0.25), (24, 1.5), (80, 4), (None, 1)])
@pytest.mark.parametrize("width", [10, 2000])
def test_a_chunk_grows_with_the_memory_of_a_gpu(gibibytes, taken, width, monkeypatch):
    monkeypatch.setattr(chunks, "device_memory", lambda device: gibibytes and gibibytes * 2**30)
    monkeypatch.setattr(chunks, "_budget", chunks._budget.__wrapped__)
    rows = row_slices(10**10 // width, width, torch.device("cuda"))[0].stop
    assert 4 * 8 * rows * width == pytest.approx(taken * 2**30, rel=0.02)


@pytest.mark.parametrize(
    "build", [partial(gpyx.SSGP, num_frequencies=60, learn_frequencies=True), partial(gpyx.InducingGP, num_inducing=60)]
)
def test_on_an_accelerator_more_rows_take_no_more_launches(accelerator, build):
    def launches(num_rows):
        x = torch.linspace(0, 300, num_rows, dtype=torch.float64)
        sparse = build(x, x.sin(), seed=0, device=accelerator)
        with counting() as work:
            sparse.loss().backward()
        return work.launches

    assert launches(30_000) == launches(1000)  # a CPU would take the first in several chunks
