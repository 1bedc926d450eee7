"""A killed fit is a copy of its checkpoint at some moment, and a new model of the same script."""

import collections
import errno
import zipfile
from functools import partial

import gpytorch
import pytest
import torch

import gpyx
from gpyx.knots import KnotSearch
from gpyx.training import checkpoint, objective
from gpyx.training.journal import Journal

from ..suite.tools import regression

X, Y = regression()
PROBIT = gpyx.likelihoods.ProbitLikelihood
SEARCH = KnotSearch(num_starting=2, max_knots=4, proposal="random")
STEP = torch.linspace(0, 1, 80, dtype=torch.float64)

WIDE = 2 * regression(160)[0]
MODELS = {
    "scan": lambda: gpyx.GP(X, Y),
    "float32 batch": lambda: gpyx.GP(X.expand(2, -1, -1), torch.stack([Y, Y.sin()]), dtype=torch.float32),
    "pilot and bound": lambda: gpyx.SSGP(X, Y, num_frequencies=3, bound_noise=True),
    "projection": lambda: gpyx.MarginalizedNetwork(X, Y, num_units=4, activation="erf", projection_dims=1),
    "members together": lambda: gpyx.NetworkMixture(X, Y, num_networks=2, num_units=3, bound_noise=True),
    "members in turn": lambda: gpyx.NetworkMixture(
        X, Y, num_networks=2, num_units=3, transform=gpyx.transforms.SinhArcSinh()
    ),
    "ep": lambda: gpyx.InducingGP(X, Y.gt(0), num_inducing=2, likelihood=PROBIT()),
    "knots": lambda: gpyx.InducingGP(X, Y, num_inducing=SEARCH),
    "held out": lambda: gpyx.SSWIM(
        STEP, (STEP > 0.5) + 0.02 * (97 * STEP).sin(), num_frequencies=8, num_warp_frequencies=4, depth=1
    ),
    "neighbours": lambda: gpyx.VecchiaGP(X, Y, num_neighbors=3),
    "frequencies": lambda: gpyx.VecchiaGP(WIDE, WIDE.sum(-1).sin(), num_neighbors=1, num_prediction_neighbors=2),
    "taag": lambda: gpyx.TAAG(X[:12], Y[:12].exp()),
    "taag with features": lambda: gpyx.TAAG(X[:12], Y[:12].exp(), num_features=8),
    "btg": lambda: gpyx.BTG(X[:12], Y[:12], num_nodes=32),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*effective:gpyx.GpyxWarning")


class Evaluations:
    """Counts the evaluations that stages make, and presses Ctrl-C in one of them."""

    def __init__(self, monkeypatch):
        self.count, self.interrupt_at = 0, None
        evaluate = objective.Objective._evaluate

        def counted(*arguments):
            self.count += 1
            if self.count == self.interrupt_at:
                raise KeyboardInterrupt
            return evaluate(*arguments)

        monkeypatch.setattr(objective.Objective, "_evaluate", counted)

    def of(self, model, interrupt_at=None, **options):
        self.count, self.interrupt_at = 0, interrupt_at
        model.fit(**options)
        return self.count


@pytest.fixture
def evaluations(monkeypatch):
    return Evaluations(monkeypatch)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.ckpt"


@pytest.fixture
def moments(monkeypatch, evaluations):
    """Each content that the file could have had, with the number of evaluations by then."""
    seen = []

    def changed(self):
        self._unwritten = True
        seen.append((evaluations.count, {**self._head, "entries": self.journal.entries()}))

    monkeypatch.setattr(checkpoint._Checkpoint, "_changed", changed)
    return seen


def assert_same(model, expected):
    torch.testing.assert_close(model.state_dict(), expected.state_dict(), rtol=0, atol=0)
    assert model.history.losses == expected.history.losses
    assert model.history.stop_reason == expected.history.stop_reason
    assert model._random._source.bit_generator.state == expected._random._source.bit_generator.state


def small(**options):
    return gpyx.SSGP(X, Y, **{"num_frequencies": 3, **options})


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.usefixtures("short_starts")
def test_a_killed_fit_goes_on_to_the_same_model(name, path, evaluations, moments):
    max_iter = 6 if name == "held out" else 2
    whole = MODELS[name]()
    total = evaluations.of(whole, max_iter=max_iter, checkpoint=path)
    for spent, content in [moments[2 * len(moments) // 3], moments[-1]]:
        torch.save(content, path)
        torch.manual_seed(spent)  # as in a new process, where a model without a seed starts elsewhere
        model = MODELS[name]()
        assert evaluations.of(model, max_iter=max_iter, checkpoint=path) == total - spent
        assert_same(model, whole)


@pytest.mark.parametrize("name", ["ep", "knots"])
@pytest.mark.usefixtures("short_starts")
def test_the_same_model_goes_on_after_ctrl_c_as_if_it_had_no_checkpoint(name, path, evaluations):
    whole, model = MODELS[name](), MODELS[name]()
    total = evaluations.of(whole, max_iter=2)
    evaluations.of(model, total - 2, max_iter=2, checkpoint=path)
    assert model.history.stop_reason == "interrupted"
    assert evaluations.of(model, max_iter=2, checkpoint=path) <= 6
    assert_same(model, whole)


def test_a_stopping_rule_keeps_its_state(path, evaluations):
    class Rule:
        def __init__(self, model):
            self.model, self.count, self.seen = model, 0, []

        def __call__(self):
            self.count += 1
            self.seen.append(self.model.likelihood.noise.detach())
            return self.count == 4

    class Stopped(gpyx.GP):
        def _optimize(self, run):
            rule = Rule(self)
            run.minimize(self, until=rule)
            self.likelihood.noise = rule.seen[0]

    whole = Stopped(X, Y)
    evaluations.of(Stopped(X, Y), evaluations.of(whole), checkpoint=path)
    for _ in range(2):
        assert_same(Stopped(X, Y).fit(checkpoint=path), whole)


@pytest.mark.parametrize(
    "choice",
    [
        lambda model: "adam",
        lambda model: partial(torch.optim.SGD, lr=1e-3, momentum=0.9),
        lambda model: torch.optim.Adagrad,
        lambda model: torch.optim.RMSprop(model.parameters(), lr=0.02),
        lambda model: torch.optim.LBFGS(model.parameters(), max_iter=2, line_search_fn="strong_wolfe"),
    ],
)
def test_any_optimiser_keeps_its_state_through_all_stages(choice, path, evaluations):
    whole, first, second = (small(bound_noise=True) for _ in range(3))
    for model in (whole, first, second):
        model.kernel.base_kernel.lengthscale = 1.0  # which spares the pilot
    total = evaluations.of(whole, max_iter=3, optimizer=choice(whole))
    evaluations.of(first, total, max_iter=3, optimizer=choice(first), checkpoint=path)
    assert evaluations.of(second, max_iter=3, optimizer=choice(second), checkpoint=path) <= 4
    assert_same(second, whole)


def test_an_optimiser_with_other_state_goes_on_from_the_parameters(path, evaluations):
    class Remembering(torch.optim.SGD):
        def step(self, closure):
            self.state[self.param_groups[0]["params"][0]].setdefault("losses", collections.deque()).append(closure())
            super().step()

    whole, model = (gpyx.GP(X, Y) for _ in range(2))
    with pytest.warns(gpyx.GpyxWarning, match="state of Remembering") as caught:
        gpyx.GP(X, Y).fit(max_iter=3, optimizer=Remembering, checkpoint=path)
    assert len(caught) == 1
    with pytest.warns(gpyx.GpyxWarning):
        assert evaluations.of(model, max_iter=5, optimizer=Remembering, checkpoint=path) == 2
    assert_same(model, whole.fit(max_iter=5, optimizer=Remembering))


def test_a_finished_checkpoint_gives_its_model_without_a_search(path, monkeypatch):
    whole, model, losses = MODELS["btg"]().fit(checkpoint=path), MODELS["btg"](), []
    written = path.stat().st_mtime_ns
    log_evidence = type(model).log_evidence
    monkeypatch.setattr(type(model), "log_evidence", lambda self: losses.append(0) or log_evidence(self))
    monkeypatch.setattr("gpyx.models.btg.nodes.NodeSet.place", None)
    assert_same(model.fit(checkpoint=path), whole)
    assert len(losses) == 2  # of the start, to recognise the model, and of the result, for its warnings
    assert path.stat().st_mtime_ns == written


@pytest.mark.parametrize(("name", "keeps_all"), [("scan", True), ("pilot and bound", False)])
def test_a_larger_max_iter_gives_what_it_would_have_given_at_once(name, keeps_all, path, evaluations):
    whole, first, model = (MODELS[name]() for _ in range(3))
    total, spent = evaluations.of(whole, max_iter=6), evaluations.of(first, max_iter=3, checkpoint=path)
    rest = evaluations.of(model, max_iter=6, checkpoint=path)
    assert rest == total - spent if keeps_all else total - spent < rest < total
    assert_same(model, whole)
    MODELS[name]().fit(max_iter=0, checkpoint=path)
    assert_same(MODELS[name]().fit(max_iter=2, checkpoint=path), whole)  # and smaller ones undo nothing


def test_members_each_go_further(path, evaluations):
    def build():
        model = gpyx.NetworkMixture(X, Y, num_networks=2, num_units=3, mean=gpytorch.means.ZeroMean())
        for member in model.members:
            member.kernel.base_kernel.lengthscale = 1.0
        return model

    whole, model = build(), build()
    total, spent = evaluations.of(whole, max_iter=4), evaluations.of(build(), max_iter=2, checkpoint=path)
    assert evaluations.of(model, max_iter=4, checkpoint=path) == total - spent
    assert_same(model, whole)


def test_select_knots_goes_on_to_more_knots(path):
    whole, first, model = (gpyx.InducingGP(X, Y, num_inducing=2) for _ in range(3))
    options = {"proposal": "random", "max_iter": 3, "tol": 0}
    gpyx.select_knots(first, max_knots=3, checkpoint=path, **options)
    gpyx.select_knots(model, max_knots=4, checkpoint=path, **options)
    assert_same(model, gpyx.select_knots(whole, max_knots=4, **options))


def changed(change):
    model = small(seed=0)
    change(model)
    return model


class Shifted(gpytorch.means.ConstantMean):
    shift = 0

    def forward(self, x):
        return super().forward(x) + self.shift


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (lambda: gpyx.SSGP(X, Y + (torch.arange(len(Y)) == 7), num_frequencies=3, seed=0), {}, "other data"),
        (lambda: gpyx.SSGP(X[1:], Y[1:], num_frequencies=3, seed=0), {}, "other data"),
        (lambda: gpyx.GP(X, Y, seed=0), {}, "the model was SSGP, not GP"),
        (lambda: small(seed=1), {}, "the seed was 0, not 1"),
        (lambda: small(seed=0, num_frequencies=4), {}, r"shape \(3, 2\), not .* \(4, 2\)"),
        (lambda: small(seed=0, nu=1.5), {}, "nu was inf, not 1.5"),
        (lambda: small(seed=0, min_noise=1e-9), {}, "lower_bound was different"),
        (lambda: small(seed=0, dtype=torch.float32), {}, "dtype"),
        (lambda: changed(lambda model: model.likelihood.requires_grad_(False)), {}, "raw_noise was trainable"),
        (lambda: small(seed=0), {"optimizer": "adam"}, "the optimiser was LBFGS, not Adam"),
    ],
)
def test_another_fit_is_refused(build, options, message, path):
    small(seed=0).fit(max_iter=0, checkpoint=path)
    model, content = build(), path.read_bytes()
    start = model.loss()
    with pytest.raises(ValueError, match=message):
        model.fit(checkpoint=path, **options)
    assert path.read_bytes() == content
    assert model.loss() == start


def test_a_part_whose_code_has_changed_is_refused(path, monkeypatch):
    small(mean=Shifted()).fit(max_iter=0, checkpoint=path)
    monkeypatch.setattr(Shifted, "shift", 1)
    torch.manual_seed(1)
    model = small(mean=Shifted())
    start = model.loss()
    with pytest.raises(ValueError, match="the model or its data has changed"):
        model.fit(checkpoint=path)
    assert model.loss() == start


def test_other_starting_values_are_replaced_with_a_warning(path):
    whole, model = small().fit(max_iter=2, checkpoint=path), small()
    model.likelihood.noise = 0.5
    with pytest.warns(gpyx.GpyxWarning, match="the start of likelihood.noise_covar.raw_noise"):
        assert_same(model.fit(max_iter=2, checkpoint=path), whole)


def test_large_data_is_known_by_a_sample_of_its_rows(monkeypatch):
    from gpyx.training import state

    monkeypatch.setattr(state, "_DIGEST_VALUES", 10)
    monkeypatch.setattr(state, "_DIGEST_ROWS", 3)
    ys = [Y + (torch.arange(len(Y)) == row) for row in (-1, 1, len(Y) - 1)]
    digests = [state.Resumable(gpyx.GP(X, y)).data_digest() for y in ys]
    assert digests[0] == digests[1] != digests[2]


class Payload:
    def __reduce__(self):
        return pytest.fail, ("The file was unpickled.",)


def flip_a_value(path):
    content = bytearray(path.read_bytes())
    with zipfile.ZipFile(path) as archive:
        values = max((archive.read(name) for name in archive.namelist() if "/data/" in name), key=len)
    content[content.index(values)] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (flip_a_value, "damaged"),
        (lambda path: path.write_text("x,y\n1,2\n"), "not a checkpoint"),
        (lambda path: torch.save(small().state_dict(), path), "not a checkpoint"),
        (lambda path: torch.save(torch.ones(3), path), "not a checkpoint"),
        (lambda path: torch.save(Payload(), path), "not a checkpoint"),
        (lambda path: torch.save({**torch.load(path, weights_only=True), "version": "0.0"}, path), "gpyx 0.0 wrote"),
    ],
)
def test_a_bad_file_is_refused_and_kept(spoil, message, path):
    small().fit(max_iter=0, checkpoint=path)
    spoil(path)
    content = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        small().fit(checkpoint=path)
    assert path.read_bytes() == content


