"""Where earlier releases kept their modules. Users' imports and pickles name these paths."""

import importlib
import sys

import torch

MOVED = {
    "annealing": "importance.annealing",
    "checkpointing": "filtering.checkpointing",
    "cloud": "importance.weighted_particles",
    "covariances": "statespace.covariances",
    "data": "statespace.observations",
    "eigen": "numerics.eigen",
    "errors": "numerics.errors",
    "filter": "filtering.particle_filter",
    "fingerprint": "inspection.fingerprint",
    "fixed_lag": "inference.fixed_lag",
    "functions": "inspection.user_function",
    "guards": "numerics.guards",
    "linalg": "numerics.linalg",
    "lookahead": "filtering.lookahead",
    "mcmc": "inference.mcmc",
    "model": "statespace.model",
    "monitor": "report.monitor",
    "moves": "importance.resample_move",
    "problem": "update.whitened",
    "proposals.linear": "update.linear",
    "randomness": "numerics.randomness",
    "recorder": "inspection.dependence",
    "recursion": "filtering.step",
    "resampling": "importance.resampling",
    "result": "filtering.result",
    "sampling": "importance.single_update",
    "smoothing": "filtering.smoothing",
    "state": "filtering.state",
    "student": "statespace.student",
    "sweep": "filtering.time_loop",
    "switching": "statespace.switching",
    "system": "statespace.bound_model",
    "tensors": "numerics.tensors",
    "transition": "statespace.transition",
    "transport": "importance.optimal_transport",
    "updater": "importance.sampler",
    "weights": "numerics.weights",
}

# torch.load(weights_only=True) matches a class by the path that the file gives for it.
_PLAIN_DATA = "result.FilterResult", "sampling.ImportanceSample", "mcmc.Chains"


def keep_alive() -> None:
    """Make each old path another name for its module."""
    for old, new in MOVED.items():
        module = sys.modules[f"torchflow.{old}"] = importlib.import_module(f"torchflow.{new}")
        parent, _, name = f"torchflow.{old}".rpartition(".")
        setattr(sys.modules[parent], name, module)
    for path in _PLAIN_DATA:
        old, name = path.split(".")
        cls = getattr(sys.modules[f"torchflow.{old}"], name)
        torch.serialization.add_safe_globals([cls, (cls, f"torchflow.{path}")])
