from functools import reduce

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from gpyx.data.units import ColumnStatistics


@given(st.lists(st.integers(1, 20), min_size=1, max_size=5), st.sampled_from([0.0, 1e9]))
def test_merged_moments_are_those_of_all_rows_even_far_from_zero(sizes, offset):
    table = offset + np.random.default_rng(0).normal(size=(sum(sizes), 2))
    merged = reduce(ColumnStatistics.merged, map(ColumnStatistics.of, torch.from_numpy(table).split(sizes)))
    expected = np.stack([table.mean(0), table.var(0), table.min(0), table.max(0)])
    assert merged.num_rows == len(table)
    assert_close(torch.cat(merged[1:]), torch.from_numpy(expected), rtol=1e-14, atol=1e-5 if offset else 1e-12)


def test_a_constant_column_keeps_the_scale_one_across_chunks():
    chunks = torch.full((30, 1), 0.1, dtype=torch.float64).split([7, 11, 12])
    units = reduce(ColumnStatistics.merged, map(ColumnStatistics.of, chunks)).units()
    assert (units.shift.item(), units.scale.item()) == (0.1, 1)
