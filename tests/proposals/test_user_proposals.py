"""A proposal that a user writes is exactly weighted, and is part of the step that it serves."""

import logging

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import distributions as D
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import torchflow
from experiments.common import seeded, textbook
from experiments.exact.kalman import Linear

from ..manual import ClimbingProposal
from ..support import NAN, assert_mean, assert_near, copies, disguised, random_linear, tensor, walk


def climbing(size=1):
    torch.manual_seed(0)
    return ClimbingProposal(size).double()


def gappy():
    y = torch.arange(27.0).double().view(9, 3, 1).sin()
    y[2, 1], y[4] = NAN, NAN
    return y


def test_the_manuals_proposal_is_unbiased_with_gaps():
    system = random_linear(0)
    y = system.model().simulate(5, generator=seeded(0))[1]
    y[1, 0], y[3] = NAN, NAN
    pf = textbook(disguised(system), climbing(2), 50)
    found = pf(copies(y, 1000), generator=seeded(1)).log_likelihood
    assert_mean((found - system.filter(y).log_likelihood).exp(), 1)


def test_once_trained_in_float32_it_beats_the_prior():
    model, generator = walk(observation_cov=0.2).float(), seeded(0)
    y = model.simulate(8, 64, generator=generator)[1]
    pf = textbook(model, climbing().float(), 8, resampling_gradient="detach")
    optimiser = torch.optim.Adam(pf.parameters(), 0.03)
    for _ in range(40):
        optimiser.zero_grad()
        (-pf(y, generator=generator).log_likelihood.mean()).backward()
        optimiser.step()
    plain = textbook(model, torchflow.BootstrapProposal(), 8)
    assert pf(y, generator=generator).ess.mean() > 1.5 * plain(y, generator=generator).ess.mean()


WALKS = {
    "simulator": lambda: walk(
        transition=lambda x, noise: x + noise, transition_noise=1, transition_cov=None
    ),
    "density": lambda: walk(
        observation=None,
        observation_cov=None,
        observation_log_prob=lambda y, x: D.Normal(x, 1.0).log_prob(y),
    ),
    "modes": lambda: torchflow.SwitchingModel([walk(), walk()], [[0.5, 0.5], [0.5, 0.5]]),
}


@pytest.mark.parametrize("name", WALKS)
def test_it_serves_any_model(name):
    y = tensor([[0.5], [1.5], [0.0]])
    result = textbook(WALKS[name](), climbing(), 30)(copies(y, 1000), None, seeded(0))
    assert_mean((result.log_likelihood - Linear.scalar().filter(y).log_likelihood).exp(), 1)


def outcome(pf, *more):
    result = pf(gappy(), generator=seeded(0))
    return result.mean, torch.autograd.grad(result.log_likelihood.sum(), [*pf.parameters(), *more])


@pytest.mark.parametrize("every", [None, 4])
@pytest.mark.parametrize("compiled", [False, True])
def test_its_parameters_get_their_gradients_on_every_route(compiled, every, caplog):
    caplog.set_level(logging.INFO, "torchflow")
    plain = textbook(walk(), climbing(), 20, ess_threshold=0)
    pf = textbook(walk(), climbing(), 20, ess_threshold=0, checkpoint_every=every)
    found = outcome(pf.compile() if compiled else pf)
    torch.testing.assert_close(found, outcome(plain))
    assert "time loop" not in caplog.text
    totals = []
    for change in 1e-6, -2e-6:
        plain.proposal.rate.data += change
        totals.append(plain(gappy(), generator=seeded(0)).log_likelihood.sum())
    assert_near(found[1][0], (totals[0] - totals[1]) / 2e-6, 1e-5)


class Shifted(torchflow.Proposal):
    def __init__(self, shift):
        super().__init__()
        self.shift = shift

    def propose(self, update, noise):
        return noise + self.shift(update), D.Normal(0.0, 1.0).log_prob(noise).sum(-1)


