"""The lowest state of a given spin, by full CI."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sce_torch.arrays import Array
from sce_torch.densities.base import warn
from sce_torch.densities.orbitals.lowest import has_open_d_shell

# As tight as those of the mean field, and for its reason: see `molecule`.
SETTINGS = {"conv_tol": 1e-12, "lindep": 1e-18, "max_cycle": 400}


@dataclass(frozen=True)
class FullCI:
    """PySCF's usual solve, and then a search without symmetry for a lower state.

    Attributes:
        search_tolerance: In hartree: enough to rank the states.
        apart: In hartree. A second state so far above the usual one shows that the first is that one.
        degenerate: In hartree. A state that gains less belongs to the same level.
        penalties: In hartree for each unit of S^2 above the least, tried in turn: a large one is slow.
        starts: They are refined together, as one alone may settle on a near neighbour of the lowest state.
        many_determinants: Beyond them, time allows only two starts.
        small_space: The lowest determinants, among which the starts are found exactly.
        mixed_states: Of that space. Each start holds a random share of them, which breaks its symmetry.
        dominant: The weight of a determinant that is all but the whole state.
        isolated: In hartree. With no other determinant so near to it, a large calculation is not searched.
    """

    search_tolerance: float = 1e-5
    apart: float = 3e-3
    degenerate: float = 1e-7
    penalties: tuple[float, ...] = (0.2, 2.0)
    starts: int = 4
    many_determinants: int = 10_000
    small_space: int = 400
    mixed_states: int = 12
    dominant: float = 0.85
    isolated: float = 0.1

    def _starts(self, solver: Any, system: tuple[Any, ...], diagonal: Array) -> list[Array]:
        """Davidson's method keeps any symmetry of its start, also one that PySCF does not know of."""
        from pyscf import fci

        *_, size, counts = system
        places, hamiltonian = solver.pspace(*system, diagonal, self.small_space)
        vector = np.zeros(len(diagonal))
        states = []
        for state in np.linalg.eigh(hamiltonian)[1].T:
            vector[places] = state
            if fci.spin_op.spin_square0(vector, size, counts)[1] < counts[0] - counts[1] + 2:
                states.append(state)
            if len(states) == self.mixed_states:
                break
        rng = np.random.default_rng(0)
        starts = []
        for state in states[: self.starts if len(diagonal) < self.many_determinants else 2]:
            vector[places] = state + 0.1 * rng.normal(size=len(states)) @ states
            starts.append(vector / np.linalg.norm(vector))
        return starts

    def _is_plain(self, field: Any, vector: Array, diagonal: Array) -> bool:
        """Whether a state is nearly the lowest determinant, and that lies far below all others."""
        first, second = np.argpartition(diagonal, 1)[:2]
        isolated = diagonal[second] - diagonal[first] > self.isolated and not has_open_d_shell(field.mol)
        return bool(isolated and np.ravel(vector)[first] ** 2 > self.dominant)

    def _lowest_state(self, field: Any, penalty: float) -> tuple[Array, bool]:
        """Its coefficients, and whether they converged. Of a degenerate level, the symmetric member."""
        from pyscf import ao2mo, fci

        mol = field.mol
        orbitals = field.mo_coeff
        square = mol.spin * (mol.spin + 2) / 4
        usual = fci.addons.fix_spin_(fci.FCI(field), shift=penalty, ss=square).set(**SETTINGS)
        energy, vector = usual.kernel()

        free = fci.addons.fix_spin_(fci.direct_spin1.FCI(), shift=penalty, ss=square)
        free.set(verbose=0, davidson_only=True, **SETTINGS)
        core = orbitals.T @ field.get_hcore() @ orbitals
        system = core, ao2mo.full(mol, orbitals), orbitals.shape[1], mol.nelec
        diagonal = free.make_hdiag(*system).ravel()
        first = np.asarray(vector), bool(usual.converged)
        if len(diagonal) > self.many_determinants and self._is_plain(field, vector, diagonal):
            return first
        starts = self._starts(free, system, diagonal)
        if len(starts) < 2:  # there is no other state of this spin
            return first
        search = {"nroots": len(starts), "tol": self.search_tolerance, "ecore": mol.energy_nuc()}
        levels, states = free.kernel(*system, ci0=starts, **search)
        if levels[0] > energy - self.degenerate and levels[1] > energy + self.apart:
            return first
        other, state = free.kernel(*system, ci0=states[0], nroots=1, ecore=mol.energy_nuc())
        if other < energy - self.degenerate:
            return np.asarray(state), bool(np.all(free.converged))
        return first

    def density_matrix(self, field: Any) -> Array:
        """The density matrix (n, n) over atomic orbitals, from a finished restricted mean field."""
        from pyscf import fci

        mol = field.mol
        orbitals = field.mo_coeff
        size = orbitals.shape[1], mol.nelec
        for penalty in self.penalties:
            vector, converged = self._lowest_state(field, penalty)
            multiplicity = fci.spin_op.spin_square0(vector, *size)[1]
            if abs(multiplicity - mol.spin - 1) < 1e-3:
                break
        else:
            warn(f"The full CI state has the multiplicity {multiplicity:.4g}, not {mol.spin + 1}.")
        if not converged:
            warn("The full CI calculation has not converged.")
        return orbitals @ fci.direct_spin1.make_rdm1(vector, *size) @ orbitals.T
