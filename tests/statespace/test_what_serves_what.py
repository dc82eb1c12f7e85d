"""Each cell of the manual's table of filters and models, against an exact filter."""

import math
import re
from dataclasses import replace
from functools import cache

import pytest
import torch
from torch import distributions as D

import torchflow
from experiments.common import seeded, textbook
from experiments.exact.kalman import Linear

from ..support import NAN, ROOT, assert_mean, assert_near, copies, disguised, tensor, walk

pytestmark = pytest.mark.filterwarnings("ignore::torchflow.AccuracyWarning")

Y = tensor([[0.4], [2.5], [NAN], [1.0]])
CHAIN, SCALES = tensor([[0.8, 0.2], [0.4, 0.6]]), ((0.3, 0.5), (1.5, 1.0))
GRID = torch.linspace(-25, 25, 1251, dtype=torch.float64)


def wider(prior, y):
    """It serves a prior of any size."""
    return D.Normal(prior.mean + 0.1 * prior.stddev, 1.5 * prior.stddev)


class Uphill(torchflow.Proposal):
    def propose(self, update, noise):
        centre = 0.1 * update.slope(0 * noise).clamp(-5, 5)
        return centre + noise, D.Normal(0, 1).log_prob(noise).sum(2)


def particles(make):
    return lambda model, **options: textbook(model, make(), 300, **options)


FILTERS = {
    **{
        name: particles(getattr(torchflow, name))
        for name in torchflow.__all__
        if name.endswith("Proposal") and name not in ("Proposal", "LearnedProposal")
    },
    "FlowProposal": particles(lambda: torchflow.FlowProposal(2)),
    "UnbiasedFlowProposal": particles(lambda: torchflow.UnbiasedFlowProposal(2)),
    "LearnedProposal": particles(lambda: torchflow.LearnedProposal(wider)),
    "A proposal of your own": particles(Uphill),
    "GaussianFilter": torchflow.GaussianFilter,
    "GaussianFilter(components=n)": lambda model: torchflow.GaussianFilter(model, components=200),
    "EnsembleFilter": lambda model: torchflow.EnsembleFilter(model, 400, inflation=1.0),
}


