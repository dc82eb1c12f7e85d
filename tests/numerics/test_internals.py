"""A torch that lacks a private interface still filters, eagerly, and says so."""

import re
import subprocess
import sys
import warnings

import pytest
import torch
from torch import distributions as D

from ..support import ROOT

HIDING = """
import pkgutil, sys, warnings
import torch

def hiding(path, real=pkgutil.resolve_name):
    if sys.argv[1] in path:
        raise AttributeError(path)
    return real(path)

pkgutil.resolve_name = hiding
torch.set_num_threads(1)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    from tests.numerics.test_internals import answers
    found = answers(compiled=True)
torch.save([found, [(w.category.__name__, str(w.message)) for w in caught]], sys.argv[2])
"""


def answers(compiled):
    import torchflow
    from experiments.common import seeded, textbook
    from tests.support import tensor, walk

    def total(gain, proposal, **options):
        model = walk(
            observation=lambda x: D.Poisson((gain * x.add_(1).sin()).exp()), observation_cov=None
        )
        pf = textbook(model, proposal, 10, **options)
        return (pf.compile() if compiled else pf)([0, 2, 1], generator=seeded(0)).log_likelihood

    gain, flow = tensor(0.7).requires_grad_(), torchflow.UnbiasedFlowProposal(2)
    value = total(gain, flow, checkpoint_every=2)
    found = [value.detach(), *torch.autograd.grad(value, gain)]
    found.append(torch.func.grad(total)(gain.detach(), flow))
    found += torch.func.jvp(lambda g: total(g, flow), (gain.detach(),), (tensor(1.0),))

    def twice(g):
        pf = textbook(walk(initial_mean=g[None]), torchflow.FlowProposal(1, weights="paper"), 4)
        return pf([0.5]).log_likelihood

    with warnings.catch_warnings(), pytest.raises(RuntimeError, match="Second derivatives"):
        warnings.simplefilter("ignore", torchflow.AccuracyWarning)
        torch.func.grad(torch.func.grad(twice))(gain.detach())
    drawn, before = (
        walk(transition=lambda x: D.Gamma(x.exp(), 2), transition_cov=None),
        torch.get_rng_state(),
    )
    first, second = (drawn.simulate(3, generator=seeded(0))[0] for _ in range(2))
    assert torch.equal(first, second) and torch.equal(before, torch.get_rng_state())
    return found


@pytest.mark.parametrize("hidden", ["Tensor._", "torch._C", "torch"])
def test_without_them_there_is_a_warning_and_the_eager_result(hidden, tmp_path):
    subprocess.run([sys.executable, "-c", HIDING, hidden, tmp_path / "out"], cwd=ROOT, check=True)
    found, said = torch.load(tmp_path / "out")
    torch.testing.assert_close(found, answers(compiled=False))
    lacks = [kind for kind, message in said if re.search(f"lacks .*{hidden}", message)]
    assert lacks == ["RuntimeWarning", "CompileWarning"]


def test_no_other_file_uses_one():
    private = r"torch[\w.]*\._[a-zA-Z]|(?<!self)\._(version|schema|base|is_zero|\w*hooks)"
    private += r"|\._(parameters|buffers|modules)\b"
    files = (ROOT / "torchflow").rglob("*.py")
    assert [f.name for f in files if re.search(private, f.read_text("utf-8"))] == ["internals.py"]
