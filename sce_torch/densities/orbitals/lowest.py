"""The search for an SCF solution below the one that the usual start gives.

DIIS and Newton's method stop at saddle points, and climb back to them. L-BFGS only goes down.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm, expm_frechet
from scipy.optimize import minimize

from sce_torch.arrays import Array

_D_AND_F = (*range(21, 30), *range(39, 48), *range(57, 80), *range(89, 112))


class Determinant(NamedTuple):
    """Restricted orbitals are one set that both spins share; unrestricted ones are two."""

    orbitals: Array  # (sets, n, m)
    filled: Array  # (2, m), 0 or 1 for each spin
    energy: float = np.inf


class Landscape:
    """The energy of a PySCF mean field without symmetry, as a function of its orbitals."""

    def __init__(self, field: Any) -> None:
        self.field = field
        self.core = field.get_hcore()
        self.overlap = field.get_ovlp()
        self.closed = not (field.istype("UHF") or field.istype("ROHF"))
        with field.mol.with_common_origin(field.mol.atom_coords().mean(0)):
            moments = field.mol.intor_symmetric("int1e_rr")[[0, 4, 8]]
        splitting = 1e-5  # hartree / bohr^2: makes degenerate orbitals follow the axes, and not the rounding
        self._splitting = splitting * np.tensordot([1.0, 0.4, -1.4], moments, 1)

    def evaluate(self, orbitals: Array, filled: Array) -> tuple[float, Array]:
        """The electronic energy, and each spin's Fock matrix (2, n, n) over atomic orbitals."""
        matrices = (orbitals * filled[:, None]) @ orbitals.mT
        matrix = matrices.sum(0) if self.closed else matrices
        potential = self.field.get_veff(self.field.mol, matrix)
        energy = self.field.energy_elec(matrix, self.core, potential)[0]
        return float(energy), np.broadcast_to(self.core + np.asarray(potential), matrices.shape)

    def canonical(self, state: Determinant) -> tuple[Determinant, Array]:
        """The same determinant, with orbitals that have levels (2, m) as far as its occupations allow."""
        energy, focks = self.evaluate(state.orbitals, state.filled)
        orbitals = state.orbitals.copy()
        shared = len(orbitals) == 1
        for k, vectors in enumerate(orbitals):
            fock = (focks.mean(0) if shared else focks[k]) + self._splitting
            counts = state.filled.sum(0) if shared else state.filled[k]
            for count in np.unique(counts):
                block = vectors[:, counts == count]
                vectors[:, counts == count] = block @ np.linalg.eigh(block.T @ fock @ block)[1]
        levels = (orbitals * (focks @ orbitals)).sum(1)
        return Determinant(orbitals, state.filled, energy), levels

    def curvatures(self, state: Determinant, levels: Array) -> Array:
        """About d2E / d angle^2 (sets, m, m) for each pair of orbitals; zero where it does nothing."""
        moved = state.filled[:, :, None] - state.filled[:, None]
        least_gap = 0.15  # hartree: the least curvature that the preconditioner assumes
        gaps = np.maximum(moved * (levels[:, None] - levels[:, :, None]), least_gap)
        by_spin = 2 * np.abs(moved) * gaps
        return by_spin.sum(0, keepdims=True) if len(state.orbitals) == 1 else by_spin

    def shaken(self, state: Determinant, strength: float, rng: np.random.Generator) -> Determinant:
        """Turned at random, most across the smallest gaps. `strength` is the largest angle, in radians."""
        state, levels = self.canonical(state)
        curvatures = self.curvatures(state, levels)
        noise = rng.normal(size=(len(state.orbitals), *self.overlap.shape))
        duals = self.overlap @ state.orbitals  # noise over atomic orbitals is the same on every machine
        angles = duals.mT @ (noise - noise.mT) @ duals
        angles *= np.divide(1, curvatures**2, out=np.zeros_like(curvatures), where=curvatures > 0)
        angles *= strength / max(np.linalg.norm(angles, 2, axis=(1, 2)).max(), 1e-300)
        return Determinant(state.orbitals @ expm(angles), state.filled)

    def _round(self, state: Determinant, gradient: float) -> tuple[Determinant, bool]:
        state, levels = self.canonical(state)
        curvatures = self.curvatures(state, levels)
        free = np.triu(curvatures) > 0
        scales = curvatures[free] ** -0.5

        def generators(x: Array) -> Array:
            upper = np.zeros_like(curvatures)
            upper[free] = x * scales
            return upper - upper.mT

        def energy(x: Array) -> tuple[float, Array]:
            angles = generators(x)
            orbitals = state.orbitals @ expm(angles)
            value, focks = self.evaluate(orbitals, state.filled)
            slopes = 2 * state.orbitals.mT @ focks @ (orbitals * state.filled[:, None])
            slopes = slopes.sum(0, keepdims=True) if len(angles) == 1 else slopes
            slopes = np.array([expm_frechet(a.T, s, compute_expm=False) for a, s in zip(angles, slopes)])
            return value - state.energy, (slopes - slopes.mT)[free] * scales

        if not free.any():
            return state, True
        steps = 30  # of L-BFGS, after which the orbitals have turned so far that it is set up anew
        options = {"maxiter": steps, "maxcor": steps, "gtol": gradient, "ftol": 0.0}
        found = minimize(energy, np.zeros(len(scales)), jac=True, method="L-BFGS-B", options=options)
        orbitals = state.orbitals @ expm(generators(found.x))
        return Determinant(orbitals, state.filled, state.energy + found.fun), found.nit < steps

    def descend(self, state: Determinant, gradient: float, rounds: int = 6) -> Determinant:
        """The minimum below a start. The square of the scaled `gradient` is about the energy's error."""
        for _ in range(rounds):
            state, ended = self._round(state, gradient)
            if ended:
                break
        return state


