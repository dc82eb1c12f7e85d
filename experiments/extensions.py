"""What particle MCMC, Student-t noise, annealing and resample-move gain."""

from functools import partial
from typing import Any

import torch
from torch.distributions import LogNormal

import torchflow

from .common import Experiment, error, mean_and_error, options, seeded, timed
from .exact.cases import CASES
from .exact.kalman import Linear
from .paper_tables import scenario


def chain_speed(experiment: Experiment, proposal: Any, count: int, noise: float) -> list[float]:
    """Return effective samples, seconds and acceptance for Q, at an observation sd of ``noise``."""
    import arviz

    model = Linear.scalar(A=0.9, R=noise**2).model(transition_cov=1.0)
    _, y = model.simulate(3 if experiment.quick else 30, generator=seeded(0))
    pf, draws = experiment.filter(model, proposal, count), 6 if experiment.quick else 400
    pf(y)
    prior = LogNormal(*torch.tensor([0.0, 1.0], dtype=y.dtype, device=experiment.device))
    sample = partial(
        torchflow.pmmh, pf, y, {"transition_cov": prior}, draws=draws, warmup=draws // 4, chains=2
    )
    chains, seconds = timed(partial(sample, generator=seeded(1, experiment.device)))
    size = float(arviz.ess(chains.to_arviz())["transition_cov"])
    return [size, seconds, float(chains.sample_stats["accepted"].double().mean())]


def outliers(experiment: Experiment, dof: float | None) -> list[float]:
    """Return errors on ``rugged``, where 5% of the rows are off by 1,000 noise deviations."""
    model, x, y = scenario("rugged", 0, *((3, 2) if experiment.quick else (100, 20)))
    generator = seeded(1)
    gross = torch.rand(*y.shape[:2], 1, generator=generator) < 0.05
    y = y + gross * 1000 * model.observation_cov.sqrt() * torch.randn(y.shape, generator=generator)
    parts = (
        "initial_mean",
        "initial_cov",
        "transition",
        "transition_cov",
        "observation",
        "observation_cov",
        "angular_observations",
    )
    model = torchflow.StateSpaceModel(
        **{name: getattr(model, name) for name in parts}, observation_dof=dof
    )
    pf = experiment.filter(model, torchflow.UnbiasedFlowProposal(8), 200)
    return error(pf(y, generator=seeded(2, experiment.device)).mean.cpu(), x).tolist()


def annealed(experiment: Experiment, stops: int) -> list[Any]:
    """Return the evidence ratios on the range example, and log-likelihoods on ``rugged``."""
    case, proposal = (
        CASES["range"],
        torchflow.UnbiasedFlowProposal(16, defensive=0 if stops == 0 else 0.4),
    )
    settings: dict[str, Any] = {
        "annealing": max(stops, 0),
        "device": experiment.device,
        "compiled": not experiment.quick,
    }
    sample = case.sample(proposal, 100, 3 if experiment.quick else 3000, **settings)
    model, _, y = scenario("rugged", 0, 2 if experiment.quick else 20, 1)
    pf = experiment.filter(model, proposal, 100, annealing=max(stops, 0))
    result = pf(
        y.expand(-1, 3 if experiment.quick else 100, -1), generator=seeded(1, experiment.device)
    )
    return [(sample.log_evidence.exp() / case.exact()[0]).tolist(), result.log_likelihood.tolist()]


def acceptance(experiment: Experiment, setting: str) -> list[float]:
    """Return each run's rate of accepted moves at γ = 0.3."""
    model, _, y = scenario(setting, 0, *((1, 2) if experiment.quick else (30, 10)))
    pf = experiment.filter(
        model,
        torchflow.FlowProposal(diffusion=0.3, weights="paper"),
        10 if experiment.quick else 100,
        moves=1,
    )
    return pf(y, generator=seeded(1, experiment.device)).acceptance.mean(0).tolist()


def main(argv: list[str] | None = None) -> None:
    experiment = Experiment("extensions", options(__doc__).parse_args(argv))
    rows: list[Any] = []
    flow, bootstrap = torchflow.FlowProposal(), torchflow.BootstrapProposal()
    entrants = [(0.01, flow, 20), (0.01, bootstrap, 3000), (0.01, bootstrap, 10_000)]
    for noise, proposal, count in entrants:
        name = "flow" if proposal is flow else "bootstrap"
        size, seconds, rate = experiment.measure(
            f"pmmh/{noise}/{name}/{count}", chain_speed, experiment, proposal, count, noise
        )
        rows.append([noise, name, count, rate, size, size / seconds])
    experiment.table(
        "Particle MCMC",
        (
            "Observation sd",
            "Proposal",
            "Particles",
            "Acceptance",
            "Effective samples",
            "Per second",
        ),
        rows,
    )
    noises = {"Gaussian": None, "Student-t, 3 degrees of freedom": 3.0}
    rows = [
        [name, mean_and_error(experiment.measure(name, outliers, experiment, dof))]
        for name, dof in noises.items()
    ]
    experiment.table("Gross outliers", ("Observation noise", "Error"), rows)
    rows = []
    for name, stops in {
        "none": -1,
        "none, no defensive mixture": 0,
        "1": 1,
        "3": 3,
        "7": 7,
    }.items():
        ratios, logs = experiment.measure(f"annealing/{stops}", annealed, experiment, stops)
        totals = torch.tensor(logs)
        kept = totals[totals > totals.median() - 100]
        spreads = float(torch.tensor(ratios).var()), float(kept.var())
        rows.append([name, mean_and_error(ratios, 4), *spreads, len(totals) - len(kept)])
    header = (
        "Stops",
        "Range: estimate / truth",
        "Its variance",
        "`rugged`: variance of the log-likelihood",
        "Tracks lost",
    )
    experiment.table("Annealing", header, rows)
    rows = [
        [
            s,
            mean_and_error(experiment.measure(f"moves/{s}", acceptance, experiment, s), 2),
            "0.25 to 0.5",
        ]
        for s in ("open", "rugged")
    ]
    experiment.table("Resample-move at γ = 0.3", ("Setting", "Acceptance rate", "Published"), rows)


if __name__ == "__main__":
    main()
