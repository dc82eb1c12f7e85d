"""A tape's operations, fused into CUDA or C++ and run as graphs, give what torch gives."""

from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

import torchflow
from experiments import hand_loops
from experiments.common import seeded
from experiments.launches import Operations
from torchflow.kernels.backends import Backend
from torchflow.kernels.cuda.machines import Host
from torchflow.kernels.faults import Fault
from torchflow.kernels.first_use import Mismatch
from torchflow.kernels.replay import cuda_fusion, graphs, replay
from torchflow.kernels.replay.recorder import TapeRecorder

CUDA = Backend("cuda", torch.device("cpu"))


def fused(function, *examples, backend=CUDA):
    """Return a function of tensors as a replay of one step."""

    def step(_, given):
        return dict(enumerate(function(*given)))

    record = TapeRecorder(step, {}, examples, [], {}, False)
    (replayed := replay.Replay(record)).accelerate(record, backend)

    def run(*tensors):
        found = replayed({}, [x[None] for x in tensors], [], torch.empty(1, 0))
        return [column[0] for column in found.values()]

    return run


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=seeded(seed)).requires_grad_()


def outcome(function, *tensors):
    results = function(*tensors)
    loss = sum(result.double().sin().sum() for result in results)
    return results, torch.autograd.grad(loss, tensors, materialize_grads=True)


def in_place(a, b, k):
    out = a * 2
    out.narrow(k, 0, 1).mul_(b.narrow(k, -1, 1))
    return out.add_(b)


def places(b, k):
    return (b.detach().abs() * 1000).long() % b.shape[k]


def searched(a, b, k):
    ends = a.detach().exp().cumsum(-1).contiguous()
    return a + torch.searchsorted(ends, 3 * b.detach().contiguous(), right=k > 0)


OPERATIONS = {  # each keeps the shape. k is an axis.
    "arithmetic": lambda a, b, k: a * b.tanh() - 1,
    "choice": lambda a, b, k: torch.where(a > b, a.sin(), 0.5),
    "cross-entropy": lambda a, b, k: cross_entropy(a, b.sigmoid(), reduction="none"),
    "sum": lambda a, b, k: a - b.sum(k, keepdim=True) / b.shape[k],
    "sum of all": lambda a, b, k: a + b.sum().sin(),
    "sum, squeezed": lambda a, b, k: a + b.sum(k).cos().unsqueeze(k),
    "count": lambda a, b, k: a + (b > 0).sum(k, keepdim=True),
    "all": lambda a, b, k: a * (b > -1).all(k, keepdim=True),
    "amax": lambda a, b, k: a - b.amax(k, keepdim=True),
    "argmax": lambda a, b, k: a + b.round().argmax(k, keepdim=True),
    "cumsum": lambda a, b, k: a.cumsum(k).sin(),
    "log_softmax": lambda a, b, k: a.log_softmax(k),
    "gather": lambda a, b, k: a.gather(k, places(b, k)),
    "scatter": lambda a, b, k: b.scatter_add(k, places(b, k), a),
    "search": searched,
    "shift": lambda a, b, k: torch.cat([a, b], k).narrow(k, 1, a.shape[k]),
    "stack": lambda a, b, k: torch.stack([a, b.cos()], k).sum(k),
    "first": lambda a, b, k: a * b.narrow(k, 0, 1).cos(),
    "transposed": lambda a, b, k: a + (b.transpose(0, k) * 2).reshape(a.shape),
    "product": lambda a, b, k: a @ (b.sin().mT @ b.cos()) / a.shape[-1],
    "in place": in_place,
}


def run_program(program, *known):
    known = list(known)
    for name, first, second, axis in program:
        known.append(OPERATIONS[name](known[-1 - first % 2], known[second % len(known)], axis))
    return known[2::3] + known[-1:]


def assert_as_torch(program, shape, backend):
    def function(*tensors):
        return run_program(program, *tensors)

    run, tensors = (
        fused(function, normal(*shape), normal(*shape), backend=Backend(backend, CUDA.device)),
        [normal(*shape, seed=k) for k in (1, 2)],
    )
    torch.testing.assert_close(outcome(run, *tensors), outcome(function, *tensors))


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 33, 2), (2, 1, 1100), (260, 3, 5)], ids=str)
@pytest.mark.parametrize("backend", ["cuda", "native"])
def test_each_operation_along_each_axis(shape, backend):
    for axis in range(3):
        assert_as_torch(
            [(name, 0, k % 2, axis) for k, name in enumerate(OPERATIONS)], shape, backend
        )


STEPS = st.tuples(st.sampled_from(list(OPERATIONS)), *[st.integers(0, n) for n in (1, 9, 2)])


@settings(max_examples=15)
@given(st.lists(STEPS, min_size=2, max_size=9), st.tuples(*[st.sampled_from([1, 2, 5, 12])] * 3))
def test_random_programs(program, shape):
    for backend in "cuda", "native":
        assert_as_torch(program, shape, backend)