class LowerSolution(NamedTuple):
    """In the shapes of PySCF's mo_coeff and mo_occ."""

    orbitals: Array
    occupations: Array
    doubtful: bool  # there were several minima below the start


def has_open_d_shell(mol: Any) -> bool:
    """Whether a molecule has an atom of a transition metal, a lanthanide or an actinide."""
    return any(mol.atom_charge(k) + mol.atom_nelec_core(k) in _D_AND_F for k in range(mol.natm))


@dataclass(frozen=True)
class SolutionSearch:
    """Descends from a nudged solution and, where a lower one is likely, from other starts too.

    Attributes:
        same_energy: In hartree. Solutions this near are one.
        same_on_a_grid: The same for Kohn-Sham, since turning an open shell on its grid changes the energy.
        rough: The gradient that suffices to rank the minima.
        fine: The gradient that it takes to fall off a shallow saddle.
        nudge: In radians: enough to leave a saddle.
        jolt: In radians: enough to reach another minimum.
        wide_gap: In hartree, for Hartree-Fock and Kohn-Sham. A closed shell with less is searched too.
        frontier: Occupied and empty orbitals between which electrons move: s and d, and s, p and d.
        trials: Moves, and as many jolts: for a light open shell, and where a lower solution is likely.
        kohn_sham_trials: At the most, as each step costs far more, and the minima are fewer.
        large_basis: Functions, beyond which time allows only the fewer trials.
        passes: At the most. Each starts from the best so far, and the first that gains nothing is the last.
    """

    same_energy: float = 2e-6
    same_on_a_grid: float = 1e-4
    rough: float = 3e-4
    fine: float = 1e-5
    nudge: float = 0.1
    jolt: float = 1.2
    wide_gap: tuple[float, float] = (0.35, 0.12)
    frontier: tuple[int, int] = (6, 9)
    trials: tuple[int, int] = (3, 10)
    kohn_sham_trials: int = 5
    large_basis: int = 150
    passes: int = 4

    def _moves(self, landscape: Landscape, state: Determinant, count: int) -> Iterator[Determinant]:
        """Determinants with an electron moved across the gap, the lowest first and one of each energy."""
        state, levels = landscape.canonical(state)
        moved = {}
        for spin in range(1 if landscape.closed else 2):
            order = np.argsort(levels[spin])
            held = order[state.filled[spin, order] == 1][-min(self.frontier[0], count) :]
            empty = order[state.filled[spin, order] == 0][: min(self.frontier[1], count)]
            for pair in map(list, itertools.product(held, empty)):
                orbitals = state.orbitals.copy()
                vectors = orbitals[spin % len(orbitals)]
                vectors[:, pair] = vectors[:, pair[::-1]]
                energy = landscape.evaluate(orbitals, state.filled)[0]
                moved[round(energy, 5)] = Determinant(orbitals, state.filled, energy)
        return itertools.islice((moved[energy] for energy in sorted(moved)), count)

    def _has_narrow_gap(self, landscape: Landscape, state: Determinant, kohn_sham: bool) -> bool:
        levels = landscape.canonical(state)[1][0]
        held = state.filled[0] == 1
        return bool(levels[~held].min(initial=np.inf) - levels[held].max() < self.wide_gap[kohn_sham])

    def lower_solution(self, field: Any, orbitals: Array, occupations: Array) -> LowerSolution | None:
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
        same = self.same_on_a_grid if kohn_sham else self.same_energy
        ease = (same / self.same_energy) ** 0.5  # an energy's error is the square of its gradient
        rough = self.rough * ease
        filled = np.array(occupations if unrestricted else [occupations > 0, occupations > 1], dtype=float)
        sets = np.array(orbitals if unrestricted else [orbitals])
        start = best = landscape.canonical(Determinant(sets, filled))[0]

        metal = has_open_d_shell(field.mol)
        easy = not (metal or field.mol.spin or self._has_narrow_gap(landscape, start, kohn_sham))
        minima = set()
        for _ in range(self.passes):
            before = best
            trials = [landscape.descend(landscape.shaken(best, self.nudge, rng), self.fine * ease)]
            unstable = trials[0].energy < start.energy - same
            if unstable or not easy:
                count = self.trials[(metal or unstable) and field.mol.nao <= self.large_basis]
                count = min(count, self.kohn_sham_trials) if kohn_sham else count
                moves = [landscape.descend(move, rough) for move in self._moves(landscape, best, count)]
                shaken = (landscape.shaken(best, self.jolt, rng) for _ in range(count))
                jolts = [landscape.descend(state, rough) for state in shaken]
                trials = moves + trials + jolts  # a move keeps the symmetry, so it wins a tie
            for trial in trials:
                best = trial if trial.energy < best.energy - same else best
            minima |= {round(trial.energy, 3) for trial in trials if trial.energy < start.energy - same}
            if best is before:
                break
        if best is start:
            return None
        best = landscape.canonical(landscape.descend(best, self.fine * ease / 100))[0]
        if unrestricted:
            return LowerSolution(best.orbitals, best.filled, len(minima) > 1)
        order = np.argsort(-best.filled.sum(0), kind="stable")
        return LowerSolution(best.orbitals[0][:, order], best.filled.sum(0)[order], len(minima) > 1)
