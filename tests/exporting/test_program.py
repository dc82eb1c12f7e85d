"""A step as a torch program: any batch, resets, no torchflow, and AOTInductor."""

import json
import subprocess
import sys
import zipfile

import pytest
import torch

import torchflow
from experiments.common import seeded
from torchflow import BootstrapProposal, FlowProposal, GaussianFilter, ParticleFilter
from torchflow.exporting import program, writing
from torchflow.exporting.recording import with_restarts

from ..support import NAN, STORED, assert_near, random_linear, tensor, walk
from .cases import CASES, counts, ranges, vague

ALONE = """
import sys, torch
step = torch.export.load("filter.pt2")
arguments = [torch.randn(5, x.shape[1]) for x in step.example_inputs[0][:4]] + [torch.ones(5) > 0]
built = torch._inductor.aoti_load_package(torch._inductor.aoti_compile_and_package(step))
torch.testing.assert_close(built(*arguments), step.module()(*arguments), atol=1e-4, rtol=1e-4)
assert "torchflow" not in sys.modules
"""


def filtered(path, y, reset):
    """Return each step's outputs, for ``y (T, B, m)`` without inputs."""
    extra = {"torchflow.json": ""}
    step = torch.export.load(path, extra_files=extra).module()
    sizes, batch, rows = json.loads(extra["torchflow.json"]), y.shape[1], []
    state, generator = y.new_zeros(batch, sizes["state"]), seeded(0)
    for row, fresh in zip(y, reset, strict=True):
        noise = torch.randn(batch, sizes["noise"], dtype=y.dtype, generator=generator)
        rows.append(step(state, row, y.new_zeros(batch, 0), noise, fresh))
        state = rows[-1]["state"]
    return {name: torch.stack([row[name] for row in rows]) for name in rows[0]}


@pytest.mark.parametrize(
    ("build", "tolerance"),
    [
        (GaussianFilter, 1e-10),
        (lambda model: ParticleFilter(model, BootstrapProposal(), 5000), 0.15),
    ],
)
def test_any_batch_with_gaps_and_resets(build, tolerance, tmp_path):
    model = random_linear(0, 2, 1).model()
    y, reset = model.simulate(6, 3, generator=seeded(0))[1], torch.zeros(6, 3, dtype=torch.bool)
    y[2, 0], reset[0], reset[3, 1] = NAN, True, True
    torchflow.export(build(model), path := tmp_path / "filter.pt2", y)
    exact = GaussianFilter(model)(y, reset=reset)
    for batch in 1, 3:
        found = filtered(path, y[:, :batch], reset[:, :batch])
        assert_near(found["mean"], exact.mean[:, :batch], tolerance)
        assert_near(found["log_likelihood"], exact.log_likelihoods[:, :batch], tolerance)
    y[4, 2] = torch.inf
    found = filtered(path, y, reset)
    assert (~found["ok"]).nonzero().tolist() == [[4, 2]]
    assert torch.equal(found["state"][4, 2], found["state"][3, 2])


def test_a_world_model_loads_without_torchflow_and_builds_ahead_of_time(tmp_path):
    each, y, inputs = CASES["world"]()
    torchflow.export(each, tmp_path / "filter.pt2", y, inputs)
    subprocess.run([sys.executable, "-c", ALONE], cwd=tmp_path, check=True)


def test_it_restarts_the_update_of_each_sequence_that_needs_it():
    each, y, places = vague()
    run = writing._bound(each, y[2:4], None, True)
    with_restarts(run)
    step = program._Step(run)
    graph = program._traced(step)  # which torch would take another minute to export
    y, means = torch.stack([y, y[:1].expand_as(y)], 1), []
    state, _, inputs, noise, reset = step.examples(2)
    for t, row in enumerate(y):
        state, ok, mean, *_ = graph(state, row, inputs, noise, reset & (t == 0))
        means.append(torch.where(ok[:, None], mean, NAN))
    assert_near(torch.stack(means)[[0, -1], 0], places[[0, -1]], 0.02)
    assert_near(torch.stack(means), each(y).mean, 1e-9)


def test_a_size_that_torch_cannot_reason_about_is_no_obstacle(tmp_path):
    model, y = vague()[0].model, vague()[1][:2, None]
    torchflow.export(each := GaussianFilter(model, "extended"), path := tmp_path / "filter.pt2", y)
    found = filtered(path, y, torch.tensor([[True], [False]]))
    assert_near(found["mean"], each(y).mean, 1e-9)


def test_the_plain_call_s_flow_is_a_loop_and_the_file_holds_no_reading(tmp_path):
    model = walk(observation=lambda x: x + x**3, observation_cov=1e-4)
    y = model.simulate(4, 3, generator=seeded(0))[1]
    torchflow.export(ParticleFilter(model), path := tmp_path / "filter.pt2", y)
    found = filtered(path, y, (torch.arange(4) == 0)[:, None].expand(4, 3))
    assert_near(found["mean"] + found["mean"] ** 3, y, 0.005)
    in_python = ParticleFilter(model, num_particles=20_000)(y, generator=seeded(1))
    assert_near(found["log_likelihood"], in_python.log_likelihoods, 0.3)
    with zipfile.ZipFile(path) as archive:
        stored = b"".join(map(archive.read, archive.namelist()))
    assert y[0, 0].numpy().tobytes() not in stored and torchflow.__path__[0].encode() not in stored
    top = {str(node.target) for node in torch.export.load(path).graph.nodes}
    assert b"while_loop" in stored and "while_loop" not in top  # AOTInductor needs it in a branch


@pytest.mark.parametrize(
    ("model", "proposal", "words"),
    [(ranges, FlowProposal(weights="paper"), "fixed number"), (counts, None, "torch alone")],
)
def test_what_no_program_can_hold_is_refused(model, proposal, words, tmp_path):
    y = model().simulate(3, generator=seeded(0))[1]
    with pytest.raises(ValueError, match=words):
        torchflow.export(ParticleFilter(model(), proposal, 8), tmp_path / "filter.pt2", y)
    assert not [*tmp_path.iterdir()]


def test_the_stored_program_runs():
    y = tensor([[[2]], [[0]]])
    found = filtered(STORED / "export-1.pt2", y, torch.tensor([[True], [False]]))
    assert_near(found["mean"], GaussianFilter(walk())(y).mean, 1e-12)
