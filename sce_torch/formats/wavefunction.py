"""fchk, mwfn and mkl files, read by qc-iodata and put in PySCF's conventions in memory."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from sce_torch.errors import InputError, require
from sce_torch.formats.basis import Wavefunction
from sce_torch.formats.shells import Shell, to_pyscf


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


def parse_wavefunction(text: str, name: str, kind: str) -> Wavefunction:
    """`kind` is fchk, mwfn or mkl. A post-SCF density is preferred; a stored SCF one can be wrong."""
    data = _load(text, name, kind)
    try:
        with np.errstate(all="ignore"):
            shells = [
                Shell(shell.icenter, int(m), tuple(data.obasis.conventions[m, form]), shell.exponents, column)
                for shell in data.obasis.shells
                for m, form, column in zip(shell.angmoms, shell.kinds, shell.coeffs.T)
            ]
            basis, transform = to_pyscf(np.where(data.atcorenums == 0, 0, data.atnums), data.atcoords, shells)
            matrix, source = data.one_rdms.get("post_scf_ao"), "post-SCF density matrix"
            if matrix is None:
                matrix, source = data.mo.coeffs * data.mo.occs @ data.mo.coeffs.T, "orbitals"
            matrix, expected = transform @ (transform @ matrix).T, float(data.mo.occs.sum())
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError, AssertionError) as error:
        raise InputError(f"{name} is damaged: its basis set and orbitals are missing or differ.") from error
    return Wavefunction(basis, matrix, source, bool((data.atcorenums < basis.atomic_numbers).any()), expected)
