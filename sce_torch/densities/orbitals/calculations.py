"""The density matrix of a finished PySCF calculation."""

from typing import Any

import numpy as np

from sce_torch.densities.base import warn
from sce_torch.errors import InputError
from sce_torch.formats.basis import orthonormality_error

ORTHONORMAL = 1e-4  # orbitals read from a text file are so to 1e-6; those of another geometry are not


def _shapes(amplitudes: Any) -> Any:
    return (
        [_shapes(part) for part in amplitudes]
        if isinstance(amplitudes, list | tuple)
        else np.shape(amplitudes)
    )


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
    for spin in [orbitals] if np.ndim(orbitals[0]) == 1 else orbitals:
        fullest = np.asarray(spin)[:, : max(method.mol.nelec)]
        parts = fullest.reshape(-1, size, fullest.shape[1]) if len(fullest) % size == 0 else None
        if parts is None or orthonormality_error(parts, overlap) > ORTHONORMAL:
            raise InputError(
                f"The orbitals of the {type(method).__name__} calculation are not orthonormal for its "
                "molecule: run it again if the geometry has changed, or pass mol and a density matrix."
            )


def density_matrix_of(method: Any) -> Any:
    """Over atomic orbitals, in whichever shape PySCF gives it."""
    from pyscf import cc, ci, mcscf, mp, scf

    name = type(method).__name__
    if isinstance(method, scf.dhf.DHF) or any(
        c.__name__ == "SCF" and "x2c" in c.__module__ for c in type(method).__mro__
    ):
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
