"""How far `estimate` is from the truth, in its own errors, for spherical densities solved in 3D.

The truth is the midpoint of the spherical solver's bracket, which is far narrower. For two atoms far apart
it is the cost of an explicit plan, which is the best one to the leading order in their distance.
"""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss

import sce_torch
from benchmarks.exact import random_sphere
from benchmarks.measure import Row, Table
from sce_torch import densities, dft
from sce_torch.densities import models

SEED = 11  # no constant was set with these densities
ATOMS = {"He": 0, "Ne": 0, "Ar": 0, "B": 1, "Li": -1, "Na": 1, "Al": 1, "K": 1}  # charges
RANDOM_COUNTS = 2, 3, 5, 6, 7, 8, 9, 11, 13, 14, 15, 16
# Concentric Gaussians keep only an axis or a point group if one is split, and its parts are moved by a hair.
# V changes at second order, by some 1e-6 of itself.
HAIR = 0.03  # of its width
SHIFT = [[0, 0, 0.05]]
PAIR = [[0, 0, 1.0], [0, 0, -1.0]]
TRIANGLE, HEXAGON = ([[np.cos(t), np.sin(t), 0] for t in 2 * np.pi * np.arange(n) / n] for n in (3, 6))
SYMMETRIC: list[tuple[str, int, list[list[float]]]] = [
    ("an axis", 4, SHIFT),
    ("an axis", 9, SHIFT),
    ("an axis and a mirror", 14, PAIR),
    ("D3h", 10, TRIANGLE),
    ("D6h", 7, HEXAGON),
    ("D6h", 14, HEXAGON),
]
SPHERES = len(ATOMS) + len(RANDOM_COUNTS)
DISTANCES = 15.0, 25.0, 60.0  # bohr, between two atoms of two electrons
COUNT = SPHERES + len(SYMMETRIC) + len(DISTANCES)
TOLERANCES = 1e-3, 3e-4  # in turn
SECONDS = 40


def _density(index: int) -> tuple[str, densities.Density]:
    from pyscf import gto, scf

    names = list(ATOMS)
    rng = np.random.default_rng([SEED, index])
    if index < len(names):
        name = names[index]
        charge = ATOMS[names[index]]
        mol = gto.M(atom=f"{name} 0 0 0", basis="6-31g", charge=charge, verbose=0)
        return f"{name}{charge:+d}" if charge else name, densities.from_pyscf(scf.RHF(mol).run())
    electrons = RANDOM_COUNTS[index - len(names)]
    if index % 3 == 0:
        return "r^p exp(-r)", models.exponential(electrons, rng.uniform(0, 3), 1.0)
    return "random shells", random_sphere(rng, electrons)[0]


def _pair(index: int) -> tuple[str, densities.Density, densities.Density]:
    """A name, a spherical density, and the one to solve in 3D."""
    if index < SPHERES:
        name, density = _density(index)
        return name, density, density
    name, electrons, moves = SYMMETRIC[index - SPHERES]
    rng = np.random.default_rng([SEED, index])
    widths = np.array([0.4, 1, 2]) * rng.uniform(0.8, 1.2, 3)
    charges = electrons * rng.dirichlet([5, 5, 5])
    parts = len(moves)
    narrower = widths[1] * np.sqrt(1 - HAIR**2 * np.square(moves).mean())
    moved = densities.gaussians(
        np.r_[HAIR * widths[1] * np.array(moves), np.zeros((2, 3))],
        [narrower] * parts + list(widths[::2]),
        [charges[1] / parts] * parts + list(charges[::2]),
    )
    return f"Gaussians with {name}", densities.gaussians(np.zeros((3, 3)), widths, charges), moved


def far_atoms(atom: Any, distance: float) -> float:
    """The cost of each atom's own plan, with their directions paired as (x, y, z) and (-x, -y, z)."""
    t, along_radius = leggauss(200)
    z, along_z = leggauss(48)
    share = ((t + 1) / 2) ** 3 / 2  # of the electrons within the inner one; it crowds at the ends
    radii = np.stack([atom.quantile(share), -atom.quantile(1 - share)], 1)[:, None, :, None]
    unit = np.stack([np.sqrt(1 - z * z), 0 * z, z], 1)[:, None]
    x = np.concatenate([radii * unit, radii * unit * [-1, -1, 1] + [0, 0, distance]], 2)
    i, j = np.triu_indices(4, 1)
    costs = (1 / np.linalg.norm(x[:, :, i] - x[:, :, j], axis=-1)).sum(-1)
    return float((1.5 * ((t + 1) / 2) ** 2 * along_radius) @ costs @ along_z / 2)


def _row(index: int) -> Row:
    seed = 100 * SEED + index
    pair = index - SPHERES - len(SYMMETRIC)
    if pair < 0:
        name, sphere, density = _pair(index)
    else:
        widths = np.array([0.35, 0.9]) * np.random.default_rng([SEED, index]).uniform(0.8, 1.2, 2)
        name = f"two atoms, {DISTANCES[pair]:g} bohr apart"
        sphere = densities.gaussians(np.zeros((2, 3)), widths, 1)
        density = densities.gaussians(np.outer([0, 0, 1, 1], [0, 0, DISTANCES[pair]]), np.tile(widths, 2), 1)
    atom = sce_torch.solve(sphere, tolerance=2e-5, max_seconds=SECONDS, seed=seed)
    true = atom.estimate if pair < 0 else far_atoms(atom.density, DISTANCES[pair])
    tolerance = TOLERANCES[index % len(TOLERANCES)]
    found = sce_torch.solve(
        density, symmetry=index >= SPHERES, tolerance=tolerance, max_seconds=SECONDS, seed=seed
    )
    row = found.to_dict() | {"name": name, "true": true, "true_error": atom.estimate_error}
    row["z"] = (found.estimate - true) / np.hypot(found.estimate_error, atom.estimate_error)
    row["prime_off"] = dft.w_inf_prime(found) / dft.w_inf_prime(atom) / (1 if pair < 0 else 2) - 1
    errors = [dft.w_inf_prime_error(result) / dft.w_inf_prime(result) for result in (found, atom)]
    row["z_prime"] = row["prime_off"] / np.hypot(errors[0], errors[1])
    slack = (atom.upper - atom.lower) / 2
    row["missed"] = bool(
        found.lower - found.lower_error > true + slack or found.upper + found.upper_error < true - slack
    )
    print(row, file=sys.stderr, flush=True)
    return row


def calibrate() -> list[Row]:
    """Two at a time, since no time is reported."""
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(_row, range(COUNT)))


def table(rows: list[Row]) -> Table:
    lines: Table = [
        [
            "density",
            "N",
            "gap",
            "error / width",
            "estimate - truth (mHa)",
            "(estimate - truth) / error",
            "the same for W'_inf",
            "missed",
        ]
    ]
    for r in sorted(rows, key=lambda row: row["electrons"]):
        share = r["estimate_error"] / (r["upper"] - r["lower"])
        lines.append(
            [
                r["name"],
                r["electrons"],
                f"{r['gap']:.1e}",
                f"{share:.2f}",
                f"{1e3 * (r['estimate'] - r['true']):+.3f}",
                f"{r['z']:+.1f}",
                f"{r['z_prime']:+.1f}",
                r["missed"],
            ]
        )
    spreads = (f"{np.sqrt(np.mean([row[key] ** 2 for row in rows])):.2f}" for key in ("z", "z_prime"))
    return [*lines, ["root mean square", "", "", "", "", *spreads, sum(row["missed"] for row in rows)]]
