"""Three processes on gloo, against one. They start once, and serve every test."""

import multiprocessing
import os
import pickle
import signal
import time
import traceback
import warnings
import weakref
from datetime import timedelta
from types import SimpleNamespace

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
import torch.distributed as dist
from linear_operator.utils.errors import NotPSDError
from torch.testing import assert_close

import gpyx
from gpyx import _group
from gpyx.training import Run
from tests.scale_cases import CASES, ROWS, results, tables
from tests.suite.budgets import shortest_starts

UNEQUAL, ONE_EMPTY, ONE_ROW = (0, 9, 40, ROWS), (0, 0, 25, ROWS), (0, ROWS - 1, ROWS, ROWS)
ALIKE = ("columns", "mean", "one noise", "vfe noise", "dtc", "sor", "words", "robust", "laplace", "x_variance")
"""Cases whose fit has the objects and stages of another's."""
pytestmark = pytest.mark.usefixtures("shortest_starts")


def serve(rank, store, connection):
    torch.set_num_threads(1)
    torch.manual_seed(rank)
    shortest_starts(pytest.MonkeyPatch())
    warnings.simplefilter("error", gpyx.GpyxWarning)
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=3, timeout=timedelta(seconds=60))
    while True:
        function, arguments = connection.recv()
        try:
            result = function(*arguments)
        except Exception as error:
            error.add_note(traceback.format_exc())
            result = error
        connection.send_bytes(pickle.dumps(result))


class Ranks:
    def __init__(self, folder):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload([__name__, "scipy.stats", "sklearn.cluster", "torch._dynamo"])
        pipes = [context.Pipe() for _ in range(3)]
        self.connections = [own for own, _ in pipes]
        self.processes = [
            context.Process(target=serve, args=(rank, (folder / "store").as_uri(), theirs), daemon=True)
            for rank, (_, theirs) in enumerate(pipes)
        ]
        for process in self.processes:
            process.start()

    def outcomes(self, function, *arguments, answering=3):
        for connection in self.connections:
            connection.send((function, arguments))
        assert all(connection.poll(120) for connection in self.connections[:answering])
        return [pickle.loads(connection.recv_bytes()) for connection in self.connections[:answering]]

    def __call__(self, function, *arguments):
        outcomes = self.outcomes(function, *arguments)
        for outcome in outcomes:
            if isinstance(outcome, Exception):
                raise outcome
        return outcomes

    def close(self):
        for process in self.processes:
            process.kill()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    started = Ranks(tmp_path_factory.mktemp("ranks"))
    yield started
    started.close()


def shard(cuts, arrays=None):
    rank = dist.get_rank()
    return {name: table[cuts[rank] : cuts[rank + 1]] for name, table in (arrays or tables()).items()}


def build(name, cuts, arrays=None, seed=0):
    return CASES[name](shard(cuts, arrays), seed=seed, process_group=dist.group.WORLD)


def evaluate(name, cuts, chunk):
    with gpyx.set_chunk_size(chunk):
        model = build(name, cuts)
        return results(model), model.loo(latent=True).mean


@pytest.mark.parametrize(("cuts", "chunk"), [(ONE_EMPTY, 16), (ONE_ROW, None)])
@pytest.mark.parametrize("name", CASES)
def test_shards_give_what_all_rows_give(ranks, name, cuts, chunk):
    whole = CASES[name](tables(), seed=0)
    found, left_out = zip(*ranks(evaluate, name, cuts, chunk), strict=True)
    assert_close(found[0], results(whole), rtol=1e-9, atol=1e-9)
    for other in found[1:]:
        assert_close(other, found[0], rtol=0, atol=0)
    assert_close(torch.cat(left_out, -1 if name == "batch" else 0), whole.loo(latent=True).mean)


def in_float32(likelihood, cuts=None):
    """Sorted rows with little noise, so that the ranks' own sums would ask for different routes."""
    x = torch.linspace(0, 6, 2400)
    y = x.sin() + 0.01 * torch.randn(2400, generator=torch.Generator().manual_seed(0))
    rows = shard(cuts, {"x": x, "y": y}) if cuts else {"x": x, "y": y}
    options = {"likelihood": likelihood()} if likelihood else {"noise": 1e-4}
    group = dist.group.WORLD if cuts else None
    model = gpyx.SSGP(**rows, num_frequencies=10, dtype=torch.float32, seed=0, process_group=group, **options)
    model.kernel.base_kernel.lengthscale = 0.7
    (loss := model.loss()).backward()
    return loss.detach(), model.kernel.raw_outputscale.grad, model.loo(latent=True).mean