def test_a_tensor_in_a_closure_gets_its_gradient_too():
    gain = tensor(0.3).requires_grad_()
    proposal = Shifted(lambda update: gain * update.y)
    expected = outcome(textbook(walk(), proposal, 20), gain)
    pf = textbook(walk(), proposal, 20, checkpoint_every=3)
    torch.testing.assert_close([outcome(pf, gain), outcome(pf.compile(), gain)], [expected] * 2)


def test_proposals_that_differ_only_in_a_submodule_do_not_share_code():
    for layer in nn.Tanh(), nn.Sigmoid(), nn.LeakyReLU(0.1), nn.LeakyReLU(0.5):
        pf = textbook(walk(), climbing(), 20)
        pf.proposal.log_width[1] = layer
        expected = pf(gappy(), generator=seeded(0)).log_likelihood
        torch.testing.assert_close(pf.compile()(gappy(), None, seeded(0)).log_likelihood, expected)
        assert "Python" not in repr(pf)


@torch.no_grad()
def test_online_steps_follow_a_change_to_the_proposal():
    eager, state = textbook(walk(), climbing(), 20), None
    pf = textbook(eager.model, eager.proposal, 20).compile()
    for t, row in enumerate(gappy()):
        pf.proposal.rate.data += 0.1 * (t == 7)
        pf.proposal.steps += t == 8
        expected, state = (f.step(row, state, generator=seeded(t)) for f in (eager, pf))
        torch.testing.assert_close(state.particles, expected.particles)


def test_a_compiled_run_follows_a_monitor_that_changes_the_proposal():
    def run(pf):
        def monitor(state):
            pf.proposal.steps = 3 if state.step < 5 else 1

        return pf(gappy(), generator=seeded(0), monitor=monitor).mean

    pf = textbook(walk(), climbing(), 20)
    found = run(textbook(walk(), climbing(), 20).compile())
    torch.testing.assert_close(found, run(pf))


def test_it_reads_inputs_that_the_model_does_not_and_is_monitored(tmp_path, recwarn):
    seen = []

    def shift(update):
        seen.append((update.inputs["hint"], update.seen, update.state(0 * update.y[..., :1])))
        return 0

    model = walk(initial_mean=tensor([7.0]), observation=lambda x: x.expand(2))
    pf = textbook(model, Shifted(shift), 4)
    with SummaryWriter(tmp_path) as writer:
        state = pf.step([7, NAN], None, {"hint": 3.0}, monitor=torchflow.TensorBoardMonitor(writer))
    assert [x.tolist() for x in seen[0]] == [[[3.0] * 4], [[[True, False]] * 4], [[[7.0]] * 4]]
    assert_near(
        state.ess, EventAccumulator(str(tmp_path)).Reload().Scalars("filter/ess")[0].value, 1e-6
    )
    assert not [warning for warning in recwarn if "inputs" in str(warning.message)]


def test_one_that_mixes_particles_is_not_compiled_wrongly():
    proposal = Shifted(lambda update: update.y - update.state(0 * update.y).mean(1, keepdim=True))
    pf = textbook(walk(), proposal, 20)
    expected = pf(gappy(), generator=seeded(0)).mean
    with pytest.warns(torchflow.CompileWarning, match="disagree on a whole step"):
        torch.testing.assert_close(pf.compile()(gappy(), generator=seeded(0)).mean, expected)


def test_a_wrong_proposal_gets_an_error_that_says_what_is_expected():
    class Unsummed(torchflow.Proposal):
        def propose(self, update, noise):
            return noise, noise

    with pytest.raises(ValueError, match=r"log density of shape \(1, 100\), but it returned"):
        textbook(walk(), Unsummed())([0.0])
    with pytest.raises(ValueError, match="z has shape"):
        textbook(walk(), Shifted(lambda update: update.slope(update.y[0])))([0.0])
    with pytest.raises(NotImplementedError, match="must define propose"):
        textbook(walk(), torchflow.Proposal())([0.0])
