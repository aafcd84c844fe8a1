"""Kohn-Sham SCE as a PySCF mean field."""

from typing import Any

from sce_torch import limits
from sce_torch.dft.options import checked_settings
from sce_torch.errors import InputError, require


def KSSCE(mol: Any, alpha: float = 0.0, gga: str = "pbe", **settings: Any) -> Any:
    """A spin-restricted mean field with E_xc = (1 - alpha) E_xc^SCE + alpha E_xc^GGA.

    `settings` are those of `sce_torch.solve`, such as `tolerance` and `seed`; `max_seconds` limits a whole
    `kernel()`. Beside PySCF's results, `kernel()` sets `e_bracket`, `residual`, `vee_sce`, `alpha_slope`
    and `sce`, the `Result` for the final density.
    """
    gto = require("pyscf.gto", "pyscf", "KSSCE")
    from sce_torch.dft.mean_field import RKSSCE, ROKSSCE

    if not isinstance(mol, gto.Mole) or hasattr(mol, "lattice_vectors"):
        raise InputError(f"KSSCE takes a molecule (pyscf.gto.Mole), not a {type(mol).__name__}.")
    if not mol.nbas:
        raise InputError("The molecule has no basis set: call its build() first.")
    if not 1 <= mol.nelectron <= limits.ELECTRONS:
        raise InputError(f"The molecule has {mol.nelectron} electrons, not from 1 to {limits.ELECTRONS}.")
    field = (ROKSSCE if mol.spin else RKSSCE)(mol, xc=gga)
    field.alpha, field.settings, field.chkfile = alpha, checked_settings(settings), None
    field.check()
    return field