def test_a_bad_path_fails_before_the_fit(tmp_path):
    model = small()
    start = model.loss()
    for path, error in [(tmp_path, ValueError), (tmp_path / "no" / "fit", FileNotFoundError), (True, TypeError)]:
        with pytest.raises(error):
            model.fit(checkpoint=path)
    assert model.loss() == start


def test_leftovers_of_this_checkpoint_are_removed(path, monkeypatch):
    other = path.with_name("fit.ckpt.2")
    with monkeypatch.context() as killed:
        killed.setattr("pathlib.Path.replace", lambda *_: None)
        killed.setattr("pathlib.Path.unlink", lambda *_, **__: None)
        small().fit(max_iter=0, checkpoint=other)
        others = set(path.parent.iterdir())
        small().fit(max_iter=0, checkpoint=path)
    assert set(path.parent.iterdir()) > others > set()
    small().fit(max_iter=0, checkpoint=str(path))
    assert set(path.parent.iterdir()) == {path, *others}


def test_a_full_disk_does_not_end_the_fit(path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    small().fit(max_iter=1, checkpoint=path)
    content, model = path.read_bytes(), small()
    monkeypatch.setattr("os.fsync", full)
    with pytest.warns(gpyx.GpyxWarning, match="No space left"):
        model.fit(max_iter=3, checkpoint=path)
    assert_same(model, small().fit(max_iter=3))
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == content


@pytest.mark.parametrize(("cost", "longest_gap"), [(0.01, 2.0), (1.0, 52.0)])
def test_writes_are_frequent_and_take_a_small_share_of_the_time(cost, longest_gap, path, monkeypatch):
    """On a clock that gives an iteration one second."""
    now, writes, record = [0.0], [], Journal.record

    def pass_time(seconds):
        now[0] += seconds

    monkeypatch.setattr(checkpoint, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    monkeypatch.setattr(checkpoint, "_save", lambda *_: writes.append(now[0]) or pass_time(cost))
    monkeypatch.setattr(Journal, "record", lambda *a, **k: pass_time(1.0) or record(*a, **k))
    model = gpyx.GP(X[:8], Y[:8], gpytorch.kernels.RBFKernel())  # the default kernel would start at its optimum
    model.fit(max_iter=60, optimizer=partial(torch.optim.Adam, lr=1e-2), checkpoint=path)
    assert now[0] > 60
    assert torch.tensor(writes).diff().max() <= longest_gap + 2 * cost
    assert (len(writes) - 2) * cost <= 0.02 * now[0]
