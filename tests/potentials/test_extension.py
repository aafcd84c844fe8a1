"""What docs/code.md promises to those who add a potential, and potentials with no compiled form."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from support import ROOT, assert_brackets, problem_of
from torch import nn

import sce_torch
from sce_torch import densities
from sce_torch.adversary import relax_angles
from sce_torch.adversary.base import POLISH
from sce_torch.config.potentials import CustomConfig
from sce_torch.config.schema import Settings
from sce_torch.potentials import build_potential
from sce_torch.solver.setup import build_problem

USE = """
import sce_torch
from sce_torch.densities.models import exponential
result = sce_torch.solve(exponential(2, 0, 2), potential={"kind": "soft", "radius": 2}, nodes=64, out="run")
assert 0.33 < result.lower <= 0.3391805 and sce_torch.load("run").potential([[0, 0, 1e6]]) > 0.999e-6
try:
    sce_torch.solve(exponential(2, 0, 2), potential={"kind": "soft", "radus": 2})
except sce_torch.InputError as error:
    print(error)
"""


@pytest.mark.slow
def test_the_manual_s_potential_is_one_file_and_one_line(tmp_path):
    package = Path(shutil.copytree(ROOT / "sce_torch", tmp_path / "sce_torch"))
    page = (ROOT / "docs" / "code.md").read_text()
    (package / "potentials" / "soft.py").write_text(re.search(r"```python\n(.*?)```", page, re.S)[1])
    registry = package / "config" / "potentials.py"
    line = re.search(r'`("soft": .*?)`', page)[1]
    registry.write_text(registry.read_text().replace("POTENTIALS = {", f"POTENTIALS = {{{line}"))
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path)}, "text": True}
    assert "did you mean 'radius'" in subprocess.check_output([sys.executable, "-c", USE], **options)


def test_four_electrons_on_a_shell_relax_to_a_tetrahedron():
    problem = problem_of("sphere")
    starts = np.random.default_rng(0).normal(size=(8, 4, 3))
    x, value = relax_angles(problem, starts / np.linalg.norm(starts, axis=-1, keepdims=True), POLISH)
    assert np.linalg.norm(x, axis=-1) == pytest.approx(1) and value == pytest.approx(3.6742346)  # Thomson's


class Wild(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(3, 1)

    def forward(self, x):
        return torch.exp(20 * self.linear(x)) + x.square().sum(-1, True)


@pytest.mark.parametrize(
    "centres", [[[0, 0, 0]], [[0, 0, -1], [0, 0, 1]], [[1, 0, 0], [0, 1, 0], [0, 0, 1]]], ids=len
)
def test_any_network_gets_the_tail_and_the_symmetry(centres):
    problem = build_problem(densities.gaussians(centres, 0.6, 6 / len(centres)), Settings())
    rng = np.random.default_rng(0)
    potential = build_potential(problem, CustomConfig(kind="custom"), rng, network=Wild())
    potential.head += 1
    points = problem.draw(16, rng)
    far = problem.tensor(1e8 * points / np.linalg.norm(points, axis=1, keepdims=True))
    assert (1e8 * potential(far)).tolist() == pytest.approx([5] * 16, rel=1e-5)
    folded = problem.tensor(problem.symmetry.fold(points))
    torch.testing.assert_close(potential(folded), potential(problem.tensor(points)), atol=1e-5, rtol=0)


@pytest.mark.slow
def test_a_perceptron_brackets_two_electrons_in_3d(tmp_path):
    density = densities.gaussians([[0, 0, -0.8], [0, 0.3, 1], [1, 0.2, 0]], [0.5, 0.8, 0.4], [0.9, 0.8, 0.3])
    network = nn.Sequential(nn.Linear(3, 64), nn.Tanh(), nn.Linear(64, 1))
    result = sce_torch.solve(density, potential=network, tolerance=5e-3, max_seconds=None, out=tmp_path)
    assert_brackets(result, sce_torch.solve(density, tolerance=3e-4).estimate, 5e-3)
    loaded = sce_torch.load(tmp_path, potential=network)
    assert loaded.comotion([[0, 0, 1.0]]).shape == (1, 2, 3) and loaded.slack([[0, 0, 1.0]]) > result.g - 1e-6
