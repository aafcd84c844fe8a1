"""What PySCF offers on a mean field and `KSSCE` must refuse. Importing this module needs PySCF.

Wrappers and addons work by overriding methods. So any override that is not listed here is refused, which
holds for wrappers that are not written yet too.

Gradients and response know only the functional named in `xc`, and would pass off its derivatives as those of
the mix. Many are built from outside, as `pyscf.grad.RKS(field)` is, and call no method that could refuse. All
of them read a few attributes, though, so those are `Guarded`: they look at which module is asking.
"""

import inspect
import math
import numbers
import re
import sys
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np
from pyscf import ao2mo, scf

from sce_torch.arrays import Array, as_float
from sce_torch.config.schema import Settings
from sce_torch.errors import InputError, Unsupported, shown

# The loop calls these, or is called by them. The effect of get_occ and get_ovlp is checked instead.
HONOURED = {
    *("get_hcore", "get_ovlp", "energy_nuc", "get_occ", "check_linear_dependency", "get_init_guess"),
    *("kernel", "scf", "run", "build", "reset", "pre_kernel", "post_kernel", "_finalize", "dump_chk"),
    *("callback", "check_convergence", "DIIS", "check_sanity", "dump_flags", "_is_mem_enough"),
    *("init_direct_scf", "from_chk", "get_vsap"),
}
# These have no part in a self-consistent loop.
ANALYSES = {
    *("analyze", "pop", "dip_moment", "quad_moment", "spin_square", "canonicalize", "dump_scf_summary"),
    *("nuc_grad_method", "gen_response", "stability", "newton", "density_fit", "as_scanner", "copy"),
    "_transfer_attrs_",
}
FREE_PREFIXES = "init_guess_by_", "mulliken_", "to_", "__"
# Overrides that are known to leave the Hamiltonian as it is, by the PySCF module that they come from.
TRUSTED = {
    "pyscf.df.df_jk": {"get_jk"},  # density fitting
    "pyscf.sgx.sgx": {"get_jk", "get_veff"},  # seminumerical exchange
    "pyscf.scf.addons": {"eig", "_eigh", "get_fock", "get_grad"},  # linear dependence, shifts, frac_occ
}
# Attributes that other kinds of mean field read, and what to do instead.
FOREIGN = {
    "irrep_nelec": "it fills the lowest levels, whatever their symmetry",
    "with_solvent": "it has no solvent models",
    "sigma": "it has no smearing",
    "gga": "set xc, or pass gga to KSSCE",
}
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


def _overrides(field: Any, plain: type) -> Iterator[tuple[str, str, str]]:
    """Each method of the class `plain` that `field` overrides: its name, who did so, and their module."""
    owners = [("an assignment", vars(field))]
    owners += [(cls.__name__, vars(cls)) for cls in type(field).__mro__ if cls not in plain.__mro__]
    for owner, members in owners:
        for name, member in members.items():
            if inspect.isroutine(inspect.getattr_static(plain, name, None)):
                yield name, owner, getattr(member, "__module__", "")


def _check_methods(field: Any, plain: type) -> None:
    if not isinstance(field, plain):
        raise Unsupported("KSSCE is spin-restricted, and cannot be converted to another kind of mean field.")
    for name, owner, module in _overrides(field, plain):
        free = name in HONOURED | ANALYSES or name.startswith(FREE_PREFIXES) or name[0].isupper()
        if not free and name not in TRUSTED.get(module, ()):
            raise Unsupported(
                f"KSSCE cannot honour {name} as changed by {owner} ({module}). Its loop takes no solvent, "
                "smearing or other change to the electrons' energy than one of get_hcore and energy_nuc."
            )


