"""How to draw each particle from its posterior, and weight it."""

from .base import Proposal
from .bootstrap import BootstrapProposal
from .flow.proposal import FlowProposal
from .flow.unbiased import UnbiasedFlowProposal
from .gaussian import ExtendedProposal, LaplaceProposal, UnscentedProposal

PROPOSALS: dict[str, type[Proposal]] = {
    "flow": FlowProposal,
    "unbiased": UnbiasedFlowProposal,
    "bootstrap": BootstrapProposal,
    "extended": ExtendedProposal,
    "unscented": UnscentedProposal,
    "laplace": LaplaceProposal,
}
