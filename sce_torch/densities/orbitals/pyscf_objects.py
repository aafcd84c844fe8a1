"""Densities from PySCF's mean fields, correlated calculations and density matrices."""

from typing import Any

import numpy as np

from sce_torch.arrays import Array, as_array
from sce_torch.densities.averaging import spherical_average
from sce_torch.densities.base import Density, is_whole, warn
from sce_torch.densities.orbitals.calculations import density_matrix_of
from sce_torch.densities.orbitals.checks import orbital_density
from sce_torch.errors import InputError, require
from sce_torch.formats.basis import Basis, Wavefunction

ROUNDED_TRACE = 1e-4  # electrons; single precision, or six decimals, leave a trace nearer than this
ORTHONORMAL_BASIS = 0.01  # if no overlap is larger, a matrix over atomic orbitals has the count as its trace


def _spin_summed(matrix: Any, size: int) -> Array:
    """(n, n), a pair of them, or the (2n, 2n) of spin orbitals. An imaginary part holds no density."""
    if isinstance(matrix, list | tuple) and len(matrix) == 2 and getattr(matrix[0], "ndim", 0) == 2:
        return _spin_summed(matrix[0], size) + _spin_summed(matrix[1], size)
    matrix = as_array(getattr(matrix, "real", matrix), "The density matrix")
    if matrix.shape == (2, size, size):
        return matrix[0] + matrix[1]
    if matrix.shape == (2 * size, 2 * size):
        return matrix[:size, :size] + matrix[size:, size:]
    if matrix.shape != (size, size):
        raise InputError(
            f"The density matrix must have shape ({size}, {size}) or (2, {size}, {size}), over the "
            f"molecule's atomic orbitals (not its molecular orbitals), but has {matrix.shape}."
        )
    return matrix


def _nearer_over_mos(source: Any, matrix: Array) -> bool | None:
    """Whether the matrix is nearer to the mean field's over molecular or atomic orbitals; None if unclear."""
    field = getattr(source, "_scf", source)
    if getattr(field, "mo_occ", None) is None or np.shape(field.mo_occ)[-1] != len(matrix):
        return None
    over_mos = np.linalg.norm(matrix - np.diag(np.reshape(field.mo_occ, (-1, len(matrix))).sum(0)))
    over_aos = np.linalg.norm(matrix - _spin_summed(field.make_rdm1(), len(matrix)))
    return True if over_mos < over_aos / 2 else False if over_aos <= over_mos / 2 else None


def _check_over_aos(source: Any, mol: Any, matrix: Array, electrons: float | None) -> None:
    """Over molecular orbitals the plain trace is the electron count; over atomic ones, that with S."""
    overlap = mol.intor_symmetric("int1e_ovlp")
    count = float(np.vdot(matrix, overlap))
    plain = abs(matrix.trace() - mol.nelectron)
    weighted = abs(count - mol.nelectron)
    if plain > ROUNDED_TRACE or plain > 10 * weighted + 1e-9 or (electrons and is_whole(count, electrons)):
        return
    # Both may be right: for a diagonal matrix in any normalised basis, and in an orthonormal basis.
    over_mos = True if weighted > ROUNDED_TRACE else _nearer_over_mos(source, matrix)
    advice = "pass C @ matrix @ C.T with C = mo_coeff, or state electrons=N if it is over atomic orbitals."
    if over_mos or (over_mos is None and np.abs(overlap - np.eye(len(matrix))).max() > ORTHONORMAL_BASIS):
        raise InputError(
            f"The matrix seems to be over molecular orbitals, as its trace is the electron count: {advice}"
        )
    if over_mos is None and np.ptp(matrix.diagonal()) > 0.5 and np.diff(matrix.diagonal()).max() < 0.01:
        warn(f"The basis is orthonormal, so the matrix could be over molecular orbitals: if so, {advice}")


def from_pyscf(
    source: Any, density_matrix: Any = None, *, electrons: float | None = None, average: bool = False
) -> Density:
    """The density of a PySCF calculation, or of a molecule and a density matrix.

    Args:
        source: A finished SCF, MP2, CCSD, CISD, CASCI or CASSCF object, or a `pyscf.gto.Mole`. MP2 and CCSD
            give their unrelaxed densities. The object is not changed.
        density_matrix: Over the n atomic orbitals: (n, n), the two spins (2, n, n), or spin orbitals
            (2n, 2n). It is needed with a molecule, and replaces a calculation's own.
        electrons: Rescale to this count. By default the count must be the molecule's.
        average: Take the mean over all directions about the centroid.

    Returns:
        The density in the molecule's frame, with lengths in bohr.

    Raises:
        InputError: If the calculation has not been run, is periodic, or has no density matrix in PySCF; or if
            the matrix is over molecular orbitals, of one spin, or no total density.
    """
    gto = require("pyscf.gto", "pyscf", "from_pyscf")
    mol = source if isinstance(source, gto.MoleBase) else getattr(source, "mol", None)
    if hasattr(mol, "lattice_vectors"):
        raise InputError("A periodic cell has no finite density: use a molecule (pyscf.gto.Mole).")
    if mol is None or not isinstance(mol, gto.MoleBase):
        raise InputError(
            "from_pyscf takes a PySCF calculation, or a molecule and a density matrix, "
            f"not a {type(source).__name__}."
        )
    if not mol.nbas:
        raise InputError("The molecule has no basis set: call its build() first.")
    given = density_matrix is not None
    if not given:
        if source is mol:
            raise InputError("A molecule alone has no density: pass a density matrix too, or a calculation.")
        density_matrix = density_matrix_of(source)
    numbers = [gto.charge(mol.atom_pure_symbol(atom)) for atom in range(mol.natm)]
    basis = Basis.from_libcint(numbers, mol._atm, mol._bas, mol._env, mol.cart)
    matrix = _spin_summed(density_matrix, basis.size)
    if given:
        _check_over_aos(source, mol, matrix, electrons)
    charges = np.array(mol.atom_charges() if mol.has_ecp() else numbers, dtype=float)
    cause = "the matrix may be over molecular orbitals instead of atomic ones, of one spin, or a spin density"
    wavefunction = Wavefunction(basis, matrix, "PySCF", charges, mol.nelectron)
    density = orbital_density(wavefunction, electrons, cause)
    if not given and hasattr(source, "get_veff") and hasattr(source, "get_occ"):  # a mean field
        spins = np.asarray(density_matrix).real
        if spins.shape[-1] == basis.size:
            density._spin_matrix = np.array(spins[0] - spins[1] if spins.ndim == 3 else 0 * spins)
    return spherical_average(density) if average else density
