"""Programs normalise a Molden file's functions in different ways; the orbitals' norms tell which."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sce_torch.arrays import Array
from sce_torch.formats.basis import Basis
from sce_torch.formats.shells import Shell, cartesian_scales, monomial_norm, to_pyscf

NORM_LIMIT = 2e-3  # of an occupied orbital's error; coefficients with five digits reach a tenth of it
CERTAIN = 1e-4  # if every norm is this good, no other convention need be tried
ROUNDING_SIGMAS = 5  # a norm may be off by this many standard deviations of what rounding does to it
_ORCA_MONOMIALS = ("1", "x", "xy", "xyz", "xxyz", "xxxxx")  # whose norm ORCA puts in the coefficients


def last_place(values: Array) -> float:
    """The unit of the last decimal, if the values have from two to six; else 0."""
    for decimals in range(1, 7):
        if np.abs(values - values.round(decimals)).max() < 1e-12:
            return 10.0**-decimals if decimals > 1 else 0.0
    return 0.0


def _normalised(shell: Shell) -> Shell:
    a = shell.exponents
    c = shell.coefficients
    overlap = (2 * np.sqrt(a * a[:, None]) / (a + a[:, None])) ** (shell.momentum + 1.5)
    return replace(shell, coefficients=c / np.sqrt(c @ overlap @ c + 1e-300))


def _unfolded(shell: Shell) -> Shell:
    """For coefficients that multiply bare primitives."""
    norms = (2 * shell.exponents / math.pi) ** 0.75 * (4 * shell.exponents) ** (shell.momentum / 2)
    return replace(
        shell, coefficients=shell.coefficients * monomial_norm(_ORCA_MONOMIALS[shell.momentum]) / norms
    )


def _orca(shell: Shell) -> Shell:
    labels = tuple("-" + label if label[1:] in ("3", "4") else label for label in shell.labels)
    return replace(_unfolded(shell), labels=labels)


def _readings(
    elements: Array, positions: Array, shells: list[Shell], orbitals: Array
) -> Iterator[tuple[Basis, Array, Array, Array]]:
    """Under each convention in use: the basis, the orbitals, their norms, and the norms' gradients."""
    scales = cartesian_scales(shells)
    for convention in (lambda s: s, _orca, _normalised, lambda s: _normalised(_unfolded(s))):
        basis, transform = to_pyscf(elements, positions, [convention(shell) for shell in shells])
        overlap = basis.mole().intor_symmetric("int1e_ovlp")
        for scale in scales[: (4 if convention is _normalised else 3) if basis.cartesian else 1]:
            columns = transform @ (orbitals * scale[:, None])
            duals = overlap @ columns
            yield basis, columns, (duals * columns).sum(0), 2 * scale[:, None] * (transform.T @ duals)


def normalised_reading(
    elements: Array, positions: Array, shells: list[Shell], orbitals: Array, occupations: Array
) -> tuple[Basis, Array] | None:
    """The basis and the orbitals (n, k) in the convention that normalises them, or None if none does."""
    best = None
    least = math.inf
    weights = np.abs(occupations).clip(max=1)
    deviation = last_place(orbitals) / math.sqrt(12)
    for basis, columns, norms, gradients in _readings(elements, positions, shells, orbitals):
        errors = np.nan_to_num(np.abs(norms - 1), nan=1.0)
        allowed = NORM_LIMIT + ROUNDING_SIGMAS * deviation * np.linalg.norm(gradients, axis=0)
        # Virtual orbitals suffer most from rounding, so they only choose among readings that fit.
        if (errors * weights < allowed).all() and errors.mean() < least / 2:
            rounded = deviation > 0 and (errors * weights).max() > NORM_LIMIT / 4
            best = basis, columns / np.sqrt(np.where(rounded & (norms > 0), norms, 1))
            least = errors.mean()
        if best is not None and errors.max() < CERTAIN:
            break
    return best
