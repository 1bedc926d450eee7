import itertools
import math
from functools import partial

import gpytorch
import pytest
import torch
from torch.testing import assert_close

import gpyx
from gpyx.training import Run
from gpyx.training.curvature import Curvature, Pair
from gpyx.training.descent import keep_only_curvature

from ..suite.device import counting
from ..suite.tools import regression

pytorchs = partial(torch.optim.LBFGS, max_iter=1, max_eval=25, line_search_fn="strong_wolfe", tolerance_change=1e-12)


class Landscape(torch.nn.Module):
    """A loss of two parameters together, beside one that it ignores. It records where it is evaluated."""

    def __init__(self, function, start, dtype=torch.float64):
        super().__init__()
        start = torch.as_tensor(start, dtype=dtype)
        self.first, self.ignored, self.rest = (
            torch.nn.Parameter(part.clone()) for part in (start[0], start, start[1:])
        )
        self.function, self.points = function, []

    def loss(self):
        point = torch.cat([self.first[None], self.rest])
        self.points.append(point.detach())
        return self.function(point)


def rosenbrock(v):
    return (100 * (v[1:] - v[:-1] ** 2) ** 2 + (1 - v[:-1]) ** 2).sum()


LANDSCAPES = {
    "valley": (rosenbrock, [-1.2, 1.0, -0.5, 0.8, 2.0, -1.0], 30),
    "distant": (lambda v: ((v - 4000) ** 2 + 1).sqrt().sum(), [0.0, 900.0, -50.0], 6),
    "rippled": (lambda v: (v**2 / 20 + (7 * v).sin() + (v * v.roll(1)).cos()).sum(), [3.0, -4.0, 6.5, 1.0], 10),
    "steep": (lambda v: (300 * v).cosh().log().sum() + (v**4).sum(), [0.02, -0.3, 0.1], 6),
    "cliff": (lambda v: ((v - 5).cosh().log() - (3 - v).sqrt() / 100).sum(), [0.0, 1.0], 2),
    "endless": (lambda v: -(v.exp() + 2).log().sum() - 1e-3 * (v**2).sum().clamp_max(1e4), [0.0, 1.0], 1),
}


@pytest.mark.parametrize("memory", [1, 3, 30])
@pytest.mark.parametrize("name", LANDSCAPES)
def test_it_tries_the_points_that_pytorchs_does(name, memory):
    function, start, iterations = LANDSCAPES[name]
    ours, theirs = Landscape(function, start), Landscape(function, start)
    Run(iterations, memory=memory, tolerance=0).minimize(ours)
    Run(iterations, partial(pytorchs, history_size=memory), tolerance=0).minimize(theirs)
    assert_close(torch.stack(ours.points), torch.stack(theirs.points), rtol=1e-6, atol=1e-6)
    assert ours.ignored.tolist() == start


def bounded_kernel():
    kernel = gpytorch.kernels.RBFKernel(
        ard_num_dims=2, lengthscale_constraint=gpytorch.constraints.Interval(0.3, 1.1, transform=None, initial_value=1)
    )
    prior = gpytorch.priors.UniformPrior(0.2, 3.0)
    return gpytorch.kernels.ScaleKernel(kernel, outputscale_prior=prior)


def test_it_takes_pytorchs_steps_within_bounds():
    ours, theirs = Run(8), Run(8, pytorchs)
    ours.minimize(gpyx.GP(*regression(), bounded_kernel()))
    theirs.minimize(gpyx.GP(*regression(), bounded_kernel()))
    assert len(ours.history.losses) == 9
    assert ours.history.losses == pytest.approx(theirs.history.losses, rel=1e-8)


def test_it_hands_its_curvature_to_a_similar_loss_as_pytorchs_does():
    def points(build):
        landscape = Landscape(*LANDSCAPES["valley"][:2])
        run = Run(5, build(list(landscape.parameters())))
        run.minimize(landscape)
        keep_only_curvature(run.optimizer)
        landscape.function = lambda v: rosenbrock(v - 0.1)
        run.minimize(landscape)
        return torch.stack(landscape.points)

    assert_close(points(Run(5).build), points(pytorchs))


