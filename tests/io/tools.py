"""Generated data, and what it means for two models to be the same."""

import dataclasses

import numpy as np
import torch

import gpyx
from gpyx._modules import _BOOKKEEPING

NEW_X = torch.tensor([[0.3, 1.1], [1.7, 0.2], [2.5, 2.9]], dtype=torch.float64)

_ONLY_FOR_CONSTRUCTORS = {"_spectrum", "_architecture", "_sizes", "_latent_variance", "_initial_value"}
_SEEN_IN_BEHAVIOUR = {"_request", "_placement_seed", "_defaults", "_placed", "_first", "_transform"}
_CACHES = {"_cache", "_blocks", "_trainable", "statistics", "_stored", "_last_search", "distance_module"}
_NOT_COMPARED = _ONLY_FOR_CONSTRUCTORS | _SEEN_IN_BEHAVIOUR | _CACHES


def data(n=20, *batch):
    """Two inputs, and a positive target."""
    random = np.random.default_rng(n)
    x = torch.from_numpy(random.uniform(0, 3, (*batch, n, 2)))
    noise = torch.from_numpy(random.normal(0, 0.1, (*batch, n)))
    return x, (torch.sin(2 * x[..., 0]) + 0.3 * x[..., 1] + noise).exp()


def reloaded(model, folder, *, prediction_only=False, **parts):
    model.save(folder / "model.gpyx", prediction_only=prediction_only)
    return gpyx.load(folder / "model.gpyx", **parts)


def summary(prediction):
    """Numbers that any prediction has, and that are quick."""
    at = torch.ones(prediction.shape, dtype=torch.float64)
    if isinstance(prediction, gpyx.distributions.Categorical):
        return prediction.probabilities
    return torch.stack([prediction.cdf(at), prediction.log_prob(at)])


def assert_equal(first, second):
    """Up to the last digits, which depend on how a matrix is laid out in memory."""
    tolerance = 500 * torch.finfo(first.dtype).eps
    torch.testing.assert_close(first, second, rtol=tolerance, atol=tolerance)


def assert_same(first, second, where="model"):
    """Everything that two objects hold is equal, private attributes included, so none can be forgotten in a file."""
    if isinstance(first, torch.Tensor):
        assert (type(first), first.dtype, first.requires_grad) == (type(second), second.dtype, second.requires_grad), (
            where
        )
        assert torch.equal(first.isnan(), second.isnan()), where  # which are the gaps among several tasks
        assert torch.equal(first[~first.isnan()], second[~second.isnan()]), where
    elif isinstance(first, dict):
        assert first.keys() == second.keys(), where
        for key in first:
            assert_same(first[key], second[key], f"{where}.{key}")
    elif isinstance(first, tuple | list):
        assert (type(first), len(first)) == (type(second), len(second)), where
        for index, pair in enumerate(zip(first, second, strict=True)):
            assert_same(*pair, f"{where}[{index}]")
    elif isinstance(first, np.random.Generator):
        assert first.bit_generator.state == second.bit_generator.state, where
    elif isinstance(first, torch.nn.Module) or dataclasses.is_dataclass(first) or _is_of_gpyx(first):
        assert type(first) is type(second), where
        assert_same(_contents(first), _contents(second), where)
    else:
        assert first == second, where


def _is_of_gpyx(value):
    return type(value).__module__.startswith("gpyx.")


def _contents(value):
    if isinstance(value, torch.distributions.Distribution):
        return {"log_prob": value.log_prob(torch.full(value.batch_shape or (2,), 0.7, dtype=torch.float64))}
    held = dict(vars(value))
    if isinstance(value, torch.nn.Module):
        held = {name: item for name, item in held.items() if name not in _BOOKKEEPING}
        held |= {**value._parameters, **value._buffers, **value._modules, "order": list(value._parameters)}
        held["priors on"] = {name: read(value) for name, (_, read, _) in getattr(value, "_priors", {}).items()}
    return {name: item for name, item in held.items() if name not in _NOT_COMPARED and item is not None}
