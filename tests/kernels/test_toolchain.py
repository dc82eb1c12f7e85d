"""The C++ compiler, the cache on disk, and threads."""

import gc
import os
import platform
import signal
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import pytest
import torch

import torchflow
from experiments.common import seeded, textbook
from torchflow.kernels import cache_folder, routes, runner, stage
from torchflow.kernels.native import loops, toolchain

from ..support import tensor, walk
from . import differential

SOURCE = 'extern "C" int answer() { return 42; }'


@pytest.fixture
def cache(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(runner, "_cache", {})
    yield tmp_path / "torchflow"
    toolchain.machine.cache_clear()


def run(compiled, gain=0.7, count=10):
    gain = tensor(gain).requires_grad_()
    model = walk(observation=lambda x: gain * x.sin())
    pf = textbook(model, torchflow.BootstrapProposal(), count)
    total = (pf.compile() if compiled else pf)([0.5, 1.0], generator=seeded(0)).log_likelihood
    return total, *torch.autograd.grad(total, gain)


def test_without_a_compiler_there_is_one_warning_and_the_eager_result(proposal, monkeypatch, cache):
    monkeypatch.setenv("CXX", str(cache / "absent"))
    pf = textbook(walk(), proposal, 10)
    expected = pf([0, 1], generator=seeded(0)).mean
    with pytest.warns(torchflow.CompileWarning, match="C\\+\\+ compiler") as caught:
        assert torch.equal(pf.compile()([0, 1], generator=seeded(0)).mean, expected)
    assert len(caught) == 1


@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 3], lambda b: b[:-1] + b"?"])
def test_a_damaged_library_is_built_again(cache, damage):
    first = toolchain.build(SOURCE).result()
    (library,) = cache.glob("*.so")
    library.write_bytes(damaged := damage(library.read_bytes()))
    assert first.answer() == toolchain.build(SOURCE).result().answer() == 42
    assert library.read_bytes() != damaged


def test_another_compiler_library_or_processor_has_its_own_entry(cache, monkeypatch, tmp_path):
    def entries():
        toolchain.machine.cache_clear()
        toolchain.build(SOURCE).result()
        return len(list(cache.glob("*.so")))

    def install(version):
        script.write_text(f'#!/bin/sh\n[ "$1" = --version ] && echo {version} || exec c++ "$@"\n')
        script.chmod(0o755)

    monkeypatch.setenv("CXX", str(script := tmp_path / "compiler"))
    install(1)
    assert entries() == entries() == 1
    install(2)
    assert entries() == 2
    monkeypatch.setattr(platform, "libc_ver", lambda: ("musl", "1"))
    assert entries() == 3
    monkeypatch.setattr(toolchain, "_processor", lambda: "another")
    assert entries() == 4


def test_four_threads_compile_and_run_at_once(cache):
    gains = [0.5, 0.6, 0.7, 0.8] * 3
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda gain: run(True, gain), gains))
    torch.testing.assert_close(found, [run(False, gain) for gain in gains])
    assert len(runner._cache) == 4  # two kernels, each as it was traced and as it was built


@pytest.mark.parametrize("threads", sorted({toolchain.threads_flag(), "-pthread"}))
def test_torchs_thread_count_is_used_with_or_without_openmp(threads, monkeypatch):
    monkeypatch.setattr(runner, "_cache", {})
    monkeypatch.setattr(loops, "threads_flag", lambda: threads)
    monkeypatch.setattr(loops, "STATEMENTS_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    torch.testing.assert_close(run(True, count=1001), run(False, count=1001))


@pytest.mark.parametrize("capability", ["DEFAULT", "AVX512"])
def test_each_width_of_vector_without_special_instructions(capability, monkeypatch):
    monkeypatch.setattr(runner, "_cache", {})
    monkeypatch.setattr(toolchain, "_capability", lambda: capability)
    monkeypatch.setattr(toolchain, "_TARGETS", {})
    monkeypatch.setattr(loops, "vector_maths", dict)
    for dtype, proposal in (torch.float64, None), (torch.float32, torchflow.BootstrapProposal()):
        pf = textbook(walk(observation=torch.tanh), proposal, 21).to(dtype)
        expected = pf([0.5] * 8, generator=seeded(0)).mean
        torch.testing.assert_close(pf.compile()([0.5] * 8, generator=seeded(0)).mean, expected)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="builds x86 code")
@pytest.mark.parametrize("bits", [32, 64])
def test_the_avx512_routines_build(bits, monkeypatch):
    monkeypatch.setattr(toolchain, "_capability", lambda: "AVX512")
    calls = "FNMA(vsqrt(x), vround(x), vfma(vfloor(x), vceil(x), vtrunc(x)))"
    source = f"#define LANES {512 // bits}\n#define BITS {bits}\n"
    source += loops.text_of("frame.h", "runtime.h")
    source += f'extern "C" bool probe(Main x) {{ return any({calls} < x); }}'
    assert toolchain.build(source, "-O1").result().probe


