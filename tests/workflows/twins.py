"""gpyx's kernels, and for each a dense twin that shares its parameters and takes none of gpyx's paths.

A twin's inputs have one more column, which numbers the rows. FITC's diagonal lies where those numbers agree. A row
with a number of 1000 or more is new, and between two such rows DTC and VFE have the whole kernel.
"""

import math

import gpytorch
import torch
from gpytorch.kernels import MaternKernel

from gpyx import inducing, kernels

from ..suite.tools import TanhKernel, perturb, regression

NEW = 1000


def _inducing(approximation):
    def make(d, **options):
        points = inducing.Points(regression(3, d, seed=2)[0])
        base = MaternKernel(batch_shape=options.get("batch_shape", torch.Size()))
        return kernels.InducingFeatureKernel(base, points, approximation=approximation, **options)

    return make


LEAVES = {
    **{name: _inducing(name) for name in ("fitc", "dtc", "vfe", "sor")},
    "spectrum": lambda d, **options: kernels.SparseSpectrumKernel(3, d, seed=0, **options),
    "nonstationary": lambda d, **options: kernels.NonstationarySpectrumKernel(2, d, seed=0, **options),
    "warped": lambda d, **options: kernels.WarpedSpectrumKernel(
        3, d, num_pseudo_points=3, num_warp_frequencies=2, seed=0, **options
    ),
    "cosines": lambda d, **options: kernels.CosineNetworkKernel(4, d, seed=0, **options),
    "erfs": lambda d, **options: kernels.ErfNetworkKernel(4, d, seed=0, **options),
    "trend": lambda d, **options: kernels.AdditiveTrendKernel(2, **options),
    "own": lambda d, **options: TanhKernel(d, **options),
}


def leaf(name, d=2, **options):
    return perturb(LEAVES[name](d, **options).double())


def numbered(x, start=0):
    numbers = torch.arange(start, start + x.shape[-2]).to(x)[:, None]
    return torch.cat([x, numbers.expand(*x.shape[:-1], 1)], -1)


def _sides(kernel, x1, x2):
    if kernel.active_dims is None:
        return x1, x2
    columns = torch.cat([kernel.active_dims, torch.tensor([x1.shape[-1] - 1])])
    return x1[..., columns], x2[..., columns]


def _of_leaf(kernel, x1, x2):
    (a, i), (b, j) = ((x[..., :-1], x[..., -1:].detach()) for x in (x1, x2))
    if isinstance(kernel, kernels.InducingFeatureKernel):
        k, z = kernel.base_kernel.forward, kernel.inducing.z
        batch = torch.broadcast_shapes(*(each.shape[:-2] for each in (a, b, z)))
        a, b, z = (each.expand(*batch, -1, -1) for each in (a, b, z))
        low = k(a, z) @ torch.linalg.solve(k(z, z), k(z, b))
        where = {"fitc": i == j.mT, "sor": i < 0}.get(kernel.approximation, (i >= NEW) & (j.mT >= NEW))
        return torch.where(where, k(a, b), low)
    if not isinstance(kernel, kernels.FeatureKernel):
        return kernel.forward(a, b).to_dense()
    low = kernel.features(a) @ kernel.features(b).mT
    if isinstance(kernel, kernels.WarpedSpectrumKernel):  # whose expected features fall short of its variance
        return torch.where(i == j.mT, kernel.forward(a, a, diag=True)[..., None], low)
    return low


def dense(kernel, x1, x2, selected=False):
    """The matrix of a tree of scales, sums and products between numbered rows."""
    x1, x2 = (x1, x2) if selected else _sides(kernel, x1, x2)
    if isinstance(kernel, gpytorch.kernels.ScaleKernel):
        return kernel.outputscale[..., None, None] * dense(kernel.base_kernel, x1, x2, selected=True)
    if isinstance(kernel, gpytorch.kernels.AdditiveKernel):
        return sum(dense(part, x1, x2) for part in kernel.kernels)
    if isinstance(kernel, gpytorch.kernels.ProductKernel):
        return math.prod(dense(part, x1, x2) for part in kernel.kernels)
    return _of_leaf(kernel, x1, x2)


def penalty(kernel, x, noise):
    """Half of tr(K − Q) of the VFE kernels in a tree, over the noise with any FITC diagonal."""
    dtc = [part for part in kernel.modules() if getattr(part, "approximation", None) == "dtc"]
    for part in dtc:
        part.approximation = "sor"
    new, own, other = (
        dense(kernel, numbered(x, first), numbered(x, second)).diagonal(dim1=-2, dim2=-1)
        for first, second in [(NEW, NEW), (0, 0), (0, 1)]
    )
    for part in dtc:
        part.approximation = "dtc"
    return ((new - own) / (noise + own - other)).sum(-1) / 2


class Twin(gpytorch.kernels.Kernel):
    """For a model that numbers its rows itself: the rows of one call are the same if their values are."""

    def __init__(self, inner, new=None):
        super().__init__(batch_shape=inner.batch_shape)
        self.inner, self.is_new = inner, new

    def forward(self, x1, x2, diag=False, **_):
        def with_numbers(x):
            numbers = (x.detach() * torch.arange(1, x.shape[-1] + 1) ** 0.5).sum(-1, keepdim=True).sin() + 2
            return torch.cat([x, numbers if self.is_new is None else numbers + NEW * self.is_new(x)], -1)

        matrix = dense(self.inner, with_numbers(x1), with_numbers(x2))
        return matrix.diagonal(dim1=-2, dim2=-1) if diag else matrix
