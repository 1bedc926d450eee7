"""The approximate evidences of EP and of Laplace's method, as objectives for a GPyTorch model that gives a prior."""

from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import Likelihood
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from gpytorch.models import GP
from linear_operator import LinearOperator
from torch import Tensor
from torch.distributions import constraints

from .._keywords import checks_keywords
from .._labels import binary_codes
from ..inference import EP, Laplace
from ..inference.base import Approximation, Problem, WarmStart
from ..kernels.lowrank import joint_moments, low_rank_covariance
from ..likelihoods.adapter import as_pointwise, probed
from ..likelihoods.base import PointwiseLikelihood
from ..linalg import Covariance, DenseCovariance, DensePosterior
from ..linalg.chunks import broadcast_shapes


class _ApproximateMarginalLogLikelihood(MarginalLogLikelihood):
    def __init__(self, likelihood: Likelihood, model: GP, inference: Approximation) -> None:
        inference.check(as_pointwise(likelihood))
        super().__init__(likelihood, model)
        self._inference, self._warm = inference, WarmStart()

    def _problem(self, prior: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any) -> Problem:
        if type(prior) is not MultivariateNormal:
            raise TypeError(f"The model must give its prior as a MultivariateNormal, got {type(prior).__name__}.")
        mean, y = prior.mean, target.double()
        if y.shape[-1:] != mean.shape[-1:]:
            raise ValueError(
                f"The targets must have the shape of the prior, {tuple(mean.shape)}, got {tuple(y.shape)}."
            )
        likelihood = probed(as_pointwise(self.likelihood, *params, **kwargs), mean)
        if isinstance(likelihood, PointwiseLikelihood):
            mean = mean + likelihood.offset(mean, **kwargs)
        y = binary_codes(y) if likelihood.support is constraints.boolean else y
        likelihood.check_targets(y)
        covariance: Covariance | None = low_rank_covariance(prior)
        if covariance is None:
            # A lazy operator caches its first evaluation, which must not be the sweeps' one without gradients.
            matrix = prior.covariance_matrix
            covariance = DenseCovariance(lambda _: matrix, mean.unsqueeze(-1))
        return Problem(covariance, likelihood, y, mean)

    def forward(self, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        problem = self._problem(function_dist, target, *params, **kwargs)
        total = self._inference.log_evidence(problem, self._warm).to(function_dist.mean.dtype).clone()
        total = ExactMarginalLogLikelihood._add_other_terms(self, total, params)
        if not any(part is self.likelihood for part in self.model.modules()):
            for _, module, prior, closure, _ in self.likelihood.named_priors():
                term = prior.log_prob(closure(module))
                total = total + term.reshape(*term.shape[: total.ndim], -1).sum(-1)
        return total / problem.covariance.num_rows

    def posterior(self, x: Tensor, y: Tensor, x_new: Tensor, *params: Any, **kwargs: Any) -> MultivariateNormal:
        """The approximate joint posterior of the latent function at new inputs.

        The sites count as constants. Pass the result to the likelihood for a prediction of y.

        Args:
            x: The training inputs, as the model takes them, shape (..., n, d).
            y: The training targets, shape (..., n).
            x_new: The t new inputs, shape (..., t, d).
            *params, **kwargs: Any further arguments of the objective, such as the training rows' ``exposure``.
        """
        with settings.lazily_evaluate_kernels(True):
            with torch.no_grad():
                problem = self._problem(self.model(x), y, *params, **kwargs)
                posterior = problem.covariance.condition(self._inference.sites(problem, self._warm))
            new = self.model(x_new)
            lazy = new.lazy_covariance_matrix
            if not isinstance(posterior, DensePosterior) and isinstance(lazy, LazyEvaluatedKernelTensor):
                mean, covariance = joint_moments(lazy.kernel, posterior, lazy.x1, selected=True)
            else:
                mean, covariance = self._dense_moments(problem, x, x_new, lazy)
        return MultivariateNormal(new.mean + mean.squeeze(-1), covariance)

    def _dense_moments(
        self, problem: Problem, x: Tensor, x_new: Tensor, prior: LinearOperator
    ) -> tuple[Tensor, LinearOperator]:
        """For a model whose covariance is known only as a whole, as a block of that of all rows together."""
        size = problem.covariance.num_rows
        x, x_new = (rows.unsqueeze(-1) if rows.ndim == 1 else rows for rows in (x, x_new))
        batch = broadcast_shapes(x.shape[:-2], x_new.shape[:-2])
        joint = self.model(torch.cat([rows.expand(*batch, -1, -1) for rows in (x, x_new)], -2)).lazy_covariance_matrix
        with torch.no_grad():
            training = DenseCovariance(lambda _: joint[..., :size, :size], x)
            posterior = training.condition(self._inference.sites(problem, self._warm))
        blocks = DensePosterior(
            lambda *sides: prior if len(sides) == 1 else joint[..., size:, :size],
            *(x, posterior.factor, posterior.alpha, posterior.scale, posterior.widening),
        )
        return blocks.joint(x_new.to(prior.dtype))


@checks_keywords(passed_to=EP)
class EPMarginalLogLikelihood(_ApproximateMarginalLogLikelihood):
    """The marginal log likelihood under expectation propagation, plus the log priors, divided by n.

    It trains a ``gpytorch.models.GP`` whose ``forward`` gives the prior, with no variational parameters. Each call runs
    :class:`gpyx.inference.EP` from the sites of the last. A sweep takes O(nm²) for feature kernels, and scales and sums
    of them, and O(n³) for any other covariance. Predict with :meth:`posterior`.

    Args:
        likelihood: Any one-dimensional GPyTorch likelihood, such as one from :mod:`gpyx.likelihoods`.
        model: The model. Its priors and added loss terms count.
        **options: The options of :class:`gpyx.inference.EP`.

    Example:
        >>> import torch, gpytorch, gpyx
        >>> class Prior(gpytorch.models.GP):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.kernel = gpytorch.kernels.RBFKernel()
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))
        >>> x, model, likelihood = torch.linspace(-2, 2, 20)[:, None], Prior(), gpyx.likelihoods.ProbitLikelihood()
        >>> y, mll = x[:, 0] > 0, gpyx.mlls.EPMarginalLogLikelihood(likelihood, model)
        >>> (-mll(model(x), y)).backward()
        >>> (likelihood(mll.posterior(x, y, torch.tensor([[-1.0], [1.0]]))).probs > 0.5).tolist()
        [False, True]
    """

    def __init__(self, likelihood: Likelihood, model: GP, **options: Any) -> None:
        super().__init__(likelihood, model, EP(**options))


@checks_keywords(passed_to=Laplace)
class LaplaceMarginalLogLikelihood(_ApproximateMarginalLogLikelihood):
    """The marginal log likelihood under Laplace's approximation, plus the log priors, divided by n.

    It is used as :class:`EPMarginalLogLikelihood` is, and a Newton step costs about as much as a sweep of that.

    Args:
        likelihood: Any one-dimensional GPyTorch likelihood whose log density is twice differentiable.
        model: A ``gpytorch.models.GP`` whose ``forward`` gives the prior.
        **options: The options of :class:`gpyx.inference.Laplace`.

    Example:
        >>> import torch, gpytorch, gpyx
        >>> class LogRate(gpytorch.models.GP):
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))
        >>> model, x = LogRate(), torch.tensor([[0.0], [1.0], [2.0]])
        >>> model.kernel = gpytorch.kernels.RBFKernel()
        >>> mll = gpyx.mlls.LaplaceMarginalLogLikelihood(gpyx.likelihoods.PoissonLikelihood(), model)
        >>> counts, hours = torch.tensor([3.0, 0.0, 7.0]), torch.tensor([2.0, 1.0, 4.0])
        >>> (-mll(model(x), counts, exposure=hours)).backward()
    """

    def __init__(self, likelihood: Likelihood, model: GP, **options: Any) -> None:
        super().__init__(likelihood, model, Laplace(**options))
