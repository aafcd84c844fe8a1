"""The collection of inputs that are easy to misread, where it lies beside the project."""

import subprocess
import sys

import pytest
from support import ROOT

CHECK = ROOT.parent / "shared" / "cases" / "check.py"


@pytest.mark.slow
@pytest.mark.skipif(not CHECK.exists(), reason="needs the reference cases")
def test_every_case_is_right(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    done = subprocess.run([sys.executable, "-B", CHECK], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
