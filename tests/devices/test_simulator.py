"""The simulated device itself: what it lets pass, what it refuses, and what it counts."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch

from ..suite.device import counting, simulated
from ..suite.tools import close


def spd(device):
    return torch.tensor([[4.0, 1, 0], [1, 3, 1], [0, 1, 2]], dtype=torch.float64, device=device)


def test_values_and_gradients_are_the_hosts(accelerator):
    def compute(device):
        a = spd(device).requires_grad_()
        b = a.clone()
        b.diagonal().add_(1)  # through a view
        b.unsqueeze_(0)
        value = torch.linalg.cholesky(b)[0, [0, 2]].sin().sum() + torch.mm(a.detach(), a.detach(), out=a.new_empty(0))
        (first,) = torch.autograd.grad(value.sum(), a, create_graph=True)
        return value, first, *torch.autograd.grad(first.square().sum(), a)

    for actual, expected in zip(compute(accelerator), compute("cpu"), strict=True):
        assert actual.device == accelerator and type(actual) is torch.Tensor
        assert torch.equal(actual.cpu(), expected)
    with torch.inference_mode():
        close((spd(accelerator) @ spd(accelerator)).to("cpu"), spd("cpu") @ spd("cpu"))


@pytest.mark.parametrize(
    "fault",
    [
        lambda a: a + torch.ones(3),
        lambda a: a + torch.ones(1),
        lambda a: a @ spd("cpu"),
        lambda a: torch.cat([a, spd("cpu")]),
        lambda a: torch.stack([a.sum(), torch.tensor(1.0)]),
        lambda a: torch.tensor(1.0).add_(a.sum()),
        lambda a: spd("cpu")[a[0] > 0],
        lambda a: a.index_select(0, torch.tensor([0])),
        lambda a: torch.equal(a, spd("cpu")),
    ],
)
def test_mixed_devices_are_refused(fault, accelerator):
    fault(spd("cpu"))
    with pytest.raises(RuntimeError, match="two devices"):
        fault(spd(accelerator))


def test_the_host_may_give_numbers_indices_and_copies(accelerator):
    a = spd(accelerator)
    for result in (torch.tensor(2.0) * a, a[torch.tensor([0, 2])], a.clone().copy_(spd("cpu"))):
        assert result.device == accelerator
    assert torch.zeros(3, 3).copy_(a).tolist() == a.tolist() == spd("cpu").tolist()


@pytest.mark.parametrize("convert", [torch.Tensor.numpy, np.asarray])
def test_numpy_is_refused(convert, accelerator):
    convert(spd(accelerator).cpu().detach()[0, 0])
    with pytest.raises(TypeError, match="numpy"):
        convert(spd(accelerator))


def test_generators_belong_to_one_device(accelerator):
    own, hosts = torch.Generator(accelerator), torch.Generator()
    assert (own.device, hosts.device.type) == (accelerator, "cpu")
    for generator, device in [(hosts, accelerator), (own, "cpu")]:
        with pytest.raises(RuntimeError, match="generator of the other device"):
            torch.randn(3, generator=generator, device=device)
        with pytest.raises(RuntimeError, match="generator of the other device"):
            torch.poisson(spd(device), generator)
    assert torch.equal(*(torch.randn(3, generator=own.manual_seed(1), device=accelerator) for _ in range(2)))


def test_the_global_generator_is_not_the_hosts(accelerator):
    before, first = torch.get_rng_state(), torch.rand(3, device=accelerator)
    assert torch.equal(torch.get_rng_state(), before)
    torch.default_generator.manual_seed(0)
    assert not torch.equal(torch.rand(3, device=accelerator), first)
    torch.manual_seed(0)
    assert torch.equal(torch.rand(3, device=accelerator), first)


def test_modules_move_copy_and_pickle(accelerator):
    module = torch.nn.Linear(2, 1)
    weight, values = module.weight, module.weight.tolist()
    file, from_host = io.BytesIO(), io.BytesIO()
    torch.save(module, from_host)
    assert module.to(accelerator).weight is weight
    torch.save(module, file)
    for place, other in [
        (accelerator, module),
        (accelerator, copy.deepcopy(module)),
        (accelerator, pickle.loads(pickle.dumps(module))),
        (accelerator, torch.load(io.BytesIO(file.getvalue()), weights_only=False)),
        (accelerator, torch.load(io.BytesIO(from_host.getvalue()), accelerator, weights_only=False)),
        (torch.device("cpu"), torch.load(io.BytesIO(file.getvalue()), "cpu", weights_only=False)),
    ]:
        assert (other.weight.device, other.weight.tolist()) == (place, values)
    assert "lazy:0" in repr(weight)
    assert module.cpu().weight is weight and weight.detach().numpy().tolist() == values


def test_a_default_device(accelerator):
    with accelerator:
        made = torch.ones(2), torch.tensor([1.0]), torch.arange(3), torch.nn.Linear(2, 1).weight
    assert {tensor.device for tensor in made} == {accelerator}


@pytest.mark.parametrize(
    ("waits", "action"),
    [
        (1, lambda a: a.sum().item()),
        (1, lambda a: bool(a.any())),
        (1, lambda a: a.tolist()),
        (1, lambda a: a.cpu()),
        (1, lambda a: torch.zeros(3, 3).copy_(a)),
        (1, lambda a: torch.equal(a, a)),
        (1, lambda a: a.nonzero()),
        (1, lambda a: a.unique()),
        (1, lambda a: a[a > 0]),
        (1, lambda a: torch.linalg.cholesky(a)),
        (1, lambda a: torch.linalg.solve(a, a)),
        (1, lambda a: torch.linalg.eigh(a)),
        (0, lambda a: torch.linalg.cholesky_ex(a)),
        (0, lambda a: a.where(a > 0, 1.0).float().sum()),
        (0, lambda a: a.__setitem__(a > 0, 1.0)),
        (0, lambda a: spd("cpu").sum().item()),
    ],
)
def test_waits(waits, action, accelerator):
    a = spd(accelerator)
    with counting() as work:
        action(a)
    assert work.waits == waits
    assert all(place.startswith(__name__) for place in work.waited)


def test_launches_uploads_and_flops_also_of_a_backward_pass(accelerator):
    with counting() as whole:
        a, b = torch.ones(2, 3).to(accelerator).requires_grad_(), torch.ones(5, 3, device=accelerator)
        with counting() as forward:
            product = a @ b.mT
        product.backward(product.detach())
        torch.linalg.solve_triangular(torch.linalg.cholesky_ex(spd(accelerator)).L, b.double().mT, upper=False)
    assert (forward.launches, forward.uploads, forward.flops) == (1, 0, {torch.float32: 60})
    assert (whole.uploads, whole.flops) == (2, {torch.float32: 120, torch.float64: 9 + 45})


def test_nothing_stays_installed():
    before = torch.Generator, torch.Tensor._reduce_ex_internal, hasattr(torch, "lazy")
    with pytest.raises(ZeroDivisionError), simulated() as device:
        assert torch.ones(1, device=device).item() / 0
    assert (torch.Generator, torch.Tensor._reduce_ex_internal, hasattr(torch, "lazy")) == before
    for make in (torch.ones, torch.tensor):
        with pytest.raises(NotImplementedError):
            make(1, device=device)
