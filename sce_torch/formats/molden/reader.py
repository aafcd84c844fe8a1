"""The density matrix of a Molden file."""

from dataclasses import replace

import numpy as np

from sce_torch import limits
from sce_torch.arrays import Array
from sce_torch.errors import InputError
from sce_torch.formats.basis import Wavefunction
from sce_torch.formats.cell import joined
from sce_torch.formats.molden.conventions import last_place, normalised_reading
from sce_torch.formats.molden.sections import (
    Orbital,
    last_calculation,
    read_atoms,
    read_cell,
    read_orbitals,
    read_shells,
    shell_labels,
    valence_charges,
)
from sce_torch.formats.molden.sets import last_set
from sce_torch.formats.shells import Shell

OVERLAP_LIMIT = 0.02  # between occupied orbitals; coefficients with three decimals give a tenth of it
_PURE_FLAGS = {"5d": (2, 3), "5d7f": (2, 3), "5d10f": (2,), "7f": (3,), "9g": (4,)}


def _coefficients(sections: dict[str, str], rows: list[Orbital], name: str) -> tuple[list[Shell], Array]:
    """The shells, pure or Cartesian, and the orbitals (n, k) over their functions."""
    shells = read_shells(sections["gto"], name)
    size = sum(len(shell.labels) for shell in shells)
    # Some programs write pure functions without saying so, but then they write every coefficient.
    if any(not len(row.indices) == row.indices.max() == size for row in rows):
        pure = {momentum for tag in sections for momentum in _PURE_FLAGS.get(tag, ())}
        shells = [replace(s, labels=shell_labels(s.momentum, s.momentum in pure)) for s in shells]
    size = sum(len(shell.labels) for shell in shells)
    highest = max(row.indices.max() for row in rows)
    if size > limits.BASIS_FUNCTIONS or len(rows) > 2 * limits.BASIS_FUNCTIONS:
        raise InputError(f"{name} is above the limit of {limits.BASIS_FUNCTIONS} basis functions.")
    if highest > size:
        raise InputError(f"{name} has {highest:.0f} coefficients in an orbital, for {size} basis functions.")
    orbitals = np.zeros((size, len(rows)))
    for column, row in enumerate(rows):
        orbitals[row.indices.astype(int) - 1, column] = row.values
    return shells, orbitals


@np.errstate(all="ignore")
def parse_molden(text: str, name: str) -> Wavefunction:
    """The density of the last set of orbitals."""
    sections, several = last_calculation(text, name)
    elements, charges, positions = read_atoms(sections["atoms"], name)
    charges = valence_charges(sections, elements, charges)
    lattice = read_cell(sections.get("cell", ""), name)
    positions, remarks = joined(positions, lattice, name)
    rows = read_orbitals(sections["mo"], name)
    occupations, beta, energies = np.array([(r.occupation, r.spin == "beta", r.energy) for r in rows]).T
    reading = normalised_reading(elements, positions, *_coefficients(sections, rows, name), occupations)
    if reading is None and lattice is not None:
        raise InputError(
            f"{name} has a periodic cell, and its orbitals are not normalised as those of one molecule: "
            "it holds a crystal, a chain or a molecule that overlaps its images, or it is damaged."
        )
    if reading is None:
        raise InputError(
            f"The orbitals in {name} are not normalised in any known convention: it is truncated, damaged "
            "or of a periodic system, or its program needs a setting (for NWChem, molden_norm janpa)."
        )
    basis, orbitals = reading
    gram = orbitals.T @ basis.mole().intor_symmetric("int1e_ovlp") @ orbitals
    spins, differ = last_set(occupations, beta, gram, charges.sum(), name)
    if several or differ:
        remarks += (f"{name} holds several sets of orbitals; the last is used.",)
    weights = np.sqrt(np.abs(occupations).clip(max=1))
    crossed = np.triu(gram, 1) * weights * weights[:, None]
    if max(np.abs(crossed[np.ix_(spin, spin)]).max() for spin in spins) > OVERLAP_LIMIT:
        remarks += (f"The occupied orbitals in {name} are not orthogonal, so their density may be wrong.",)
    kept = np.concatenate(spins)
    occupations = occupations[kept]
    orbitals = orbitals[:, kept]
    return Wavefunction(
        basis,
        orbitals * occupations @ orbitals.T,
        "orbitals",
        charges,
        declared=False,
        spins=frozenset(("alpha", "beta") if len(spins) == 2 else [rows[kept[0]].spin]),
        levels=energies[kept][occupations > 0.5],
        rounding=last_place(occupations) * len(kept) / 2,
        lattice=lattice,
        remarks=remarks,
    )