@pytest.mark.parametrize("likelihood", [None, gpyx.likelihoods.LaplaceNoiseLikelihood])
def test_all_ranks_whiten_together_in_float32(ranks, likelihood):
    losses, slopes, left_out = zip(*ranks(in_float32, likelihood, (0, 0, 3, 2400)), strict=True)
    assert losses[0] == losses[1] == losses[2]
    loss, slope, whole = in_float32(likelihood)
    assert_close((losses[0], torch.cat(left_out)), (loss, whole), rtol=1e-5, atol=1e-4)
    assert_close(slopes[0], slope, rtol=0.01, atol=0)


def fit(name, cuts, seed):
    model = build(name, cuts, seed=seed).fit(max_iter=3)
    alone = model.predict(tables()["x"][:3], latent=True).mean if dist.get_rank() == 1 else None
    return model.state_dict(), model.history.losses, alone


@pytest.mark.parametrize("name", ["ssgp", "vfe", "transform", "sswim", "ep", "counts"])
def test_a_fit_is_that_of_one_process_and_any_rank_can_predict_alone(ranks, name):
    whole = CASES[name](tables(), seed=0).fit(max_iter=3)
    found = ranks(fit, name, UNEQUAL, 0)
    assert found[0][1] == found[1][1] == found[2][1] == pytest.approx(whole.history.losses, rel=1e-5)
    assert_close(found[1][2], whole.predict(tables()["x"][:3], latent=True).mean, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", ["mixture", "fitc"])
def test_ranks_with_different_random_numbers_end_with_the_same_model(ranks, name):
    first, *others = (state for state, _, _ in ranks(fit, name, ONE_EMPTY, None))
    for state in others:
        assert_close(state, first, rtol=0, atol=0)


class Shaken(torch.optim.SGD):
    def step(self, closure):
        super().step(closure)
        for parameter in self.param_groups[0]["params"]:
            parameter.data += 1e-3 * torch.randn_like(parameter)


def unlike(shaken):
    """Each rank has its own start, frozen value and prior, as rounding on unlike devices would give it."""
    model, rank = build("ssgp", ONE_EMPTY), dist.get_rank()
    model.kernel.register_prior("own", gpytorch.priors.NormalPrior(float(rank), 1.0), "outputscale")
    model.kernel.outputscale, model.mean.constant = 1.0 + rank, 0.1 * rank
    run = Run(2, (lambda parameters: Shaken(parameters, lr=1e-3)) if shaken else "lbfgs", group=model._rows.group)
    run.minimize(model, frozen=model.mean.parameters())
    return run.history.losses, [parameter.detach() for parameter in model.parameters()]


@pytest.mark.parametrize("shaken", [False, True])
def test_a_stage_follows_the_first_rank(ranks, shaken):
    first, *others = ranks(unlike, shaken)
    assert_close(others, [first, first], rtol=0, atol=0)


def shuffled():
    kernel = gpyx.kernels.SparseSpectrumKernel(3, num_dims=1, active_dims=[dist.get_rank() % 2], seed=0)
    t = shard(UNEQUAL)
    return gpyx.GP(t["x"], t["y"], kernel, process_group=dist.group.WORLD).kernel.active_dims.tolist()


def test_buffers_of_whole_numbers_are_those_of_the_first_rank(ranks):
    assert ranks(shuffled) == [[0]] * 3


def stumbles(error, backward):
    """Rank 1 alone has no answer at the second point that is tried."""
    model, calls = build("ssgp", UNEQUAL), iter(range(100))
    forward = model.mean.forward

    def check(*_):
        if next(calls) == 1 and dist.get_rank() == 1:
            raise error("no answer")

    def mean(x):
        value = forward(x).clone()
        if backward and value.requires_grad:
            value.register_hook(check)
        return value

    evaluation, model.mean.forward = model._evaluation, mean
    model._evaluation = evaluation if backward else lambda: check() or evaluation()
    run = Run(2, "adam", group=model._rows.group)
    run.minimize(model)
    return run.history.losses


@pytest.mark.parametrize(("error", "backward"), [(NotPSDError, False), (gpyx.NumericalError, True)])
def test_a_step_that_fails_on_one_rank_is_rejected_on_all(ranks, error, backward):
    first, *others = ranks(stumbles, error, backward)
    assert others == [first, first]
    assert len(first) == 2


def in_a_subgroup():
    pair, rank = dist.new_group([1, 2]), dist.get_rank()
    if rank == 0:
        return None
    model = CASES["ssgp"](shard((0, 0, 20, ROWS)), seed=0, process_group=pair).fit(max_iter=0)
    if rank == 2:
        model.to("cpu").predict(tables()["x"])  # a move that changes nothing keeps the posterior
    return results(model)


def test_a_subgroup_without_the_first_process(ranks):
    assert_close(ranks(in_a_subgroup)[2], results(CASES["ssgp"](tables(), seed=0)), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("backends", "bound", "expected"),
    [
        ("cpu:gloo,cuda:gloo", None, "cpu"),
        ("cuda:nccl", None, "cuda:3"),
        ("cpu:gloo,cuda:nccl", None, "cuda:3"),
        ("cuda:nccl", torch.device("cuda:1"), "cuda:1"),
    ],
)
def test_sums_travel_from_the_device_of_the_backend(monkeypatch, backends, bound, expected):
    monkeypatch.setattr(dist, "get_backend_config", lambda group: backends)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 3)
    assert _group._exchange_device(SimpleNamespace(bound_device_id=bound)) == torch.device(expected)


