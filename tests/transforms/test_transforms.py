import math

import pytest
import scipy.stats
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import NormalPrior

from gpyx.transforms import Affine, ArcSinh, BoxCox, Compose, Log, SinhArcSinh, TanhSum, YeoJohnson

from ..suite.tools import close, gradcheck_parameters
from ..suite.transforms import TransformContract, Y


class TestAffine(TransformContract):
    make = Affine


class TestArcSinh(TransformContract):
    make = ArcSinh


class TestBoxCox(TransformContract):
    make = BoxCox


class TestSinhArcSinh(TransformContract):
    make = SinhArcSinh


class TestTanhSum(TransformContract):
    make = TanhSum


class TestYeoJohnson(TransformContract):
    make = YeoJohnson


class TestLog(TransformContract):
    def make(self, **options):
        return Log()


class TestCompose(TransformContract):
    def make(self, **options):
        return Compose(ArcSinh(**options), BoxCox(**options), TanhSum(**options))


@pytest.mark.parametrize("power", [-1.5, -1e-5, 0.0, 1e-9, 0.3, 2.0, 2.5])
def test_powers_equal_scipy(power):
    close(BoxCox(power)(Y), scipy.stats.boxcox(Y.numpy(), power), 1e-12)
    size = Y.numpy() - 1  # through Box-Cox, as an older SciPy's own Yeo-Johnson loses digits near a power of 0
    above, below = (scipy.stats.boxcox(1 + abs(size), own) for own in (power, 2 - power))
    close(YeoJohnson(power)(Y - 1), above * (size >= 0) - below * (size < 0), 1e-12)
    for transform, y in ((BoxCox(power), Y), (YeoJohnson(power), Y - 1)):
        close(transform.inverse(transform(y)), y, 1e-12)
        gradcheck_parameters(transform, lambda t=transform, y=y: t(y) + t.inverse(y / 20))


def test_formulas():
    close(ArcSinh(1, 2, 3, 4)(Y), 1 + 2 * torch.asinh((Y - 3) / 4))
    close(SinhArcSinh(0.3, 0.7)(Y), torch.sinh(0.7 * torch.asinh(Y) - 0.3))
    close(TanhSum(height=[2.0], steepness=3, center=1)(Y), Y + 2 * torch.tanh(3 * (Y - 1)))
    close(Compose(Affine(1, 2), Log())(Y), torch.log(1 + 2 * Y))


def test_a_steep_sum_of_tanh_round_trips():
    transform = TanhSum(height=[5, 100, 1], steepness=[1e6, 50, 1e3], center=[0, 1, -1])
    y = torch.tensor([0, 1e-6, -1e-6, 1, -1, 1000, -1000, math.inf], dtype=torch.float64)
    close(transform.inverse(transform(y)), y, 1e-12)


@pytest.mark.parametrize("transform", [Log(), BoxCox(0.0), BoxCox(-0.5), BoxCox(0.5), Compose(Log(), BoxCox(0.5))])
def test_no_nan_outside_the_domain_or_the_image(transform):
    values = torch.tensor([-math.inf, -5, 0, 5, math.inf], dtype=torch.float64)
    for result in (transform(values), transform.inverse(values)):
        assert (result[1:] >= result[:-1]).all()
    assert transform.log_derivative(values)[:3].isneginf().all()


def test_an_open_shift_is_found_inside_a_nested_composition():
    transform = Compose(Compose(SinhArcSinh(), Affine()), Log())
    transform.adapt(Y)
    close(transform(Y).min(), 0.0)


def test_given_values_describe_a_map_of_raw_targets():
    later = YeoJohnson()
    later.power = 0.5
    for transform in (YeoJohnson(0.5), later):
        transform.adapt(Y)
        close(transform(Y), scipy.stats.yeojohnson(Y.numpy(), 0.5))
    forced = YeoJohnson(0.5, standardize=True)
    forced.adapt(Y)
    assert forced(Y)[2] == 0


def test_a_given_value_that_loses_the_targets_to_rounding_is_named():
    with pytest.raises(ValueError, match=r"to one value in float64\. Give it standardize=True"):
        BoxCox(-2.0).adapt(1e10 * Y)
    BoxCox(-2.0, standardize=True).adapt(1e10 * Y)


def test_priors_constraints_and_fixed_values():
    transform = BoxCox(power_prior=NormalPrior(0.0, 1.0), power_constraint=Interval(-0.5, 0.5))
    assert 0.4 < transform.power < 0.5
    assert [name for name, *_ in transform.named_priors()] == ["power_prior"]
    assert list(ArcSinh(learn=False).parameters()) == []


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Affine(scale=-1), "scale must be above 0"),
        (lambda: BoxCox(math.nan), "power must be finite"),
        (lambda: TanhSum(2, height=[1, 2, 3]), "height of shape"),
        (Compose, "at least one"),
        (lambda: Compose(Log), r"write Log\(\)"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
