"""A model that is changed between calls, or from a monitor."""

import pytest
import torch

import torchflow
from experiments.common import textbook

from ..support import NAN, assert_near, walk


def variances(model, monitor=None, **options):
    pf = textbook(model, num_particles=1, marginalise="auto", **options)
    return pf([NAN] * 3, monitor=monitor).covariance


def linear(**changes):
    return walk(observation=lambda x: x, **changes)


FORMS = {
    "number": lambda v: v,
    "list": lambda v: [[v]],
    "tensor": torch.tensor,
    "parameter": lambda v: torch.nn.Parameter(torch.tensor(v).double()),
    "module": torchflow.LearnableCovariance,
    "function": lambda v: lambda x: v,
}


@pytest.mark.parametrize("before", FORMS)
def test_any_form_of_a_covariance_can_replace_any_other(before):
    for after in FORMS.values():
        model = linear(transition_cov=FORMS[before](1.0))
        assert_near(variances(model), [1, 2, 3], 1e-6)
        model.transition_cov = after(4.0)
        assert_near(variances(model), [1, 5, 9], 1e-5)


def test_the_start_can_be_replaced_and_is_saved():
    model = linear()
    model.initial_mean, model.initial_cov = [2], 3
    assert model.state_dict()["initial_mean"].dtype == torch.float64
    assert_near(variances(model), [3, 4, 5], 1e-9)


@pytest.mark.parametrize(
    "change",
    [lambda m: setattr(m, "transition_cov", 4.0), lambda m: m.transition_cov.fill_(4)],
    ids=["assigned", "in place"],
)
def test_a_change_from_a_monitor_takes_effect_or_is_refused(change):
    def monitor(state):
        if state.step == 1:
            change(model)

    model = linear()
    assert_near(variances(model, monitor), [1, 2, 6], 1e-9)
    model = linear()
    with pytest.raises(ValueError, match="At step 1 the monitor changed the model.*pf.step"):
        variances(model, monitor, checkpoint_every=2)
