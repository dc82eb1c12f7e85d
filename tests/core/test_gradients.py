"""Training through the filter, inside ordinary PyTorch pipelines."""

import os

import pytest
import torch
from torch import nn

import torchflow
from experiments.common import seeded, textbook
from experiments.exact.kalman import Linear
from experiments.speed.measuring import new_processes

from ..support import NAN, assert_mean, assert_near, copies, disguised, tensor, walk


def gradient_errors(proposal, noise, count, runs, ready=lambda pf: pf, **options):
    """Return each run's gradient in (A, Q) less the Kalman filter's, and the latter."""
    _, y = Linear.scalar(A=0.9, R=noise**2).model().simulate(10, generator=seeded(0))
    theta = tensor([0.6, 1.5]).requires_grad_()
    system = Linear.scalar(A=theta[0], Q=theta[1], R=noise**2)
    (exact,) = torch.autograd.grad(system.filter(y).log_likelihood, theta, retain_graph=True)
    each = theta.detach().expand(runs, 2).clone().requires_grad_()  # one copy per run, as inputs
    model = walk(
        transition=lambda x, u: u[0] * x, transition_cov=lambda x, u: u[1], observation_cov=noise**2
    )
    pf = ready(textbook(model, proposal, count, **options))
    total = pf(copies(y, runs), each.expand(10, -1, -1), seeded(1)).log_likelihood.sum()
    return torch.autograd.grad(total, each)[0] - exact, exact


@pytest.mark.parametrize(
    "flow", [torchflow.FlowProposal(), torchflow.UnbiasedFlowProposal(4)], ids=repr
)
def test_sharp_gradient_is_near_kalmans_and_far_better_than_the_bootstraps(flow, ready):
    errors, exact = gradient_errors(flow, 0.01, 200, 5, ready)
    assert (errors.norm(dim=1) < 0.02 * exact.norm()).all()
    assert (
        errors.norm() < gradient_errors(torchflow.BootstrapProposal(), 0.01, 200, 5)[0].norm() / 100
    )


@pytest.mark.parametrize(
    "options", [{}, {"lookahead": True}, {"moves": 1}, {"annealing": 1}], ids=str
)
def test_stop_gradient_resampling_is_consistent(options, ready):
    errors, _ = gradient_errors(torchflow.UnbiasedFlowProposal(2), 1.0, 300, 20, ready, **options)
    assert_mean(errors, 0, slack=0.02)


@pytest.mark.parametrize("kind", ["detach", "soft", "transport"])
def test_other_estimators_point_the_right_way(kind, ready):
    errors, exact = gradient_errors(
        torchflow.FlowProposal(1), 0.5, 50, 10, ready, resampling_gradient=kind
    )
    assert torch.cosine_similarity(errors.mean(0) + exact, exact, 0) > 0.9


def learner(**options):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(1, 2), nn.Tanh())
    noises = {
        "transition_cov": torchflow.LearnableCovariance(0.5),
        "observation_cov": torchflow.LearnableCovariance(torch.eye(2) / 9),
    }
    model = walk(
        initial_mean=nn.Parameter(torch.zeros(1)),
        transition=nn.Linear(1, 1),
        observation=network,
        **noises,
    )
    return textbook(model, torchflow.UnbiasedFlowProposal(2), 16, **options)


def gradients(pf, generator):
    y = (
        torch.linspace(-0.5, 0.5, 28)
        .view(7, 2, 2)
        .index_fill(0, torch.tensor(3), NAN)
        .requires_grad_()
    )
    result = pf(y, generator=generator)
    return torch.autograd.grad(
        result.log_likelihood.sum() + result.mean.sum(), [y, *pf.parameters()]
    )


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("truncate", [None, 2])
def test_checkpointing_repeats_the_random_numbers(compiled, truncate, backend):
    plain, kept = (learner(checkpoint_every=every, truncate=truncate) for every in (None, 3))
    found = gradients(kept.compile(backend) if compiled else kept, seeded(0))
    torch.testing.assert_close(found, gradients(plain, seeded(0)), rtol=1e-3, atol=1e-4)


def test_checkpointing_saves_few_tensors():
    def graph_size(pf):
        nodes, seen = [pf(torch.zeros(12, 2)).log_likelihood.grad_fn], set()
        while nodes:
            if (node := nodes.pop()) is not None and node not in seen:
                seen.add(node)
                nodes += [child for child, _ in node.next_functions]
        return len(seen)

    assert graph_size(learner(checkpoint_every=4)) < graph_size(learner()) / 50


def test_truncation_cuts_the_particles_and_keeps_the_likelihood():
    y = torch.ones(4, 1, dtype=torch.float64, requires_grad=True)
    result = textbook(Linear.scalar().model(), truncate=2)(y, generator=seeded(0))
    assert (
        torch.autograd.grad(result.mean[3, 0], y, retain_graph=True)[0] != 0
    ).flatten().tolist() == [0, 0, 1, 1]
    assert torch.autograd.grad(result.log_likelihood, y)[0].all()


