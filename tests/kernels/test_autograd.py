"""Whatever the caller does with autograd, a compiled filter gives eager's answer or an error."""

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad

import torchflow
from experiments.common import seeded, textbook

from ..conftest import PROPOSALS
from ..support import tensor, walk

MODES = pytest.mark.parametrize(
    ("compiled", "every"), [(True, None), (False, 2), (True, 2)], ids=["compiled", "kept", "both"]
)


def total(observation, compiled=False, every=None, proposal=None, **options):
    model = observation if isinstance(observation, nn.Module) else walk(observation=observation)
    proposal = proposal or torchflow.BootstrapProposal()
    pf = textbook(model, proposal, 10, checkpoint_every=every, **options)
    return (pf.compile() if compiled else pf)([0.5, 1.0, 0.2], generator=seeded(0)).log_likelihood


def scaling_the_gradient(factor):
    class Scaled(torch.autograd.Function):
        generate_vmap_rule = True
        forward = staticmethod(lambda x: x.clone())
        setup_context = staticmethod(lambda ctx, inputs, output: None)
        backward = staticmethod(lambda ctx, gradient: factor * gradient)

    return Scaled.apply


def without_gradient(x):
    with torch.no_grad():
        return x.clone()


@pytest.mark.parametrize("last", [torch.sin, lambda x: torch.lgamma(x * x + 1)])
def test_models_that_differ_only_in_their_gradients(last):
    gain, found = tensor(0.7).requires_grad_(), []
    cuts = torch.clone, without_gradient, lambda x: x.data.clone(), lambda x: x.clone().detach()
    for cut in (*cuts, scaling_the_gradient(2), scaling_the_gradient(3)):
        totals = [total(lambda x, cut=cut: last(cut(gain) * x + gain), on) for on in (False, True)]
        eager, compiled = (torch.autograd.grad(value, gain)[0] for value in totals)
        torch.testing.assert_close(compiled, eager)
        found.append(round(eager.item(), 8))
    assert len(set(found)) == 4


@MODES
@pytest.mark.parametrize("derived", [False, True])
def test_a_hook_runs_once_and_for_its_own_model(compiled, every, derived):
    def gradient(hooked, *mode):
        leaf, calls = tensor(0.7).requires_grad_(), []
        gain = 2 * leaf if derived else leaf
        gain.retain_grad()
        if hooked:
            gain.register_hook(lambda g: calls.append(g) or 2 * g)
        total(lambda x: (gain * x + 0.123).sin(), *mode).backward()
        assert len(calls) == hooked
        return leaf.grad, gain.grad

    for hooked in True, False:
        torch.testing.assert_close(gradient(hooked, compiled, every), gradient(hooked))


@MODES
def test_a_hessian_is_refused_and_a_graph_that_is_not_used_is_not(compiled, every):
    def f(gain, *mode):
        return total(lambda x: gain * x.sin(), *mode)

    gain = tensor(0.7).requires_grad_()
    with pytest.raises(RuntimeError, match="Second derivatives need eager mode"):
        torch.autograd.functional.hessian(lambda g: f(g, compiled, every), gain)
    found = torch.autograd.grad(f(gain, compiled, every), gain, create_graph=True)
    torch.testing.assert_close(found, torch.autograd.grad(f(gain), gain))
    inside = torch.func.grad(torch.func.grad(lambda g: f(g, compiled, every)))(gain.detach())
    torch.testing.assert_close(inside, torch.autograd.functional.hessian(f, gain))
    assert inside != 0


def test_the_papers_flow_refuses_a_hessian_by_transforms():
    def f(gain):
        return total(lambda x: gain * x.sin(), proposal=torchflow.FlowProposal(1, weights="paper"))

    with pytest.raises(RuntimeError, match="Second derivatives need"):
        torch.func.grad(torch.func.grad(f))(tensor(0.7))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in PROPOSALS),
        ("bootstrap", {"resampling_gradient": "soft"}),
        ("flow", {"lookahead": True, "moves": 1}),
        ("extended", {"observation_dof": 3.0}),
        ("extended", {"modes": 2}),
    ],
    ids=str,
)
def test_forward_mode_agrees_with_reverse(name, options):
    def f(gain, *mode):
        settings = dict(options)
        dof, modes = settings.pop("observation_dof", None), settings.pop("modes", None)
        model = walk(observation=lambda x: x + gain * x.sin(), observation_dof=dof)
        if modes:
            model = torchflow.SwitchingModel([model, walk()], [[0.9, 0.1], [0.2, 0.8]])
        return total(model, *mode, proposal=PROPOSALS[name](), **settings)

    gain = tensor(0.7).requires_grad_()
    (expected,), one = torch.autograd.grad(f(gain), gain), tensor(1.0)
    with forward_ad.dual_level():
        dual = f(forward_ad.make_dual(gain.detach(), one), True, 2)
        torch.testing.assert_close(forward_ad.unpack_dual(dual).tangent, expected)
    pushed = torch.func.jvp(lambda g: f(g, True, 2), (gain.detach(),), (one,))[1]
    torch.testing.assert_close(pushed, expected)


@MODES
@pytest.mark.parametrize("last", [torch.sin, lambda x: torch.lgamma(x * x + 1)])
def test_a_graph_can_be_used_again(compiled, every, last):
    gain = tensor(0.7).requires_grad_()
    expected = torch.autograd.grad(total(lambda x: gain * last(x)), gain)
    value = total(lambda x: gain * last(x), compiled, every)
    for _ in range(2):
        torch.testing.assert_close(torch.autograd.grad(value, gain, retain_graph=True), expected)


def test_a_parameter_that_plays_no_part_has_no_gradient():
    gain, idle = (tensor(0.7).requires_grad_() for _ in range(2))
    total(lambda x: gain * x.sin() + (idle > 0), compiled=True).backward()
    assert gain.grad != 0 and idle.grad is None
