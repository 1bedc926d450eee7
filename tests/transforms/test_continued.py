"""A learned transform rules out no target, in any model."""

import math
from functools import partial

import pytest
import scipy.integrate
import torch

import gpyx
from gpyx.transforms import Affine, ArcSinh, BoxCox, Compose, Log, SinhArcSinh, TanhSum, Transform

from ..suite.tools import close, gradcheck_parameters, perturb, regression

pytestmark = pytest.mark.filterwarnings("ignore:.*Raise num_nodes")

Y = torch.tensor([1.0, 1.5, 4.0, 9.0], dtype=torch.float64)
LINE = torch.tensor([-1e3, -7, -0.5, 0.3, 0.99, 1.2, 5, 9.01, 30, 1e3], dtype=torch.float64)


class Logit(Transform):
    """A user's part whose domain has two ends."""

    def forward(self, y):
        return y.clamp(0, 1).logit()

    def inverse(self, z):
        return z.sigmoid()

    def log_derivative(self, y):
        return -(y * (1 - y)).where((y > 0) & (y < 1), math.inf).log()


TRANSFORMS = {
    "log": lambda: Compose(Affine(-0.9), Log()),
    "concave": lambda: Compose(ArcSinh(-0.8), BoxCox(0.5)),
    "convex": lambda: Compose(ArcSinh(-0.8), BoxCox(2.5)),
    "bounded": lambda: Compose(Affine(-0.5), BoxCox(-0.5)),
    "steep": lambda: Compose(Affine(-4.0), SinhArcSinh(tail=4.0)),
    "nested": lambda: Compose(Compose(SinhArcSinh(0.1), Affine(-0.5)), Compose(Log(), TanhSum(2))),
    "wall": lambda: SinhArcSinh(12.0, 5.0),
    "cliff": lambda: ArcSinh(center=0.5, width=1e-3),
    "step": lambda: TanhSum(height=[1e3], steepness=[2.0], center=[11.0]),
    "own": lambda: Compose(Affine(-0.05, 0.1), Logit()),
}


def in_model(transform, y=Y):
    return gpyx.GP(torch.arange(y.shape[-1]), y, transform=transform, standardize=False).transform


@pytest.mark.parametrize("name", TRANSFORMS)
def test_the_map_is_the_formula_at_the_targets_and_rises_on_the_whole_line(name):
    formula, transform, y = TRANSFORMS[name](), in_model(TRANSFORMS[name]()), LINE.clone().requires_grad_()
    both = torch.cat([Y, LINE])
    close(transform(both)[:4], formula(Y))
    close(transform.log_derivative(both)[:4], formula.log_derivative(Y))
    z = transform(y)
    assert z.isfinite().all() and (z.diff() > 0).all()
    close(transform.inverse(z), LINE)
    close(transform.log_derivative(y), torch.autograd.grad(z.sum(), y)[0].log())
    ends = transform(torch.tensor([-math.inf, math.inf], dtype=torch.float64))
    assert ends[0] < z[0] and z[-1] < ends[1]
    parts = (transform, LINE[1:-1]), (transform.inverse, z.detach()[1:-1]), (transform.log_derivative, LINE[1:-1])
    gradcheck_parameters(transform, lambda: torch.stack([method(at) for method, at in parts]))


def test_the_line_is_no_steeper_than_the_chord_and_a_heavier_tail_stays():
    transform, chord = in_model(TRANSFORMS["log"]()), math.log(8.1 / 0.1) / 8
    close(transform([-3.0, 100.0]), [math.log(0.1) - 4 * chord, math.log(99.1)])
    transform = in_model(Compose(Affine(0.0), BoxCox(2.0)))  # whose tangent is the flatter below, and the chord above
    close(transform([-3.0, 9.5, 20.0]), [-4, (9.5**2 - 1) / 2, 40 + 4 + 5 * 11])


def test_a_cliff_beside_the_targets_is_left_out_unless_it_was_fixed():
    learned, fixed = (in_model(ArcSinh(center=0.5, width=1e-9, learn=learn)) for learn in (True, False))
    close(learned([0.0, 1.0]).diff(), [math.log(8.5 / 0.5) * (1 / 8 + 1 / 10)])
    close(fixed([0.0, 1.0]).diff(), [2 * math.log(1e9)])
    close(in_model(ArcSinh(center=5.0))(LINE), (LINE - 5).asinh())


def test_an_end_that_no_parameter_moves_stays():
    fixed = in_model(Compose(Affine(1.0, learn=False), BoxCox(0.0)))
    close(fixed([-0.5, -2.0]), [math.log(0.5), -math.inf])
    positive = in_model(Compose(Log(), Affine(0.1), Log()))
    assert positive.log_derivative([-1.0, 0.0, 1e-9]).isfinite().tolist() == [False, False, True]


def test_parameters_that_exclude_a_training_target_stay_impossible():
    transform = in_model(TRANSFORMS["log"]())
    transform[0].shift = -1.2
    assert transform.log_derivative(LINE)[:5].isneginf().all() and not transform(LINE).isnan().any()


def test_a_second_model_widens_the_range_as_far_as_the_formula_goes():
    transform = in_model(in_model(Compose(Affine(0.0), BoxCox(2.0))), 2 * Y)
    close(transform([1.0, 18.0]), [0, 161.5])
    close(in_model(transform, Y - 3)([-2.0, 18.0]), [-3, 161.5])


def floored(n=25, **options):
    """Targets that crowd just above their least, which draws the end of the domain there."""
    x, z = regression(n, **options)
    return x, 3 + (2 * z).exp()


