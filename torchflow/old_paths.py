"""The modules under whose names earlier releases pickled their classes."""

import importlib
import sys
from types import ModuleType

import torch

_OLD_PACKAGES = "filtering", "importance"

# Each module whose classes a stored filter or result can hold, and the paths that it has had.
_OLD_PATHS = {
    "core.result": "result filtering.result",
    "inference.fixed_lag": "fixed_lag",
    "inference.mcmc": "mcmc",
    "smc.importance_sampling": "sampling importance.single_update",
    "smc.particle_filter": "filter filtering.particle_filter",
    "statespace.covariances": "covariances",
    "statespace.laws.start": "statespace.start statespace.initial_state",
    "statespace.model": "model",
    "statespace.switching": "switching",
}

# torch.load(weights_only=True) matches a class by the path that the file gives for it.
_PLAIN_DATA = {
    "core.result": "FilterResult",
    "inference.mcmc": "Chains",
    "smc.importance_sampling": "ImportanceSample",
}


def keep_alive() -> None:
    """Make each old path another name for its module."""
    for name in _OLD_PACKAGES:
        sys.modules[f"torchflow.{name}"] = ModuleType(f"torchflow.{name}")
    for path, old_paths in _OLD_PATHS.items():
        for old in old_paths.split():
            sys.modules[f"torchflow.{old}"] = importlib.import_module(f"torchflow.{path}")
    for path, name in _PLAIN_DATA.items():
        cls = getattr(sys.modules[f"torchflow.{path}"], name)
        aliases = [(cls, f"torchflow.{old}.{name}") for old in _OLD_PATHS[path].split()]
        torch.serialization.add_safe_globals([cls, *aliases])
