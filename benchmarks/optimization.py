"""Bayesian optimisation of Branin's function through BoTorch, beside random search."""

import argparse
import statistics
import time
from collections.abc import Callable

import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions import Branin
from torch import Tensor

import gpyx
from gpyx.botorch import as_botorch_model

FUNCTION = Branin()
FIRST_POINTS = 8
MODELS = {
    "Random search": None,
    "SSGP": lambda x, y: gpyx.SSGP(x, y),
    "BTG with BoxCox": lambda x, y: gpyx.BTG(x, y, transform=gpyx.transforms.BoxCox()),
}


def uniform(count: int) -> Tensor:
    lower, upper = FUNCTION.bounds
    return lower + (upper - lower) * torch.rand(count, 2, dtype=torch.float64)


def proposal(build: Callable, x: Tensor) -> Tensor:
    """The point with the most expected improvement under a newly fitted model."""
    y, negated = FUNCTION(x), ScalarizedPosteriorTransform(-torch.ones(1, dtype=torch.float64))
    surrogate, sampler = as_botorch_model(build(x, y).fit(progress=False)), SobolQMCNormalSampler(torch.Size([128]))
    acquisition = qLogExpectedImprovement(surrogate, -y.min(), sampler, posterior_transform=negated)
    return optimize_acqf(acquisition, FUNCTION.bounds, q=1, num_restarts=4, raw_samples=256, options={"maxiter": 15})[0]


def regret(build: Callable | None, seed: int, steps: int) -> float:
    """The best value found less the minimum. All methods start from the same points."""
    torch.manual_seed(seed)
    x = uniform(FIRST_POINTS)
    for _ in range(steps):
        x = torch.cat([x, uniform(1) if build is None else proposal(build, x)])
    return float(FUNCTION(x).min() - FUNCTION.optimal_value)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--steps", type=int, default=16)
    arguments = parser.parse_args()
    for name, build in MODELS.items():
        start = time.process_time()
        regrets = [regret(build, seed, arguments.steps) for seed in range(arguments.seeds)]
        each, seconds = ", ".join(f"{value:.2g}" for value in regrets), time.process_time() - start
        print(f"{name}: median regret {statistics.median(regrets):.2g} ({each}), {seconds:.0f} CPU seconds", flush=True)


if __name__ == "__main__":
    main()
