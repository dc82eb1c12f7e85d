"""Limits and settings that come from outside the library."""

import subprocess
import sys
from functools import partial

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchflow
from experiments.common import textbook
from torchflow.numerics import guards
from torchflow.numerics.precision import full_precision

from ..support import walk


@pytest.mark.parametrize(
    ("listing", "files", "limit"),
    [
        ("0::/", {"memory.max": "max"}, None),
        ("0::/a/b", {"a/memory.max": "500", "a/b/memory.max": "max"}, 500),
        ("4:memory:/docker/x\n3:cpu:/y", {"memory/memory.limit_in_bytes": "700"}, 700),
        ("4:memory:/job", {"memory/job/memory.limit_in_bytes": "600"}, 600),
    ],
)
def test_a_containers_memory_cap(tmp_path, listing, files, limit):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": listing}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert guards._container_limit(tmp_path) == limit


@pytest.mark.parametrize("older", [False, True])
def test_tf32_is_off_inside_and_back_afterwards(older, request):
    matmul = torch.backends.cuda.matmul
    request.addfinalizer(partial(torch.set_float32_matmul_precision, "highest"))
    if older:
        torch.set_float32_matmul_precision("high")
    else:
        matmul.fp32_precision = "tf32"
    with full_precision(torch.device("cuda")):
        with full_precision(torch.device("cuda")):
            pass
        assert matmul.fp32_precision == "ieee" and not matmul.allow_tf32
    assert matmul.fp32_precision == "tf32"
    assert not older or torch.get_float32_matmul_precision() == "high"


@pytest.mark.parametrize("scheme", ["systematic", "stratified", "multinomial", "residual"])
def test_no_operation_that_deterministic_cuda_refuses(scheme):
    """``torch.use_deterministic_algorithms`` lists them."""
    refused, seen = [], []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            name, result = op.overloadpacket.__name__, op(*args, **(kwargs or {}))
            seen.append(name)
            if "median" in name or (name == "cumsum" and result.is_floating_point()):
                refused.append(name)
            return result

    pf = textbook(walk(), torchflow.FlowProposal(1), 8, resampling=scheme)
    with Watch():
        pf.to("meta")(torch.zeros(2, 1, device="meta"))
    assert "cumsum" in seen and refused == []


def test_tf32_is_off_in_cudnn_too_and_an_inherited_setting_stays_inherited():
    script = """
import torch
from torchflow.numerics.precision import full_precision
root = torch.backends
leaves = root.cuda.matmul, root.cudnn.conv, root.cudnn.rnn, root.mkldnn.matmul, root.mkldnn.conv
def settings(): return [leaf.fp32_precision for leaf in leaves]
for general in "none", "tf32":
    root.fp32_precision = general
    before = settings()
    with full_precision(torch.device("cuda")):
        with root.cudnn.flags(enabled=False):  # as a model with a recurrent layer may
            pass
        assert set(settings()) == {"ieee"}, settings()
    assert settings() == before and root.fp32_precision == general
root.fp32_precision = "ieee"
assert root.cuda.matmul.fp32_precision == root.mkldnn.matmul.fp32_precision == "ieee"
"""
    subprocess.run([sys.executable, "-c", script], check=True)
