"""The SCE limit in density functional theory (docs/dft.md).

Importing it needs no PySCF. The functions that do ask for it once they are called.
"""

from sce_torch.dft.correlation import interpolate, semilocal
from sce_torch.dft.functional import SCEFunctional
from sce_torch.dft.interaction import interaction_energy
from sce_torch.dft.kssce import KSSCE
from sce_torch.dft.zero_point import w_inf_prime, w_inf_prime_error
from sce_torch.interpolation import genisi, genisi2, isi, lb, revisi, spl

__all__ = [
    "KSSCE",
    "SCEFunctional",
    "genisi",
    "genisi2",
    "interaction_energy",
    "interpolate",
    "isi",
    "lb",
    "revisi",
    "semilocal",
    "spl",
    "w_inf_prime",
    "w_inf_prime_error",
]
