"""What docs/extending.md promises to a subclass of ``GP``."""

from abc import ABC

import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel

import gpyx

from ..suite.models import GaussianContract, Variant
from ..suite.tools import close, regression

X, Y = regression(30)


class Staged(gpyx.GP):
    """It uses all three hooks, and every member of their arguments that is documented."""

    def __init__(self, x, y, kernel=None, **options):
        self.calls = []
        super().__init__(x, y, kernel, **options)

    def _make_kernel(self, initializer, kernel):
        self.sizes = initializer.num_rows, initializer.num_dims, *initializer.x.shape, *initializer.latent.shape
        spectrum = gpyx.kernels.SparseSpectrumKernel(3, seed=initializer.random.seed(), **initializer.kernel_options())
        sparse = gpyx.kernels.InducingFeatureKernel(initializer.rbf(), gpyx.inducing.Points(initializer.x[..., :3, :]))
        return initializer.scaled(spectrum) + sparse if kernel is None else kernel

    def _initialize(self, run, kernel):
        self.calls.append(type(kernel).__name__)
        run.subrun(2).minimize(self, frozen=self.kernel.parameters())

    def _optimize(self, run):
        run.minimize(self, frozen=self.likelihood.parameters() if self.likelihood else (), max_iter=1, label="signal")
        self.best = run.minimize(self, max_iter=run.max_iter)
        self.factor = run.checkpointed_step("factor", self.costly)

    def costly(self):
        self.calls.append("costly")
        return 2.0


class TestStaged(GaussianContract):
    def make(self, x, y, **options):
        return Staged(x, y, **options)


class PartlyDense(Staged):
    """The sum of a feature kernel and a dense one."""

    def _make_kernel(self, initializer, kernel):
        spectrum = gpyx.kernels.SparseSpectrumKernel(3, seed=initializer.random.seed(), **initializer.kernel_options())
        return initializer.scaled(spectrum) + initializer.rbf() if kernel is None else kernel


class TestPartlyDense(Variant, GaussianContract):
    def make(self, x, y, **options):
        return PartlyDense(x, y, **options)

    def check_waits(self, waits, monkeypatch):
        """A scaled feature kernel in a dense sum asks for the sign of its scale in each chunk of a prediction."""
        assert self.on_a_device(21)[1] == waits + 1


def test_the_kernel_is_made_from_the_standardised_data_and_the_seed():
    model = Staged(1000 * X, Y, seed=3)
    assert model.sizes == (30, 2, 30, 2, 30, 1)
    spectrum, rbf = model.kernel.kernels[0], model.kernel.kernels[1].base_kernel
    half_range = (X.amax(0) - X.amin(0)) / X.std(0, correction=0) / 2
    close(spectrum.base_kernel.lengthscale[0], half_range)
    close(rbf.base_kernel.lengthscale[0], half_range)
    close(spectrum.outputscale, 1.0)
    assert Staged(1000 * X, Y, seed=3).loss() == model.loss() != Staged(1000 * X, Y, seed=4).loss()


def test_only_the_first_fit_initialises_and_every_fit_optimises():
    model = Staged(X, Y, seed=0).fit(max_iter=3)
    assert len(model.history.losses) == (1 + 1) + (1 + 3)  # and none of the helper's
    close(model.loss(), model.best)
    assert model.fit(max_iter=3).calls == ["SparseSpectrumKernel", "costly", "costly"]


def test_a_kernel_or_lengthscales_of_the_user_are_not_initialised():
    assert Staged(X, Y, ScaleKernel(MaternKernel())).fit(max_iter=1).calls == ["costly"]
    model = Staged(X, Y, seed=0)
    spectrum, rbf = (part.base_kernel for part in model.kernel.kernels)
    spectrum.lengthscale = 0.5
    rbf.requires_grad_(False)
    assert model.fit(max_iter=1).calls == ["costly"]


def test_a_kernel_without_lengthscales_is_initialised_once():
    class Linear(Staged):
        def _make_kernel(self, initializer, kernel):
            return LinearKernel()

        def _initialize(self, run, kernel):
            gpyx.GP._initialize(self, run, kernel)  # which has nothing to scan
            self.calls.append(kernel is self.kernel)

    assert Linear(X, Y).fit(max_iter=2).fit(max_iter=2).calls == [True, "costly", "costly"]


