"""The parts that a file can name, and the options that rebuild each. A name in a file is only looked up here."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch.likelihoods.noise_models import FixedGaussianNoise, HomoskedasticNoise
from gpytorch.utils.transforms import inv_sigmoid, inv_softplus
from torch import nn

from .. import inducing, kernels, likelihoods, priors, transforms, warping
from .._files import NotPlainError, describe, plain
from .._modules import copy_module
from .._parameters import Ceiling, _Floor
from .._priors import LogStudentTPrior
from ..encoding.attached import AttachedEncoder
from ..encoding.encoding import Encoding
from ..inducing.base import TabulatedFeatures
from ..kernels.additive import _log_weights, _softmax
from ..kernels.additive_features import AdditiveFeatureKernel, ApproximatelyAdditiveFeatureKernel
from ..kernels.tasks import TaskCovariance, TaskKernel
from ..observation.link import SoftmaxLink
from .file import Record

Children = Mapping[str, Any]


class Kind(NamedTuple):
    """A class whose instances ``build(options(instance), children)`` makes again, but for their tensors."""

    name: str
    cls: type
    options: Callable[[Any], Record]
    build: Callable[[Record, Children], Any]
    whole: bool = False
    """Whether the options are all of its state, as for priors and constraints."""


def _name(cls: type) -> str:
    return f"{cls.__module__.partition('.')[0]}.{cls.__name__}"


def _none(children: Children) -> tuple[Any, ...]:
    return ()


def _kind(cls: type, *names: str, first: Callable[[Children], Any] = _none, **fixed: Any) -> Kind:
    """The constructor takes ``first``, then ``fixed`` keywords, and those ``names``, which are attributes too."""

    def build(options: Record, children: Children) -> Any:
        return cls(*first(children), **fixed, **{name: options[name] for name in names})

    return Kind(_name(cls), cls, lambda part: {name: getattr(part, name) for name in names}, build)


def _with(kind: Kind, **attributes: str) -> Kind:
    """``kind`` with more options, each of which is written to the attribute that it is given here."""

    def options(part: Any) -> Record:
        return kind.options(part) | {name: getattr(part, key) for name, key in attributes.items()}

    def build(options: Record, children: Children) -> Any:
        part = kind.build(options, children)
        for name, key in attributes.items():
            setattr(part, key, torch.Size(options[name]) if name == "batch_shape" else options[name])
        return part

    return kind._replace(options=options, build=build)


def _kernel(cls: type, *names: str, **arguments: Any) -> Kind:
    return _with(_kind(cls, *names, **arguments), batch_shape="_batch_shape", ard_num_dims="ard_num_dims")


def _terms(children: Children) -> Any:
    return children["kernels"]


def _features(cls: type, num_tables: int = 1) -> Kind:
    return _with(_kind(cls, first=lambda _: [torch.zeros(1, 1)] * num_tables), columns="_names")


def _transform(cls: type) -> Kind:
    return _with(_kind(cls), batch_shape="batch_shape", learn="_learn", standardize="_standardize", starts="_open")


_FUNCTIONS: dict[str, Any] = {
    "exp": torch.exp,
    "log": torch.log,
    "sqrt": torch.sqrt,
    "sigmoid": torch.sigmoid,
    "inverse_sigmoid": inv_sigmoid,
    "softplus": nn.functional.softplus,
    "inverse_softplus": inv_softplus,
    "softmax": _softmax,
    "inverse_softmax": _log_weights,
}


def _function_name(function: Any) -> str | None:
    if type(function) is nn.Softplus and (function.beta, function.threshold) == (1, 20):
        return "softplus"
    name = next((name for name, known in _FUNCTIONS.items() if known is function), None)
    if name is None and function is not None:
        raise NotPlainError(describe(function))
    return name


def _function(name: str | None) -> Any:
    return None if name is None else _FUNCTIONS[name]


def _constraint(cls: type, *bounds: float, name: str | None = None) -> Kind:
    def options(part: Any) -> Record:
        functions = {"transform": part._transform, "inv_transform": part._inv_transform}
        names = {key: _function_name(function) for key, function in functions.items()}
        return {"lower_bound": part.lower_bound, "upper_bound": part.upper_bound, **names}

    def build(options: Record, children: Children) -> Any:
        part = cls(*bounds, **{key: _function(options[key]) for key in ("transform", "inv_transform")})
        # The constructor would round them to float32.
        part.lower_bound, part.upper_bound = options["lower_bound"], options["upper_bound"]
        return part

    return Kind(name or _name(cls), cls, options, build, whole=True)


def _prior(cls: type, *names: str, **renamed: str) -> Kind:
    attributes = {name: name for name in names} | renamed

    def options(part: Any) -> Record:
        values = {name: getattr(part, key) for name, key in attributes.items()}
        return values | {"validate_args": bool(part._validate_args), "transform": _function_name(part._transform)}

    def build(options: Record, children: Children) -> Any:
        values = {name: options[name] for name in (*attributes, "validate_args")}
        return cls(**values, transform=_function(options["transform"]))

    return Kind(_name(cls), cls, options, build, whole=True)


def _encoder() -> Kind:
    def build(options: Record, children: Children) -> Any:
        return AttachedEncoder(Encoding.from_record(options))

    return Kind("gpyx.Encoder", AttachedEncoder, lambda part: part.encoding.write_record(), build, whole=True)


def _of_gpytorch() -> list[Kind]:
    k, m, lik, p, c = gpytorch.kernels, gpytorch.means, gpytorch.likelihoods, gpytorch.priors, gpytorch.constraints
    return [
        *map(_kernel, (k.RBFKernel, k.RQKernel, k.PeriodicKernel, k.CosineKernel, k.LinearKernel, k.ConstantKernel)),
        _kernel(k.MaternKernel, "nu"),
        _kernel(k.PolynomialKernel, "power"),
        _kernel(k.PiecewisePolynomialKernel, "q"),
        _kernel(k.SpectralMixtureKernel, "num_mixtures"),
        _kernel(k.SpectralDeltaKernel, "num_dims"),
        _kernel(k.RFFKernel, "num_samples"),
        _kernel(k.HammingIMQKernel, "vocab_size"),
        _kernel(k.IndexKernel, num_tasks=1),
        _kernel(k.ScaleKernel, first=lambda children: [children["base_kernel"]]),
        _kernel(k.AdditiveKernel, first=_terms),
        _kernel(k.ProductKernel, first=_terms),
        *(_with(_kind(cls), batch_shape="batch_shape") for cls in (m.ConstantMean, m.ZeroMean)),
        _kind(m.LinearMean, input_size=1, bias=False),
        _kind(m.MultitaskMean, "num_tasks", first=lambda children: [list(children["base_means"])]),
        *map(_kind, (lik.GaussianLikelihood, lik.BernoulliLikelihood, lik.BetaLikelihood, lik.LaplaceLikelihood)),
        *map(_kind, (lik.StudentTLikelihood, lik.PoissonLikelihood, HomoskedasticNoise)),
        _kind(lik.NegativeBinomialLikelihood, "num_failures_param"),
        *(
            _kind(cls, first=lambda _: [torch.ones(1)])
            for cls in (lik.FixedNoiseGaussianLikelihood, FixedGaussianNoise)
        ),
        *(_prior(cls, "loc", "scale") for cls in (p.NormalPrior, p.LogNormalPrior)),
        *(_prior(cls, "scale") for cls in (p.HalfNormalPrior, p.HalfCauchyPrior, p.HorseshoePrior)),
        _prior(p.GammaPrior, "concentration", "rate"),
        _prior(p.UniformPrior, a="low", b="high"),
        _prior(p.SmoothedBoxPrior, "a", "b", "sigma"),
        _prior(p.MultivariateNormalPrior, "loc", scale_tril="_unbroadcasted_scale_tril"),
        _constraint(c.Interval, 0.0, 1.0),
        _constraint(c.GreaterThan, 0.0),
        _constraint(c.LessThan, 0.0),
        _constraint(c.Positive),
        _kind(nn.ModuleList),
    ]


def _spare(features: Any) -> Any:
    """For a constructor that would give each member of its batch own tables, where the stored ones may be shared."""
    return copy_module(features) if isinstance(features, TabulatedFeatures) else features


def _of_gpyx() -> list[Kind]:
    k, t, lik = kernels, transforms, likelihoods
    spectrum, network = ("num_frequencies", "num_dims", "nu"), ("num_units", "num_dims", "projection_dims")
    return [
        *(_kernel(cls, *spectrum, seed=0) for cls in (k.SparseSpectrumKernel, k.NonstationarySpectrumKernel)),
        _kernel(k.WarpedSpectrumKernel, *spectrum, "correct_diagonal", seed=0),
        *(_kernel(cls, *network, seed=0) for cls in (k.CosineNetworkKernel, k.ErfNetworkKernel)),
        *(_kernel(cls, "num_dims", "nu") for cls in (k.AdditiveCorrelationKernel, k.ApproximatelyAdditiveKernel)),
        *(
            _kernel(cls, "num_dims", "nu", "num_features", "approximation")
            for cls in (AdditiveFeatureKernel, ApproximatelyAdditiveFeatureKernel)
        ),
        *map(_kernel, (k.ArcSineKernel, k.MaternMixtureKernel)),
        _kernel(k.RankMaternKernel, "num_dims"),
        _kernel(
            k.VecchiaKernel,
            "num_neighbors",
            "num_prediction_neighbors",
            seed=0,
            first=lambda children: [children["local_kernel"], children.get("global_kernel")],
        ),
        _kernel(k.AdditiveTrendKernel, "num_steps"),
        *(_kernel(cls, first=_terms) for cls in (k.FeatureSum, k.FeatureProduct)),
        _kernel(
            k.InducingFeatureKernel,
            "approximation",
            "jitter",
            first=lambda children: [children["base_kernel"], _spare(children["inducing"])],
        ),
        _kernel(
            TaskKernel, first=lambda children: [children[key] for key in ("kernels", "covariances", "own_kernels")]
        ),
        _kind(TaskCovariance, "num_tasks", "rank", "diagonal"),
        *map(_features, (inducing.Points, inducing.Multiscale, inducing.Frequency)),
        _features(inducing.TimeFrequency, 2),
        *(_kind(cls, "num_dims", seed=0) for cls in (warping.InputWarp, warping.WarpLayer)),
        *map(_kind, (lik.ProbitLikelihood, lik.LogitLikelihood, lik.LaplaceNoiseLikelihood)),
        *map(_kind, (lik.PoissonLikelihood, lik.OverdispersedPoissonLikelihood, lik.GammaLikelihood, t.Log)),
        *map(_transform, (t.Affine, t.ArcSinh, t.SinhArcSinh, t.TanhSum, t.BoxCox, t.YeoJohnson)),
        _kind(t.Compose, first=lambda children: children["parts"]),
        _encoder(),
        _kind(SoftmaxLink, "num_classes"),
        _kind(LogStudentTPrior, "df", "scale")._replace(whole=True),
        _kind(lik.HeteroskedasticLikelihood, "num_dims", "num_features", "spread", "seed"),
        _kind(priors.HierarchicalLengthscalePrior, "spread", "common_spread")._replace(whole=True),
        _constraint(_Floor, 0.0, name="gpyx.Floor"),
        _constraint(Ceiling, 0.0, 1.0, name="gpyx.Ceiling"),
    ]


KINDS = {kind.name: kind for kind in (*_of_gpytorch(), *_of_gpyx())}
_BY_CLASS = {kind.cls: kind for kind in KINDS.values()}

PROVENANCE = frozenset({"columns", "learn", "standardize", "starts"})
"""The options that tell how a part started, and do not change what it computes."""


def kind_of(part: nn.Module) -> Kind | None:
    """The kind that rebuilds this part. A subclass has none, and nor has a part whose options are not plain."""
    kind = _BY_CLASS.get(type(part))
    if kind is not None:
        try:
            plain(kind.options(part))
        except NotPlainError:
            return None
    return kind
