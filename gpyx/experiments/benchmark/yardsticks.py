"""What a training step is measured on and against: generated rows, GPyTorch's own models, and bare matrix products."""

import gpytorch
import torch
from gpytorch.kernels import InducingPointKernel, Kernel, RBFKernel, RFFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from .timing import Task

_FLOOR_ORDER = 1500


def regression_data(n: int, d: int = 8, device: torch.device | str = "cpu") -> tuple[Tensor, Tensor]:
    """Standard normal inputs and a noisy smooth target, in float64."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(n, d, dtype=torch.float64, generator=generator, device="cpu")
    y = x[:, 0].sin() + 0.1 * torch.randn(n, dtype=torch.float64, generator=generator, device="cpu")
    return x.to(device), y.to(device)


class StockGP(gpytorch.models.ExactGP):
    """The model of GPyTorch's first tutorial, with any kernel."""

    def __init__(self, x: Tensor, y: Tensor, kernel: Kernel, likelihood: object = None) -> None:
        super().__init__(x, y, likelihood or GaussianLikelihood())
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = kernel
        self.to(x)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def training_step(model: StockGP, objective: type = gpytorch.mlls.ExactMarginalLogLikelihood) -> Task:
    """One loss and gradient of a GPyTorch model."""
    mll = objective(model.likelihood, model)
    return lambda: (-mll(model(*model.train_inputs), model.train_targets)).backward()


def random_features_step(x: Tensor, y: Tensor, m: int) -> Task:
    """That of ``RFFKernel`` with m basis functions."""
    dims = x.shape[-1]
    return training_step(StockGP(x, y, ScaleKernel(RFFKernel(m // 2, num_dims=dims, ard_num_dims=dims))))


def inducing_points_step(x: Tensor, y: Tensor, m: int) -> Task:
    """That of ``InducingPointKernel`` with m points."""
    likelihood = GaussianLikelihood()
    kernel = InducingPointKernel(ScaleKernel(RBFKernel(ard_num_dims=x.shape[-1])), x[:m].clone(), likelihood)
    return training_step(StockGP(x, y, kernel, likelihood))


def exact_step(x: Tensor, y: Tensor, m: int) -> Task:
    """That of a dense GP, which has no m. It is exact on any number of rows, where GPyTorch would estimate it."""
    step = training_step(StockGP(x, y, ScaleKernel(RBFKernel(ard_num_dims=x.shape[-1]))))

    def task() -> None:
        with gpytorch.settings.max_cholesky_size(len(x)):
            step()

    return task


def products_task(flops: float, like: Tensor) -> Task:
    """So many flops of square ``torch.mm`` products into existing memory, with the device and dtype of ``like``."""
    size = _FLOOR_ORDER
    a, out = like.new_empty(size, size).normal_(), like.new_empty(size, size)
    whole, part = divmod(flops / (2 * size**3), 1)

    def task() -> None:
        for _ in range(int(whole)):
            torch.mm(a, a, out=out)
        rows = round(part * size)
        torch.mm(a[:rows], a, out=out[:rows])

    return task
