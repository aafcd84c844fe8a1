"""The package outside its checkout, and without its extras."""

import json
import os
import subprocess
import sys

import pytest
from support import ROOT

WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys(["pyscf", "iodata", "h5py"]))
from sce_torch.cli import main
from sce_torch import dft
open("a.molden", "w").write("[Molden Format]")
dft.w_inf_prime
print([main(["train", *words]) for words in (["--config", "be"], ["--config", "ne"], ["a.molden"])])
"""


def test_without_the_extras(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_EXTRAS], capture_output=True, text=True, cwd=tmp_path
    )
    assert done.stdout.endswith("[0, 2, 2]\n") and "pip install '.[pyscf]'" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_package_runs_a_shipped_config(tmp_path, source):
    pip = [sys.executable, "-m", "pip", "-q"]
    target = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, ROOT], check=True)
        (target,) = tmp_path.glob("*.whl")
    subprocess.run([*pip, "install", "--no-deps", "--target", tmp_path / "site", target], check=True)
    command = [tmp_path / "site" / "bin" / "sce-torch", "train", "--config", "be", "--json"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run(command, capture_output=True, check=True, cwd=tmp_path, env=environment)
    assert 3.24843 <= json.loads(done.stdout)["lower"] <= 3.248502
    assert list((tmp_path / "site").rglob("*.nbc"))  # it was this copy that ran