@pytest.mark.skipif(sys.platform != "linux", reason="reads the process's maps")
def test_a_forgotten_kernel_is_unloaded():
    def mapped():
        gc.collect()
        return Path("/proc/self/maps").read_text().count("kernel.so")

    rows = differential.mixed_rows(torch.float64, 0)
    kept = differential._compile([("neg", 0, 0, 0)], rows, rows[0, :4], True)
    loaded = mapped()
    del kept
    assert mapped() < loaded


def test_the_folder_that_torch_names_for_itself_is_not_used(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", f"{tempfile.gettempdir()}/torchinductor_me")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache_folder.cache_directory() == tmp_path / "torchflow"
    assert not (tmp_path / "torchflow").stat().st_mode & 0o077


@pytest.mark.parametrize("fault", ["folder", "sticky folder", "parent", "owner", "file"])
def test_code_is_not_loaded_from_where_others_can_write(cache, fault, monkeypatch):
    toolchain.build(SOURCE).result()
    (library,) = cache.glob("*.so")
    toolchain.build(SOURCE.replace("42", "13")).result()
    (other,) = {*cache.glob("*.so")} - {library}
    for suffix in ".so", ".sha256":
        other.with_suffix(suffix).replace(library.with_suffix(suffix))
    assert toolchain.build(SOURCE).result().answer() == 13  # so the swap would be believed
    if fault == "owner" and os.geteuid():
        pytest.skip("only root can give a folder away")
    modes = {"folder": (cache, 0o777), "sticky folder": (cache, 0o1777), "file": (library, 0o666)}
    os.chown(cache, 12345, -1) if fault == "owner" else os.chmod(
        *modes.get(fault, (cache.parent, 0o777))
    )
    with pytest.warns(match="another user can write") if fault != "file" else nullcontext():
        assert toolchain.build(SOURCE).result().answer() == 42


def test_no_folder_is_deleted_around_a_loaded_library(cache, monkeypatch):
    loaded, load = [], toolchain.ctypes.CDLL
    monkeypatch.setattr(toolchain.ctypes, "CDLL", lambda path: loaded.append(path) or load(path))
    assert toolchain.build(SOURCE).result().answer() == 42
    assert Path(loaded[0]).parent == cache and len([*cache.iterdir()]) == 2


def test_clang_gets_pthreads_and_a_linker_its_say(cache, monkeypatch, tmp_path):
    said = 'echo "ld: cannot find -lomp" >&2; echo "clang: error: linker command failed" >&2'
    script = tmp_path / "compiler"
    script.write_text(f'#!/bin/sh\n[ "$1" = --version ] && echo clang 19 && exit\n{said}; exit 1\n')
    script.chmod(0o755)
    monkeypatch.setenv("CXX", str(script))
    assert toolchain.threads_flag() == "-pthread"
    with pytest.raises(toolchain.BuildError, match="cannot find -lomp"):
        toolchain.build(SOURCE).result()


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_fork_after_a_threaded_call_does_not_hang(monkeypatch):
    monkeypatch.setattr(loops, "STATEMENTS_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    pf = textbook(walk(), torchflow.BootstrapProposal(), 200).compile()
    expected = pf([0.5, 1.0], generator=seeded(0)).mean
    if not (child := os.fork()):
        signal.alarm(30)
        os._exit(not torch.allclose(pf([0.5, 1.0], generator=seeded(0)).mean, expected))
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.filterwarnings("error")
def test_a_model_that_names_its_device_is_traced_on_the_host(cache, monkeypatch, caplog):
    """The meta device stands in for a GPU, for as long as the function is traced."""
    where, fuse = {"device": "cpu"}, routes.Fused.__init__

    def h(x):
        device = torch.device(where["device"])
        parts = torch.ones(1, device=device), torch.tensor([2.0], device=device)
        return sum(parts) * x.to(device).sin() + torch.zeros(1).to(device, x.dtype)

    def elsewhere(*arguments):
        with mock.patch.dict(where, device="meta"):
            fuse(*arguments)

    monkeypatch.setattr(routes.Fused, "__init__", elsewhere)
    caplog.set_level("INFO", "torchflow")
    pf = textbook(walk(observation=h), torchflow.ExtendedProposal(), alarms=False)
    expected = pf([0.5, 1.0], generator=seeded(0)).mean
    torch.testing.assert_close(pf.compile()([0.5, 1.0], generator=seeded(0)).mean, expected)
    assert "torch evaluates" not in caplog.text


def test_tensors_that_a_model_holds_on_the_host_go_to_the_kernels_device():
    fused, stand_in = object.__new__(routes.Fused), mock.Mock(stage.Stage)
    fused.stages, executor = [stand_in], mock.Mock(device=torch.device("meta"))
    fused(None, [], [tensor(0.5).requires_grad_(), torch.arange(2)], executor)
    number, index = stand_in.call_args.args[0]
    assert number.is_meta and number.requires_grad and index.is_meta
