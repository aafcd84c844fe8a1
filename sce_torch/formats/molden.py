"""The density matrix of a Molden file.

Programs normalise its functions in different ways; the orbitals' norms tell which. It may also hold several
sets of orbitals, with or without a heading for each.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sce_torch import limits
from sce_torch.arrays import Array, Indices
from sce_torch.errors import InputError
from sce_torch.formats.basis import (
    SINGLY_OCCUPIED,
    Basis,
    Shell,
    Wavefunction,
    cartesian_scales,
    monomial_norm,
    to_pyscf,
)
from sce_torch.formats.cell import joined
from sce_torch.formats.molden_sections import (
    Orbital,
    last_calculation,
    read_atoms,
    read_cell,
    read_orbitals,
    read_shells,
    shell_labels,
    valence_charges,
)

_ORCA_MONOMIALS = ("1", "x", "xy", "xyz", "xxyz", "xxxxx")  # whose norm ORCA puts in the coefficients
_PURE_FLAGS = {"5d": (2, 3), "5d7f": (2, 3), "5d10f": (2,), "7f": (3,), "9g": (4,)}


def _last_place(values: Array) -> float:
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
    monomial = monomial_norm(_ORCA_MONOMIALS[shell.momentum])
    return replace(shell, coefficients=shell.coefficients * monomial / norms)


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


def _normalised_reading(
    elements: Array, positions: Array, shells: list[Shell], orbitals: Array, occupations: Array
) -> tuple[Basis, Array] | None:
    """The basis and the orbitals (n, k) in the convention that normalises them, or None if none does."""
    best = None
    least = math.inf
    weights = np.abs(occupations).clip(max=1)
    deviation = _last_place(orbitals) / math.sqrt(12)
    norm_limit = 2e-3  # of an occupied orbital's error; coefficients with five digits reach a tenth of it
    certain = 1e-4  # if every norm is this good, no other convention need be tried
    sigmas = 5  # a norm may be off by this many standard deviations of what rounding does to it
    for basis, columns, norms, gradients in _readings(elements, positions, shells, orbitals):
        errors = np.nan_to_num(np.abs(norms - 1), nan=1.0)
        allowed = norm_limit + sigmas * deviation * np.linalg.norm(gradients, axis=0)
        # Virtual orbitals suffer most from rounding, so they only choose among readings that fit.
        if (errors * weights < allowed).all() and errors.mean() < least / 2:
            rounded = deviation > 0 and (errors * weights).max() > norm_limit / 4
            best = basis, columns / np.sqrt(np.where(rounded & (norms > 0), norms, 1))
            least = errors.mean()
        if best is not None and errors.max() < certain:
            break
    return best


def _runs(members: Indices, gram: Array) -> list[Indices]:
    """One spin's orbitals, cut into orthogonal sets: a set ends where an orbital repeats those before it."""
    runs: list[list[int]] = []
    normalised = 0.05  # virtual orbitals whose norm is further off are too rounded to tell sets apart
    trusted = np.abs(gram.diagonal() - 1) < normalised
    repeated = 0.5  # an orbital with more than this share in the span of a set starts the next set
    for k in members:
        if not runs or (trusted[k] and np.square(gram[k, runs[-1]]) @ trusted[runs[-1]] > repeated):
            runs.append([])
        runs[-1].append(k)
    return [np.array(run) for run in runs]


def _differs(weights: Array, gram: Array) -> bool:
    """Whether the orbitals' densities, with weights of both signs, fail to cancel."""
    same_set = 1e-4  # density matrices that differ by less hold the same density, rounded or localised
    return bool(weights @ np.square(gram) @ weights > same_set**2)


def _states(occupations: Array, beta: Array, gram: Array, nuclear_charge: float) -> list[list[Indices]]:
    """The sets in the file's order, with the two spins of a calculation together."""
    runs = [run for spin in (0, 1) for run in _runs(np.flatnonzero(beta == spin), gram)]
    states: list[list[Indices]] = []
    for run in sorted(runs, key=lambda run: run[0]):
        if states and len(states[-1]) == 1:
            other = states[-1][0]
            first = occupations[other]
            second = occupations[run]
            labelled = beta[other[0]] != beta[run[0]]
            # Some programs call both spins alpha: then only the two together balance the nuclei.
            needed = abs(nuclear_charge - first.sum() - second.sum()) < abs(nuclear_charge - second.sum())
            both = np.concatenate([other, run])
            needed = needed and _differs(np.concatenate([first, -second]), gram[np.ix_(both, both)])
            one_spin_each = max(first.max(), second.max()) < SINGLY_OCCUPIED or not second.any()
            if (labelled or needed) and one_spin_each:
                states[-1].append(run)
                continue
        states.append([run])
    return [state for state in states if occupations[np.concatenate(state)].any()]


def _last_set(
    occupations: Array, beta: Array, gram: Array, nuclear_charge: float, name: str
) -> tuple[list[Indices], bool]:
    """The orbitals of the last set, for each of its spins, and whether an earlier set has another density.

    `beta` (k,) marks the orbitals of that spin, and `gram` (k, k) holds the overlaps of all.
    """
    *earlier, last = _states(occupations, beta, gram, nuclear_charge)
    chosen = np.concatenate(last)
    differ = False
    same_count = 0.1  # electrons; natural orbitals often leave out a tail of small occupations
    for state in earlier:
        members = np.concatenate(state)
        ratio = occupations[chosen].sum() / occupations[members].sum()
        doubled = len(state) == 1 and occupations[members].max() < SINGLY_OCCUPIED and ratio > 1.5
        weights = np.zeros(len(occupations))
        weights[chosen] = occupations[chosen]
        weights[members] = -(1 + doubled) * occupations[members]
        if abs(weights.sum()) > same_count:
            raise InputError(
                f"{name} holds several sets of orbitals, with {occupations[members].sum():.6g} and "
                f"{occupations[chosen].sum():.6g} electrons: save the one you want in a file of its own."
            )
        differ |= _differs(weights, gram)
    return last, differ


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
    reading = _normalised_reading(elements, positions, *_coefficients(sections, rows, name), occupations)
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
    spins, differ = _last_set(occupations, beta, gram, charges.sum(), name)
    if several or differ:
        remarks += (f"{name} holds several sets of orbitals; the last is used.",)
    weights = np.sqrt(np.abs(occupations).clip(max=1))
    crossed = np.triu(gram, 1) * weights * weights[:, None]
    overlap_limit = 0.02  # between occupied orbitals; coefficients with three decimals give a tenth of it
    if max(np.abs(crossed[np.ix_(spin, spin)]).max() for spin in spins) > overlap_limit:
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
        rounding=_last_place(occupations) * len(kept) / 2,
        lattice=lattice,
        remarks=remarks,
    )
