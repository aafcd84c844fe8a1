"""A density matrix becomes a density only if its electrons suit its nuclei, its charge and its cores."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from sce_torch.arrays import Array
from sce_torch.densities.base import RESCALE_LIMIT, STATE_COUNT, VALENCE_ONLY, settled_count, warn
from sce_torch.densities.orbitals.cores import lacks_core
from sce_torch.densities.orbitals.density import Orbitals
from sce_torch.densities.orbitals.spins import SINGLY_OCCUPIED, spin_factor
from sce_torch.errors import InputError
from sce_torch.formats.basis import Wavefunction
from sce_torch.formats.cell import translations

NEGATIVE_LIMIT = 0.05  # occupations further below zero belong to a relaxed density, or to no total density
RELAXED_SHARE = 0.1  # of the electrons, that a relaxed density's negative occupations may add up to
HOLLOW = 0.02  # of Z^3: rho at a nucleus is 0.3 Z^3 with one 1s electron, and far below this with none
GHOST_POPULATION = 0.2  # electrons that the functions of an atom which is not there may borrow
MOST_ROUNDING = 0.2  # electrons that are ever put down to rounded occupations
MOST_EXCESS = 3, 0.15  # electrons beyond the nuclear charge, and their share of it, that no anion holds
SHARED_WITH_IMAGES = 1e-3, 0.02  # the share and the number of electrons nearer to another cell's nuclei


def _check_isolated(density: Orbitals, lattice: Array) -> None:
    points, weights = density.quadrature(0)
    images = (translations(lattice, 2)[:, None] + density.centres).reshape(-1, 3)
    share = weights[KDTree(images).query(points)[1] >= len(density.centres)].sum()
    if share > min(SHARED_WITH_IMAGES[0], SHARED_WITH_IMAGES[1] / density.electrons_found):
        raise InputError(
            f"The system is periodic, and {share:.1%} of its density lies nearer to the atoms of other "
            "cells: a crystal or a chain has no finite density, and a molecule needs a larger cell."
        )


def _check_occupations(occupations: Array) -> None:
    lowest = occupations.min()
    negative = -occupations[occupations < 0].sum()
    relaxed = occupations.max() > SINGLY_OCCUPIED and negative < RELAXED_SHARE * occupations.sum()
    if lowest < -NEGATIVE_LIMIT and not relaxed:
        raise InputError(
            f"The density matrix has a negative occupation ({lowest:.3g}): it is a spin, difference or "
            "transition density, not a total density."
        )
    if occupations.sum() < 1e-6:
        raise InputError("The orbitals hold no electrons: all their occupations are zero.")
    if lowest < -NEGATIVE_LIMIT:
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
    else:
        possible = (
            count - total < 2 if filled else count - total <= max(MOST_EXCESS[0], MOST_EXCESS[1] * total)
        )
    if not possible:
        raise InputError(
            f"The occupations add up to {occupations.sum():.6g} electrons, for a nuclear charge of "
            f"{total:g}: {'every orbital has the same one' if filled else 'no molecule binds so many'}. "
            f"Write the file with the true occupations; if these are meant, state density.electrons={count}."
        )


def _missing_atoms(density: Orbitals, wavefunction: Wavefunction) -> tuple[NDArray[np.bool_], ...]:
    """Which atoms (A,) lack their core, and which are ghosts, although the source marks them as neither."""
    z = wavefunction.basis.atomic_numbers
    peaks = density(density.centres) * density.electrons_found / density.electrons
    hollow = (z > 2) & (wavefunction.charges == z) & (peaks < HOLLOW * z**3)
    if wavefunction.charges.sum() - round(density.electrons_found) < 2 or not hollow.any():
        return np.zeros(len(z), bool), np.zeros(len(z), bool)
    empty = np.abs(density.populations()) < GHOST_POPULATION
    ghosts = hollow & empty & ~lacks_core(wavefunction.basis)
    return hollow & ~ghosts, ghosts | (ghosts.any() & empty & (z > 0) & (z <= 2))


def orbital_density(wavefunction: Wavefunction, electrons: float | None, cause: str) -> Orbitals:
    """The checked density. `cause` says what likely went wrong, if the electron count is off."""
    density = Orbitals(wavefunction.basis, wavefunction.density_matrix)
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
    rounding = min(wavefunction.rounding, MOST_ROUNDING)
    if not wavefunction.declared:
        _check_filling(occupations, charges, electrons)
        cores = wavefunction.valence_only or bool((coreless & lacks_core(wavefunction.basis)).any())
        if spin_factor(wavefunction, occupations, round(charges.sum()), cores, electrons) == 2:
            density = Orbitals(density.basis, 2 * density.density_matrix)
            found = 2 * found
            rounding = 2 * rounding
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
