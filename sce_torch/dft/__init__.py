"""The SCE limit in density functional theory (docs/dft.md).

Importing it needs no PySCF. `KSSCE` and `interpolate` ask for that once they are called.
"""

from sce_torch.dft.correlation import interpolate, semilocal
from sce_torch.dft.functional import SCEFunctional
from sce_torch.dft.interpolation import genisi, genisi2, isi, lb, revisi, spl
from sce_torch.dft.kssce import KSSCE
from sce_torch.dft.zero_point import w_inf_prime, w_inf_prime_error

__all__ = [
    "KSSCE",
    "SCEFunctional",
    "genisi",
    "genisi2",
    "interpolate",
    "isi",
    "lb",
    "revisi",
    "semilocal",
    "spl",
    "w_inf_prime",
    "w_inf_prime_error",
]
