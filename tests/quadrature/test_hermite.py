import math

import torch

from gpyx.quadrature.hermite import gauss_hermite

from ..suite.tools import close


def test_gives_the_mean_of_a_lognormal():
    nodes, weights = gauss_hermite(20, torch.zeros(1, dtype=torch.float64))
    close(weights @ nodes.exp(), math.exp(0.5), 1e-12)
