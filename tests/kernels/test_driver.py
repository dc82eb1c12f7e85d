"""What is asked of NVIDIA's driver, and what is made of its answers. A stand-in takes its place."""

import ctypes
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

from torchflow.kernels.cuda import gpu, machines, operators
from torchflow.kernels.native import toolchain

STREAM = 0x7F00_1234_5678  # it needs all of its 64 bits
DRIVER = """
#include <string.h>
extern "C" {
long seen[10], depth, refusals, status;
int cuInit(unsigned) { return 0; }
int cuDeviceGet(int* device, int index) { *device = index; return 0; }
int cuDevicePrimaryCtxRetain(long* context, int card) { *context = (1L << 40) + card; return 0; }
int cuCtxPushCurrent_v2(long context) { depth++, seen[9] = context; return 0; }
int cuCtxPopCurrent_v2(long*) { depth--; return 0; }
int cuGetErrorString(int, const char** text) { *text = "no kernel image"; return 0; }
int cuModuleLoadData(long* module, const char* image) {
  *module = 1L << 41;
  return refusals-- > 0 ? status : memcmp(image + 1, "ELF", 3);
}
int cuModuleGetFunction(long* kernel, long module, const char* name) {
  *kernel = module + 1;
  return strcmp(name, "kernel");
}
int cuLaunchKernel(long kernel, unsigned x, unsigned y, unsigned z, unsigned tx, unsigned ty,
                   unsigned tz, unsigned shared, long stream, long** arguments, void* extra) {
  long all[] = {kernel, x, tx, y * z * ty * tz, shared, stream, arguments[0][1], depth, !extra};
  memcpy(seen, all, sizeof all);
  return 0;
}
}
"""


@pytest.fixture
def card(monkeypatch):
    pytest.importorskip("nvidia", reason="NVRTC's wheel is for Linux")
    library = toolchain.build(DRIVER).result()
    with mock.patch.object(ctypes, "CDLL", return_value=library):
        monkeypatch.setattr(gpu, "driver", mock.Mock(return_value=gpu.driver.__wrapped__()))
    properties = SimpleNamespace(multi_processor_count=132, major=9, minor=0)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: properties)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: SimpleNamespace(cuda_stream=STREAM))
    return gpu.Gpu(torch.device("cuda", 1))


def load(card, refusals=0, status=0):
    for name, value in ("refusals", refusals), ("status", status):
        ctypes.c_long.in_dll(card.driver, name).value = value
    return card.load(card.build(operators.source_of("EIGH", torch.float32)).result())


def test_a_launch_is_on_torchs_stream_in_the_cards_context(card):
    card.launch(load(card), 70_000, 96, 512, bytes(8) + (2**50).to_bytes(8, "little"))
    expected = [2**41 + 1, 70_000, 96, 1, 512, STREAM, 2**50, 1, 1, 2**40 + 1]
    assert list((ctypes.c_long * 10).in_dll(card.driver, "seen")) == expected
    assert ctypes.c_long.in_dll(card.driver, "depth").value == 0


def test_a_full_card_is_tried_again_without_torchs_spare_memory(card):
    assert load(card, refusals=1, status=2).value
    with pytest.raises(torch.OutOfMemoryError, match="too little free memory to load a kernel"):
        load(card, refusals=2, status=2)


def test_another_refusal_gives_the_drivers_words(card):
    with pytest.raises(toolchain.BuildError, match=r"load a kernel: no kernel image \(209\)"):
        load(card, refusals=1, status=209)


def test_graphs_share_a_pool_for_as_long_as_one_lives(card, monkeypatch):
    class Graph:
        def capture_begin(self, pool, capture_error_mode):
            self.own = pool or object()
            pools.append(self.own)

        def pool(self):
            return self.own

        def capture_end(self):
            pass

        replay = capture_end

    pools = []
    for name in "device", "stream", "Stream":
        monkeypatch.setattr(torch.cuda, name, mock.MagicMock())
    monkeypatch.setattr(torch.cuda, "CUDAGraph", Graph)
    replays = [card.graph(mock.Mock()) for _ in range(2)]
    replays.clear()
    card.graph(mock.Mock())
    assert pools[0] is pools[1] is not pools[2]


def test_a_missing_driver_and_another_kind_of_device_are_named():
    with (
        mock.patch.object(ctypes, "CDLL", side_effect=OSError),
        pytest.raises(toolchain.BuildError, match="Install NVIDIA's driver"),
    ):
        gpu.driver.__wrapped__()
    with pytest.raises(toolchain.BuildError, match="mps is neither"):
        machines.machine_for(torch.device("mps"))