def test_nan_and_infinity_go_through_as_in_torch():
    def function(x):
        x = x + 0
        return x.amax(1), x.argmax(1), x.log_softmax(1), x.cumsum(1), x.sum(1)

    x = normal(5, 40).detach()
    x[0, 7], x[0, 30], x[1], x[2, 35], x[3, :39] = (
        torch.nan,
        torch.nan,
        -torch.inf,
        torch.inf,
        -torch.inf,
    )
    torch.testing.assert_close(fused(function, x)(x), list(function(x)), equal_nan=True)


def weighed(x):
    weights = (x * 2).log_softmax(1).exp()
    return [weights.cumsum(1) / weights.amax(1, keepdim=True)]


def test_weights_take_one_launch():
    x = normal(3, 100).detach()
    run = fused(weighed, x)
    with mock.patch.object(Host, "launch", autospec=True, side_effect=Host.launch) as launch:
        with Operations() as counted:
            run(x)
        assert launch.call_count == 1 and counted.launches < 8  # the rest gather the results


def test_a_removed_barrier_is_caught(monkeypatch):
    program = cuda_fusion.program
    monkeypatch.setattr(
        cuda_fusion, "program", lambda *a: program(*a).replace("__syncthreads();", "")
    )
    with pytest.raises(Mismatch, match="fused operations"):
        fused(weighed, normal(3, 100))


@pytest.mark.parametrize("index", [-1, 4])
@pytest.mark.parametrize("name", ["gather", "scatter"])
def test_an_index_out_of_range_is_left_to_torch(name, index):
    def function(x, at):
        return [(x + 1).gather(0, at) if name == "gather" else (x + 1).scatter_add(0, at, x)]

    run = fused(function, torch.ones(4), torch.arange(4))
    with pytest.raises(Fault):
        run(torch.ones(4), torch.tensor([0, 1, index, 3]))


@pytest.mark.filterwarnings("ignore::torchflow.AccuracyWarning")
@pytest.mark.parametrize("name", ["bootstrap", "learned"])
def test_a_step_has_fewer_launches_than_the_loop_by_hand(name):
    y = hand_loops.batch(None)[:, :2]
    ours, theirs = (hand_loops.operations(way, name, 8, y) for way in ("compiled", "by hand"))
    assert 0 < ours[0] < 0.6 * theirs[0] and ours[1] == 0


class TestGraphs:
    @pytest.fixture(autouse=True)
    def none_so_far(self, monkeypatch):
        monkeypatch.setattr(graphs, "_graphs", {})

    def test_calls_may_pile_up_before_their_gradients(self):
        run, tensors, found = (
            fused(weighed, normal(3, 9)),
            [normal(3, 9, seed=k) for k in range(5)],
            [],
        )
        for function in run, weighed:
            results = [function(x)[0] for x in tensors]
            found.append([results, torch.autograd.grad(sum(results).sin().sum(), tensors)])
        torch.testing.assert_close(*found)
        assert len(graphs._graphs) == 2

    def test_they_keep_within_their_budget(self, monkeypatch):
        x, sizes = normal(3, 9).detach(), []
        for run in [fused(weighed, x) for _ in range(3)]:
            run(x), run(x)
            sizes.append(len(graphs._graphs))
            monkeypatch.setattr(graphs, "_BUDGET", 2 * next(iter(graphs._graphs.values())).size)
        assert sizes == [1, 2, 2]

    @pytest.mark.parametrize(
        ("graph", "cause"),
        [
            (mock.Mock(side_effect=RuntimeError("not permitted when capturing")), "not permitted"),
            (lambda _, work: work() or (lambda: None), "disagree on a CUDA graph"),
        ],
    )
    def test_one_that_fails_gets_one_warning_and_no_second_try(self, graph, cause, monkeypatch):
        monkeypatch.setattr(Host, "graph", graph)
        monkeypatch.setattr(torch.Tensor, "new_empty", torch.Tensor.new_zeros)
        run = fused(weighed, x := normal(3, 9).detach())
        with pytest.warns(torchflow.CompileWarning, match=cause) as caught:
            for _ in range(9):
                torch.testing.assert_close(run(x), weighed(x))
        assert len(caught) == 1 and not graphs._graphs

    def test_a_full_card_only_puts_one_off(self):
        run = fused(weighed, x := normal(3, 9).detach())
        with mock.patch.object(Host, "graph", side_effect=torch.OutOfMemoryError):
            run(x), run(x)
        assert not graphs._graphs
        for _ in range(7):
            torch.testing.assert_close(run(x), weighed(x))
        assert graphs._graphs

    def test_an_operation_that_may_wait_is_not_captured(self):
        run = fused(lambda x: [(x + 1).inverse()], x := normal(3, 3).detach())
        run(x), run(x)
        assert not graphs._graphs
