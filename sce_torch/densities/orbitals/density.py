"""The density of a matrix over Gaussian basis functions."""

import dataclasses
from functools import cached_property
from typing import Any, Self

import numpy as np

from sce_torch.arrays import Array, as_array
from sce_torch.densities.base import Local, restoring, settled_count
from sce_torch.densities.rules import BeckeGrid, batches, cached_rule
from sce_torch.densities.spatial import Spatial
from sce_torch.errors import InputError
from sce_torch.formats.basis import Basis

DETERMINANT = 0.01  # occupations this near to 0, 1 or 2 are those of a mean field


class Orbitals(Spatial):
    """rho(r) = sum_ij D_ij chi_i(r) chi_j(r). Its moments and Hartree terms are exact integrals.

    Attributes:
        basis: The n Gaussian functions chi, in PySCF's order and normalisation.
        density_matrix: D, (n, n), of both spins together and before rescaling.
    """

    kind = "orbitals"

    def __init__(self, basis: Basis, density_matrix: Any, spin_matrix: Array | None = None) -> None:
        matrix = as_array(density_matrix, "The density matrix")
        if matrix.shape != (basis.size, basis.size):
            raise InputError(
                f"The density matrix has shape {matrix.shape}, for {basis.size} basis functions."
            )
        if np.abs(matrix).max() > 1e30:
            raise InputError("The density matrix holds numbers far too large for a density.")
        self.basis = basis
        self.density_matrix = (matrix + matrix.T) / 2
        self.centres = basis.positions
        self.atomic_numbers = tuple(basis.atomic_numbers.tolist())
        self._spin_matrix = spin_matrix  # alpha less beta, if the source is a mean field that gives it
        self._batch = max(2**18 // basis.size, 256)  # points whose values stay in the processor's cache
        self._mol = basis.mole()
        self._overlap = self._mol.intor_symmetric("int1e_ovlp")
        self.electrons_found = float(np.vdot(self.density_matrix, self._overlap))

    def occupations(self) -> Array:
        """The natural orbitals' occupations, (n,) ascending, before rescaling."""
        values, vectors = np.linalg.eigh(self._overlap)
        root = vectors * np.sqrt(np.maximum(values, 0))
        return np.linalg.eigvalsh(root.T @ self.density_matrix @ root)

    def populations(self) -> Array:
        """Mulliken's number of electrons on each atom, (A,), before rescaling."""
        atoms = self.basis.shells[:, 0].repeat(np.diff(self._mol.ao_loc_nr()))
        by_function = (self.density_matrix * self._overlap).sum(1)
        return np.bincount(atoms, by_function, len(self.centres)).astype(float)

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        """D = C diag(n) C^T at its true rank. Unlike natural orbitals, it allows a redundant basis."""
        norms = np.sqrt(np.maximum(self._overlap.diagonal(), 1e-100))
        values, vectors = np.linalg.eigh(self.density_matrix * norms * norms[:, None])
        kept = np.abs(values) > 1e-14 * np.abs(values).max()  # the rest is round-off
        return values[kept], np.ascontiguousarray(vectors[:, kept].T / norms)

    def __call__(self, points: Array) -> Array:
        weights, orbitals = self._factors
        points = np.asarray(points, dtype=np.float64)
        rho = np.empty(len(points))
        for part in batches(len(points), self._batch):
            values = orbitals @ self._mol.eval_gto("GTOval", points[part]).T
            rho[part] = weights @ np.square(values, out=values)
        return np.maximum(rho, 0) * (self.electrons / self.electrons_found)

    @cached_property
    def _spins(self) -> Array | None:
        """The spin density's matrix, if the orbitals are those of a mean field; else None.

        Where the source does not give it, the singly occupied natural orbitals are of one spin.
        """
        if self._spin_matrix is not None:
            return self._spin_matrix
        values, vectors = np.linalg.eigh(self._overlap)
        kept = values > 1e-10 * values.max()
        root, inverse = (vectors[:, kept] * values[kept] ** power for power in (0.5, -0.5))
        occupations, natural = np.linalg.eigh(root.T @ self.density_matrix @ root)
        single = inverse @ natural[:, np.abs(occupations - 1) < DETERMINANT]
        # Two such orbitals could as well hold a stretched singlet pair.
        whole = np.abs(occupations - occupations.round()).max() < DETERMINANT
        return single @ single.T if whole and (single.shape[1] != 2 or len(self.centres) == 1) else None

    def _local(self, points: Array) -> Local:
        weights, orbitals = self._factors
        spins = self._spins
        parts = []
        name = f"GTOval_{'cart' if self._mol.cart else 'sph'}_deriv1"
        for part in np.array_split(points, 1 + len(points) // self._batch):
            functions = self._mol.eval_gto(name, part)
            values = functions @ orbitals.T
            gradient = 2 * (values[1:] * values[0]) @ weights
            spin = ((functions[0] @ spins) * functions[0]).sum(1) if np.any(spins) else 0 * gradient[0]
            tau = (values[1:] ** 2 @ weights).sum(0) / 2
            parts.append([values[0] ** 2 @ weights, (gradient**2).sum(0), tau, spin])
        rho, gradient, tau, spin = np.hstack(parts)
        scale = self.electrons / self.electrons_found
        local = Local(scale * rho.clip(0), scale**2 * gradient)
        if abs(scale - 1) > DETERMINANT:  # rescaled to another count, for which these are not the orbitals
            return local
        if spins is not None:
            return local._replace(tau=scale * tau, zeta=spin / (np.abs(rho) + 1e-300))
        paired = self.electrons == 1 or self.occupations().max() > 1 + DETERMINANT
        return local.with_one_orbital(self.electrons) if paired else local

    def _mean(self, integral: str, origin: Array) -> Array:
        with self._mol.with_common_origin(origin):
            return np.tensordot(self._mol.intor(integral), self.density_matrix) / self.electrons_found

    @cached_property
    def centroid(self) -> Array:
        return self.centres[0] + self._mean("int1e_r", self.centres[0])

    @cached_property
    def second_moment(self) -> float:
        return float(self._mean("int1e_r2", self.centroid))

    @cached_property
    def reach(self) -> float:
        """The distance in bohr from the nuclei beyond which every basis function is negligible."""
        decay = 16 + 2 * self.basis.shells[:, 1].max()  # an s function falls by e^-16, and rho by 1e-14
        return float(np.sqrt(decay / self.basis.exponents.min()))

    @cached_rule
    def quadrature(self, level: int) -> tuple[Array, Array]:
        """A Becke grid, refined until it gives the exact moments; see `Density.quadrature`."""
        target = 1e-6 / 10**level  # of the count and the moments: a tenth of the tightest usual bracket
        peak = np.maximum(self(self.centres) / self.electrons, 1 / self.second_moment**1.5)
        inner = np.cbrt(1e-3 * target / peak)  # the ball within the first shell holds next to nothing
        charges = self.basis.atomic_numbers
        # Half as many points again along each direction give the tenfold accuracy of the next level.
        for fineness in 1.5**level * 1.2 ** np.arange(4):
            points, volumes = BeckeGrid().rule(self.centres, charges, inner, self.reach, fineness, level)
            weights = volumes * self(points) / self.electrons
            offsets = (points - self.centroid) / np.sqrt(self.second_moment)
            square = np.square(offsets).sum(1)
            if np.abs([weights.sum() - 1, weights @ square - 1, *weights @ offsets]).max() < target:
                break
        need = weights * (1 + square)
        order = need.argsort()
        kept = np.sort(order[need[order].cumsum() > 1e-2 * target])  # drop points of no weight
        return points[kept], weights[kept] / weights[kept].sum()

    def hartree_potential(self, points: Array) -> Array:
        points = np.asarray(points, dtype=np.float64)
        potential = np.empty(len(points))
        for part in batches(len(points), max(2**22 // self.basis.size**2, 1)):  # 32 MB of integrals
            integrals = self._mol.intor("int1e_grids", hermi=1, grids=points[part])
            potential[part] = np.tensordot(self.density_matrix, integrals.T)
        return potential * (self.electrons / self.electrons_found)

    @cached_property
    def _self_repulsion(self) -> float:
        from pyscf.scf.hf import SCF

        coulomb = SCF(self._mol).get_j(self._mol, self.density_matrix)
        return 0.5 * float(np.vdot(coulomb, self.density_matrix))

    def hartree_energy(self) -> float:
        return self._self_repulsion * (self.electrons / self.electrons_found) ** 2

    def state(self) -> dict[str, Any]:
        return dataclasses.asdict(self.basis) | {
            "density_matrix": self.density_matrix,
            "spin_matrix": self._spin_matrix,
            "electrons": self.electrons,
        }

    @classmethod
    @restoring()
    def from_state(cls, state: dict[str, Any]) -> Self:
        basis = Basis(*(state[field.name] for field in dataclasses.fields(Basis)))
        density = cls(basis, state["density_matrix"], state.get("spin_matrix"))
        density.electrons = settled_count(density.electrons_found, state["electrons"])
        return density
