"""Checks that share no numerics with the solver, and small problems."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize

from sce_torch import densities
from sce_torch.config.schema import Settings
from sce_torch.densities import models
from sce_torch.geometry import problem_for
from sce_torch.interactions import Wire
from sce_torch.solver.setup import build_problem

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
COMMAND = [sys.executable, "-m", "sce_torch"]
BOUNDS = ("lower", "lower_error", "upper", "upper_error", "g", "lower_paper", "status")
SEED = int(os.environ.get("SCE_TEST_SEED") or 0)  # to state where another process must use the same


def lopsided_line(electrons=3, shift=0.0):
    x = np.linspace(0, 60, 2001)
    return densities.line(x + shift, electrons * x * x * np.exp(-x) / 2)


def bell(electrons, width):
    x = np.linspace(-9, 9, 3001) * width
    rho = electrons * np.exp(-0.5 * (x / width) ** 2) / (np.sqrt(2 * np.pi) * width)
    return densities.line(x, rho, electrons=electrons)


def problem_of(name):
    if name == "line":
        return problem_for(lopsided_line(), Wire(0.1))
    return build_problem(
        densities.beryllium() if name == "sphere" else models.trimer(4, 0.5, 1.0), Settings()
    )


def assert_brackets(result, exact, gap):
    assert result.lower_paper <= result.lower <= exact + result.lower_error
    assert exact <= result.upper + result.upper_error + 1e-7 * exact  # the reference is a quadrature too
    assert (result.upper - result.lower) / result.upper <= gap


def assert_plan_is_behind_upper(result, tolerance=1e-3):
    """The plan has the density's smooth averages, and its Coulomb cost is `upper`."""
    x, weights = (part.numpy() for part in result.plan())
    density = result.density
    points, mass = result.density.quadrature(1)
    assert weights.sum() == pytest.approx(1) and weights.min() >= 0
    size = density.second_moment**0.5
    spherical = density.kind in ("radial", "circular")
    probes = [density.centroid] + ([] if spherical else list(density.centres + 0.3 * size))
    for probe in probes:
        for shape in (lambda d: d, lambda d: np.exp(-d * d), lambda d: 1 / (1 + d * d)):
            mean = weights @ shape(np.linalg.norm(x - probe, axis=-1) / size).mean(1)
            exact = mass @ shape(np.linalg.norm(points - probe, axis=-1) / size)
            assert mean == pytest.approx(exact, rel=tolerance)
    i, j = np.triu_indices(result.electrons, 1)
    cost = weights @ (1 / np.linalg.norm(x[:, i] - x[:, j], axis=-1)).sum(1)
    assert cost == pytest.approx(result.upper, rel=1e-9 if spherical else tolerance)


def outside_slack(result, radii, starts, rng):
    """The slack of a spherical result by SciPy's L-BFGS from random starts, through `potential` alone."""
    size = result.density.second_moment**0.5
    n = result.electrons
    r = 1e-2 * np.sinh(np.linspace(0, 14, 6000))
    spline = CubicSpline(r, size * result.potential(np.outer(size * r, [0, 0, 1])).numpy())

    def energy(moving, pinned):
        x = np.vstack([pinned, moving.reshape(-1, 3)])
        offset = x[:, None] - x
        radius = np.linalg.norm(x, axis=1).clip(1e-12)
        near = 1 / np.sqrt(np.square(offset).sum(-1) + np.diag(np.full(n, np.inf)))
        at = np.minimum(radius, r[-1])
        gradient = -(offset * near[..., None] ** 3).sum(1) - (spline(at, 1) / radius)[:, None] * x
        return near.sum() / 2 - spline(at).sum(), gradient[1:].ravel()

    def least(radius):
        shells = result.density.quantile(rng.random((starts, n - 1, 1))) / size
        guesses = shells * rng.normal(size=(starts, n - 1, 3)) / 3**0.5
        options = {"ftol": 1e-13, "gtol": 1e-8, "maxcor": 30}
        pinned = [0, 0, radius / size]
        return min(
            minimize(energy, x.ravel(), pinned, "L-BFGS-B", True, options=options).fun for x in guesses
        )

    return np.array([least(radius) for radius in radii]) / size


def run_command(*words, **options):
    done = subprocess.run(
        [*COMMAND, *map(str, words)], capture_output=True, text=True, timeout=900, **options
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout) if "--json" in words else done.stdout


def wait_for(condition, process):
    deadline = time.monotonic() + 600
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.01)
