"""Densities from PySCF's mean fields, correlated calculations and density matrices."""

from typing import Any

import numpy as np

from sce_torch.arrays import Array, as_array
from sce_torch.densities.averaging import spherical_average
from sce_torch.densities.base import Density, is_whole, warn
from sce_torch.densities.orbitals.checks import orbital_density
from sce_torch.errors import InputError, require
from sce_torch.formats.basis import Basis, Wavefunction, orthonormality_error


def _shapes(amplitudes: Any) -> Any:
    if isinstance(amplitudes, list | tuple):
        return [_shapes(part) for part in amplitudes]
    return np.shape(amplitudes)


def _refreshed(method: Any) -> Any:
    """A copy with the amplitudes that its density needs. Those that it stores may be absent or stale."""
    from pyscf import cc

    if isinstance(method, cc.ccsd.CCSDBase):
        # A scanner keeps the lambda amplitudes of an earlier geometry. Good ones converge in one step.
        method = method.copy()
        usable = _shapes([method.l1, method.l2]) == _shapes([method.t1, method.t2])
        method.solve_lambda(method.t1, method.t2, *((method.l1, method.l2) if usable else ()))
    elif getattr(method, "t2", True) is None:  # MP2, run with with_t2=False
        method = method.copy()
        method.kernel(with_t2=True)
    return method


def _check_geometry(method: Any) -> None:
    """A molecule that was moved or rebuilt after the run no longer belongs to the orbitals."""
    overlap = method.mol.intor_symmetric("int1e_ovlp")
    orbitals = method.mo_coeff
    size = len(overlap)
    allowed = 1e-4  # orbitals read from a text file are so to 1e-6; those of another geometry are not
    for spin in [orbitals] if np.ndim(orbitals[0]) == 1 else orbitals:
        fullest = np.asarray(spin)[:, : max(method.mol.nelec)]
        parts = fullest.reshape(-1, size, fullest.shape[1]) if len(fullest) % size == 0 else None
        if parts is None or orthonormality_error(parts, overlap) > allowed:
            raise InputError(
                f"The orbitals of the {type(method).__name__} calculation are not orthonormal for its "
                "molecule: run it again if the geometry has changed, or pass mol and a density matrix."
            )


def _density_matrix_of(method: Any) -> Any:
    """Over atomic orbitals, in whichever shape PySCF gives it."""
    from pyscf import cc, ci, mcscf, mp, scf

    name = type(method).__name__
    two_component = any(c.__name__ == "SCF" and "x2c" in c.__module__ for c in type(method).__mro__)
    if isinstance(method, scf.dhf.DHF) or two_component:
        raise InputError(f"{name} works with spinors: use a scalar-relativistic calculation (sfx2c1e).")
    kinds: tuple[tuple[Any, str, bool], ...] = (  # class, its result, whether make_rdm1 is over MOs
        (scf.hf.SCF, "mo_coeff", False),
        (mcscf.casci.CASBase, "ci", False),
        (cc.ccsd.CCSDBase, "t2", True),
        (mp.mp2.MP2Base if hasattr(mp.mp2, "MP2Base") else mp.mp2.MP2, "e_corr", True),
        (ci.cisd.CISD, "ci", True),
    )
    result, over_mos = next((kind[1:] for kind in kinds if isinstance(method, kind[0])), ("", False))
    if not result:
        raise InputError(
            f"Cannot take a density from a {name}: pass mol and a matrix over its atomic orbitals."
        )
    if getattr(method, result, None) is None:
        raise InputError(f"The {name} calculation has not been run: call its kernel() first.")
    if isinstance(getattr(method, "ci", None), list | tuple) and not hasattr(method, "weights"):
        raise InputError(f"The {name} holds several states: pass mol and the density matrix of one.")
    _check_geometry(method)
    try:
        method = _refreshed(method)
        matrix = method.make_rdm1(ao_repr=True) if over_mos else method.make_rdm1()
    except (NotImplementedError, AssertionError, AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"PySCF gives no density matrix for this {name} calculation ({error!r}): use another method, "
            "or pass mol and a matrix over its atomic orbitals."
        ) from error
    flags = [getattr(method, flag, None) for flag in ("converged", "converged_lambda")]
    flags.append(getattr(getattr(method, "_scf", None), "converged", None))
    if not all(np.all(flag) for flag in flags if flag is not None):
        warn(f"The {name} calculation has not converged.")
    return matrix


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
    rounded_trace = 1e-4  # electrons; single precision, or six decimals, leave a trace nearer than this
    if plain > rounded_trace or plain > 10 * weighted + 1e-9 or (electrons and is_whole(count, electrons)):
        return
    # Both may be right: for a diagonal matrix in any normalised basis, and in an orthonormal basis.
    over_mos = True if weighted > rounded_trace else _nearer_over_mos(source, matrix)
    advice = "pass C @ matrix @ C.T with C = mo_coeff, or state electrons=N if it is over atomic orbitals."
    overlapping = np.abs(overlap - np.eye(len(matrix))).max() > 0.01  # else both traces give the count
    if over_mos or (over_mos is None and overlapping):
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
        density_matrix = _density_matrix_of(source)
    numbers = [gto.charge(mol.atom_pure_symbol(atom)) for atom in range(mol.natm)]
    basis = Basis.from_libcint(numbers, mol._atm, mol._bas, mol._env, mol.cart)
    matrix = _spin_summed(density_matrix, basis.size)
    if given:
        _check_over_aos(source, mol, matrix, electrons)
    charges = np.array(mol.atom_charges() if mol.has_ecp() else numbers, dtype=float)
    cause = "the matrix may be over molecular orbitals instead of atomic ones, of one spin, or a spin density"
    spin_matrix = None
    if not given and hasattr(source, "get_veff") and hasattr(source, "get_occ"):  # a mean field
        spins = np.asarray(density_matrix).real
        if spins.shape[-1] == basis.size:
            spin_matrix = np.array(spins[0] - spins[1] if spins.ndim == 3 else 0 * spins)
    wavefunction = Wavefunction(basis, matrix, "PySCF", charges, mol.nelectron, spin_matrix=spin_matrix)
    density = orbital_density(wavefunction, electrons, cause)
    return spherical_average(density) if average else density
