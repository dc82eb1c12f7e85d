"""A differentiable particle filter that keeps working when sensors are precise."""

from . import models, old_paths, spaces
from .choosing.race import compare
from .choosing.table import Comparison
from .core.filter import Filter
from .core.forecast import Forecast
from .core.result import FilterResult
from .core.state import FilterState
from .exporting.writing import export
from .fitting.result import Fit
from .fitting.search import fit
from .gaussian.ensemble_filter import EnsembleFilter
from .gaussian.gaussian_filter import GaussianFilter
from .inference.fixed_lag import FixedLagSmoother, FixedLagState
from .inference.mcmc import Chains, pmmh
from .inference.twisting import twisted_log_likelihood
from .numerics.errors import AccuracyWarning, CompileWarning
from .numerics.randomness import rank_generator
from .numerics.weights import pareto_k
from .proposals import (
    BootstrapProposal,
    ExtendedProposal,
    FlowProposal,
    LaplaceProposal,
    LearnedProposal,
    Proposal,
    SharedFlowProposal,
    UnbiasedFlowProposal,
    UnscentedProposal,
)
from .report.monitor import TensorBoardMonitor
from .report.plot import plot
from .smc.importance_sampling import ImportanceSample, importance_sample
from .smc.particle_filter import ParticleFilter
from .statespace.covariances import LearnableCovariance, stationary_cov
from .statespace.laws.concatenated import Concatenated
from .statespace.model import StateSpaceModel
from .statespace.switching import SwitchingModel

old_paths.keep_alive()

__all__ = [
    "AccuracyWarning",
    "BootstrapProposal",
    "Chains",
    "Comparison",
    "CompileWarning",
    "Concatenated",
    "EnsembleFilter",
    "ExtendedProposal",
    "Filter",
    "FilterResult",
    "FilterState",
    "Fit",
    "FixedLagSmoother",
    "FixedLagState",
    "FlowProposal",
    "Forecast",
    "GaussianFilter",
    "ImportanceSample",
    "LaplaceProposal",
    "LearnableCovariance",
    "LearnedProposal",
    "ParticleFilter",
    "Proposal",
    "SharedFlowProposal",
    "StateSpaceModel",
    "SwitchingModel",
    "TensorBoardMonitor",
    "UnbiasedFlowProposal",
    "UnscentedProposal",
    "compare",
    "export",
    "fit",
    "importance_sample",
    "models",
    "pareto_k",
    "plot",
    "pmmh",
    "rank_generator",
    "spaces",
    "stationary_cov",
    "twisted_log_likelihood",
]
