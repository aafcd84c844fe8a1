"""Kohn-Sham SCE as a PySCF mean field."""

from typing import Any

from sce_torch.config.fields import check_argument
from sce_torch.dft.options import checked_settings
from sce_torch.scf.molecule.inputs import check_molecule


def KSSCE(mol: Any, alpha: float = 0.0, gga: str = "pbe", **settings: Any) -> Any:
    """A spin-restricted PySCF mean field with E_xc = (1 - alpha) E_xc^SCE + alpha E_xc^GGA.

    Run it with `kernel()`, which returns the total energy. Beside PySCF's own results, that sets the
    following, in hartree; the last three are None at alpha = 1.

    - `e_bracket`: (lower, upper). At alpha = 0 they bound the least energy in this basis, converged or not.
      With a GGA's share the lower end is an estimate.
    - `residual`: what the lowest orbitals of the last Fock matrix would gain, to first order.
    - `vee_sce`: V_ee^SCE of the last density.
    - `sce`: the solver's `Result` for that density.
    - `alpha_slope`: dE / dalpha.

    What PySCF offers and the loop cannot honour (gradients, response, solvents, smearing) raises an error
    that is both an `InputError` and a `NotImplementedError`.

    Args:
        mol: A built `pyscf.gto.Mole`. Its charge and spin set the electrons.
        alpha: The GGA's share, from 0 to 1.
        gga: PySCF's name of a functional without a dispersion or non-local term.
        **settings: Those of `sce_torch.solve`, such as `tolerance` and `seed`, but for `interaction` and
            `trainer`. `max_seconds` limits a whole `kernel()`.

    Returns:
        An instance of PySCF's RKS, or of ROKS for an open shell, that has not been run.

    Raises:
        InputError: If PySCF is missing, `mol` is no molecule or has too many electrons, or `alpha`, `gga`
            or a setting is invalid.
    """
    check_molecule(mol)
    from sce_torch.dft.mean_field import RKSSCE, ROKSSCE

    field = (ROKSSCE if mol.spin else RKSSCE)(mol, xc=gga)
    check_argument("alpha", alpha)
    field.alpha = alpha
    field.settings = checked_settings(settings)
    field.chkfile = None
    field.check()
    return field
