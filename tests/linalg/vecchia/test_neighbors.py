import pytest
import torch

from gpyx.linalg.vecchia import NeighborSearch

from ...suite.tools import regression
from ...suite.vecchia import earlier_neighbors


def search(x, by_tree, seed=3):
    found = NeighborSearch(x, torch.linspace(1, 0.2, x.shape[-1], dtype=torch.float64), seed)
    found._suits_tree = by_tree
    return found


def as_sets(index):
    return {row[-1]: set(row[:-1]) - {row[-1]} for row in index.tolist()}


@pytest.mark.parametrize("by_tree", [True, False])
@pytest.mark.parametrize(("n", "d", "count"), [(300, 2, 7), (120, 6, 1), (9, 1, 8), (5, 3, 0)])
def test_neighbours_are_the_nearest_earlier_rows(by_tree, n, d, count, small_chunks):
    x = regression(n, d)[0]
    found = search(x, by_tree)
    expected = earlier_neighbors(x * found._rates, found.order, count)
    terms = found.conditioning(count)
    assert as_sets(terms.index) == {row: set(near.tolist()) for row, near in expected.items()}
    assert terms.num_short == count
    sample = as_sets(found.conditioning(count, 4).index)
    assert len(sample) == 4 and all(near == set(expected[row].tolist()) for row, near in sample.items())


@pytest.mark.parametrize("by_tree", [True, False])
def test_new_points_and_left_out_rows_get_the_nearest(by_tree):
    x, new = regression(80, 3)[0], regression(6, 3, seed=1)[0]
    found = search(x, by_tree)
    distances = torch.cdist(torch.cat([new, x]) * found._rates, x * found._rates)
    assert found.nearest(new, 5).tolist() == distances[:6].argsort()[:, :5].tolist()
    assert as_sets(found.left_out(5, 80).index) == dict(enumerate(map(set, distances[6:].argsort()[:, 1:6].tolist())))


def test_the_methods_break_the_ties_of_a_grid_with_repeats_alike():
    x = torch.cartesian_prod(*[torch.arange(12.0, dtype=torch.float64)] * 2).repeat(2, 1)
    first, second = (search(x, by_tree) for by_tree in (True, False))
    assert as_sets(first.conditioning(6).index) == as_sets(second.conditioning(6).index)


def test_a_row_with_many_twins_is_never_its_own_neighbour():
    index = search(torch.ones(40, 2, dtype=torch.float64), True).left_out(5, 40).index
    assert all(len(set(row)) == 6 for row in index.tolist())


def test_appended_rows_leave_the_order_of_the_others():
    x = regression(50)[0]
    longer = search(x, True).order
    assert longer[longer < 30].tolist() == search(x[:30], True).order.tolist() != search(x[:30], True, 4).order.tolist()


def test_a_tree_serves_few_inputs_that_matter_and_distances_many():
    x = regression(4000, 30)[0]
    few = torch.tensor([1.0] * 3 + [1e-3] * 27)
    assert NeighborSearch(x, few, 0)._suits_tree and not NeighborSearch(x, torch.ones(30), 0)._suits_tree