def search():
    return gpyx.select_knots(build("vfe", ONE_EMPTY), max_knots=7, max_iter=2, proposal="random").inducing_points


def test_knots(ranks):
    whole = gpyx.select_knots(CASES["vfe"](tables(), seed=0), max_knots=7, max_iter=2, proposal="random")
    for points in ranks(search):
        assert_close(points, whole.inducing_points, rtol=1e-4, atol=1e-4)


def extend():
    new = shard((0, 3, 3, 5))
    return results(build("noise", ONE_EMPTY).condition_on(new["x"] + 0.5, new["y"], noise=0.2 + dist.get_rank()))


def test_each_rank_adds_its_own_rows(ranks):
    t = tables()
    whole = CASES["noise"](t, seed=0).condition_on(t["x"][:5] + 0.5, t["y"][:5], noise=[0.2, 0.2, 0.2, 2.2, 2.2])
    assert_close(ranks(extend)[1], results(whole), rtol=1e-9, atol=1e-9)


def frames():
    t = shard(UNEQUAL)
    x = pd.DataFrame(t["x"], columns=["a", "b"])
    return CASES["ssgp"](
        {**t, "x": x[["b", "a"]] if dist.get_rank() else x}, seed=0, process_group=dist.group.WORLD
    ).loss()


def test_columns_are_matched_by_name(ranks):
    assert_close(ranks(frames)[2], CASES["ssgp"](tables(), seed=0).loss())


def stored(folder):
    model = build("ep", UNEQUAL).fit(max_iter=2, checkpoint=folder / "progress")
    resumed = build("ep", UNEQUAL).fit(max_iter=4, checkpoint=folder / "progress")
    if dist.get_rank() == 0:
        resumed.save(folder / "model", prediction_only=True)
    return model.history.losses, resumed.history.losses, resumed.predict(tables()["x"]).mean


def test_checkpoints_and_saving(ranks, tmp_path):
    first, resumed, mean = ranks(stored, tmp_path)[2]
    assert resumed[-1] < first[-1]
    assert_close(gpyx.load(tmp_path / "model").predict(tables()["x"]).mean, mean)


def resumed(folder, name):
    """Only rank 0 has the folder, and the second run has other random numbers."""
    path = folder / "progress" if dist.get_rank() == 0 else folder / "absent" / "progress"
    torch.manual_seed(dist.get_rank())
    whole = build(name, ONE_EMPTY, seed=None).fit(max_iter=2)
    build(name, ONE_EMPTY, seed=None).fit(max_iter=1, checkpoint=path)
    torch.manual_seed(7 + dist.get_rank())
    models = [build(name, ONE_EMPTY, seed=None).fit(max_iter=2, checkpoint=path) for _ in range(2)]
    with pytest.raises(ValueError, match="other data"):
        build(name, UNEQUAL, seed=None).fit(checkpoint=path)
    return whole.state_dict(), *(model.state_dict() for model in models)


@pytest.mark.parametrize("name", ["vfe", "mixture", "sswim"])
def test_all_ranks_resume_from_the_file_of_the_first(ranks, tmp_path, name):
    for whole, *others in ranks(resumed, tmp_path, name):
        assert_close(others, [whole, whole], rtol=0, atol=0)


