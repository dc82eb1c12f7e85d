"""How to draw each particle from its posterior, and weight it."""

from .base import Proposal
from .bootstrap import BootstrapProposal
from .choice import PROPOSALS
from .flow.proposal import FlowProposal
from .flow.unbiased import UnbiasedFlowProposal
from .gaussian import ExtendedProposal, LaplaceProposal, UnscentedProposal
from .learned import LearnedProposal
from .shared_flow import SharedFlowProposal

__all__ = [
    "PROPOSALS",
    "BootstrapProposal",
    "ExtendedProposal",
    "FlowProposal",
    "LaplaceProposal",
    "LearnedProposal",
    "Proposal",
    "SharedFlowProposal",
    "UnbiasedFlowProposal",
    "UnscentedProposal",
]
