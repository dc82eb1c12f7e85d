"""The filters and settings that are worth trying on a model, the most promising first."""

from functools import partial
from typing import Any, NamedTuple

from ..core.filter import Filter
from ..gaussian.ensemble_filter import EnsembleFilter
from ..gaussian.gaussian_filter import GaussianFilter
from ..proposals import BootstrapProposal, UnbiasedFlowProposal
from ..smc.particle_filter import ParticleFilter
from ..statespace.base_model import Model
from ..statespace.bound_model import BoundModel
from ..statespace.linearity import linear_states

_MANY_STATES = 100  # beyond them, one step of a filter with d × d matrices may outlast the race
_PROPOSALS: dict[str, Any] = {
    "UnbiasedFlowProposal(8)": partial(UnbiasedFlowProposal, 8),
    "BootstrapProposal()": BootstrapProposal,
}


class Candidate(NamedTuple):
    """A kind of filter, and the arguments after the model. A proposal is given as its code."""

    kind: type[Filter]
    options: dict[str, Any]

    @property
    def code(self) -> str:
        """The expression that builds the filter, given ``model`` and torchflow's names."""
        listed = [f"{k}={v if k == 'proposal' else repr(v)}" for k, v in self.options.items()]
        return f"{self.kind.__name__}({', '.join(['model', *listed])})"

    def build(self, model: Model) -> Filter:
        """Return the filter, compiled."""
        options = dict(self.options)
        if "proposal" in options:
            options["proposal"] = _PROPOSALS[options["proposal"]]()
        return self.kind(model, **options).compile()


def candidates_for(bound: BoundModel) -> list[Candidate]:
    """Return what to race on a bound model."""
    flow, bootstrap = _PROPOSALS
    traits, linear = bound.traits(starting=False), linear_states(bound.submodels, "auto")

    def particles(count: int, **options: Any) -> Candidate:
        return Candidate(ParticleFilter, {"num_particles": count} | options)

    def gaussian(**options: Any) -> Candidate:
        return Candidate(GaussianFilter, options)

    ensembles = [Candidate(EnsembleFilter, {"num_members": count}) for count in (40, 200)]
    plain = [particles(n, proposal=bootstrap, ess_threshold=0.5) for n in (1000, 10_000)]
    if bound.dimension > _MANY_STATES:
        return [*ensembles, particles(100, proposal=bootstrap)]
    default = Candidate(ParticleFilter, {})
    if len(linear) == bound.size and not bound.modes:
        return [gaussian(), default, ensembles[0], plain[0]]
    steered = traits.differentiable and not traits.drawn
    aimed = [particles(n, proposal=flow) for n in (100, 1000) if steered and traits.squares]
    found = [gaussian(), particles(100), plain[0]]
    found += [gaussian(components=10), gaussian(method="unscented"), gaussian(components=100)]
    found += [default, ensembles[0], gaussian(method="extended"), *aimed, plain[1]]
    return [c for c in found if c.kind is not EnsembleFilter or not bound.modes]
