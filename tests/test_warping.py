import gpytorch
import pytest
import torch

from gpyx.warping import InputWarp, WarpLayer

from .suite.tools import close, gradcheck_parameters, perturb, regression

DRAWS = 200_000


def bent(depth=2, **options):
    warp = perturb(InputWarp(2, depth=depth, num_pseudo_points=7, num_frequencies=5, seed=0, **options).double(), 0.4)
    for layer in warp.layers:
        layer.outputscale, layer.noise = torch.tensor([0.3, 0.5]), torch.tensor([0.02, 0.05])[: layer.noise.shape[-1]]
    return warp


def plain_features(layer, x):
    angles = x @ (layer.unit_frequencies / layer.lengthscale).mT
    return torch.cat([angles.cos(), angles.sin()], -1) / angles.shape[-1] ** 0.5


def exact_gps(layer, phi):
    """The means and variances of g and h where the features are ``phi``, by the formulas of a dense GP."""
    pseudo = plain_features(layer, layer.pseudo_inputs)
    cross = phi @ pseudo.mT
    gain = cross @ torch.linalg.inv(pseudo @ pseudo.mT + layer.relative_noise * torch.eye(len(pseudo)))
    change, shift = (gain @ layer.pseudo_targets).chunk(2, -1)
    left = (phi.square().sum(-1) - (gain * cross).sum(-1)).unsqueeze(-1)
    return 1 + change, left * layer.outputscale[0, 0], shift, left * layer.outputscale[0, 1] + layer.noise


def draw(mean, variance, like):
    return mean + variance.sqrt() * torch.randn(DRAWS, *like.shape, dtype=like.dtype)


@torch.no_grad()
def test_the_moments_of_each_layer_equal_monte_carlo():
    x, _ = regression(3)
    variance = torch.zeros_like(x)
    warp = bent()
    result = warp(x)
    for layer in warp.layers:
        g, g_variance, h, h_variance = exact_gps(layer, plain_features(layer, draw(x, variance, x)).mean(0))
        outputs = draw(g, g_variance, x) * draw(x, variance, x) + draw(h, h_variance, x)
        x, variance = layer(x, variance)
        close(x, outputs.mean(0), 0.01)
        close(variance, outputs.var(0), 0.015)
    close(result.mean, x)
    close(result.variance, variance)


@torch.no_grad()
def test_an_embedding_equals_monte_carlo():
    x, variance = regression(3, 3)[0], torch.tensor([[0.3, 0.05, 0.1]], dtype=torch.float64)
    warp = perturb(
        InputWarp(3, depth=2, projection_dims=2, num_pseudo_points=7, num_frequencies=5, seed=0).double(), 0.4
    )
    first, second = warp.layers
    first.outputscale, inputs = torch.tensor([0.3, 0.5]), draw(x, variance, x)
    g, g_variance, h, h_variance = exact_gps(first, plain_features(first, inputs).mean(0))
    matrix = first.projection / first.projection.norm(dim=-1, keepdim=True)
    outputs = draw(g, g_variance, g) * (inputs @ matrix.mT) + draw(h, h_variance, h)
    moments = first(x, variance)
    close(moments.mean, outputs.mean(0), 0.01)
    close(moments.variance, outputs.var(0), 0.015)
    close(torch.stack(warp(x, variance)), torch.stack(second(*moments)))
    assert (first.projection_dims, second.projection_dims, second.num_dims) == (2, None, 2)


def test_a_layer_on_certain_inputs_equals_the_dense_formulas():
    (layer,), (x, _) = bent(1).layers, regression(9)
    g, g_variance, h, h_variance = exact_gps(layer, plain_features(layer, x))
    close(layer(x).mean, g * x + h)
    close(layer(x).variance, g_variance * x**2 + h_variance)
    close(plain_features(layer, x) @ layer.weights.mT, torch.cat([g - 1, h], -1))


@pytest.mark.parametrize("projection_dims", [None, 1])
def test_gradients(projection_dims):
    warp, (x, _) = bent(projection_dims=projection_dims), regression(4)
    gradcheck_parameters(warp, lambda: tuple(warp(x)))
    assert torch.autograd.gradcheck(warp, (x.requires_grad_(), torch.full_like(x, 0.2).requires_grad_()))


@pytest.mark.parametrize("depth", [0, 3])
def test_starts_as_the_identity(depth):
    x, _ = regression(5)
    mean, variance = InputWarp(2, depth=depth).double()(x, x.new_full((1, 2), 0.5))
    close(mean, x)
    close(variance, torch.full_like(x, 0.5), 0.02)


def test_batch_members_are_as_on_their_own():
    batch, single, (x, _) = bent(batch_shape=(3,)), bent(), regression(4, batch=(3,))
    single.load_state_dict({key: value[1] if value.ndim else value for key, value in batch.state_dict().items()})
    close(torch.stack(batch(x))[:, 1], torch.stack(single(x[1])))


def test_trains_on_its_own_in_float32():
    x, warp = torch.linspace(-2, 2, 50).unsqueeze(-1), InputWarp(1, seed=0)
    optimizer = torch.optim.Adam(warp.parameters(), lr=0.05)
    for _ in range(100):
        optimizer.zero_grad()
        error = (warp(x).mean - torch.tanh(2 * x)).square().mean()
        error.backward()
        optimizer.step()
    assert error < 1e-3


def test_the_prior_is_on_the_weights():
    (layer,) = bent(1, weight_prior=gpytorch.priors.NormalPrior(0.0, 1.0)).layers
    ((_, module, _, closure, _),) = layer.named_priors()
    close(closure(module), layer.weights)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: InputWarp(2, depth=-1), "depth must be at least 0"),
        (lambda: InputWarp(2, depth=0, num_pseudo_points=0), "num_pseudo_points must be at least 1"),
        (lambda: InputWarp(2, projection_dims=3), "projection_dims must be at most"),
        (lambda: InputWarp(2, depth=0, projection_dims=1), "projection_dims needs a layer"),
        (lambda: WarpLayer(2, weight_prior=1.0), "weight_prior must be"),
        (lambda: WarpLayer(2)(torch.zeros(4, 3)), r"x must have shape \(..., n, 2\)"),
        (lambda: InputWarp(2)(torch.zeros(4, 2), torch.ones(4)), "variance must have the shape of x"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
