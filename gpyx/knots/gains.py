"""What one more knot adds to the log evidence, for many candidates at once and with all else fixed.

A candidate c leaves the features Φ as they are, and adds ψ(x) = (k(x, c) − Q(x, c)) / √(k(c, c) − Q(c, c)).
"""

from collections.abc import Callable

import torch
from linear_operator import to_dense
from torch import Tensor

from ..kernels.inducing import InducingFeatureKernel
from ..kernels.lowrank import feature_map
from ..linalg import Covariance, FeatureMap, Features, Inputs, LowRankCovariance, Observations, State
from ..linalg.chunks import row_slices, take_rows, worth_keeping
from ..linalg.features import given_features
from ..linalg.sites import sites_at, widened
from ..linalg.whitened import Whitened
from .proposals import Gain


def _describe(kernel: InducingFeatureKernel, features: FeatureMap, candidates: Tensor) -> tuple[Tensor, Tensor]:
    """The candidates' own features, (c, m), and the factors 1 / √(k(c, c) − Q(c, c)), (c,)."""
    phi, variance = features(candidates).phi, kernel.base_kernel(candidates, diag=True)
    residual = (variance - phi.square().sum(-1)).clamp_min(0) + kernel._jitter() * variance
    return phi, residual.clamp_min(torch.finfo(residual.dtype).tiny).rsqrt()


def added_features(
    kernel: InducingFeatureKernel, features: FeatureMap, candidates: Tensor
) -> Callable[[Tensor, Tensor], Tensor]:
    """A function from some rows and their features Φ to each candidate's ψ there, (c, n)."""
    own, factor = _describe(kernel, features, candidates)
    return lambda x, phi: (to_dense(kernel.base_kernel(candidates, x)) - own @ phi.mT) * factor[:, None]


def rank_one_gain(kernel: InducingFeatureKernel, x: Tensor, observations: Observations) -> Gain:
    """The gain in O(nm) a candidate, where the rows' weights w stay: under Gaussian noise, and all but FITC.

    With s = ψᵀWψ and v = ΦᵀWψ, the determinant of the weights' precision A grows by the factor δ = 1 + s − vᵀA⁻¹v,
    the quadratic form falls by (ψᵀb − vᵀμ)² / δ, and VFE's penalty by s. Φ itself, which costs O(nm²), is not formed.
    """
    features, sites = feature_map(kernel), widened(observations)
    function, whitening = features.function, features.state[0]
    assert isinstance(function, Whitened)
    posterior = LowRankCovariance(features, (x,)).condition(sites)

    def gain(candidates: Tensor) -> Tensor:
        own, factor = _describe(kernel, features, candidates)
        coefficients = (own.double() @ whitening).mT
        totals: list[Tensor] = []
        for rows in row_slices(len(x), len(whitening) + len(candidates), x.device):
            (chunk,) = take_rows([x], rows)
            cross = function.unwhitened(features.state, (chunk,)).phi.double()
            psi = (to_dense(kernel.base_kernel(chunk, candidates)) - cross @ coefficients) * factor
            weight, target, _, _ = sites_at(sites, rows).absorb(None)
            parts = [(weight * psi.square()).sum(0), cross.mT @ (weight * psi), psi.mT @ target]
            totals = list(map(torch.add, totals, parts)) if totals else parts
        s, v, projection = totals[0], whitening @ totals[1], totals[2]
        delta = 1 + (s - (posterior.root.mT @ v).square().sum(0)).clamp_min(0)
        per_column = (s if kernel.approximation == "vfe" else 0) - delta.log()
        return 0.5 * ((projection - v.mT @ posterior.mean).square() / delta[:, None] + per_column[:, None]).sum(-1)

    return gain


def _extended(features: Features, psi: Tensor) -> Features:
    """The features with one more, ``psi``, (..., n, 1), which the residual no longer holds."""
    phi = torch.cat([features.phi.expand(*psi.shape[:-1], -1), psi], -1)
    return Features(phi, *(None if part is None else (part - psi.square()).clamp_min(0) for part in features[1:]))


def batched_gain(
    kernel: InducingFeatureKernel, x: Tensor, log_evidence: Callable[[Covariance, torch.Size], Tensor]
) -> Gain:
    """The gain where the weights change too: the evidence of a batch of models, each with one of the candidates."""
    features = feature_map(kernel)
    present = log_evidence(LowRankCovariance(features, (x,)), torch.Size())
    kept = features(x) if worth_keeping(len(x), len(features.state[0]), x.device) else None

    def gain(candidates: Tensor) -> Tensor:
        added, count = added_features(kernel, features, candidates), len(candidates)

        def larger(state: State, inputs: Inputs) -> Features:
            known = features(*inputs) if kept is None or inputs[0] is not x else kept
            return _extended(known, added(inputs[0], known.phi).squeeze(0).unsqueeze(-1))

        covariance = LowRankCovariance(FeatureMap(larger), (x,))
        if kernel.approximation == "fitc" and worth_keeping(len(x), count * len(features.state[0]), x.device):
            phi, diagonal, _, _ = larger((), (x,))
            assert diagonal is not None
            covariance = LowRankCovariance(FeatureMap(given_features), (phi, diagonal))
        return (log_evidence(covariance, candidates[:, 0].squeeze(0).shape) - present).reshape(-1)

    return gain
