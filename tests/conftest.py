import gc
import math
import os
from functools import partial
from pathlib import Path

import pytest
import torch
from hypothesis import settings

import torchflow
from experiments.common import textbook
from torchflow.core import automatic

from .support import ROOT

gc.set_threshold(50_000, 20, 20)  # tracing makes millions of small objects, and few cycles
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"
settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=25)
settings.load_profile("seeded")

PROPOSALS = {
    "bootstrap": torchflow.BootstrapProposal,
    "extended": torchflow.ExtendedProposal,
    "unscented": torchflow.UnscentedProposal,
    "laplace": partial(torchflow.LaplaceProposal, 3),
    "flow": torchflow.FlowProposal,
    "paper": partial(torchflow.FlowProposal, weights="paper"),
}


@pytest.fixture(autouse=True)
def validating():
    """``torch.compile`` turns the distributions' checks off for the rest of a process."""
    torch.distributions.Distribution.set_default_validate_args(True)


@pytest.fixture(autouse=True)
def seeding():
    """A test that passes no generator draws the same numbers, whichever tests ran before it."""
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def staying_eager(monkeypatch):
    """A filter that a test has not compiled is its eager reference. test_automatic.py is apart."""
    monkeypatch.setattr(automatic, "WORTH_COMPILING", math.inf)


@pytest.fixture(params=PROPOSALS)
def proposal(request):
    return PROPOSALS[request.param]()


@pytest.fixture(params=["eager", "compiled"])
def build(request, proposal):
    """Make a filter, once for every proposal, eager and compiled."""

    def make(model, count=4000, **options):
        pf = textbook(model, proposal, count, **options)
        return pf.compile() if request.param == "compiled" else pf

    return make


@pytest.fixture(params=["native", "cuda"])
def backend(request):
    """Each back end's name. With no GPU, the CUDA source runs on the host."""
    return request.param


@pytest.fixture(params=["eager", "cuda"])
def ready(request):
    """Leave a filter eager, or compile it for the CUDA back end."""
    return lambda pf: pf if request.param == "eager" else pf.compile(request.param)


def _recording(name):
    path = Path(os.environ.get("TORCHFLOW_DATA", ROOT.parent / "shared" / "data")) / name
    if not path.exists():
        pytest.skip(f"needs the recording {name}; set TORCHFLOW_DATA to the folder that holds it")
    return path


@pytest.fixture
def consett():
    return _recording("consett/consett.csv")


@pytest.fixture
def nile():
    return _recording("nile/nile.csv")


@pytest.fixture
def thalamus():
    return _recording("thalamus/thalamus.csv")


@pytest.fixture
def gbpusd():
    return _recording("gbpusd/gbpusd.csv")


@pytest.fixture
def labyrinth():
    return _recording("labyrinth_uwb/labyrinth.csv")


@pytest.fixture
def broad():
    return _recording("broad/slow_rotation.csv").parent
