"""Compiled against eager, at awkward values. To search for longer, give the seconds and a seed:

python -m tests.kernels.test_differential 3600 1 [cuda]
"""

import sys
import time
from unittest import mock

import pytest
import torch
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st

from experiments.common import seeded
from torchflow.kernels.backends import Backend
from torchflow.kernels.tracing import tracer
from torchflow.kernels.tracing.rules import elementwise

from . import differential
from .differential import awkward, faults, mixed_rows
from .operations import OPERATIONS

DTYPES = [torch.float32, torch.float64]
NAMES = list(OPERATIONS)
BUNDLES = 5


def every_pair(dtype, copies=1):
    """Return mixed rows, then rows in which each awkward value meets each other."""
    pairs = torch.cartesian_prod(*[awkward(dtype)] * 2)
    pairs = pairs[torch.randperm(len(pairs), generator=seeded(0))].view(-1, 4, 2).mT.flatten(1)
    rows = torch.cat([mixed_rows(dtype, 0, 150), pairs])
    both = torch.stack([rows, rows.flip(1)], 1).view(len(rows), 2, 2, 4).transpose(1, 2)
    return both.repeat(1, 1, copies, 1).flatten(1)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("bundle", range(BUNDLES))
def test_each_operation_at_every_pair_of_awkward_values(bundle, dtype, backend):
    names = NAMES[bundle::BUNDLES]  # each has operands of its own, so that no NaN hides another
    program = [(name, 2 * k, 2 * (k + len(names)), 2 * k + 1) for k, name in enumerate(names)]
    rows = every_pair(dtype, len(names))
    assert faults(program, rows, torch.ones(4, dtype=dtype), False, backend) == []


def test_the_operations_use_every_rule(monkeypatch):
    used, lower = set(), tracer.Tracer._lower
    monkeypatch.setattr(Backend, "build", mock.Mock())
    monkeypatch.setattr(
        tracer.Tracer, "_lower", lambda self, name, *a: used.add(name) or lower(self, name, *a)
    )
    rows = mixed_rows(torch.float64, 0)
    for name in NAMES:
        differential._compile([(name, 0, 1, 2), (name, 2, 2, 2)], rows, rows[0, :4], True)
    elsewhere = {"binomial", "binary_cross_entropy_with_logits"}  # test_binomial and test_fusion
    assert (tracer.RULES.keys() | tracer.SHUFFLES) - used == elsewhere


@pytest.mark.parametrize(
    ("rule", "wrong", "name"),
    [
        ("div", lambda a, b: a * (1 / a.lift(b)), "floored quotient"),
        ("remainder", lambda a, b: a - b * (a / b).apply("floor"), "of a tenth"),
        ("atan2", lambda a, b: (a + 0).apply("atan2", b), "atan2"),
        ("threshold_backward", lambda g, x, limit: (x < limit).where(0, g), "relu"),
        ("exp", lambda x: x.exp() * 1.0001, "exp"),
    ],
)
def test_the_comparison_finds_a_planted_fault(rule, wrong, name, monkeypatch):
    assert rule in elementwise.ARITHMETIC
    monkeypatch.setitem(tracer.RULES, rule, wrong)
    assert faults([(name, 0, 2, 1)], every_pair(torch.float32), torch.tensor([-1.0, 49, 1, 0]))


@st.composite
def programs(draw):
    steps = range(draw(st.integers(2, 8)))
    operand = [st.integers(0, 2 + step) for step in steps]
    return [draw(st.tuples(st.sampled_from(NAMES), *[operand[step]] * 3)) for step in steps]


def agrees(backend, program, dtype, sparse, number):
    rows = mixed_rows(dtype, number)
    found = faults(program, rows, rows[number % len(rows), 2:6].clone(), sparse, backend)
    assert not found, found


CASES = given(programs(), st.sampled_from(DTYPES), st.booleans(), st.integers(0, 2**32))


@settings(max_examples=30, suppress_health_check=[HealthCheck.function_scoped_fixture])
@CASES
def test_random_programs(backend, program, dtype, sparse, number):
    agrees(backend, program, dtype, sparse, number)


def search(seconds, first_seed, backend="native"):
    """Print each program that fails, and return how many did."""
    tried, failed, end = [], [], time.monotonic() + seconds

    def attempt(program, dtype, sparse, number):
        tried.append(None)
        try:
            agrees(backend, program, dtype, sparse, number)
        except Exception as error:
            failed.append(None)
            print(f"agrees({program}, {dtype}, {sparse}, {number})  # {error!r:.600}", flush=True)

    batch = settings(
        max_examples=50, database=None, deadline=None, suppress_health_check=HealthCheck
    )
    while time.monotonic() < end:
        seed(f"{first_seed} {len(tried)}")(batch(CASES(attempt)))()
    print(f"{len(failed)} of {len(tried)} programs failed")
    return len(failed)


if __name__ == "__main__":
    torch.set_num_threads(1)
    sys.exit(bool(search(*map(int, sys.argv[1:3]), *sys.argv[3:])))
