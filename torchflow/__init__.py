"""A differentiable particle filter that keeps working when sensors are precise."""

from . import models
from .covariances import LearnableCovariance
from .errors import AccuracyWarning, CompileWarning
from .filter import ParticleFilter
from .fixed_lag import FixedLagSmoother, FixedLagState
from .mcmc import Chains, pmmh
from .model import StateSpaceModel
from .monitor import TensorBoardMonitor
from .proposals import (
    BootstrapProposal,
    ExtendedProposal,
    FlowProposal,
    LaplaceProposal,
    UnbiasedFlowProposal,
    UnscentedProposal,
)
from .randomness import rank_generator
from .result import FilterResult
from .sampling import ImportanceSample, importance_sample
from .state import FilterState
from .switching import SwitchingModel
from .weights import pareto_k

__all__ = [
    "AccuracyWarning",
    "BootstrapProposal",
    "Chains",
    "CompileWarning",
    "ExtendedProposal",
    "FilterResult",
    "FilterState",
    "FixedLagSmoother",
    "FixedLagState",
    "FlowProposal",
    "ImportanceSample",
    "LaplaceProposal",
    "LearnableCovariance",
    "ParticleFilter",
    "StateSpaceModel",
    "SwitchingModel",
    "TensorBoardMonitor",
    "UnbiasedFlowProposal",
    "UnscentedProposal",
    "importance_sample",
    "models",
    "pareto_k",
    "pmmh",
    "rank_generator",
]