def cells():
    text = (ROOT / "docs" / "filters.md").read_text(encoding="utf-8")
    lines = re.search(r"## What serves what\n\n(.*?)\n\n", text, re.DOTALL)[1].splitlines()
    head, _, *rows = [[cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines]
    assert {row[0] for row in rows} == FILTERS.keys()
    names = [re.match(r"\[(.*)\]", title)[1] for title in head[1:]]
    return [(row[0], *pair) for row in rows for pair in zip(names, row[1:], strict=True)]


def on_a_grid(noises, chain):
    """Filter a walk whose modes have these laws of noise. Return the likelihood and last mean."""
    step = GRID[1] - GRID[0]
    belief, total = D.Normal(0, 1).log_prob(GRID).exp().expand(len(noises), -1) / len(noises), 0
    for t, y in enumerate(Y):
        if t:
            moves = [move.log_prob(GRID[:, None] - GRID).exp() * step for move, _ in noises]
            belief = torch.stack([m @ b for m, b in zip(moves, chain.T @ belief, strict=True)])
        if y == y:
            belief = belief * torch.stack([noise.log_prob(y - GRID).exp() for _, noise in noises])
        total, belief = total + (belief.sum() * step).log(), belief / (belief.sum() * step)
    return total, ((belief * GRID).sum() * step)[None]


def by_kalman(system, y=Y):
    exact = system.filter(y)
    return exact.log_likelihood, exact.mean[-1]


def scalar(move, noise):
    one = tensor([[1.0]])
    return Linear(tensor([0.0]), one, one, move * one, one, noise * one)


@cache
def modes():
    models = [walk(transition_cov=q**2, observation_cov=r**2) for q, r in SCALES]
    noises = [(D.Normal(0, q), D.Normal(0, r)) for q, r in SCALES]
    return torchflow.SwitchingModel(models, CHAIN), {}, Y, on_a_grid(noises, CHAIN)


@cache
def marginalised():
    eye = torch.eye(2, dtype=torch.float64)
    system = Linear(0 * eye[0], eye, tensor([[1, 1], [0, 0.8]]), eye / 2, eye[:1], eye[:1, :1] / 4)
    model = system.model(observation=lambda x: x[:1] + 0 * x[:1].sin())
    return model, {"marginalise": (1,)}, Y, by_kalman(system)


@cache
def student():
    model = walk(transition_dof=6.0, observation_dof=5.0)
    heavy = on_a_grid([(D.StudentT(tensor(6.0)), D.StudentT(tensor(5.0)))], tensor([[1.0]]))
    return model, {}, Y, heavy


@cache
def manifold():
    """A pose that all but keeps its heading of zero, so that its first number is a plain walk."""
    parts = {"initial_cov": [1.0, 1, 1e-10], "transition_cov": [1.0, 1, 1e-10]}
    model = walk(
        initial_mean=tensor([0.0, 0, 0]),
        observation=lambda x: x[:1],
        state_space=torchflow.spaces.Pose2(),
        **parts,
    )
    return model, {}, Y, by_kalman(scalar(1, 1))


MODELS = {
    "Modes": modes,
    "Marginalised states": marginalised,
    "Student-t noise": student,
    "Manifolds": manifold,
}


@pytest.mark.parametrize(("name", "kind", "cell"), cells())
def test_a_cell(name, kind, cell):
    model, options, y, (total, mean) = MODELS[kind]()
    if cell in ("no", "none are", "all are"):
        with pytest.raises(TypeError):
            FILTERS[name](model, **options)(y)
        if cell == "no":
            return
        options = {}
    result = FILTERS[name](model, **options)(copies(y, 24), generator=seeded(0))
    if cell.endswith("are"):
        assert result.state.marginalised == (0, 1) * (cell == "all are")
    merges = (name, kind) == ("GaussianFilter", "Modes") or (
        "Gaussian" in name and "Student" in kind
    )
    assert_mean((result.log_likelihood - total).exp(), 1, slack=0.05 if merges else 1e-3)
    assert_mean(result.mean[-1, :, : len(mean)], mean, slack=0.05 if merges else 5e-3)


@pytest.mark.parametrize("name", ["SharedFlowProposal", "LearnedProposal"])
def test_modes_marginals_and_heavy_tails_at_once(name):
    """With these there is no exact filter, so the bootstrap stands in, whose cells pass above."""
    base = marginalised()[0]
    parts = {"initial_mean": base.initial_mean, "transition": base.transition}
    models = [
        walk(**parts, observation=base.observation, transition_cov=q, observation_dof=4.0)
        for q in (0.1, 2.0)
    ]
    model, y = torchflow.SwitchingModel(models, CHAIN), copies(Y, 24)
    found, expected = (
        FILTERS[each](model, marginalise=(1,))(y, generator=seeded(k))
        for k, each in enumerate([name, "BootstrapProposal"])
    )
    for field in "log_likelihood", "mean", "covariance", "mode_probabilities":
        assert_mean(getattr(found.state, field) - getattr(expected.state, field), 0, slack=5e-3)


@pytest.mark.parametrize("name", ["LearnedProposal", "GaussianFilter(components=n)"])
def test_the_gradient_through_a_drawn_mode(name):
    def total(scale, run):
        models = [walk(transition_cov=(q * scale) ** 2, observation_cov=r**2) for q, r in SCALES]
        noises = [(D.Normal(0, q * scale), D.Normal(0, r)) for q, r in SCALES]
        return run(torchflow.SwitchingModel(models, CHAIN), noises)

    def filtered(model, _):
        return FILTERS[name](model)(copies(Y, 24), generator=seeded(0)).log_likelihood

    exact = torch.func.grad(total)(tensor(1.0), lambda _, noises: on_a_grid(noises, CHAIN)[0])
    assert_mean(torch.func.jacfwd(total, randomness="same")(tensor(1.0), filtered), exact, 0.01)


def interacting(systems, chain, y):
    """The textbook's interacting multiple model filter, in covariances."""
    means, covariances = [s.m for s in systems], [s.P for s in systems]
    chances, total = chain.new_full([len(systems)], 1 / len(systems)), 0
    for t, reading in enumerate(y):
        ways, before, each = (
            chances[:, None] * chain,
            list(zip(means, covariances, strict=True)),
            [],
        )
        for j, system in enumerate(systems):
            m, P = before[j]
            if t:
                shares = ways[:, j] / ways[:, j].sum()
                m = shares @ torch.stack([mean for mean, _ in before])
                P = sum(
                    w * (C + (x - m).outer(x - m)) for w, (x, C) in zip(shares, before, strict=True)
                )
                m, P = system.A @ m, system.A @ P @ system.A.T + system.Q
            each.append(replace(system, m=m, P=P).filter(reading[None]))
        chances = (ways.sum(0) if t else chances) * torch.stack(
            [e.log_likelihood.exp() for e in each]
        )
        total, chances = total + chances.sum().log(), chances / chances.sum()
        means, covariances = [e.mean[0] for e in each], [e.covariance[0] for e in each]
    return total, chances @ torch.stack(means), chances


@pytest.mark.parametrize("backend", ["eager", "native", "cuda"])
@pytest.mark.parametrize(
    "chain", [CHAIN, tensor([[1.0, 0], [0.3, 0.7]])], ids=["mixing", "absorbing"]
)
def test_one_gaussian_for_each_mode_is_the_interacting_filter(chain, backend):
    eye, gain = torch.eye(2, dtype=torch.float64), tensor(0.9).requires_grad_()
    moves = tensor([[1, 1], [0, 1]]), tensor([[1, 0.5], [-0.2, 1]]) * gain
    systems = [
        Linear(eye[0], eye, A, q * eye, eye[:1], eye[:1, :1])
        for A, q in zip(moves, (0.1, 2), strict=True)
    ]
    y = 3 * torch.arange(9.0, dtype=torch.float64).sin()[:, None]
    y[4] = math.nan
    gf = torchflow.GaussianFilter(
        torchflow.SwitchingModel([*map(disguised, systems)], chain), "extended"
    )
    result, (total, mean, chances) = gf.compile(backend)(y), interacting(systems, chain, y)
    assert_near(result.log_likelihood, total.detach(), 1e-9)
    assert_near(result.mean[-1], mean.detach(), 1e-9)
    assert_near(result.mode_probabilities[-1], chances.detach(), 1e-9)
    slopes = [
        torch.autograd.grad(x, gain, retain_graph=True) for x in (result.log_likelihood, total)
    ]
    torch.testing.assert_close(*slopes)
    assert backend == "eager" or gf.extra_repr().endswith("compiled as a schedule")
    torch.testing.assert_close(gf(y[5:], state=gf(y[:5]).state).mean, result.mean[5:])
    assert gf.forecast(result.state, 2).mean.isfinite().all()