def test_in_float32_with_many_parameters_it_gets_as_far_as_pytorchs():
    weights = torch.logspace(0, 4, 20_000, dtype=torch.float32)

    def outcome(optimizer):
        landscape = Landscape(lambda v: (weights * (v.cosh() - 1)).sum(), torch.ones(20_000), torch.float32)
        return Run(40, optimizer).minimize(landscape), len(landscape.points)

    assert outcome("lbfgs") == pytest.approx(outcome(partial(pytorchs, history_size=30)), rel=0.05)


def test_the_direction_is_that_of_the_dense_updates_and_later_pairs_leave_it_alone():
    generator, size, memory = torch.Generator().manual_seed(0), 5, 7
    draw = partial(torch.randn, dtype=torch.float64, generator=generator)
    gradient, identity = draw(size), torch.eye(size, dtype=torch.float64)
    steps = draw(20, size)
    pairs = [Pair(s, y, float(s @ y)) for s, y in zip(steps, steps * draw(20, size).exp(), strict=True)]
    stages = itertools.accumulate(
        pairs, lambda old, pair: old.extended(pair, memory), initial=Curvature.empty(gradient)
    )
    for count, curvature in list(enumerate(stages))[1:]:
        inverse = identity * pairs[count - 1].product / pairs[count - 1].change.square().sum()
        for s, y, product in pairs[:count][-memory:]:
            projection = identity - y.outer(s) / product
            inverse = projection.T @ inverse @ projection + s.outer(s) / product
        assert_close(curvature.direction(gradient), -inverse @ gradient)


def test_a_straight_slope_ends_within_the_budget():
    landscape = Landscape(lambda v: v.sum(), [0.0, 0.0])
    assert -math.inf < Run(1).minimize(landscape) < -1e6
    assert len(landscape.points) == 26


def work_by_iteration(model, iterations, memory):
    """The waits, with uploads, and the launches of each iteration but the first."""
    totals = []
    with counting() as work:
        run = Run(iterations, memory=memory, tolerance=0)
        run.minimize(model, until=lambda: totals.append((work.waits + work.uploads, work.launches)))
    assert len(totals) == iterations
    return torch.tensor(totals).diff(dim=0).double().T


@pytest.mark.parametrize(
    "build",
    [
        partial(gpyx.SSGP, num_frequencies=4, learn_frequencies=True),
        partial(gpyx.InducingGP, num_inducing=5),
        partial(gpyx.InducingGP, num_inducing=5, approximation="fitc"),
        gpyx.GP,
        lambda x, y, **options: gpyx.GP(x, y, bounded_kernel(), **options),
        lambda x, y, **options: gpyx.InducingGP(x, y, bounded_kernel(), num_inducing=5, **options),
    ],
    ids=["ssgp", "vfe", "fitc", "dense", "dense within bounds", "vfe within bounds"],
)
def test_an_iteration_waits_at_most_ten_times(accelerator, build):
    waits, _ = work_by_iteration(build(*regression(), seed=0, device=accelerator), 11, memory=100)
    assert waits.mean() <= 10


def test_neither_waits_nor_launches_grow_with_the_memory(accelerator):
    weights = torch.logspace(0, 2, 50, dtype=torch.float64).to(accelerator)
    for memory in (2, 100):
        landscape = Landscape(lambda v: (weights * v * v).sum(), torch.ones(50)).to(accelerator)
        waits, launches = work_by_iteration(landscape, 30, memory)
        assert waits.median() == 2
        assert launches[-10:].median() <= launches[1:10].median() < 80


def test_a_checkpoint_resumes_on_the_device(accelerator, tmp_path):
    def fitted(*limits, **options):
        for limit in limits:
            model = gpyx.InducingGP(
                *regression(), gpytorch.kernels.RBFKernel(), num_inducing=3, seed=0, device=accelerator
            )
            model.fit(max_iter=limit, **options)
        return model.history.losses

    assert fitted(3, 5, checkpoint=tmp_path / "fit") == fitted(5)
