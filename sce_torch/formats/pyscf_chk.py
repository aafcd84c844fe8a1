"""PySCF checkpoint files, read as HDF5 and JSON. PySCF's own loader evaluates text from the file."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from sce_torch import limits
from sce_torch.arrays import Array, as_array
from sce_torch.errors import InputError, require
from sce_torch.formats.basis import Basis, Wavefunction
from sce_torch.formats.xyz import atomic_number


def _dataset(file: Any, key: str) -> Any:
    """The values under a key, or None. Links to other files are not followed."""
    h5py = require("h5py", "pyscf", "Reading a PySCF chk file")
    node = file
    for part in key.split("/"):
        if not isinstance(node.get(part, getlink=True), h5py.HardLink):
            return None
        node = node[part]
    if node.is_virtual or node.external or node.nbytes > limits.FILE_BYTES:
        raise InputError(f"The entry {key} of {file.filename} is too large, or stored in another file.")
    return node[()]


def _array(file: Any, key: str) -> Any:
    """PySCF stores the two spins as one array or as a list."""
    values = _dataset(file, key)
    spins = [_dataset(file, f"{key}__from_list__/{k:06d}") for k in range(2)]
    return np.array(spins) if values is None and spins[0] is not None else values


def _density_matrix(file: Any, size: int) -> tuple[Array, float, str]:
    """The matrix, the sum of its occupations, and its source."""
    group = "mcscf" if _array(file, "mcscf/mo_coeff") is not None else "scf"
    orbitals, occupations = _array(file, f"{group}/mo_coeff"), _array(file, f"{group}/mo_occ")
    active = _array(file, "mcscf/casdm1") if group == "mcscf" else None
    if orbitals is None or (occupations is None and active is None):
        raise InputError(f"{file.filename} holds no orbitals with occupations: did the calculation start?")
    if active is None:
        occupations = as_array(occupations, "The array of occupations")
        weighted, count = orbitals * occupations[..., None, :], occupations.sum()
    else:
        core = int(_dataset(file, "mcscf/ncore"))
        orbitals = orbitals[:, : core + len(active)]
        weighted, count = (
            np.hstack([2 * orbitals[:, :core], orbitals[:, core:] @ active]),
            2 * core + active.trace(),
        )
    if orbitals.shape[-2] not in (size, 2 * size):
        raise InputError(f"The orbitals in {file.filename} do not belong to its basis set.")
    # Spins, whether unrestricted or generalised, become the first axis.
    weighted, orbitals = (part.reshape(-1, size, part.shape[-1]) for part in (weighted, orbitals))
    matrix = sum(left @ right.conj().T for left, right in zip(weighted, orbitals))
    return np.real(matrix), float(count), "CASSCF density matrix" if group == "mcscf" else "orbitals"


def read_chk(path: Path) -> Wavefunction:
    h5py = require("h5py", "pyscf", "Reading a PySCF chk file")
    try:
        with h5py.File(path, "r", locking=False) as file, np.errstate(all="ignore"):
            if (text := _dataset(file, "mol")) is None:
                raise InputError(f"{path} is an HDF5 file, but no PySCF checkpoint: it holds no molecule.")
            mol = json.loads(text)
            if mol.get("a") is not None:
                raise InputError(f"{path} holds a periodic cell, which has no finite density.")
            charges = [row[0] for row in mol["_atm"]]
            labels = [re.sub("[^A-Za-z].*", "", label) for label, _ in mol["_atom"]]
            elements = [max(atomic_number(label), z) if z else 0 for label, z in zip(labels, charges)]
            basis = Basis.from_libcint(
                elements, mol["_atm"], mol["_bas"], mol["_env"], mol.get("cart", False)
            )
            matrix, count, source = _density_matrix(file, basis.size)
    except InputError:
        raise
    except Exception as error:  # h5py and json raise many kinds, and the arrays may have any shape
        raise InputError(f"{path} is truncated, damaged or no PySCF checkpoint ({error}).") from error
    return Wavefunction(basis, matrix, source, elements != charges, count)
