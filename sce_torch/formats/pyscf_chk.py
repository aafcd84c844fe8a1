"""PySCF checkpoint files, read as HDF5 and JSON. PySCF's own loader evaluates text from the file."""

import io
import json
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from sce_torch import limits
from sce_torch.arrays import Array, as_array
from sce_torch.errors import InputError, require
from sce_torch.formats.basis import Basis, Wavefunction, orthonormality_error
from sce_torch.formats.xyz import atomic_number

ORTHONORMAL = 1e-6  # PySCF's orbitals are so to 1e-9, even in a nearly dependent basis set

_ARRAYS = "scf/mo_coeff", "scf/mo_occ", "mcscf/mo_coeff", "mcscf/mo_occ", "mcscf/casdm1", "mcscf/ncore"
_SPINS = "__from_list__/000000", "__from_list__/000001"  # PySCF stores two spins as one array or as a list


def _entries(path: Path) -> dict[str, Any]:
    """The molecule and the arrays, read by a process that a damaged file may hang or crash."""
    require("h5py", "pyscf", "Reading a PySCF chk file")
    keys = ["mol", *(key + spin for key in _ARRAYS for spin in ("", *_SPINS))]
    worker = Path(__file__).with_name("hdf5_worker.py")
    done = subprocess.run(
        [sys.executable, "-P", worker, path, str(limits.FILE_BYTES), *keys],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OMP_NUM_THREADS": "1"},
    )
    if done.returncode:
        raise ValueError("the HDF5 library hangs or fails on it")
    found = dict(np.load(io.BytesIO(done.stdout), allow_pickle=False))
    if "error" in found:
        raise ValueError(found["error"])
    return found | {
        key: np.array([found[key + s] for s in _SPINS]) for key in _ARRAYS if key + _SPINS[0] in found
    }


def _one_particle_matrices(entries: dict[str, Any], group: str) -> list[tuple[Array, Array]]:
    """For each spin, or for both together: orbitals, and the density matrix over them."""
    orbitals = entries[f"{group}/mo_coeff"]
    active = entries.get(f"{group}/casdm1")
    orbitals = orbitals.reshape(-1, *orbitals.shape[-2:])
    if active is None:
        occupations = as_array(entries[f"{group}/mo_occ"], "The array of occupations")
        if occupations.ndim == 2 and len(orbitals) == 1:  # both spins over the same orbitals
            occupations = occupations.sum(0)
        pairs = zip(orbitals, occupations.reshape(len(orbitals), -1))
        return [(spin[:, filled != 0], np.diag(filled[filled != 0])) for spin, filled in pairs]
    active = active.reshape(len(orbitals), -1, *active.shape[-2:]).sum(1)
    if not np.abs(active - active.conj().swapaxes(1, 2)).max() < ORTHONORMAL:
        raise ValueError("its active density matrix is not symmetric")
    matrices = []
    for spin, core, part in zip(orbitals, np.ravel(entries["mcscf/ncore"]), active, strict=True):
        if not 0 <= core <= spin.shape[1] - len(part):
            raise ValueError("its active space lies outside its orbitals")
        matrices.append((spin[:, : core + len(part)], block_diag(np.eye(core) * 2 / len(orbitals), part)))
    return matrices


def _density_matrix(entries: dict[str, Any], group: str, overlap: Array) -> Array | None:
    """None if the orbitals are not orthonormal in this basis set."""
    size = len(overlap)
    matrix = np.zeros_like(overlap)
    for orbitals, inner in _one_particle_matrices(entries, group):
        if len(orbitals) not in (size, 2 * size):
            return None
        parts = orbitals.reshape(len(orbitals) // size, size, -1)  # generalised orbitals have two
        if orthonormality_error(parts, overlap) > ORTHONORMAL:
            return None
        matrix += np.sum([part @ inner @ part.conj().T for part in parts], 0).real
    return matrix


def _wavefunction(entries: dict[str, Any], path: Path) -> Wavefunction:
    if "mol" not in entries:
        raise InputError(f"{path} is an HDF5 file, but damaged or no PySCF checkpoint: it holds no molecule.")
    mol = json.loads(entries["mol"].item())
    if mol.get("a") is not None:
        raise InputError(f"{path} holds a periodic cell, which has no finite density.")
    charges = as_array([row[0] for row in mol["_atm"]], "The nuclear charges")
    labels = [re.sub("[^A-Za-z].*", "", label) for label, _ in mol["_atom"]]
    elements = [max(atomic_number(label), z) if z else 0 for label, z in zip(labels, charges)]
    basis = Basis.from_libcint(elements, mol["_atm"], mol["_bas"], mol["_env"], mol.get("cart", False))
    electrons = float(mol.get("_nelectron") or charges.sum() - mol.get("charge", 0))
    overlap = basis.mole().intor_symmetric("int1e_ovlp")
    groups = [group for group in ("mcscf", "scf") if f"{group}/mo_coeff" in entries]
    if not groups:
        raise InputError(f"{path} holds no orbitals: it is damaged, or the calculation did not start.")
    remarks: tuple[str, ...] = ()
    for group in groups:
        if (matrix := _density_matrix(entries, group, overlap)) is not None:
            source = "CASSCF density matrix" if group == "mcscf" else "orbitals"
            return Wavefunction(basis, matrix, source, charges, electrons, remarks=remarks)
        remarks = (f"The CASSCF orbitals in {path} are damaged or of another molecule, so its SCF is used.",)
    raise InputError(f"The orbitals in {path} are not orthonormal: they are damaged, or of another molecule.")


def read_chk(path: Path) -> Wavefunction:
    """The CASSCF density if there is one, and else that of the mean field."""
    try:
        with np.errstate(all="ignore"):
            return _wavefunction(_entries(path), path)
    except InputError:
        raise
    except Exception as error:  # the JSON may hold anything, and the arrays may have any shape
        raise InputError(f"{path} is truncated, damaged or no PySCF checkpoint ({error}).") from error
