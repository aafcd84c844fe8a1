"""A Molden file may hold several sets of orbitals, with or without a heading for each.

The orbitals of one set and spin are orthogonal, so a set ends where an orbital repeats those before it.
"""

import numpy as np

from sce_torch.arrays import Array, Indices
from sce_torch.errors import InputError

REPEATED = 0.5  # an orbital with more than this share in the span of a set starts the next set
ONE_SPIN = 1.2  # occupations above this count both spins; a relaxed density's exceed 1 by less
SAME_SET = 1e-4  # density matrices that differ by less hold the same density, rounded or localised
SAME_COUNT = 0.1  # electrons; natural orbitals often leave out a tail of small occupations
NORMALISED = 0.05  # virtual orbitals whose norm is further off are too rounded to tell sets apart


def _runs(members: Indices, gram: Array) -> list[Indices]:
    """One spin's orbitals, cut into orthogonal sets."""
    runs: list[list[int]] = []
    trusted = np.abs(gram.diagonal() - 1) < NORMALISED
    for k in members:
        if not runs or (trusted[k] and np.square(gram[k, runs[-1]]) @ trusted[runs[-1]] > REPEATED):
            runs.append([])
        runs[-1].append(k)
    return [np.array(run) for run in runs]


def _differs(weights: Array, gram: Array) -> bool:
    """Whether the orbitals' densities, with weights of both signs, fail to cancel."""
    return bool(weights @ np.square(gram) @ weights > SAME_SET**2)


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
            if (labelled or needed) and (max(first.max(), second.max()) < ONE_SPIN or not second.any()):
                states[-1].append(run)
                continue
        states.append([run])
    return [state for state in states if occupations[np.concatenate(state)].any()]


def last_set(
    occupations: Array, beta: Array, gram: Array, nuclear_charge: float, name: str
) -> tuple[list[Indices], bool]:
    """The orbitals of the last set, for each of its spins, and whether an earlier set has another density.

    `beta` (k,) marks the orbitals of that spin, and `gram` (k, k) holds the overlaps of all.
    """
    *earlier, last = _states(occupations, beta, gram, nuclear_charge)
    chosen = np.concatenate(last)
    differ = False
    for state in earlier:
        members = np.concatenate(state)
        ratio = occupations[chosen].sum() / occupations[members].sum()
        doubled = len(state) == 1 and occupations[members].max() < ONE_SPIN and ratio > 1.5
        weights = np.zeros(len(occupations))
        weights[chosen] = occupations[chosen]
        weights[members] = -(1 + doubled) * occupations[members]
        if abs(weights.sum()) > SAME_COUNT:
            raise InputError(
                f"{name} holds several sets of orbitals, with {occupations[members].sum():.6g} and "
                f"{occupations[chosen].sum():.6g} electrons: save the one you want in a file of its own."
            )
        differ |= _differs(weights, gram)
    return last, differ
