import importlib
from unittest import mock

import pytest
import torch

import torchflow
from torchflow.cli import main
from torchflow.kernels import runner
from torchflow.kernels.native.toolchain import BuildError

check = importlib.import_module("torchflow.cli.check")


@pytest.fixture
def only_the_bootstrap(monkeypatch):
    monkeypatch.setattr(check, "_filters", lambda all=check._filters: dict([*all().items()][:1]))


def test_it_passes_and_prints_the_versions(capsys):
    assert main(["check"]) == 0  # the second device's cases run it on the CUDA back end
    said = capsys.readouterr().out
    assert said.count("  ok\n") == 7 and "Back end: native" in said
    assert f"torch {torch.__version__.split('+')[0]}" in said


@pytest.mark.parametrize("fault", ["values", "gradients", "nan", "both alike"])
def test_it_fails_on_a_wrong_result(fault, only_the_bootstrap, monkeypatch, capsys):
    forward = torchflow.ParticleFilter.forward

    def faulty(pf, *arguments, **options):
        result = forward(pf, *arguments, **options)
        total = result.log_likelihood
        if fault == "both alike":
            result.mean = result.mean + 0.2
        elif pf._runner.compiled:
            shift = {"values": 1e-5, "gradients": 1e-5 * (total - total.detach()), "nan": torch.nan}
            result.log_likelihood = total + shift[fault]
        return result

    monkeypatch.setattr(torchflow.ParticleFilter, "forward", faulty)
    assert main(["check"]) == 1
    said = capsys.readouterr()
    assert "WRONG" in said.out and "wrong results on cpu: linear, bootstrap" in said.err


@pytest.mark.filterwarnings("ignore::torchflow.CompileWarning")
def test_it_goes_on_past_a_failure(only_the_bootstrap, monkeypatch, capsys):
    monkeypatch.setattr(runner, "_cache", {})
    failure = mock.Mock(side_effect=BuildError("Install the driver."))
    monkeypatch.setattr("torchflow.kernels.backends.machine_for", failure)
    assert main(["check", "--backend", "cuda"]) == 1
    said = capsys.readouterr()
    assert said.out.count("FAILED") == 2 and "2 of the checks" in said.err
    assert "Install the driver." in said.err
