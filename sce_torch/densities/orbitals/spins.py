"""Orbitals that hold at most one electron each: a whole system, or one spin of it?

Q-Chem and CFOUR write a closed shell as its alpha orbitals alone, and a Molden or wfn file states no count.
"""

import numpy as np

from sce_torch.arrays import Array
from sce_torch.densities.base import STATE_COUNT, warn
from sce_torch.errors import InputError
from sce_torch.formats.basis import Wavefunction

SINGLY_OCCUPIED = 1.2  # no occupation of one spin is above this, even in a relaxed density
SPIN_POLARISED = -1e-4  # a spin density has occupations below this; a few electrons' total density has none
ENERGY_FUNCTIONS = 200  # up to this size the Coulomb and exchange integrals take about a second
DFT_EXCESS = 0.6  # Kohn-Sham levels lie above Hartree-Fock's, by under this share of the Coulomb energy
DEEPEST_ANION_LEVEL = -0.45  # hartree; a radical's highest level can lie below, an anion's does not
HIGHEST_CHARGE = 4  # of a cation whose alpha orbitals are doubled on their count alone


def _spins_in_levels(wavefunction: Wavefunction, count: int) -> int | None:
    """1 or 2, if the orbital energies hold the repulsion of that many copies of the density; else None."""
    from pyscf.scf.hf import SCF

    levels = wavefunction.levels
    basis = wavefunction.basis
    matrix = wavefunction.density_matrix
    if levels is None or len(levels) != count or not levels.all() or basis.size > ENERGY_FUNCTIONS:
        return None
    mol = basis.mole()
    bare = np.vdot(mol.intor("int1e_kin") + mol.intor("int1e_nuc"), matrix)
    coulomb, exchange = (np.vdot(part, matrix) for part in SCF(mol).get_jk(mol, matrix))
    copies = (levels.sum() - bare + exchange) / coulomb
    return next((spins for spins in (1, 2) if -0.05 < copies - spins < DFT_EXCESS), None)


def _is_anion(levels: Array | None, charge: int) -> bool:
    return levels is None or not len(levels) or levels.max() > DEEPEST_ANION_LEVEL / abs(charge)


def spin_factor(
    wavefunction: Wavefunction, occupations: Array, nuclear_charge: int, cores: bool, electrons: float | None
) -> int:
    """2 if the orbitals are the alpha half of a closed shell, and 1 if they are the whole system.

    Args:
        wavefunction: What the file holds.
        occupations: Of its natural orbitals.
        nuclear_charge: The sum over its real atoms, less the declared cores.
        cores: Whether a pseudopotential is there, declared or not.
        electrons: The count that the user states.

    Raises:
        InputError: If they are neither.
    """
    count = round(occupations.sum())
    if occupations.max() > SINGLY_OCCUPIED or len(wavefunction.spins) == 2 or electrons == count:
        return 1
    # net charges
    single = nuclear_charge - count
    double = nuclear_charge - 2 * count
    held = f"The orbitals hold {occupations.sum():.6g} electrons, at most one each"
    if occupations.min() < SPIN_POLARISED and single > 0 and (count == 1 or abs(double) > 1):
        raise InputError(f"{held}, and some have negative occupations: this is a spin density.")
    spins = None if cores else _spins_in_levels(wavefunction, count)
    if wavefunction.spins == {"beta"} and single and spins != 1:
        raise InputError(f"{held}, all of beta spin: the alpha orbitals are missing.")
    # Beyond two electrons of one spin, an atom past helium would have to leave its 1s shell half empty.
    open_core = count > 2 and single > 0 and not cores and wavefunction.charges.max() > 2
    if spins == 1 and not open_core and (count == 1 or double):
        return 1
    if double < 0 and abs(double) < abs(single) and not _is_anion(wavefunction.levels, double):
        closed = electrons == 2 * count
    else:
        undeclared = cores and not wavefunction.valence_only
        by_count = count > 1 and abs(double) < abs(single) and (double <= HIGHEST_CHARGE or undeclared)
        closed = electrons == 2 * count or by_count or (spins == 2 and double >= -1)
    if closed:
        warn(
            f"{held}: they are taken as the alpha spin of a closed shell, with {2 * count} electrons. "
            f"If they are the whole system, state density.electrons={count}."
        )
        return 2
    if open_core or (count > 1 and abs(single) > abs(double)):
        raise InputError(
            f"{held}, for a nuclear charge of {nuclear_charge}: they are one spin of an open shell, a spin "
            f"density, or only some of the orbitals; to use them all the same, {STATE_COUNT}."
        )
    if single > 0 and electrons is None:
        warn(
            f"{held}, and are taken as the whole system, with a net charge of {single:+d}. If they are the "
            f"alpha spin of a closed shell, state density.electrons={2 * count}."
        )
    return 1
