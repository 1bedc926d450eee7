import math

import pytest
import scipy.stats
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import NormalPrior

from gpyx._modules import Slots
from gpyx.transforms import Affine, ArcSinh, BoxCox, Compose, Log, SinhArcSinh, TanhSum, YeoJohnson

from ..suite.tools import close, gradcheck_parameters, perturb

Y = torch.tensor([0.05, 0.4, 1.0, 1.7, 6.0], dtype=torch.float64)
PARAMETRIC = [Affine, ArcSinh, BoxCox, SinhArcSinh, TanhSum, YeoJohnson]


def chain(**options):
    return Compose(ArcSinh(**options), BoxCox(**options), TanhSum(**options))


def adapted(kind, y=Y, **options):
    transform = kind(**options)
    transform.adapt(y)
    return perturb(transform)


@pytest.mark.parametrize("kind", [*PARAMETRIC, Log, chain])
def test_inverse_and_derivative_belong_to_the_map(kind, device):
    transform, y = adapted(kind).to(device), Y.to(device).clone().requires_grad_()
    close(transform.inverse(transform(y)), y.detach(), 1e-12)
    close(transform.log_derivative(y), torch.autograd.grad(transform(y).sum(), y)[0].log(), 1e-12)
    assert transform(y.float()).dtype == transform.inverse(y.float()).dtype == torch.float32


@pytest.mark.parametrize("kind", [*PARAMETRIC, chain])
def test_gradients(kind):
    transform = adapted(kind)
    z = transform(Y).detach().requires_grad_()
    gradcheck_parameters(transform, lambda: transform(Y) + 2 * transform.inverse(z) + 3 * transform.log_derivative(Y))
    assert torch.autograd.gradcheck(transform.inverse, z)


@pytest.mark.parametrize("kind", [*PARAMETRIC, chain])
def test_a_batch_of_parameters_with_a_further_dimension(kind):
    y = torch.stack([Y, 3 * Y])
    batched = adapted(kind, y, batch_shape=(2,))
    slots = Slots(batched)
    moved = [t + 0.05 if t.requires_grad else t for t in slots.tensors()]
    stacked = [torch.stack([t, m]) if t.requires_grad else t for t, m in zip(slots.tensors(), moved, strict=True)]
    for method in (batched, batched.inverse, batched.log_derivative):
        with slots.holding(moved):
            second = method(y)
        with slots.holding(stacked):
            both = method(y)
        close(both, torch.stack([method(y), second]))
    alone = kind()
    alone.load_state_dict({name: t[1] if t.ndim else t for name, t in batched.state_dict().items()})
    close(alone(y[1]), batched(y)[1])


@pytest.mark.parametrize("power", [-1.5, -1e-5, 0.0, 1e-9, 0.3, 2.0, 2.5])
def test_powers_equal_scipy(power):
    close(BoxCox(power)(Y), scipy.stats.boxcox(Y.numpy(), power), 1e-12)
    close(YeoJohnson(power)(Y - 1), scipy.stats.yeojohnson(Y.numpy() - 1, power), 1e-12)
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


@pytest.mark.parametrize("kind", [*PARAMETRIC, chain])
def test_open_transforms_take_their_units_from_the_targets_once(kind):
    transform = adapted(kind, 1e9 * Y)
    close(transform(1e9 * Y), adapted(kind)(Y))
    transform.adapt(Y)
    close(transform(1e9 * Y), adapted(kind)(Y))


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
