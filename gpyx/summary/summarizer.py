"""Turning a model's parts into the lines of its summary, with values in the data's units wherever those are known.

Each section reads what the model has, such as a kernel or a mean, and is left out if it has none.
"""

from collections.abc import Iterator
from typing import Any

import torch
from gpytorch import likelihoods, means
from torch import Tensor

from .._modules import is_constant
from ..data.units import Units
from ..inducing.base import TabulatedFeatures
from ..kernels import AdditiveCorrelationKernel, MaternMixtureKernel, RankMaternKernel, WarpedSpectrumKernel
from ..likelihoods import HeteroskedasticLikelihood
from ..observation.classes import ClassObservation
from ..observation.link import SoftmaxLink
from ..observation.tasks import TaskObservation
from ..transforms import Compose
from ..transforms.parametric import Parametric
from .kernel import Part, formula, has_unit_variance, parts_of
from .lines import MOST, Line, counted, listed, short_names, span, table

_STOCK_NOISES = {
    likelihoods.GaussianLikelihood: "noise sd",
    likelihoods.StudentTLikelihood: "noise scale",
    likelihoods.LaplaceLikelihood: "noise scale",
}
"""What to call the square root of a likelihood's ``noise``. gpyx's own declare it as ``_noise_label``."""
_WITHOUT_UNITS = ("alpha", "concentration", "deg_free", "dispersion", "interaction")
_TABLES = ("raw_unit_frequencies", "raw_unit_weights", "raw_unit_biases", "raw_projection", "warp.")
"""What the kernel's formula stands for."""
_OF_EACH_TASK = ("kernel.own_kernels.", "kernel.covariances.")
"""The formula stands for these too."""


