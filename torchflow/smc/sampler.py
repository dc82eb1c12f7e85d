"""One importance-sampling update: a proposal, with any annealing and moves around it."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from ..numerics.collectives import take
from ..numerics.errors import require_count
from ..numerics.gradients import gradient_only
from ..numerics.linalg import times
from ..numerics.randomness import Random
from ..numerics.tensors import finite
from ..numerics.weights import normalise, pareto_k
from ..proposals import BootstrapProposal, Proposal
from ..proposals.flow.base import MOST_ROWS, Flow, Span, arrive
from ..proposals.flow.grid import geometric_grid, information
from ..statespace.bound_model import BoundModel
from ..update.batch import Sample, UpdateBatch
from ..update.density import IMPOSSIBLE
from .resampling import Resampler
from .weighted_particles import Drawn, WeightedParticles, gather, settle

_THRESHOLD = 0.5  # share of N
NO_WEIGHT = (
    "every particle has weight zero. The model returned NaN or infinity for all of them, "
    "or the observation is too far from them for this dtype."
)
_OUTSIDE = (
    "the observation is outside {} for every particle. "
    "Correct it, mark it as missing with NaN, or use a distribution that allows it. "
    "If it is a value that the distribution allows, the states have diverged: check the dynamics."
)


def anneal(
    problem: UpdateBatch,
    carried: Tensor,
    flow: Flow,
    resampler: Resampler,
    stops: int,
    random: Random,
) -> Drawn:
    """Flow in ``stops + 1`` stages, weighting against prior × likelihood^λ after each.

    At each stop it resamples if the ESS has fallen.
    """
    batch, count = shape = problem.shape
    resampler = replace(resampler, threshold=_THRESHOLD)
    # A sequence's particles stop at the same times, or their weights could not be compared.
    sharpness = information(problem).view(shape).log().mean(1).exp().repeat_interleave(count)
    times = geometric_grid(sharpness, stops + 1)
    spans = [Span(sharpness, begin, end, parts=stops + 1) for begin, end in pairwise(times)]
    u = random.normal(problem.count, problem.dimension)
    earned = log_volume = u.new_zeros(len(u))
    start, log_evidence, resamples = u, u.new_zeros(batch), u.new_zeros(batch)
    sources = torch.arange(count, device=u.device).expand(shape)
    totals: dict[str, Tensor] = {}
    for stage, span in enumerate(spans):
        moved = flow.transport(problem, u, span, random)
        u, log_volume = moved.u, log_volume + moved.log_volume
        states, weight = problem.map(arrive, start, u, log_volume, span.end, order=0)
        totals = {name: totals.get(name, 0) + value for name, value in moved.diagnostics.items()}
        weighted = gather(problem, Sample(states, weight - earned, totals), carried)
        log_evidence = log_evidence + weighted.log_evidence
        if stage < stops:
            chosen, carried, due = resampler(weighted.log_weights, random)
            problem = problem.resampled(chosen)
            sources = take(sources, chosen)
            resamples = resamples + (1 if due is None else due[:, 0])
            start, u, log_volume, earned = (
                take(rows.unflatten(0, shape), chosen).flatten(0, 1)
                for rows in (start, u, log_volume, weight)
            )
    diagnostics = {**weighted.diagnostics, "resamples": resamples}
    weighted = replace(
        weighted, log_evidence=log_evidence, diagnostics=diagnostics, sources=sources
    )
    return Drawn(weighted, problem, start, Sample(states, weight), partial(_unbroken, flow, spans))


def _unbroken(
    flow: Flow, spans: list[Span], problem: UpdateBatch, start: Tensor, random: Random
) -> Sample:
    """Flow through the same stages without resampling, as an offer for resample-move."""
    u, log_volume = start, start.new_zeros(len(start))
    for span in spans:
        moved = flow.transport(problem, u, span, random)
        u, log_volume = moved.u, log_volume + moved.log_volume
    states, log_weights = problem.map(arrive, start, u, log_volume, spans[-1].end, order=0)
    return Sample(states, log_weights)


def resample_move(
    drawn: Drawn, resampler: Resampler, moves: int, random: Random
) -> WeightedParticles:
    """Resample the drawn particles, and then offer each of them ``moves`` new flows.

    Each starts from the particle's prior draw, and is accepted with probability min(1, w* / w).
    """
    weighted, problem, start, sample, propose = drawn
    if resampler.mixes:  # the next step's transport resamples, and weighted particles can move too
        resampler = replace(resampler, threshold=0)
    sources, log_weights, _ = resampler(weighted.log_weights, random)
    states, gained = take(weighted.states, sources), take(settle(problem, sample)[1], sources)
    start = take(start.view(*problem.shape, -1), sources).flatten(0, 1)
    problem, first, accepted = problem.resampled(sources), gained, torch.zeros_like(log_weights)
    for _ in range(moves):
        if problem.linear:  # every prior draw earns the same weight, so a fresh one will do
            start = random.normal(*start.shape)
        offered, offered_gain = settle(problem, propose(problem, start, random))
        accept = random.uniform(*problem.shape).log() < offered_gain - gained
        states = torch.where(accept[..., None], offered, states)
        gained, accepted = torch.where(accept, offered_gain, gained), accepted + accept
    if resampler.gradient in ("stop", "transport"):  # a weight gets its new path's gradient
        log_weights = log_weights + gradient_only(gained) - gradient_only(first)
    log_weights, leftover, weights = normalise(log_weights)
    return replace(
        weighted,
        states=states,
        log_weights=log_weights,
        weights=weights,
        log_evidence=weighted.log_evidence + leftover,
        diagnostics={**weighted.diagnostics, "acceptance": accepted.mean(1) / moves},
        sources=sources if weighted.sources is None else take(weighted.sources, sources),
    )


def require_weight(bound: BoundModel, density: bool, evidence: Tensor, step: int) -> None:
    """Have an error raised for a sequence whose log ``evidence`` shows no weight left.

    Args:
        bound: The model.
        density: Whether its observations have a law that can rule a value out.
        evidence: Shape ``(B,)``.
        step: The step's index.
    """
    hint = f" Check that it lies in {bound.support}." * density
    bound.checks.require(finite(evidence), step, NO_WEIGHT + hint)
    if density:
        bound.checks.require(evidence > IMPOSSIBLE / 2, step, _OUTSIDE.format(bound.support))


@dataclass(frozen=True)
class ImportanceSampler:
    """A proposal, with resample-move or annealing around it. It refuses unsound combinations."""

    proposal: Proposal
    resampler: Resampler
    moves: int
    annealing: int
    pareto_k: bool

    def __post_init__(self) -> None:
        require_count("moves", self.moves, 0)
        require_count("annealing", self.annealing, 0)
        if not isinstance(self.proposal, Proposal):
            raise TypeError(
                f"proposal must be an instance such as FlowProposal(), not {self.proposal!r}."
            )
        if self.moves and not self.proposal.stochastic:
            raise ValueError(
                "moves need a flow that can end elsewhere from the same prior draw. "
                "Use FlowProposal(), or give the paper's weights some diffusion."
            )
        if self.annealing and not isinstance(self.proposal, Flow):
            raise ValueError("annealing stops a flow part-way, so the proposal must be a flow.")

    @property
    def reports(self) -> tuple[str, ...]:
        """The names of the diagnostics."""
        extras = {"acceptance": self.moves, "resamples": self.annealing, "pareto_k": self.pareto_k}
        return "failed", *self.proposal.reports, *(name for name, on in extras.items() if on)

    def entries(self, dimension: int, width: int, linear: bool) -> int:
        """Return a lower bound on the numbers held per particle."""
        plain = linear or not self.proposal.needs_derivatives
        return 7 * (dimension + 2) + (0 if plain else 2 * dimension * min(width, dimension) + 40)

    def __call__(
        self, problem: UpdateBatch, carried: Tensor, random: Random, blank: Tensor | None = None
    ) -> WeightedParticles:
        """Update particles of log weights ``carried (B, N)``; ``blank`` sequences only predict."""
        if problem.drawn and self.proposal.steers:
            plain = replace(self, proposal=BootstrapProposal(), moves=0, annealing=0)
            return plain(problem, carried, random, blank)
        if self.annealing and isinstance(self.proposal, Flow) and not problem.linear:
            drawn = anneal(problem, carried, self.proposal, self.resampler, self.annealing, random)
        else:
            start = random.normal(problem.count, problem.dimension)
            sample = self.proposal(problem, start, random)
            if blank is not None:
                sample = _unless_blank(sample, predict(problem, start), blank)
            drawn = Drawn(gather(problem, sample, carried), problem, start, sample, self.proposal)
        weighted = self.diagnose(drawn.weighted)
        return resample_move(drawn, self.resampler, self.moves, random) if self.moves else weighted

    def obstacle(self, rows: int = 0) -> str | None:
        """Return what keeps a step on so many particles of a CPU from being compiled whole."""
        obstacles = {
            "moves": self.moves,
            "annealing": self.annealing,
            "pareto_k": self.pareto_k,
            "residual resampling": self.resampler.scheme == "residual",
            "a resampling function": not isinstance(self.resampler.scheme, str),
            "transport resampling": self.resampler.mixes,
            f"a flow on more than {MOST_ROWS:,} particles": rows > MOST_ROWS
            and isinstance(self.proposal, Flow),
        }
        return ", ".join(name for name, applies in obstacles.items() if applies) or None

    def diagnose(self, weighted: WeightedParticles) -> WeightedParticles:
        """Add the tail diagnostic, if it was asked for."""
        if self.pareto_k:
            weighted.diagnostics["pareto_k"] = pareto_k(weighted.log_weights)
        return weighted


def _unless_blank(sample: Sample, prior: Sample, blank: Tensor) -> Sample:
    """Return the sample, with the prior's draws for sequences that are ``blank (B,)``."""
    rows = blank.repeat_interleave(len(sample.states) // len(blank))
    return Sample(
        torch.where(rows[:, None], prior.states, sample.states),
        torch.where(rows, 0, sample.log_weights),
        {name: values * ~rows for name, values in sample.diagnostics.items()},
    )


def predict(problem: UpdateBatch, start: Tensor) -> Sample:
    """Return draws from the prior: the update when nothing is observed."""
    fields = problem.fields
    states = fields.mean + times(fields.factor, start.view(*problem.shape, -1))
    return Sample(states.flatten(0, 1), start.new_zeros(len(start)))
