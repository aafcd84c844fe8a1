"""A density matrix becomes a density only if its electrons suit its nuclei, its charge and its cores."""

import numpy as np
from scipy.spatial import KDTree

from sce_torch.arrays import Array, Mask
from sce_torch.densities.base import RESCALE_LIMIT, STATE_COUNT, VALENCE_ONLY, settled_count, warn
from sce_torch.densities.orbitals.basis_sets import lacks_core
from sce_torch.densities.orbitals.density import Orbitals
from sce_torch.errors import InputError
from sce_torch.formats.basis import SINGLY_OCCUPIED, Wavefunction
from sce_torch.formats.cell import translations


def _spins_in_levels(wavefunction: Wavefunction, count: int) -> int | None:
    """1 or 2, if the orbital energies hold the repulsion of that many copies of the density; else None."""
    from pyscf.scf.hf import SCF

    levels = wavefunction.levels
    basis = wavefunction.basis
    matrix = wavefunction.density_matrix
    largest = 200  # functions, for which the Coulomb and exchange integrals take about a second
    if levels is None or len(levels) != count or not levels.all() or basis.size > largest:
        return None
    mol = basis.mole()
    bare = np.vdot(mol.intor("int1e_kin") + mol.intor("int1e_nuc"), matrix)
    coulomb, exchange = (np.vdot(part, matrix) for part in SCF(mol).get_jk(mol, matrix))
    copies = (levels.sum() - bare + exchange) / coulomb
    dft_excess = 0.6  # Kohn-Sham levels lie above Hartree-Fock's, by under this share of the Coulomb energy
    return next((spins for spins in (1, 2) if -0.05 < copies - spins < dft_excess), None)


def _is_anion(levels: Array | None, charge: int) -> bool:
    deepest = -0.45  # hartree; a radical's highest level can lie below, an anion's does not
    return levels is None or not len(levels) or levels.max() > deepest / abs(charge)