def _check_attributes(field: Any) -> None:
    mol = field.mol
    own = vars(field)
    for name, advice in FOREIGN.items():
        if inspect.getattr_static(field, name, None):
            raise Unsupported(f"KSSCE cannot honour {name}: {advice}.")
    for name in own.keys() & Settings.model_fields.keys():
        raise InputError(f"{name} is no attribute of the mean field: pass it to KSSCE(mol, {name}=...).")
    nelec = field.nelec if "nelec" in dir(field) else None  # a miss makes PySCF import all of itself
    count = own.get("nelectron", mol.nelectron)
    if count != mol.nelectron or not (nelec is None or np.array_equal(nelec, mol.nelec)):
        raise Unsupported(
            f"KSSCE takes its electrons {mol.nelec} from the molecule, and cannot honour another nelec or "
            "nelectron: set the molecule's charge and spin."
        )
    if field.omega is not None and not (field.alpha and field._numint.libxc.rsh_coeff(field.xc)[0]):
        raise Unsupported("omega needs a range-separated functional with alpha > 0; SCE has the full range.")
    fitting = own.get("with_df")
    if getattr(fitting, "grids_level_i", None) != getattr(fitting, "grids_level_f", None):
        raise Unsupported("KSSCE cannot switch grids: give with_df equal grids_level_i and grids_level_f.")


def _check_numbers(field: Any) -> None:
    for name in "max_cycle", "diis_space", "diis_start_cycle":
        value = getattr(field, name)
        if not isinstance(value, numbers.Integral) or (name == "max_cycle" and int(value) < 0):
            raise InputError(f"{name} must be a whole number from 0 up, not {shown(value)}.")
    for name in "conv_tol", "conv_tol_grad", "level_shift", "damp":
        value = getattr(field, name)
        unset = value is False or (value is None and name == "conv_tol_grad")
        if not (unset or math.isfinite(as_float(value))):
            raise InputError(f"{name} must be a finite number, not {shown(value)}.")


def _same(found: Any, expected: Array) -> bool:
    """Integrals that differ by more than rounding belong to another Hamiltonian."""
    return np.shape(found) == expected.shape and np.allclose(found, expected, rtol=0, atol=1e-8)


def _check_integrals(field: Any) -> None:
    """SCE needs a density in space, so a model Hamiltonian cannot stand in for the molecule's."""
    mol = field.mol
    if not _same(field.get_ovlp(), mol.intor_symmetric("int1e_ovlp")):
        raise Unsupported(
            "KSSCE builds its density from the molecule's basis, but get_ovlp is not that one's."
        )
    core = np.asarray(field.get_hcore())
    if core.shape != (mol.nao, mol.nao) or not _same(core, core.real.T):
        raise Unsupported(f"get_hcore must give a real symmetric matrix of shape ({mol.nao}, {mol.nao}).")
    if field.alpha == 1:
        return
    if mol.omega:
        raise Unsupported("SCE has the full Coulomb repulsion, but the molecule's omega screens it.")
    if field._eri is not None:
        pairs = mol.nao * (mol.nao + 1) // 2
        fits = np.size(field._eri) in (pairs * (pairs + 1) // 2, pairs**2, mol.nao**4)
        if not (fits and _same(ao2mo.restore(8, field._eri, mol.nao), mol.intor("int2e", aosym="s8"))):
            raise Unsupported(
                "SCE has the Coulomb repulsion, but _eri holds other integrals than the molecule's. "
                "If the molecule has changed, call reset(mol)."
            )


def check_honoured(field: Any, plain: type) -> None:
    """Refuse whatever the loop would ignore. `plain` is the class that `KSSCE` made."""
    _check_methods(field, plain)
    _check_attributes(field)
    _check_numbers(field)
    _check_integrals(field)


def check_occupations(field: Any, levels: Array, orbitals: Array, occupations: Array) -> None:
    """A changed get_occ, such as frac_occ's, is honoured if the solution obeys it, and else refused."""
    if getattr(field.get_occ, "__func__", None) in (scf.hf.RHF.get_occ, scf.rohf.ROHF.get_occ):
        return
    asked = np.asarray(field.get_occ(levels, orbitals))
    if asked.shape != occupations.shape or not np.allclose(asked, occupations, rtol=0, atol=1e-6):
        raise Unsupported(
            "KSSCE fills the lowest levels and shares a degenerate one evenly; it cannot honour this "
            f"get_occ, which asks for {asked[asked > 0].round(3)} in place of "
            f"{occupations[occupations > 0].round(3)}."
        )
