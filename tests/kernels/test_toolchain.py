"""The C++ compiler, the cache on disk, and threads."""

import gc
import platform
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

import torchflow
from experiments.common import seeded
from torchflow.kernels import runner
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
    pf = torchflow.ParticleFilter(model, torchflow.BootstrapProposal(), count)
    total = (pf.compile() if compiled else pf)([0.5, 1.0], generator=seeded(0)).log_likelihood
    return total, *torch.autograd.grad(total, gain)


def test_without_a_compiler_there_is_one_warning_and_the_eager_result(proposal, monkeypatch, cache):
    monkeypatch.setenv("CXX", str(cache / "absent"))
    pf = torchflow.ParticleFilter(walk(), proposal, 10)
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
    assert len(runner._cache) == 2


@pytest.mark.parametrize("threads", sorted({loops._THREADS, "-pthread"}))
def test_torchs_thread_count_is_used_with_or_without_openmp(threads, monkeypatch):
    monkeypatch.setattr(runner, "_cache", {})
    monkeypatch.setattr(loops, "_THREADS", threads)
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
        pf = torchflow.ParticleFilter(walk(observation=torch.tanh), proposal, 21).to(dtype)
        expected = pf([0.5] * 8, generator=seeded(0)).mean
        torch.testing.assert_close(pf.compile()([0.5] * 8, generator=seeded(0)).mean, expected)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="builds x86 code")
@pytest.mark.parametrize("bits", [32, 64])
def test_the_avx512_routines_build(bits, monkeypatch):
    monkeypatch.setattr(toolchain, "_capability", lambda: "AVX512")
    calls = "FNMA(vsqrt(x), vround(x), vfma(vfloor(x), vceil(x), vtrunc(x)))"
    source = f"#define LANES {512 // bits}\n#define BITS {bits}\n"
    source += Path(toolchain.__file__).with_name("runtime.h").read_text()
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
