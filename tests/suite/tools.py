"""Data, dense oracles and probes for the tests."""

import gpytorch
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import gpyx
from gpyx._modules import Slots


def close(actual, expected, tolerance=1e-8):
    expected = torch.as_tensor(expected, dtype=actual.dtype, device=actual.device)
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)


def regression(n=30, d=2, batch=(), seed=0, device="cpu"):
    """Inputs in [−2, 2] and a noisy smooth target, in float64."""
    generator = torch.Generator().manual_seed(seed)
    x = 4 * torch.rand(*batch, n, d, dtype=torch.float64, generator=generator) - 2
    y = torch.sin(1.5 * x[..., 0]) + 0.3 * x[..., -1] + 0.2 * torch.randn(*batch, n, dtype=x.dtype, generator=generator)
    return x.to(device), y.to(device)


@torch.no_grad()
def perturb(module, size=0.1, seed=1):
    """Move every parameter off its start, where symmetries could hide an error."""
    generator = torch.Generator().manual_seed(seed)
    for parameter in module.parameters():
        parameter += size * torch.randn(parameter.shape, generator=generator, dtype=torch.float64).to(parameter)
    return module


def dense_log_evidence(covariance, noise, residual):
    total = covariance + torch.diag_embed(noise.expand(residual.shape))
    return torch.distributions.MultivariateNormal(torch.zeros_like(residual), total).log_prob(residual)


def dense_posterior(joint, noise, residual):
    """The mean and covariance of the last rows of ``joint``, given noisy values at the first."""
    n = residual.shape[-1]
    gain = joint[..., n:, :n] @ torch.linalg.inv(joint[..., :n, :n] + torch.diag_embed(noise.expand(residual.shape)))
    return (gain @ residual.unsqueeze(-1)).squeeze(-1), joint[..., n:, n:] - gain @ joint[..., :n, n:]


def gradients(value, module):
    """The gradient for all trainable parameters, as one vector."""
    parameters = [parameter for parameter in module.parameters() if parameter.requires_grad]
    found = torch.autograd.grad(value.sum(), parameters, materialize_grads=True)
    return torch.cat([gradient.flatten() for gradient in found])


def gradcheck_parameters(module, function, **options):
    """``gradcheck`` of ``function()`` in the module's trainable parameters."""
    slots = Slots(module)

    def of_tensors(*tensors):
        with slots.holding(tensors):
            return function()

    tensors = [tensor.detach().clone().requires_grad_(tensor.requires_grad) for tensor in slots.tensors()]
    assert torch.autograd.gradcheck(of_tensors, tensors, **{"fast_mode": True, "nondet_tol": 1e-9, **options})


class StockGP(gpytorch.models.ExactGP):
    """The model of GPyTorch's first tutorial."""

    def __init__(self, x, y, kernel, likelihood=None, mean=None):
        super().__init__(x, y, likelihood or gpytorch.likelihoods.GaussianLikelihood(batch_shape=x.shape[:-2]))
        self.mean_module = mean or gpytorch.means.ConstantMean(batch_shape=x.shape[:-2])
        self.covar_module = kernel
        self.to(x)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def objective(self, kind=gpytorch.mlls.ExactMarginalLogLikelihood):
        return kind(self.likelihood, self)(self(*self.train_inputs), self.train_targets)


class TanhKernel(gpyx.kernels.FeatureKernel):
    """A kernel as a user would write it, with a layer of its own. It counts the rows that it is shown."""

    has_lengthscale = True
    rows_seen = 0

    def __init__(self, num_dims=2, size=5, **kwargs):
        super().__init__(**kwargs)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            self.layer = torch.nn.Linear(num_dims, size)

    def features(self, x):
        TanhKernel.rows_seen += x.shape[-2]
        return torch.tanh(self.layer(x / self.lengthscale))


class ResidualKernel(gpyx.kernels.FeatureKernel):
    """A kernel on all three private hooks, whose residual takes any role."""

    def __init__(self, num_dims=2, role="diagonal", **kwargs):
        super().__init__(**kwargs)
        self._residual_role = role
        weights = torch.linspace(-1, 2, 4 * num_dims).view(num_dims, 4).sin()
        self.weights = torch.nn.Parameter(weights.expand(*self.batch_shape, -1, -1).clone())

    def _prepare(self):
        return (self.weights.exp(),)

    def _features(self, state, x):
        return torch.sin(x @ state[0]) / 2

    def _residual(self, state, x, phi):
        return 1.1 - phi.square().sum(-1) + 0.1 * self.weights.square().sum((-2, -1)).unsqueeze(-1)


class Watch(TorchDispatchMode):
    """Records the operations that give float32, and the number of elements in the largest tensor that is made."""

    def __init__(self):
        super().__init__()
        self.float32, self.largest = [], 0

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # nothing is compiled here, and hiding each operation from the compiler takes longer than it does

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for tensor in (result,) if isinstance(result, torch.Tensor) else tree_leaves(result):
            if isinstance(tensor, torch.Tensor):
                if tensor.dtype == torch.float32 and tensor.numel():  # PyTorch makes empty ones for itself
                    self.float32.append(str(func))
                if not func.is_view:
                    self.largest = max(self.largest, tensor.numel())
        return result