def test_a_subclass_resumes_from_a_checkpoint_without_repeating_work(tmp_path):
    first, again = (Staged(X, Y, seed=0).fit(max_iter=3, checkpoint=tmp_path / "fit") for _ in range(2))
    assert (again.calls, again.factor, again.history.losses) == ([], 2.0, first.history.losses)
    assert again.loss() == first.loss()


def test_one_hook_is_enough():
    class Rough(gpyx.GP):
        def _make_kernel(self, initializer, kernel):
            return initializer.scaled(MaternKernel(0.5, **initializer.kernel_options()))

    model = Rough(X, Y).fit(max_iter=5)
    plain = gpyx.GP(X, Y, ScaleKernel(MaternKernel(0.5, ard_num_dims=2)))
    plain.kernel.double().base_kernel.lengthscale = model.kernel.base_kernel.lengthscale
    plain.kernel.outputscale, plain.mean.constant = model.kernel.outputscale, model.mean.constant.detach()
    plain.likelihood.noise = model.likelihood.noise
    close(model.log_evidence(), plain.log_evidence())
    assert repr(model).startswith("Rough: 30 rows") and "MaternKernel(nu=0.5)" in repr(model)


def test_helpers_that_only_share_a_name_with_a_hook_stay_the_users():
    class Older(gpyx.GP):
        def __init__(self, x, y):
            super().__init__(x, y)
            self.spare = self._make_kernel()

        @staticmethod
        def _make_kernel():
            return LinearKernel().requires_grad_(False)

        def _initialize(self):
            raise AssertionError

        def _optimize(self, steps=3):
            return self.fit(max_iter=steps)

    with pytest.warns(gpyx.GpyxWarning, match=r"Older\._\w+ is not used as the hook _\w+\(self, ") as caught:
        model = Older(X, Y)._optimize()
    assert len(caught) == 3
    assert model.history.losses == gpyx.GP(X, Y).fit(max_iter=3).history.losses


def test_a_hook_may_be_static_or_pass_its_arguments_on():
    class Loose(gpyx.GP):
        @staticmethod
        def _make_kernel(start, kernel=None):
            return start.scaled(MaternKernel())

        def _optimize(self, *arguments):
            super()._optimize(*arguments)
            self.done = True

    model = Loose(X, Y).fit(max_iter=1)
    assert model.done and type(model.kernel.base_kernel) is MaternKernel


def test_a_named_model_still_fits_once_its_kernel_has_no_lengthscale():
    model = gpyx.InducingGP(X, Y, num_inducing=2, seed=0)
    model.kernel.base_kernel.base_kernel = LinearKernel().double()
    start = model.loss()
    assert model.fit(max_iter=3).loss() < start


@pytest.mark.parametrize("build", [gpyx.GP, gpyx.SSGP, gpyx.NetworkMixture, gpyx.BTG])
@pytest.mark.parametrize("order", [1, -1])
def test_a_model_mixes_with_an_abstract_module_as_botorch_has_them(build, order):
    class Mixin(torch.nn.Module, ABC):
        pass

    model = type("Mixed", (Mixin, build)[::order], {})(X, Y, seed=0)
    assert model.loss() == build(X, Y, seed=0).loss()


@pytest.mark.parametrize("batch", [(), (3,)])
def test_a_shared_lengthscale_starts_at_the_mean_of_those_that_it_stands_for(batch):
    class Isotropic(gpyx.GP):
        def _make_kernel(self, initializer, kernel):
            return initializer.scaled(MaternKernel()) + initializer.scaled(RBFKernel(active_dims=[1]))

    x, y = regression(10, batch=batch)
    half_ranges = (x.amax(-2) - x.amin(-2)) / x.std(-2, correction=0) / 2
    both, second = (part.base_kernel.lengthscale for part in Isotropic(x, y).kernel.kernels)
    close(both, [[half_ranges.mean()]])
    close(second, [[half_ranges[..., 1].mean()]])
