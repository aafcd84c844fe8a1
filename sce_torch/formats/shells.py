"""Shells of normalised Gaussians, as most programs write them, put in PySCF's conventions."""

import math
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np
from scipy.sparse import block_diag

from sce_torch.arrays import Array
from sce_torch.errors import require
from sce_torch.formats.basis import Basis, cartesian_powers


@dataclass(frozen=True)
class Shell:
    atom: int
    momentum: int
    labels: tuple[str, ...]  # its functions in the file's order: Cartesian "xy", or pure "c0", "-s3"
    exponents: Array
    coefficients: Array  # of normalised primitives


def odd_factorial(n: int) -> int:
    """(2n - 1)!!"""
    return math.prod(range(2 * n - 1, 0, -2))


def monomial_norm(label: str) -> float:
    """The norm of a Cartesian Gaussian such as "xxy", relative to one with no repeated letter."""
    return math.sqrt(math.prod(odd_factorial(label.count(axis)) for axis in "xyz"))


@cache
def _components(labels: tuple[str, ...], momentum: int, cartesian: bool) -> Array:
    """Each normalised function of a shell in PySCF's functions, as columns."""
    from pyscf import gto

    powers = cartesian_powers(momentum)
    harmonics = np.eye(2 * momentum + 1)
    if momentum == 1:
        harmonics = harmonics[:, [1, 2, 0]]  # m = -1, 0, 1 are y, z, x
    elif momentum > 1 and cartesian:
        harmonics = gto.cart2sph(momentum)
    columns = []
    for signed in labels:
        label = signed.lstrip("-")
        if label[0] in "cs":
            column = harmonics[:, momentum + int(label[1:]) * (1 if label[0] == "c" else -1)]
        else:
            column = np.eye(len(powers))[powers.index((label.count("x"), label.count("y"), label.count("z")))]
            if momentum > 1:  # PySCF leaves the angular part of these unnormalised
                column = (
                    column * math.sqrt(odd_factorial(momentum + 1) / (4 * math.pi)) / monomial_norm(label)
                )
        columns.append(column if signed == label else -column)
    return np.array(columns).T


def to_pyscf(atomic_numbers: Any, positions: Array, shells: list[Shell]) -> tuple[Basis, Any]:
    """The basis, and the sparse matrix that takes the file's orbital coefficients to it."""
    gto = require("pyscf.gto", "files", "Reading a wavefunction file")
    cartesian = any(len(shell.labels) > 2 * shell.momentum + 1 for shell in shells)
    # Files write a general contraction as separate shells. Joined again, its integrals cost far less.
    groups = [list(run) for _, run in groupby(shells, lambda s: (s.atom, s.momentum, s.exponents.tobytes()))]
    basis = Basis(
        atomic_numbers,
        positions,
        np.array([(run[0].atom, run[0].momentum, len(run[0].exponents), len(run)) for run in groups]),
        np.concatenate([run[0].exponents for run in groups]),
        np.concatenate([s.coefficients * gto.gto_norm(s.momentum, s.exponents) for s in shells]),
        cartesian,
    )
    return basis, block_diag([_components(s.labels, s.momentum, cartesian) for s in shells], format="csr")
