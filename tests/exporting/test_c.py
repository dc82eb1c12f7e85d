"""An exported project builds strictly, and gives what the filter and the exact answers do."""

import shutil
import subprocess

import pytest
import torch

import torchflow
from experiments.common import seeded
from experiments.embedded import building
from experiments.embedded.building import STRICT, as_text, call, means_from
from torchflow import BootstrapProposal, GaussianFilter, ParticleFilter
from torchflow.exporting import checking, project
from torchflow.kernels.c99 import passes

from ..support import NAN, STORED, assert_near, random_linear, tensor, walk
from .cases import CASES, neural, ranges, simulated, vague

SANITISED = "-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"needs {program}")


def columns(y, inputs):
    return [y, *(inputs.values() if isinstance(inputs, dict) else [inputs] * (inputs is not None))]


def built(each, folder, y, inputs=None):
    torchflow.export(each, folder, y, inputs)
    call(folder, "make", "CFLAGS=-O1")
    return folder


@pytest.mark.parametrize("name", CASES)
def test_every_kind_builds_strictly_and_runs_under_the_sanitisers(name, tmp_path):
    each, y, inputs = CASES[name]()
    torchflow.export(each, tmp_path, y, inputs)
    compilers = [c for c in ("gcc", "clang") if shutil.which(c)]
    first, *others = compilers[:: (-1) ** len(name)]
    call(tmp_path, first, *STRICT, *SANITISED, "-o", "example", "example.c", "filter.c", "-lm")
    for other in others:
        call(tmp_path, other, *STRICT, "-fsyntax-only", "filter.c")
    found, exact = means_from(tmp_path, as_text(*columns(y, inputs))), each(y, inputs, seeded(0))
    if getattr(each, "components", 0) == 1 or name == "Kalman":
        assert_near(found, exact.mean.detach(), 1e-4 if y.dtype == torch.float32 else 1e-9)
    else:
        spread = exact.covariance.diagonal(0, 1, 2).sum(1, keepdim=True).sqrt()
        assert ((found - exact.mean).abs() / spread).median() < 0.5


def all_steps(each, y):
    """Return each step's estimate and the last state, from the C itself."""
    run = torchflow.exporting.writing._bound(each, y, None, False)
    library, rows = checking.Library(project.Project(run)), []
    for row in y.numpy():
        assert library.step(row, row) == 0
        rows.append(library.estimate.copy())
    return lambda name: torch.tensor([row[name].tolist() for row in rows]), library


def test_particles_agree_with_the_kalman_filter():
    system = random_linear(0)
    y = system.model().simulate(10, generator=seeded(0))[1]
    found, library = all_steps(ParticleFilter(system.model(), BootstrapProposal(), 400_000), y)
    exact = system.filter(y)
    assert_near(found("mean"), exact.mean, 0.05)
    assert_near(found("covariance"), exact.covariance, 0.05)
    assert_near(tensor(library.state["log_likelihood"]), exact.log_likelihood, 0.1)
    gaussian = GaussianFilter(system.model(), innovations=True)(y)
    distances = (
        torch.linalg.solve(gaussian.innovation_cov, gaussian.innovation) * gaussian.innovation
    )
    ratios = found("distance")[1:] / distances.sum(1)[1:]  # each is judged from a few particles
    assert_near(ratios.median(), tensor(1), 0.2)


def test_the_flow_agrees_with_quadrature_where_the_sensor_folds():
    model, grid = (
        walk(observation=lambda x: x**2 + x / 2, observation_cov=0.01),
        torch.linspace(-6, 6, 20_001),
    )
    found, _ = all_steps(ParticleFilter(model, num_particles=20_000), tensor([[1]]))
    density = (-(grid**2) / 2 - (1 - grid**2 - grid / 2) ** 2 / 0.02).exp() / (0.2 * torch.pi)
    assert_near(found("step_log_likelihood"), torch.trapezoid(density, grid).log(), 0.05)
    assert_near(found("mean"), density @ grid / density.sum(), 0.05)


def test_a_failed_step_changes_nothing_and_a_lost_track_raises_its_alarm():
    model = walk(observation=lambda x: (x + 9).log(), transition_cov=0.01, observation_cov=0.01)
    _, library = all_steps(GaussianFilter(model, "extended"), tensor([[2.2], [2.2]]))
    assert library.step(*[tensor([-1e6]).numpy()] * 2) == 0  # which throws it off the log's domain
    before = library.state.tobytes(), library.estimate.tobytes()
    assert [library.step(*[tensor([y]).numpy()] * 2) for y in (torch.inf, 2.2)] == [1, 2]
    assert before == (library.state.tobytes(), library.estimate.tobytes())
    found, _ = all_steps(GaussianFilter(walk()), 50 * tensor([[1], [-1]]).repeat(6, 1))
    assert found("lost").tolist() == [0] * 7 + [1] * 5


