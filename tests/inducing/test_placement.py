import torch

from gpyx.inducing.placement import place_points

from ..suite.tools import regression


def test_placements():
    x = regression(200)[0]
    grid = place_points(x, 9, "grid", 0)
    assert [len(column.unique()) for column in grid.mT] == [3, 3]
    assert torch.cdist(place_points(x, 9, "random", 0), x).amin(-1).max() < 1e-6
    assert (place_points(x, 4, "kmeans", 0).abs() - 1).abs().max() < 0.4  # the centres of the quadrants
    rare = (x[:, :1] > 1.8).double()
    assert (place_points(x, 4, "kmeans", 0, rare)[:, 0] > 1.8).sum() == 1
    assert place_points(x[:3], 7, "kmeans", 0).shape == place_points(x, 7, "grid", 0).shape == (7, 2)