class Summarizer:
    """The lines of one model, or of one member of a mixture."""

    def __init__(self, model: Any) -> None:
        self._model, self._shown = model, set[int]()
        self._x_scale = model._x_units.scale
        self._x_names = short_names(model._x_names, self._x_scale.shape[-1], "x")
        self._units: Units | None = None
        if model.transform is not None:
            self._latent_scale = "units of g(y)"
        else:
            self._latent_scale = "units of y" if model._has_additive_noise() else "latent scale"

    def lines(self) -> Iterator[Line]:
        parts = (self._data, self._transform, self._kernel, self._mean, self._noise, self._link)
        for section in (*parts, self._others, self._notes):
            try:
                yield from section()
            except Exception as error:  # a user's part can do anything, and the other lines are still of use
                yield Line(section.__name__.strip("_"), f"cannot be read ({type(error).__name__})")

    def _value(self, module: Any, name: str) -> Tensor:
        self._shown.add(id(getattr(module, f"raw_{name}", None)))
        return getattr(module, name)

    def _for_each_target(self, label: str, values: Tensor, digits: int = 4) -> Line:
        """``values`` are (..., 1, k)."""
        if isinstance(self._model._get_observation(), ClassObservation):  # whose columns share one scale
            values = values[..., :1]
        count = values.shape[-1]
        names = short_names(self._model._y_labels, count, "y") if count > 1 else ()
        return Line(label, self._latent_scale, table(values, count), names, digits=digits)

    def _data(self) -> Iterator[Line]:
        if self._model._x_names is not None:
            yield Line("inputs", listed(self._x_names[:MOST], len(self._x_names)))
        if self._model._x_encoder is not None:
            count = counted(len(self._model._x_encoder.encoding.labels), "column")
            yield Line("encoder", f"makes the inputs from {count}; print model.encoder to see how")
        if "x_variance" in self._model._rows.head().per_row:
            yield Line("x_variance", "known")
        self._units = self._model._get_latent_units()

    def _transform(self) -> Iterator[Line]:
        transform = self._model.transform
        if transform is not None:
            parts = list(transform.parts) if type(transform) is Compose else [transform]
            steps = [self._step(part, "that" if index else "y") for index, part in enumerate(parts)]
            yield Line("transform g", ", then ".join(steps))

    def _step(self, part: Any, argument: str) -> str:
        if not isinstance(part, Parametric):
            return type(part).__name__
        options = []
        for name in part._names:
            values = table(self._value(part, name), models=part.batch_shape.numel())
            text = Line(name, "", values).text()
            options.append(f"{name}={text}" if values.shape[-1] == 1 else f"{name}=[{text}]")
        step, shift, scale = f"{type(part).__name__}({', '.join(options)})", part.input_shift, part.input_scale
        if shift.any():
            moved = f"+ {span(-shift, 6)}" if (shift < 0).all() else f"- {span(shift, 6)}"
            return f"{step} of ({argument} {moved}) / {span(scale)}"
        return f"{step} of {argument} / {span(scale)}" if (scale != 1).any() else step

    def _kernel(self) -> Iterator[Line]:
        kernel = getattr(self._model, "kernel", None)
        if kernel is None:
            return
        yield Line("kernel", formula(kernel))
        parts = list(parts_of(kernel, list(range(len(self._x_names)))))
        for number, part in enumerate(parts[:MOST], 1):
            for line in (*self._along_inputs(part), *self._signal(part.scale)):
                yield line._replace(label=f"{line.label} {number}") if len(parts) > 1 else line

    def _along_inputs(self, part: Part) -> Iterator[Line]:
        kernel, names = part.kernel, [self._x_names[column] for column in part.columns]
        if has_unit_variance(kernel) is None:
            return
        self._shown.update(id(raw) for name, raw in kernel.named_parameters() if name.startswith(_TABLES))
        if isinstance(kernel, AdditiveCorrelationKernel):
            weights = table(self._value(kernel, "weights"), len(names))
            yield Line("weights", "", weights, names, weights.mean(0).argsort(descending=True))
        if type(kernel) is MaternMixtureKernel:
            yield Line("weights", "", table(self._value(kernel, "weights"), 3), ("rough", "middle", "smooth"))
            yield Line("rates", "", table(self._value(kernel, "rates"), 2), ("rough", "smooth"))
        if type(kernel) is RankMaternKernel:
            self._shown.add(id(kernel.raw_relevance))  # as part of the lengthscales
            yield Line("weights", "", table(self._value(kernel, "weights"), 3), ("ranks", "values", "constant"))
            yield Line("rate", "", table(self._value(kernel, "rate"), 1))
        if type(kernel) is WarpedSpectrumKernel and (count := kernel.projection_dims):
            lengths, places = table(self._value(kernel, "lengthscale"), count), [f"w{i}" for i in range(count)]
            yield Line("lengthscale", "along the warp's outputs", lengths, places)
            return
        note = "units of x" if self._model._x_encoder is None else "units of the encoded inputs"
        note += ", after the warps" if type(kernel) is WarpedSpectrumKernel else ""
        # A periodic kernel's lengthscale is no distance along x.
        for name in ("period_length" if hasattr(kernel, "period_length") else "lengthscale", "interaction_lengthscale"):
            if getattr(kernel, name, None) is not None:
                seen = self._value(kernel, name)
                order = table(seen, seen.shape[-1]).mean(0).expand(len(names)).argsort(stable=True)
                yield Line(name, note, table(seen * self._x_scale[..., part.columns], len(names)), names, order)

    def _signal(self, scale: Any) -> Iterator[Line]:
        if scale is not None and self._units is not None:
            label = "signal sd" if has_unit_variance(scale.base_kernel) else "signal scale"
            size = self._value(scale, "outputscale")[..., None, None].sqrt()
            yield self._for_each_target(label, size * self._units.scale)

    def _mean(self) -> Iterator[Line]:
        if "mean" in (notes := self._model._get_summary_notes()):
            yield Line("mean", notes["mean"])
            return
        mean = getattr(self._model, "mean", None)
        if mean is None:
            return
        if self._units is None or not is_constant(mean):
            yield Line("mean", type(mean).__name__)
            return
        parts = getattr(mean, "base_means", [mean])
        zero = self._units.shift.new_zeros(())
        levels = [zero if type(part) is means.ZeroMean else self._value(part, "constant") for part in parts]
        level = torch.stack(torch.broadcast_tensors(*levels), -1).unsqueeze(-2)
        yield self._for_each_target("mean", self._units.restore(level), digits=6)

    def _noise(self) -> Iterator[Line]:
        likelihood, observation = getattr(self._model, "likelihood", None), self._model._get_observation()
        name = "Gaussian" if likelihood is None else type(likelihood).__name__.removesuffix("Likelihood")
        yield Line("likelihood", ", ".join([name, *([] if observation is None else observation.describe())]))
        known = self._model._rows.head().per_row.get("noise")
        if known is not None and known.shape[-2] == 1:
            yield Line("noise sd", "units of y, known", table(known.sqrt(), known.shape[-1]))
        elif known is not None:
            yield Line("noise", "known for each row")
        elif label := _STOCK_NOISES.get(type(likelihood), vars(type(likelihood)).get("_noise_label")):
            noise = self._value(getattr(likelihood, "noise_covar", likelihood), "noise")
            if self._units is not None and isinstance(observation, TaskObservation):
                yield self._for_each_target(label, noise.sqrt().view(1, -1) * self._units.scale)
            elif self._units is not None:
                yield self._for_each_target(label, noise.sqrt().unsqueeze(-1) * self._units.scale)
            else:
                yield Line("noise", "a variance, on the scale of the kernel", table(noise, 1))
        if isinstance(likelihood, HeteroskedasticLikelihood):
            trend = table(self._value(likelihood, "weights")[..., : len(self._x_names)] / 2, len(self._x_names))
            order = trend.abs().mean(0).argsort(descending=True)
            yield Line("noise trend", "factor on the sd for each sd of x", trend.exp(), self._x_names, order, digits=3)

    def _link(self) -> Iterator[Line]:
        link = getattr(self._model, "link", None)
        if type(link) is SoftmaxLink:
            names = ("slope", "power", "damping", "softness")
            self._shown.update(map(id, link.parameters()))
            yield Line("link", "", table(torch.stack([getattr(link, name) for name in names]), len(names)), names)

    def _others(self) -> Iterator[Line]:
        """The parameters that no line has shown, if they are few."""
        batch, room, left_out = self._x_scale.shape[:-2], MOST, 0
        for path, raw in self._model.named_parameters():
            place, _, key = path.rpartition(".")
            owner, name = self._model.get_submodule(place), key.removeprefix("raw_")
            if id(raw) in self._shown or isinstance(owner, TabulatedFeatures) or path.startswith(_OF_EACH_TASK):
                continue
            models = batch.numel() if raw.shape[: len(batch)] == batch else 1
            if not (room and 0 < raw.numel() <= MOST * models):
                left_out += raw.numel()
                continue
            value, room = getattr(owner, name, None), room - 1
            if not (isinstance(value, Tensor) and value.shape == raw.shape):
                value, name = raw, key
            is_pure = name in _WITHOUT_UNITS and type(owner).__module__.startswith(("gpyx.", "gpytorch."))
            note = "" if is_pure else f"as {type(owner).__name__} holds it, not converted"
            yield Line(name, note, table(value, models=models))
        if left_out:
            yield Line("not shown", counted(left_out, "parameter"))

    def _notes(self) -> Iterator[Line]:
        return (Line(label, text) for label, text in self._model._get_summary_notes().items() if label != "mean")
