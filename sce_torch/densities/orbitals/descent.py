"""Minimising a mean field's energy over rotations of its orbitals.

DIIS and Newton's method stop at saddle points, and climb back to them. L-BFGS only goes down.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm, expm_frechet
from scipy.optimize import minimize

from sce_torch.arrays import Array

LEAST_GAP = 0.15  # hartree: the least curvature that the preconditioner assumes
STEPS = 30  # of L-BFGS, after which the orbitals have turned so far that it is set up anew
ROUNDS = 6
SPLITTING = 1e-5  # hartree / bohr^2: makes degenerate orbitals follow the axes, and not the rounding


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
        self._splitting = SPLITTING * np.tensordot([1.0, 0.4, -1.4], moments, 1)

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
        gaps = np.maximum(moved * (levels[:, None] - levels[:, :, None]), LEAST_GAP)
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
        options = {"maxiter": STEPS, "maxcor": STEPS, "gtol": gradient, "ftol": 0.0}
        found = minimize(energy, np.zeros(len(scales)), jac=True, method="L-BFGS-B", options=options)
        orbitals = state.orbitals @ expm(generators(found.x))
        return Determinant(orbitals, state.filled, state.energy + found.fun), found.nit < STEPS

    def descend(self, state: Determinant, gradient: float) -> Determinant:
        """The minimum below a start. The square of the scaled `gradient` is about the energy's error."""
        for _ in range(ROUNDS):
            state, ended = self._round(state, gradient)
            if ended:
                break
        return state
