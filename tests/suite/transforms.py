"""What every transform must do: alone, under a GP and at the nodes of a BTG."""

import math

import pytest
import torch

import gpyx
from gpyx._modules import Slots

from .tools import Watch, close, gradcheck_parameters, perturb

Y = torch.tensor([0.05, 0.4, 1.0, 1.7, 6.0], dtype=torch.float64)
X = torch.tensor([0.0, 1.5, 1.0, 3.0, 4.0], dtype=torch.float64)


class TransformContract:
    """Subclass it with ``make``."""

    def make(self, **options):
        """A transform with no value given, whose domain holds the positive numbers. ``options`` is ``batch_shape``."""
        raise NotImplementedError

    def adapted(self, y=Y, **options):
        transform = self.make(**options)
        transform.adapt(y)
        return perturb(transform)

    def test_the_published_contract(self):
        gpyx.testing.check_transform(self.make(), Y)

    def test_inverse_and_derivative_belong_to_the_map(self, accelerator):
        transform, y = self.adapted().to(accelerator), Y.to(accelerator).requires_grad_()
        with Watch() as watch:
            close(transform.inverse(transform(y)), y.detach(), 1e-12)
            close(transform.log_derivative(y), torch.autograd.grad(transform(y).sum(), y)[0].log(), 1e-12)
        assert watch.float32 == []
        assert transform(y.float()).dtype == transform.inverse(y.float()).dtype == torch.float32

    def test_it_rises_and_gives_no_nan_on_the_whole_line(self):
        transform = self.adapted()
        values = torch.tensor([-math.inf, -1e30, -5, 0, 5, 1e30, math.inf], dtype=torch.float64)
        for result in (transform(values), transform.inverse(values)):
            assert (result[1:] >= result[:-1]).all()
        assert not transform.log_derivative(values[1:-1]).isnan().any()

    def test_gradients(self):
        transform = self.adapted()
        z = transform(Y).detach().requires_grad_()
        assert torch.autograd.gradcheck(transform.inverse, z)
        if list(transform.parameters()):
            parts = (transform, Y), (transform.inverse, z), (transform.log_derivative, Y)
            gradcheck_parameters(transform, lambda: torch.stack([method(at) for method, at in parts]))

    def test_a_batch_of_parameters_with_a_further_dimension(self):
        y = torch.stack([Y, 3 * Y])
        batched = self.adapted(y, batch_shape=(2,))
        slots = Slots(batched)
        moved = [t + 0.05 if t.requires_grad else t for t in slots.tensors()]
        stacked = [torch.stack([t, m]) if t.requires_grad else t for t, m in zip(slots.tensors(), moved, strict=True)]
        for method in (batched, batched.inverse, batched.log_derivative):
            with slots.holding(moved):
                second = method(y)
            with slots.holding(stacked):
                both = method(y)
            close(both.expand(2, 2, 5), torch.stack([method(y), second]))
        alone = self.make()
        alone.load_state_dict({name: t[1] if t.ndim else t for name, t in batched.state_dict().items()})
        close(alone(y[1]), batched(y)[1])

    def test_it_takes_its_units_from_the_targets_once(self):
        transform, expected = self.adapted(1e9 * Y), self.adapted()(Y).diff()
        close(transform(1e9 * Y).diff(), expected)
        transform.adapt(Y)
        close(transform(1e9 * Y).diff(), expected)

    @pytest.mark.filterwarnings("ignore:.*Raise num_nodes")
    @pytest.mark.parametrize(("kind", "options"), [(gpyx.GP, {}), (gpyx.BTG, {"quadrature": "qmc", "num_nodes": 3})])
    def test_a_model_predicts_one_distribution_and_is_stored(self, kind, options, tmp_path):
        model = perturb(kind(X, Y, transform=self.make(), seed=0, **options))
        prediction = model.predict([2.0])
        y = prediction.quantile(0.7).requires_grad_()
        level = prediction.cdf(y)
        close(level, [0.7], 1e-6)
        close(prediction.log_prob(y).exp(), torch.autograd.grad(level, y)[0])
        model.save(tmp_path / "model")
        close(gpyx.load(tmp_path / "model").log_evidence(), model.log_evidence())
