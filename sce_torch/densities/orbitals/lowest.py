"""The search for an SCF solution below the one that the usual start gives."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sce_torch.arrays import Array
from sce_torch.densities.orbitals.descent import Determinant, Landscape

SAME_ENERGY = 2e-6  # hartree: solutions this near are one
SAME_ON_A_GRID = 1e-4  # ... and so near, since turning an open shell on a DFT grid changes its energy
# gradients: to rank the minima, and to fall off a shallow saddle
ROUGH = 3e-4
FINE = 1e-5
# radians: to leave a saddle, and to reach another minimum
NUDGE = 0.1
JOLT = 1.2
WIDE_GAP = 0.35, 0.12  # hartree, with exact exchange and without: a closed shell with less is searched too
FRONTIER = 6, 9  # occupied and empty orbitals between which electrons are moved: s and d, and s, p and d
TRIALS = 3, 10  # moves, and as many jolts: for a light open shell, and where a lower solution is likely
KOHN_SHAM_TRIALS = 5  # each step costs far more, and the minima are fewer
PASSES = 4
LARGE_BASIS = 150  # functions, beyond which there are only the fewer trials
_D_AND_F = (*range(21, 30), *range(39, 48), *range(57, 80), *range(89, 112))


class Found(NamedTuple):
    """In the shapes of PySCF's mo_coeff and mo_occ."""

    orbitals: Array
    occupations: Array
    doubtful: bool  # there were several minima below the start


def has_open_d_shell(mol: Any) -> bool:
    """Whether a molecule has an atom of a transition metal, a lanthanide or an actinide."""
    return any(mol.atom_charge(k) + mol.atom_nelec_core(k) in _D_AND_F for k in range(mol.natm))


def _moves(landscape: Landscape, state: Determinant, count: int) -> Iterator[Determinant]:
    """Determinants with an electron moved across the gap, the lowest first and one of each energy."""
    state, levels = landscape.canonical(state)
    moved = {}
    for spin in range(1 if landscape.closed else 2):
        order = np.argsort(levels[spin])
        held = order[state.filled[spin, order] == 1][-min(FRONTIER[0], count) :]
        empty = order[state.filled[spin, order] == 0][: min(FRONTIER[1], count)]
        for pair in map(list, itertools.product(held, empty)):
            orbitals = state.orbitals.copy()
            vectors = orbitals[spin % len(orbitals)]
            vectors[:, pair] = vectors[:, pair[::-1]]
            energy = landscape.evaluate(orbitals, state.filled)[0]
            moved[round(energy, 5)] = Determinant(orbitals, state.filled, energy)
    return itertools.islice((moved[energy] for energy in sorted(moved)), count)


def _has_narrow_gap(landscape: Landscape, state: Determinant, kohn_sham: bool) -> bool:
    levels = landscape.canonical(state)[1][0]
    held = state.filled[0] == 1
    return bool(levels[~held].min(initial=np.inf) - levels[held].max() < WIDE_GAP[kohn_sham])


def lower_solution(field: Any, orbitals: Array, occupations: Array) -> Found | None:
    """The lowest minimum that is found below a solution, or None.

    Args:
        field: A PySCF mean field of the same kind, without symmetry. It is not run.
        orbitals: The solution's mo_coeff.
        occupations: Its mo_occ.
    """
    landscape = Landscape(field)
    rng = np.random.default_rng(0)
    unrestricted = np.ndim(occupations) == 2
    kohn_sham = hasattr(field, "xc")
    same = SAME_ON_A_GRID if kohn_sham else SAME_ENERGY
    ease = (same / SAME_ENERGY) ** 0.5  # an energy's error is the square of its gradient
    rough = ROUGH * ease
    filled = np.array(occupations if unrestricted else [occupations > 0, occupations > 1], dtype=float)
    sets = np.array(orbitals if unrestricted else [orbitals])
    start = best = landscape.canonical(Determinant(sets, filled))[0]

    metal = has_open_d_shell(field.mol)
    easy = not (metal or field.mol.spin or _has_narrow_gap(landscape, start, kohn_sham))
    minima = set()
    for _ in range(PASSES):
        before = best
        trials = [landscape.descend(landscape.shaken(best, NUDGE, rng), FINE * ease)]
        unstable = trials[0].energy < start.energy - same
        if unstable or not easy:
            count = TRIALS[(metal or unstable) and field.mol.nao <= LARGE_BASIS]
            count = min(count, KOHN_SHAM_TRIALS) if kohn_sham else count
            moves = [landscape.descend(move, rough) for move in _moves(landscape, best, count)]
            jolts = [landscape.descend(landscape.shaken(best, JOLT, rng), rough) for _ in range(count)]
            trials = moves + trials + jolts  # a move keeps the symmetry, so it wins a tie
        for trial in trials:
            best = trial if trial.energy < best.energy - same else best
        minima |= {round(trial.energy, 3) for trial in trials if trial.energy < start.energy - same}
        if best is before:
            break
    if best is start:
        return None
    best = landscape.canonical(landscape.descend(best, FINE * ease / 100))[0]
    if unrestricted:
        return Found(best.orbitals, best.filled, len(minima) > 1)
    order = np.argsort(-best.filled.sum(0), kind="stable")
    return Found(best.orbitals[0][:, order], best.filled.sum(0)[order], len(minima) > 1)