def spoiled(fault):
    t, options, guilty = shard(UNEQUAL), {}, dist.get_rank() == 1
    if guilty and fault == "nan":
        t["y"][4] = np.nan
    if guilty and fault == "length":
        t["y"] = t["y"][1:]
    if guilty and fault == "columns":
        t["x"] = t["x"][:, :1]
    if guilty and fault == "keyword":
        options = {"noise": 0.1}
    if fault == "empty":
        t = shard((0, 0, 0, 0))
    if fault == "dense":
        gpyx.GP(t["x"], t["y"], process_group=dist.group.WORLD)
    count = 0 if guilty and fault == "option" else 5 if guilty and fault == "model" else 4
    model = gpyx.SSGP(t["x"], t["y"], num_frequencies=count, process_group=dist.group.WORLD, **options)
    if fault == "mean":
        model.mean.forward = lambda x: x[..., 0] / 0 if not guilty else 1 / 0
    model.fit(max_iter=-1 if guilty and fault == "fit" else 1)


@pytest.mark.parametrize(
    ("fault", "kind", "message"),
    [
        ("nan", ValueError, "y must be finite, but is nan at row 4"),
        ("length", ValueError, "y must have one row for each"),
        ("columns", ValueError, "agree on the shape of x"),
        ("keyword", ValueError, "agree on the per-row keywords"),
        ("empty", ValueError, "empty on all"),
        ("dense", ValueError, "dense kernel needs all rows in one process"),
        ("option", ValueError, "num_frequencies"),
        ("model", RuntimeError, "out of step"),
        ("fit", ValueError, "max_iter"),
        ("mean", Exception, "division by zero"),
    ],
)
def test_a_fault_on_one_rank_raises_on_all(ranks, fault, kind, message):
    for outcome in ranks.outcomes(spoiled, fault):
        assert isinstance(outcome, kind)
        assert message in str(outcome)
    assert ranks(frames)[0].isfinite()


def traffic(name, copies):
    arrays = {key: np.concatenate([table] * copies) for key, table in tables().items()}
    model, sizes, reduce = build(name, [copies * cut for cut in UNEQUAL], arrays), [], dist.all_reduce
    dist.all_reduce = lambda tensor, *args, **options: sizes.append(tensor.numel()) or reduce(tensor, *args, **options)
    gather, dist.all_gather_object = dist.all_gather_object, None
    try:
        model.loss().backward()
    finally:
        dist.all_reduce, dist.all_gather_object = reduce, gather
    return max(sizes)


@pytest.mark.parametrize("name", ["ssgp", "ep", "laplace"])
def test_only_small_sums_cross_the_wire(ranks, name):
    assert max(ranks(traffic, name, 20)) <= 2 * 8**2


def long_sum():
    return _group.Group.of(dist.group.WORLD).sum(torch.arange(300.0) * dist.get_rank())


def test_a_sum_too_long_for_the_first_exchange(ranks):
    assert_close(ranks(long_sum), [3 * torch.arange(300.0)] * 3)


def outlives(name):
    group = weakref.ref(dist.new_group([0, 1, 2]))
    model = CASES[name](shard(UNEQUAL), seed=0, process_group=group()).fit(max_iter=1)
    dist.destroy_process_group(group())
    assert group() is None
    with pytest.raises(RuntimeError, match="has been destroyed"):
        model.loss()
    return model.predict(tables()["x"], latent=True).mean


@pytest.mark.parametrize("name", [name for name in CASES if name not in ALIKE])
def test_a_model_does_not_keep_a_destroyed_group_alive_and_still_predicts(ranks, name):
    first, *others = ranks(outlives, name)
    assert_close(others, [first, first])


def destroys_while_busy():
    group = _group.Group.of(dist.new_group([0, 1, 2]))
    if dist.get_rank() == 0:  # whose thread still has this tensor to free when the group ends
        dist.all_reduce(torch.ones(3), group=group.handle, async_op=True)
    else:
        time.sleep(0.3)
        dist.all_reduce(torch.ones(3), group=group.handle)
    dist.destroy_process_group(group.handle)
    return group.reference() is None


def test_destroying_a_group_does_not_deadlock_with_its_threads(ranks):
    assert ranks(destroys_while_busy) == [True] * 3


def dies():
    model = build("ssgp", UNEQUAL)
    if dist.get_rank() == 2:
        model.mean.forward = lambda x: os.kill(os.getpid(), signal.SIGKILL)
    model.fit()


def test_a_rank_that_dies_ends_the_others(tmp_path):
    ranks = Ranks(tmp_path)
    try:
        for outcome in ranks.outcomes(dies, answering=2):
            assert isinstance(outcome, RuntimeError)
            assert "lost another process" in str(outcome)
    finally:
        ranks.close()


def test_a_wrong_group_is_refused():
    with pytest.raises(TypeError, match="process_group must be"):
        CASES["ssgp"](tables(), process_group="world")
