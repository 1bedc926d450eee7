import math

import pytest
import torch

from gpyx.transforms import Affine, ArcSinh, BoxCox, Compose, Log
from gpyx.transforms.rounding import Rounding

from ..suite.tools import close, gradcheck_parameters

Y = torch.tensor([1.0, 1.0, 3.0, 7.0], dtype=torch.float64)
ROUNDING = Rounding.of(Y[:, None]).map(lambda table: table[0])


def test_the_step_is_the_least_gap_of_a_column_that_repeats_a_value():
    found = Rounding.of(torch.stack([Y, Y + torch.arange(4), 0 * Y], -1))
    close(found.step, [[2, 0, 0]])
    close(found.least, [[1, 1, 0]])
    assert Rounding.of(Y[:1, None]).step == 0


def test_the_slope_is_the_mean_over_the_part_of_the_interval_in_the_domain():
    close(ROUNDING.log_slope(Log(), Y).exp(), [math.log(2), math.log(2), math.log(2) / 2, math.log(8 / 6) / 2])
    close(ROUNDING._replace(step=0 * ROUNDING.step).log_slope(Log(), Y), -Y.log())


@pytest.mark.parametrize("power", [-0.5, 0.5])
def test_a_learned_end_of_the_domain_gains_nothing_at_the_least_target_or_half_a_step_below(power):
    for gap in (1 + 1e-9, 1 - 1e-9, *([1e-9] if power > 0 else [])):
        transform = Compose(Affine(gap - 1), BoxCox(power))
        close(ROUNDING.log_slope(transform, Y)[0].exp(), ((gap + 1) ** power - gap**power) / power, 1e-6)
    transform = Compose(Affine(-0.5), BoxCox(power))
    gradcheck_parameters(transform, lambda: ROUNDING.log_slope(transform, Y))


def test_only_a_spike_is_penalised():
    assert not ROUNDING.spike_penalty(ArcSinh(center=3.0), Y).any()
    spike = ArcSinh(center=3.0, width=1e-4)
    penalty, gain = ROUNDING.spike_penalty(spike, Y), spike.log_derivative(Y) - ROUNDING.log_slope(spike, Y)
    assert penalty[2] > gain[2] > 5
    assert penalty.count_nonzero() == 1


@pytest.mark.parametrize("unit", [0.1, 0.7, 1e-7])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_an_interval_that_reaches_the_end_of_the_domain_does_so_in_any_units(unit, dtype):
    y = (unit * Y.to(dtype)).double()
    rounding = Rounding.of(y[:, None]).map(lambda table: table[0])
    close(rounding.log_slope(Log(), y) + math.log(unit), ROUNDING.log_slope(Log(), Y), 1e-6)


def test_values_that_differ_by_rounding_alone_repeat():
    close(Rounding.of(torch.tensor([[0.3], [0.1 + 0.2], [0.5]], dtype=torch.float64)).step, [[0.2]])


def test_a_slope_that_explodes_beside_a_target_earns_little():
    transform, y = BoxCox(-19.0), Y + 0.01
    close(ROUNDING.log_slope(transform, y)[0], transform.log_derivative(y)[0] + math.log(1.5))


def test_a_learned_end_of_the_domain_is_kept_from_a_target_that_does_not_repeat():
    y, transform = Y[1:], Compose(Affine(1e-9 - 1), BoxCox(0.5))
    penalty = Rounding.of(y[:, None], transform).map(lambda table: table[0]).spike_penalty(transform, y)
    assert penalty[0] > transform.log_derivative(y)[0] > 10
    assert Rounding.of(y[:, None], Compose(Affine(1.0, learn=False), BoxCox())).step == 0
