"""Which proposals can serve a model, and the one that it gets if none is named."""

from ..update.model_traits import ModelTraits
from .base import Proposal
from .bootstrap import BootstrapProposal
from .flow.proposal import FlowProposal
from .flow.unbiased import UnbiasedFlowProposal
from .gaussian import ExtendedProposal, LaplaceProposal, UnscentedProposal
from .shared_flow import SharedFlowProposal

PROPOSALS: dict[str, type[Proposal]] = {
    "flow": FlowProposal,
    "unbiased": UnbiasedFlowProposal,
    "bootstrap": BootstrapProposal,
    "extended": ExtendedProposal,
    "unscented": UnscentedProposal,
    "laplace": LaplaceProposal,
    "shared": SharedFlowProposal,
}


def unnamed(kind: type[Proposal] = FlowProposal) -> Proposal:
    """Return a proposal that the user did not name, which the filter may swap for a better."""
    proposal = kind()
    proposal.named = False
    return proposal


def _obstacle(kind: Proposal, traits: ModelTraits) -> str | None:
    if not kind.needs_noise:
        return None
    if traits.discrete:
        return "its transition's draws have no derivative"
    if not kind.needs_derivatives:
        return None
    if not traits.differentiable:
        return "its log density has no second derivative in the state"
    return None if traits.squares or kind.any_density else "its observations are not Gaussian"


def _default(traits: ModelTraits, flowing: bool, plain: bool) -> type[Proposal]:
    if traits.drawn or not traits.differentiable:
        return BootstrapProposal
    if plain and traits.observed_by_network and not flowing:
        return SharedFlowProposal
    if flowing or (traits.squares and not (traits.spread and traits.straight)):
        return FlowProposal
    return LaplaceProposal


def proposal_for(
    proposal: Proposal, traits: ModelTraits, flowing: bool, plain: bool = True
) -> Proposal:
    """Return the proposal to use, or refuse one that was named.

    Args:
        proposal: The filter's proposal so far.
        traits: The model's traits.
        flowing: Whether the filter's options need a flow.
        plain: Whether its particles are states alone, which one linearisation for all may suit.
    """
    if not proposal.named:
        kind = _default(traits, flowing, plain)
        return proposal if type(proposal) is kind else unnamed(kind)
    name = type(proposal).__name__
    if obstacle := _obstacle(proposal, traits):
        able = [kind.__name__ for kind in PROPOSALS.values() if not _obstacle(kind(), traits)]
        raise ValueError(
            f"{name} cannot serve this model: {obstacle}. Use {' or '.join(able)}, or name none."
        )
    if traits.drawn and proposal.needs_noise:
        proposal.warn_once(
            f"The transition's distribution has no icdf, so {name} draws from it as "
            "BootstrapProposal does. To let it steer, write the transition with transition_noise."
        )
    elif traits.spread and not proposal.unbiased:
        proposal.warn_once(
            "The observation noise depends on the state, so the paper's weights are biased after "
            "an outlier, however high the ESS. Use LaplaceProposal or FlowProposal()."
        )
    return proposal
