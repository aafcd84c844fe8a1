"""Keeping PySCF's gradients and response away from a `KSSCE` object.

They know only the functional named in `xc`, and would pass off its derivatives as those of the mix. Many
are built from outside, as `pyscf.grad.RKS(field)` is, and call no method that could refuse. All of them
read a few attributes, though, so those look at which module is asking.
"""

import re
import sys
from typing import Any, NoReturn

from sce_torch.errors import Unsupported

# PySCF's modules for derivatives of the energy, wherever they lie: pyscf.grad.rks, pyscf.df.hessian.rks, ...
DERIVATIVES = re.compile(
    r"pyscf(\.\w+)*\.(grad|hessian|\w+_grad|tdscf|tddft|soscf|stability|_response_functions|eph|nac|prop)\b"
)
# Any of PySCF's modules that evaluates the functional by itself, but for the ground state's and localisation.
FUNCTIONAL_READERS = re.compile(r"pyscf\.(?!dft\.|scf\.(hf|rohf|uhf|dispersion|gcp)$|lib\.|lo\.|sgx\.sgx$)")


def refuse(*_: Any, **__: Any) -> NoReturn:
    raise Unsupported(
        "KSSCE has no nuclear gradients, Hessian, response or second-order solver: PySCF's would leave out "
        "the SCE term. For forces, take differences of energies, as pyscf.tools.finite_diff does."
    )


class Guarded:
    """An attribute that the modules matching `barred` may not read while the functional has SCE in it."""

    def __init__(self, barred: re.Pattern[str]) -> None:
        self.barred = barred

    def __set_name__(self, _: type, name: str) -> None:
        self.name = name

    def __get__(self, field: Any, _: type | None = None) -> Any:
        if field is None:
            return self
        if self.barred.match(sys._getframe(1).f_globals.get("__name__", "")) and field.alpha != 1:
            refuse()
        try:
            return vars(field)[self.name]  # PySCF's wrappers copy an object by its __dict__
        except KeyError:
            raise AttributeError(self.name) from None

    def __set__(self, field: Any, value: Any) -> None:
        vars(field)[self.name] = value