def _spin_factor(
    wavefunction: Wavefunction, occupations: Array, nuclear_charge: int, cores: bool, electrons: float | None
) -> int:
    """2 if the orbitals are the alpha half of a closed shell, and 1 if they are the whole system.

    Q-Chem and CFOUR write a closed shell as its alpha orbitals, and a Molden or wfn file states no count.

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
    single = nuclear_charge - count  # the net charge, if they are the whole system
    double = nuclear_charge - 2 * count  # and if they are half of it
    held = f"The orbitals hold {occupations.sum():.6g} electrons, at most one each"
    spin_polarised = -1e-4  # a spin density has occupations below this; a few electrons' total has none
    if occupations.min() < spin_polarised and single > 0 and (count == 1 or abs(double) > 1):
        raise InputError(f"{held}, and some have negative occupations: this is a spin density.")
    spins = None if cores else _spins_in_levels(wavefunction, count)
    if wavefunction.spins == {"beta"} and single and spins != 1:
        raise InputError(f"{held}, all of beta spin: the alpha orbitals are missing.")
    # Beyond two electrons of one spin, an atom past helium would have to leave its 1s shell half empty.
    open_core = count > 2 and single > 0 and not cores and wavefunction.charges.max() > 2
    if spins == 1 and not open_core and (count == 1 or double):
        return 1
    highest_charge = 4  # of a cation whose alpha orbitals are doubled on their count alone
    if double < 0 and abs(double) < abs(single) and not _is_anion(wavefunction.levels, double):
        closed = electrons == 2 * count
    else:
        undeclared = cores and not wavefunction.valence_only
        by_count = count > 1 and abs(double) < abs(single) and (double <= highest_charge or undeclared)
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


def _check_isolated(density: Orbitals, lattice: Array) -> None:
    points, weights = density.quadrature(0)
    images = (translations(lattice, 2)[:, None] + density.centres).reshape(-1, 3)
    share = weights[KDTree(images).query(points)[1] >= len(density.centres)].sum()
    if share > min(1e-3, 0.02 / density.electrons_found):  # 0.1% of the electrons, or 0.02 electrons
        raise InputError(
            f"The system is periodic, and {share:.1%} of its density lies nearer to the atoms of other "
            "cells: a crystal or a chain has no finite density, and a molecule needs a larger cell."
        )


def _check_occupations(occupations: Array) -> None:
    lowest = occupations.min()
    negative = -occupations[occupations < 0].sum()
    relaxed_share = 0.1  # of the electrons, that a relaxed density's negative occupations may add up to
    relaxed = occupations.max() > SINGLY_OCCUPIED and negative < relaxed_share * occupations.sum()
    limit = 0.05  # occupations further below zero belong to a relaxed density, or to no total density
    if lowest < -limit and not relaxed:
        raise InputError(
            f"The density matrix has a negative occupation ({lowest:.3g}): it is a spin, difference or "
            "transition density, not a total density."
        )
    if occupations.sum() < 1e-6:
        raise InputError("The orbitals hold no electrons: all their occupations are zero.")
    if lowest < -limit:
        warn(f"The density matrix has an occupation of {lowest:.3g}, as relaxed ones may; rho is kept >= 0.")


def _check_filling(occupations: Array, charges: Array, electrons: float | None) -> None:
    """Programs that have no occupations to write give every orbital the same one."""
    count = round(occupations.sum())
    total = charges.sum()
    if electrons == count or not total:
        return
    held = occupations[occupations > 1e-3]
    # A basis set may be a little larger than the space of its orbitals: Cartesian, or nearly dependent.
    filled = count > 1 and len(held) > 0.8 * len(occupations) and np.ptp(held) < 0.05
    if filled and held.max() < SINGLY_OCCUPIED:
        possible = abs(total - 2 * count) <= 1 or (charges.max() <= 2 and 0 <= total - count <= 1)
    elif filled:
        possible = count - total < 2
    else:
        possible = count - total <= max(3, 0.15 * total)  # no anion binds more
    if not possible:
        raise InputError(
            f"The occupations add up to {occupations.sum():.6g} electrons, for a nuclear charge of "
            f"{total:g}: {'every orbital has the same one' if filled else 'no molecule binds so many'}. "
            f"Write the file with the true occupations; if these are meant, state density.electrons={count}."
        )


def _missing_atoms(density: Orbitals, wavefunction: Wavefunction) -> tuple[Mask, Mask]:
    """Which atoms (A,) lack their core, and which are ghosts, although the source marks them as neither."""
    z = wavefunction.basis.atomic_numbers
    peaks = density(density.centres) * density.electrons_found / density.electrons
    least = 0.02  # of Z^3: rho at a nucleus is 0.3 Z^3 with one 1s electron, and far below this with none
    hollow = (z > 2) & (wavefunction.charges == z) & (peaks < least * z**3)
    if wavefunction.charges.sum() - round(density.electrons_found) < 2 or not hollow.any():
        return np.zeros(len(z), bool), np.zeros(len(z), bool)
    ghost_population = 0.2  # electrons that the functions of an atom which is not there may borrow
    empty = np.abs(density.populations()) < ghost_population
    ghosts = hollow & empty & ~lacks_core(wavefunction.basis)
    return hollow & ~ghosts, ghosts | (ghosts.any() & empty & (z > 0) & (z <= 2))


def orbital_density(wavefunction: Wavefunction, electrons: float | None, cause: str) -> Orbitals:
    """The checked density. `cause` says what likely went wrong, if the electron count is off."""
    density = Orbitals(wavefunction.basis, wavefunction.density_matrix, wavefunction.spin_matrix)
    occupations = density.occupations()
    found = density.electrons_found
    expected = wavefunction.expected
    _check_occupations(occupations)
    density.electrons = max(round(found), 1)  # for the checks, until the count is settled
    if wavefunction.lattice is not None:
        _check_isolated(density, wavefunction.lattice)
        cause = f"the cell is periodic, or {cause}"
    if electrons is None and expected and abs(found / expected - 1) > RESCALE_LIMIT:
        raise InputError(
            f"The density integrates to {found:.6g} electrons, but the molecule has {expected:g} ({cause}); "
            f"to use it all the same, {STATE_COUNT}."
        )
    coreless, ghosts = _missing_atoms(density, wavefunction)
    charges = np.where(ghosts, 0, wavefunction.charges)
    rounding = min(wavefunction.rounding, 0.2)  # no more electrons are ever put down to rounded occupations
    if not wavefunction.declared:
        _check_filling(occupations, charges, electrons)
        cores = wavefunction.valence_only or bool((coreless & lacks_core(wavefunction.basis)).any())
        if _spin_factor(wavefunction, occupations, round(charges.sum()), cores, electrons) == 2:
            density = Orbitals(density.basis, 2 * density.density_matrix)
            found *= 2
            rounding *= 2
    whole = round(found) if found > 0.5 and abs(found - round(found)) <= rounding else None
    density.electrons = settled_count(found, whole if electrons is None else electrons, cause)

    for remark in wavefunction.remarks:
        warn(remark)
    if wavefunction.valence_only:
        warn(VALENCE_ONLY)
    elif coreless.any():
        warn("The cores are missing, as with a pseudopotential, so the density is valence only.")
    if ghosts.any():
        atoms = ", ".join(map(str, np.flatnonzero(ghosts) + 1))
        warn(f"Atoms that hold no electrons ({atoms}) seem to be ghosts; if not, the file is incomplete.")
    net = round(charges.sum() - found)
    settled = wavefunction.declared or electrons or coreless.any() or (net > 0 and round(found) == 1)
    if not settled and abs(net) >= 2:
        warn(f"The orbitals give a net charge of {net:+d}: if that is wrong, the file is incomplete.")
    return density
