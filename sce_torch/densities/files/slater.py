"""The spherical density of a table of Slater orbitals."""

import math

import numpy as np

from sce_torch.densities.base import is_whole
from sce_torch.densities.kinetic import OrbitalTable
from sce_torch.densities.tables import Radial, radial
from sce_torch.formats.slater import SlaterOrbital

ROWS = 6001
# over the largest and the least exponent: even rows within, and the table's end
INNER = 1e-3
OUTER = 30.0


def slater_density(orbitals: list[SlaterOrbital], electrons: float | None) -> Radial:
    """An open shell is averaged over directions, and its spins are parallel, by Hund's rule."""
    exponents = np.concatenate([orbital.exponents for orbital in orbitals])
    inner = INNER / exponents.max()
    outer = OUTER / exponents.min()
    r = inner * np.sinh(np.linspace(0, math.asinh(outer / inner), ROWS))
    at = np.maximum(r, 1e-9 * inner)
    (rho, tau, spin) = np.zeros((3, ROWS))
    for orbital in orbitals:
        (value, slope) = orbital.radial(at)
        k = orbital.momentum
        count = orbital.occupation
        rho += count * value**2 / (4 * math.pi)
        tau += count * (slope**2 + k * (k + 1) * (value / at) ** 2) / (8 * math.pi)
        spin += min(count, 4 * k + 2 - count) * value**2 / (4 * math.pi)
    density = radial(r, rho, electrons=electrons)
    if is_whole(density.electrons_found, density.electrons):  # else they are not its orbitals
        density._orbitals = OrbitalTable.of(r, rho, tau, spin)
    return density
