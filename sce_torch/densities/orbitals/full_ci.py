"""The lowest state of a given spin, by full CI."""

from typing import Any

import numpy as np

from sce_torch.arrays import Array
from sce_torch.densities.base import warn
from sce_torch.densities.orbitals.lowest import has_open_d_shell

SETTINGS = {"conv_tol": 1e-12, "lindep": 1e-18, "max_cycle": 400}
SEARCH_TOLERANCE = 1e-5  # hartree
APART = 3e-3  # hartree: a second state so far above the usual one shows that the first is that one
DEGENERATE = 1e-7  # hartree
PENALTIES = 0.2, 2.0  # hartree for each unit of S^2 above the least; a large one slows the solver
STARTS = 4  # refined together, as one alone may settle on a near neighbour of the lowest state
MANY_DETERMINANTS = 10_000  # beyond which there are only two
SMALL_SPACE = 400  # the lowest determinants, among which the starts are found exactly
MIXED_STATES = 12  # of that space, of which each start holds a random share
DOMINANT = 0.85  # the weight of a determinant that is all but the whole state
ISOLATED = 0.1  # hartree: with no other determinant so near to it, a large calculation is not searched


def _starts(solver: Any, system: tuple[Any, ...], diagonal: Array) -> list[Array]:
    """Davidson's method keeps any symmetry of its start, also one that PySCF does not know of."""
    from pyscf import fci

    *_, size, counts = system
    places, hamiltonian = solver.pspace(*system, diagonal, SMALL_SPACE)
    vector = np.zeros(len(diagonal))
    states = []
    for state in np.linalg.eigh(hamiltonian)[1].T:
        vector[places] = state
        if fci.spin_op.spin_square0(vector, size, counts)[1] < counts[0] - counts[1] + 2:
            states.append(state)
        if len(states) == MIXED_STATES:
            break
    rng = np.random.default_rng(0)
    starts = []
    for state in states[: STARTS if len(diagonal) < MANY_DETERMINANTS else 2]:
        vector[places] = state + 0.1 * rng.normal(size=len(states)) @ states
        starts.append(vector / np.linalg.norm(vector))
    return starts


def _is_plain(field: Any, vector: Array, diagonal: Array) -> bool:
    """Whether a state is nearly the lowest determinant, and that lies far below all others."""
    first, second = np.argpartition(diagonal, 1)[:2]
    isolated = diagonal[second] - diagonal[first] > ISOLATED and not has_open_d_shell(field.mol)
    return bool(isolated and np.ravel(vector)[first] ** 2 > DOMINANT)


def _lowest_state(field: Any, penalty: float) -> tuple[Array, bool]:
    """Its coefficients, and whether they converged. Of a degenerate level, the symmetric start's member."""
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
    if len(diagonal) > MANY_DETERMINANTS and _is_plain(field, vector, diagonal):
        return np.asarray(vector), bool(usual.converged)
    starts = _starts(free, system, diagonal)
    if len(starts) < 2:  # there is no other state of this spin
        return np.asarray(vector), bool(usual.converged)
    search = {"nroots": len(starts), "tol": SEARCH_TOLERANCE, "ecore": mol.energy_nuc()}
    levels, states = free.kernel(*system, ci0=starts, **search)
    if levels[0] > energy - DEGENERATE and levels[1] > energy + APART:
        return np.asarray(vector), bool(usual.converged)
    other, state = free.kernel(*system, ci0=states[0], nroots=1, ecore=mol.energy_nuc())
    if other < energy - DEGENERATE:
        return np.asarray(state), bool(np.all(free.converged))
    return np.asarray(vector), bool(usual.converged)


def full_ci(field: Any) -> Array:
    """The density matrix (n, n) over atomic orbitals, from a finished restricted mean field."""
    from pyscf import fci

    mol = field.mol
    orbitals = field.mo_coeff
    size = orbitals.shape[1], mol.nelec
    for penalty in PENALTIES:
        vector, converged = _lowest_state(field, penalty)
        multiplicity = fci.spin_op.spin_square0(vector, *size)[1]
        if abs(multiplicity - mol.spin - 1) < 1e-3:
            break
    else:
        warn(f"The full CI state has the multiplicity {multiplicity:.4g}, not {mol.spin + 1}.")
    if not converged:
        warn("The full CI calculation has not converged.")
    return orbitals @ fci.direct_spin1.make_rdm1(vector, *size) @ orbitals.T