def test_functional_call_and_func_grad(backend):
    pf, y = learner(), torch.zeros(2, 2)

    def total(parameters):
        return torch.func.functional_call(pf, parameters, (y, None, seeded(0))).log_likelihood

    moved = {name: (p.detach() + 0.1).requires_grad_() for name, p in pf.named_parameters()}
    expected = torch.autograd.grad(total(moved), list(moved.values()))
    torch.testing.assert_close(
        tuple(torch.func.grad(total)(moved).values()), expected, rtol=1e-3, atol=1e-5
    )
    pf.compile(backend)(y)
    torch.testing.assert_close(
        torch.autograd.grad(total(moved), list(moved.values())), expected, rtol=1e-3, atol=1e-4
    )


@pytest.mark.parametrize("options", [{"marginalise": "auto"}, {}], ids=["marginal", "noiseless"])
def test_func_grad_where_linearity_is_looked_for(options):
    def total(gain):
        model = walk(
            initial_mean=tensor([0.0, 1]),
            transition=lambda x: torch.stack([x[0] + x[1], gain * x[1]]),
            transition_cov=[0.1, 0.0],
            observation=lambda x: x[0].sin(),
        )
        pf = textbook(model, torchflow.BootstrapProposal(), **options)
        return pf(torch.zeros(3), generator=seeded(0)).log_likelihood

    gain = tensor(0.9).requires_grad_()
    torch.testing.assert_close(
        torch.func.grad(total)(gain), torch.autograd.grad(total(gain), gain)[0]
    )


@pytest.mark.parametrize("smooth", [True, False])
def test_a_transform_does_not_change_the_proposal_that_a_density_gets(smooth):
    def total(gain):
        def density(y, x):
            return -(gain * (x if smooth else x > 0) - y).pow(4).sum()

        model = walk(observation=None, observation_cov=None, observation_log_prob=density)
        pf = textbook(model, num_particles=8)
        found = pf([0.2, 1.0], generator=seeded(0)).log_likelihood
        assert isinstance(pf.proposal, torchflow.BootstrapProposal) != smooth
        return found

    gain = tensor(0.7).requires_grad_()
    (expected,) = torch.autograd.grad(total(gain), gain)
    torch.testing.assert_close(torch.func.grad(total)(gain.detach()), expected)
    torch.testing.assert_close(torch.func.jvp(total, (gain.detach(),), (tensor(1),))[1], expected)


def test_inside_a_compiled_network_and_under_autocast():
    pf, encoder, raw = learner(), nn.Linear(3, 2), torch.ones(3, 3)

    def network(raw):
        return pf(encoder(raw), generator=torch.Generator().manual_seed(0)).mean.square().sum()

    found = [
        torch.autograd.grad(f(raw), encoder.weight)[0]
        for f in (network, torch.compile(network, backend="aot_eager"))
    ]
    assert found[0].any()
    torch.testing.assert_close(*found)
    with torch.autocast("cpu"):
        features = encoder(raw)
        inside = pf(features, generator=seeded(0)).mean
    assert features.dtype == torch.bfloat16
    assert torch.equal(inside, pf(features.float(), generator=seeded(0)).mean)


def test_second_derivatives_of_the_papers_flow_are_refused():
    system = Linear.scalar(P=tensor(1.0).requires_grad_())
    total = textbook(disguised(system), torchflow.FlowProposal(1, weights="paper"), 4)(
        [1.0]
    ).log_likelihood
    with pytest.raises(RuntimeError, match="first derivatives"):
        torch.autograd.grad(total, system.P, create_graph=True)


def _rank(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    pf, y = learner(checkpoint_every=2), torch.full((3, 2), 0.1)
    alone = torch.autograd.grad(
        pf(y, generator=torchflow.rank_generator(0)).log_likelihood, list(pf.parameters())
    )
    shared = nn.parallel.DistributedDataParallel(pf)
    shared(y, generator=torchflow.rank_generator(0)).log_likelihood.backward()
    torch.manual_seed(0)
    torch.save((alone, [p.grad for p in pf.parameters()], pf(y).mean), f"{folder}/{rank}.pt")
    del shared  # as the group's last owner it would free that under the GIL, and may hang
    torch.distributed.destroy_process_group()


def test_two_processes_average_their_gradients(tmp_path):
    method = new_processes().get_start_method()
    torch.multiprocessing.start_processes(_rank, (tmp_path,), 2, start_method=method)
    (first, together, one), (second, _, other) = (
        torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1)
    )
    assert not torch.equal(first[0], second[0]) and not torch.equal(one, other)
    for a, b, mean in zip(first, second, together, strict=True):
        assert_near(mean, (a + b) / 2, 1e-5)
