"""Where earlier releases kept their modules. Users' imports and pickles name these paths."""

import importlib
import sys
from types import ModuleType

import torch

_OLD_PACKAGES = "filtering", "importance"

# Each module, and the paths that it has had.
_OLD_PATHS = {
    "core.checkpointing": "checkpointing filtering.checkpointing",
    "core.diagnostics": "importance.diagnostics",
    "core.driver": "sweep filtering.time_loop",
    "core.forecast": "filtering.forecast",
    "core.monitoring": "filtering.monitored",
    "core.online": "filtering.online",
    "core.quantiles": "filtering.quantiles",
    "core.result": "result filtering.result",
    "core.state": "state filtering.state",
    "core.state_conversion": "filtering.boundary",
    "core.step": "recursion filtering.step",
    "core.whole_step": "filtering.whole_step",
    "inference.fixed_lag": "fixed_lag",
    "inference.mcmc": "mcmc",
    "inference.twisted_step": "filtering.twisted_step",
    "inspection.captured_tensors": "inspection.held",
    "inspection.change_guard": "inspection.standstill",
    "inspection.dependence": "recorder",
    "inspection.fingerprint": "fingerprint",
    "inspection.model_errors": "inspection.faults",
    "inspection.undefined_entries": "inspection.domains",
    "inspection.user_function": "functions",
    "inspection.vmap_adapter": "inspection.batchable",
    "numerics.collectives": "numerics.across",
    "numerics.eigen": "eigen",
    "numerics.errors": "errors",
    "numerics.guards": "guards",
    "numerics.linalg": "linalg",
    "numerics.randomness": "randomness",
    "numerics.tensors": "tensors",
    "numerics.weights": "weights",
    "observers.alarm_warnings": "filtering.warning",
    "observers.alarms": "filtering.alarms",
    "observers.innovations": "filtering.innovations",
    "observers.predictive_distance": "filtering.surprise",
    "proposals.defensive_mixture": "proposals.defence",
    "proposals.flow.log_determinant": "proposals.flow.ledger",
    "proposals.flow.step_control": "proposals.flow.control",
    "report.monitor": "monitor",
    "smc.annealing": "annealing importance.annealing",
    "smc.importance_sampling": "sampling importance.single_update",
    "smc.lookahead": "lookahead filtering.lookahead",
    "smc.optimal_transport": "transport importance.optimal_transport",
    "smc.particle_filter": "filter filtering.particle_filter",
    "smc.resample_move": "moves importance.resample_move",
    "smc.resampling": "resampling importance.resampling",
    "smc.sampler": "updater importance.sampler",
    "smc.smoothing": "smoothing filtering.smoothing",
    "smc.weighted_particles": "cloud importance.weighted_particles",
    "statespace.bound_model": "system",
    "statespace.bound_state_space": "statespace.member",
    "statespace.covariances": "covariances",
    "statespace.function_cache": "statespace.examiner",
    "statespace.initial_state": "statespace.start",
    "statespace.mode_merging": "statespace.merging",
    "statespace.model": "model",
    "statespace.observation_models": "statespace.sensors",
    "statespace.observations": "data",
    "statespace.parameter_batches": "statespace.per_sequence",
    "statespace.student_t": "student statespace.student",
    "statespace.switching": "switching",
    "statespace.transition_density": "transition statespace.transition",
    "update.linear": "proposals.linear",
    "update.model_traits": "update.demands",
    "update.whitened": "problem",
}

# torch.load(weights_only=True) matches a class by the path that the file gives for it.
_PLAIN_DATA = {
    "core.result": "FilterResult",
    "inference.mcmc": "Chains",
    "smc.importance_sampling": "ImportanceSample",
}


def _register(path: str, module: ModuleType) -> None:
    parent, _, name = f"torchflow.{path}".rpartition(".")
    sys.modules[f"torchflow.{path}"] = module
    setattr(sys.modules[parent], name, module)


def keep_alive() -> None:
    """Make each old path another name for its module."""
    for name in _OLD_PACKAGES:
        _register(name, package := ModuleType(f"torchflow.{name}"))
        package.__path__ = []
    for path, old_paths in _OLD_PATHS.items():
        for old in old_paths.split():
            _register(old, importlib.import_module(f"torchflow.{path}"))
    for path, name in _PLAIN_DATA.items():
        cls = getattr(sys.modules[f"torchflow.{path}"], name)
        aliases = [(cls, f"torchflow.{old}.{name}") for old in _OLD_PATHS[path].split()]
        torch.serialization.add_safe_globals([cls, *aliases])
