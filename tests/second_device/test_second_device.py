"""Runs ``cases.py`` in a process of its own, since a device cannot be taken from torch again."""

import subprocess
import sys

import pytest

from ..support import ROOT


@pytest.mark.skipif(sys.platform != "linux", reason="links against torch's libraries")
def test_the_cases():
    command = [sys.executable, "-m", "pytest", "-q", "tests/second_device/cases.py"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert not done.returncode, done.stdout[-8000:] + done.stderr[-2000:]
