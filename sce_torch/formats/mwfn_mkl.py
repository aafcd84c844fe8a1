"""mwfn and mkl files, read by qc-iodata and put in PySCF's conventions in memory."""

import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from sce_torch.errors import InputError, require
from sce_torch.formats.basis import Shell, Wavefunction, to_pyscf
from sce_torch.formats.cell import joined, lattice_vectors
from sce_torch.formats.numbers import LENGTHS, numbers


def _load(text: str, name: str, kind: str) -> Any:
    iodata = require("iodata", "files", f"Reading the {kind} file {name}")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder) / "wavefunction"  # qc-iodata opens files itself, in the locale's encoding
        path.write_text(text.rstrip() + "\n", encoding="ascii", errors="replace")
        try:
            return iodata.load_one(str(path), fmt="molekel" if kind == "mkl" else kind)
        except iodata.utils.LoadError as error:
            reason = str(error.args[0]).rstrip(".")
            if "contains errors" in reason:
                reason = "its orbitals are not normalised in any known convention"
            elif isinstance(error.__cause__, KeyError):
                reason = f"it lacks {error.__cause__}, so it is truncated or holds no wavefunction"
            elif reason.startswith("Uncaught"):
                reason = f"it is truncated or damaged near line {error.lineno}"
            raise InputError(f"Cannot read the {kind} file {name}: {reason[:200]}.") from error


def parse_mwfn_or_mkl(text: str, name: str, kind: str) -> Wavefunction:
    """`kind` is mwfn or mkl."""
    vectors = " ".join(re.findall(r"(?im)^ *Cell vector *\d *=(.*)", text))
    lattice = lattice_vectors(numbers(vectors, name) * LENGTHS["angstrom"], name)
    data = _load(re.sub(r"(?im)^ *(Ndim|Cell vector *\d) *=.*\n", "", text), name, kind)
    try:
        with np.errstate(all="ignore"):
            shells = [
                Shell(shell.icenter, int(m), tuple(data.obasis.conventions[m, form]), shell.exponents, column)
                for shell in data.obasis.shells
                for m, form, column in zip(shell.angmoms, shell.kinds, shell.coeffs.T)
            ]
            positions, remarks = joined(data.atcoords, lattice, name)
            basis, transform = to_pyscf(np.where(data.atcorenums == 0, 0, data.atnums), positions, shells)
            orbitals = transform @ data.mo.coeffs
            matrix = orbitals * data.mo.occs @ orbitals.T
            expected = float(data.mo.occs.sum())
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError, AssertionError) as error:
        raise InputError(f"{name} is damaged: its basis set and orbitals are missing or differ.") from error
    return Wavefunction(
        basis, matrix, "orbitals", data.atcorenums, expected, lattice=lattice, remarks=remarks
    )