def test_the_example_takes_a_seed_and_names_a_bad_line(tmp_path):
    y = tensor([[1], [NAN], [2]])
    built(ParticleFilter(walk(), BootstrapProposal()), tmp_path, y)
    first, again, other = (means_from(tmp_path, "1\r\n\n NaN \n2", seed) for seed in (0, 0, 1))
    assert first.shape == (3, 1) and torch.equal(first, again) and not torch.equal(first, other)
    for text in "1\n1 2\n", "1\n1,5\n":
        with pytest.raises(RuntimeError, match="Line 2 needs 1 numbers"):
            means_from(tmp_path, text)


def test_an_input_may_be_blank_only_where_the_example_s_was_and_nothing_uses_it(tmp_path):
    y, u = tensor([[1], [NAN], [2]]), tensor([[1], [NAN], [3]])
    gf = GaussianFilter(walk(observation_cov=lambda u: u))
    assert_near(means_from(built(gf, tmp_path, y, u), as_text(y, u)), gf(y, u).mean, 1e-12)
    with pytest.raises(RuntimeError, match="Line 2 was left out: bad input"):
        means_from(tmp_path, "1 1\n1 nan\n")


@needs(building.CROSS)
@pytest.mark.parametrize("name", ["network", "plain"])
def test_it_builds_for_a_cortex_with_no_globals_and_weights_as_loops(name, tmp_path):
    each, y, inputs = CASES[name]()
    torchflow.export(each, tmp_path, y, inputs)
    flash, _ = building.on_a_cortex(tmp_path)
    symbols = [
        line.split()[-2:] for line in call(tmp_path, "arm-none-eabi-nm", "filter.o").splitlines()
    ]
    assert not [name for kind, name in symbols if kind in "bBdDC" or "alloc" in name]
    assert flash < 100_000 and ("product_F32" in (tmp_path / "filter.c").read_text()) == (
        name == "network"
    )


def test_a_network_is_written_once_for_all_the_alarms_points(tmp_path):
    each, y, _ = simulated(ParticleFilter(neural(), num_particles=16))
    torchflow.export(each, tmp_path / "out", y[:3])
    source = (tmp_path / "out" / "filter.c").read_text()
    assert source.count("tanhf(") == 2 * 64  # its 64 units: for particles, and for the points


def test_it_restarts_its_update_even_if_the_example_never_did(tmp_path):
    each, y, places = vague()
    found = means_from(built(each, tmp_path, y[2:4]), as_text(y))
    assert_near(found[[0, -1]], places[[0, -1]], 0.02)
    assert_near(found, each(y).mean, 1e-9)


def test_skipping_missing_entries_changes_nothing(tmp_path):
    model = random_linear(0, 3, 3).model()
    model.observation_cov = 0.1
    y = model.simulate(16, generator=seeded(0))[1]
    folder = built(GaussianFilter(model), tmp_path, y[:2])
    y[(torch.arange(16)[:, None] >> torch.arange(3)) % 2 == 0] = NAN  # each pattern, twice
    assert "kept" in (folder / "filter.c").read_text()  # a value that leaves a branch
    assert_near(means_from(folder, as_text(y)), GaussianFilter(model)(y).mean, 1e-12)


def test_a_wrong_export_is_caught_and_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.setitem(passes._LIBM, "sqrt", "cbrt")
    for each in GaussianFilter(ranges(), "extended"), ParticleFilter(ranges(), num_particles=16):
        with pytest.raises(ValueError, match="at step 0 of the example"):
            torchflow.export(each, tmp_path / "new" / "filter", [[10.0, 10.0]] * 3)
    assert not [*tmp_path.iterdir()]


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: ParticleFilter(walk(), resampling="residual"), "residual resampling"),
        (lambda: GaussianFilter(walk(transition=lambda x: torch.special.i0(x))), "i0"),
        (lambda: ParticleFilter(walk(transition_dof=3.0)), "cannot be exported"),
    ],
)
def test_what_does_not_compile_whole_is_refused(build, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        torchflow.export(build(), tmp_path / "filter", [0.0, 0.1])
    assert not [*tmp_path.iterdir()]


def test_it_writes_over_its_own_files_alone(tmp_path):
    gf, example = GaussianFilter(walk()), tmp_path / "example.c"
    example.write_text("mine")
    for path, words in (tmp_path, "example.c that no export wrote"), (example, "is a file"):
        with pytest.raises(ValueError, match=words):
            torchflow.export(gf, path, [0.0])
    example.unlink()
    torchflow.export(gf, tmp_path, [0.0])
    example.write_text("mine")
    torchflow.export(gf.float(), tmp_path, [0.0])
    assert (
        example.read_text() == "mine" and "float filter_real" in (tmp_path / "filter.h").read_text()
    )


def test_a_program_written_for_format_1_still_builds(tmp_path):
    torchflow.export(GaussianFilter(walk()), tmp_path, [0.0])
    program = STORED / "export-1.c"
    call(tmp_path, "cc", *STRICT, "-I.", "-o", "example", program, "filter.c", "-lm")
    assert subprocess.run([tmp_path / "example"], check=False).returncode == 0
