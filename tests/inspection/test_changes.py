"""A filter that has run follows every later change to its model."""

import sys
from collections import OrderedDict
from types import ModuleType, SimpleNamespace

import pytest
import torch
from torch import nn

import torchflow
from experiments.common import seeded, textbook

from ..support import tensor, walk

GAIN = 1


def attribute_of(holder):
    def case(monkeypatch):
        holder.gain = 1.0
        return lambda x: x.sin() * holder.gain, lambda: setattr(holder, "gain", 2.0)

    return case


def class_attribute(monkeypatch):
    class Layer(nn.Module):
        gain = 1.0

        def forward(self, x):
            return x.sin() * self.gain

    return Layer(), lambda: setattr(Layer, "gain", 2.0)


def empty_dict_in_a_module(monkeypatch):
    class Layer(nn.Module):
        def forward(self, x):
            return x.sin() * self.notes.gain

    layer = Layer()
    layer.notes = OrderedDict()
    layer.notes.gain = 1.0
    return layer, lambda: setattr(layer.notes, "gain", 2.0)


def list_entry(monkeypatch):
    gains = [1.0]
    return lambda x: x.sin() * gains[0], lambda: gains.insert(0, tensor(2.0))


def global_name(monkeypatch):
    return lambda x: x.sin() * GAIN, lambda: monkeypatch.setitem(globals(), "GAIN", 2)


def global_by_text(monkeypatch):
    return lambda x: x.sin() * globals()["GAIN"], global_name(monkeypatch)[1]


def reloaded_code(monkeypatch):
    def observation(x):
        return x.sin()

    return observation, lambda: setattr(observation, "__code__", (lambda x: 2 * x.sin()).__code__)


def imported_value(monkeypatch):
    monkeypatch.setitem(sys.modules, "settings", module := ModuleType("settings"))

    def observation(x):
        import settings

        return x.sin() * settings.gain

    return observation, attribute_of(module)(monkeypatch)[1]


def data_read_by(read):
    def case(monkeypatch):
        gains = tensor([1.0])
        return lambda x: x.sin() * read(gains), lambda: gains.data.mul_(2)

    return case


def swapped_data(monkeypatch):
    gains = tensor([1.0, 1.0])
    return lambda x: x.sin() * gains[1], lambda: setattr(gains, "data", tensor([1.0, 2.0]))


CASES = {
    "object": attribute_of(SimpleNamespace()),
    "module": attribute_of(nn.Module()),
    "tensor": attribute_of(tensor(0.0)),
    "sparse tensor": attribute_of(tensor([1.0]).to_sparse()),
    "dict subclass": attribute_of(type("Settings", (dict,), {})()),
    "tolist": data_read_by(lambda t: t.tolist()[0]),
    "item": data_read_by(lambda t: t.item()),
    "numpy": data_read_by(lambda t: float(t.numpy()[0])),
    "copy": data_read_by(lambda t: torch.tensor([t[0]])),
    **{
        case.__name__: case
        for case in (class_attribute, empty_dict_in_a_module, list_entry, global_name)
        + (global_by_text, reloaded_code, imported_value, swapped_data)
    },
}


def mean(pf):
    return pf([0.5, 1.0], generator=seeded(0)).mean


@pytest.mark.parametrize("name", CASES)
def test_the_new_model_runs(name, monkeypatch):
    observation, change = CASES[name](monkeypatch)
    pf, *expected = (
        textbook(walk(observation=h), torchflow.BootstrapProposal(), 10)
        for h in (observation, torch.sin, lambda x: 2 * x.sin())
    )
    torch.testing.assert_close(mean(pf.compile()), mean(expected[0]))
    change()
    torch.testing.assert_close(mean(pf), mean(expected[1]))