MODELS = {
    "GP": gpyx.GP,
    "SSGP": partial(gpyx.SSGP, num_frequencies=4),
    "InducingGP": partial(gpyx.InducingGP, num_inducing=6),
    "SSWIM": partial(gpyx.SSWIM, num_frequencies=4, num_warp_frequencies=2),
    "NetworkMixture": partial(gpyx.NetworkMixture, num_networks=2, num_units=3),
    "VecchiaGP": partial(gpyx.VecchiaGP, num_neighbors=5),
    "TAG": gpyx.TAG,
    "TAAG": partial(gpyx.TAAG, calibrate=False),
    "BTG": partial(gpyx.BTG, quadrature="qmc", num_nodes=8),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.usefixtures("short_starts")
def test_every_model_gives_one_distribution_below_its_least_target(name, tmp_path):
    x, y = floored()
    model = MODELS[name](x, y, transform=Compose(Affine(), BoxCox()), seed=0).fit(max_iter=3)
    new, low = x[y.argmin()][None] - 1, (y.min() - 2 * y.std())[None]
    prediction = model.predict(new)
    assert prediction.log_prob(low).isfinite().all()
    close(prediction.cdf(prediction.quantile([[1e-4], [0.5]])), [[1e-4], [0.5]], 1e-6)
    more = model.condition_on(new, low)
    assert more.loo().log_prob(torch.cat([y, low])).isfinite().all() and more.loss().isfinite()
    more.save(tmp_path / "model")
    close(gpyx.load(tmp_path / "model").predict(new).log_prob(low), more.predict(new).log_prob(low))


@pytest.mark.parametrize("name", ["GP", "BTG"])
def test_a_fit_stops_short_of_the_least_target_and_leaves_lower_ones_a_fair_density(name):
    (x, y), (new, held_out) = floored(12, d=1, seed=2), floored(200, d=1, seed=1)
    options = {"num_nodes": 16} if name == "BTG" else {}
    model = getattr(gpyx, name)(x, y, transform=Compose(Affine(), BoxCox()), seed=0, **options).fit()
    assert model.history.stop_reason == "converged" and (held_out < y.min()).sum() > 5
    assert -model.predict(new).log_prob(held_out).mean() < 1.5


@pytest.mark.filterwarnings("ignore:The noise has collapsed", "ignore:The fit has learned nothing")
def test_whole_numbers_beyond_the_training_range_keep_a_fair_density():
    x, z = regression(300, 1)
    y = (8 * (0.2 * z + 0.2 * regression(300, 1, seed=1)[1]).exp()).round()
    seen = ((y > 6) & (y < 11)).nonzero()[:20, 0]
    model = gpyx.GP(x[seen], y[seen], transform=Compose(ArcSinh(), BoxCox())).fit(max_iter=60)
    assert -model.predict(x).log_prob(y).mean() < 5


def test_density_cdf_samples_and_moments_agree_across_the_ends_of_the_range():
    x, y = floored()
    prediction = gpyx.GP(x, y, transform=Compose(Affine(), Log())).predict([[9.0, 9.0]])
    least, greatest = y.min().item(), y.max().item()

    def integral(function, *edges):
        def integrand(value):
            return function(value) * prediction.log_prob(value).exp().item()

        return sum(scipy.integrate.quad(integrand, *edges[i : i + 2], epsrel=1e-6)[0] for i in range(len(edges) - 1))

    below = integral(lambda value: 1, -40, least)
    assert below > 0.05
    close(prediction.cdf(least), [below], 1e-6)
    assert (prediction.sample(4000, seed=0) < least).double().mean() == pytest.approx(below, abs=0.02)
    close(prediction.mean, [integral(lambda value: value, -40, least, greatest, 2000)], 1e-3)


@pytest.mark.parametrize("name", ["GP", "BTG"])
def test_each_member_and_column_has_its_own_range(name):
    x, y = floored(8, batch=(2,))
    y = torch.stack([y, 100 * y - 1e4], -1)
    model = MODELS[name](x, y, transform=Compose(Affine(batch_shape=(2,)), Log()), seed=0)
    prediction, low = model.predict(x[:, :1] + 5), y.amin(-2, keepdim=True) - y.std(-2, keepdim=True)
    densities = prediction.log_prob(low)
    close(densities[..., 0], densities[..., 1] + math.log(100), 1e-6)
    close(prediction.quantile(prediction.cdf(low)), low, 1e-6)


def test_the_range_is_part_of_the_state_and_stays_in_float64():
    x, y = floored()
    model, other = (gpyx.GP(x, 1e9 + t, transform=Compose(Affine(), Log())) for t in (y, y - 1))
    other.load_state_dict(perturb(model).state_dict())
    other.load_state_dict({"kernel.raw_outputscale": model.kernel.raw_outputscale}, strict=False)
    close(other.float().transform(1e9 + LINE), model.transform(1e9 + LINE), 1e-5)


def test_a_state_without_a_range_gives_the_formula_that_it_was_saved_with(tmp_path):
    x, y = floored()
    model = gpyx.GP(x, y, transform=Compose(Affine(), Log()))
    with_range = model.state_dict()
    model.load_state_dict({name: value for name, value in with_range.items() if not name.endswith("._range")})
    model.save(tmp_path / "model")
    for each in (model, gpyx.load(tmp_path / "model")):
        close(each.transform(LINE), model.transform[1](model.transform[0](LINE)))
    model.load_state_dict(with_range)
    assert model.transform(LINE).isfinite().all()
