"""The PySCF classes that `KSSCE` returns. Importing this module needs PySCF."""

import warnings
from typing import Any, ClassVar

import numpy as np
import torch
from pyscf import lib
from pyscf.dft import rks, roks
from pyscf.lib import logger
from pyscf.scf import hf

from sce_torch.api import solve
from sce_torch.arrays import Array, as_array
from sce_torch.config.schema import Settings
from sce_torch.dft import overrides
from sce_torch.dft.hooks import Hooks
from sce_torch.dft.overrides import DERIVATIVES, FUNCTIONAL_READERS, Guarded, refuse
from sce_torch.errors import InputError, Unsupported
from sce_torch.result import Result, solution_of, summarise
from sce_torch.scf.loop import allowance, iterations
from sce_torch.scf.molecule.inputs import check_functional, check_molecule
from sce_torch.scf.molecule.model import MoleculeModel
from sce_torch.scf.molecule.terms import Term, Terms
from sce_torch.solver.clock import Clock

KERNEL_OPTIONS = "conv_tol", "conv_tol_grad", "conv_check", "callback"  # those of pyscf.scf.hf.kernel


def _same_molecule(one: Any, other: Any) -> bool:
    return all(np.array_equal(getattr(one, name), getattr(other, name)) for name in ("_atm", "_bas", "_env"))


class MixedField:
    """What both kinds of shell share. `KSSCE` documents the attributes."""

    _keys: ClassVar = {"alpha", "settings", "e_bracket", "residual", "vee_sce", "alpha_slope", "sce"}
    alpha: float = 0.0
    settings: Settings
    scf_summary: dict[str, float]
    e_bracket: tuple[float, float] | None = None
    residual: float | None = None
    vee_sce: float | None = None
    alpha_slope: float | None = None
    sce: Result | None = None
    _spin_occ: Array | None = None  # (2, n)
    _last: tuple[Array, Term] | None = None  # a total density matrix, and its SCE term

    mol = Guarded(DERIVATIVES)
    mo_coeff = Guarded(DERIVATIVES)
    _numint = Guarded(FUNCTIONAL_READERS)
    Gradients = nuc_grad_method = Hessian = gen_response = newton = stability = refuse
    TDA = TDHF = TDDFT = TDDFTNoHybrid = CasidaTDDFT = dTDA = dRPA = refuse

    def check(self: Any) -> None:
        """Refuse whatever the loop cannot honour. `kernel` and `get_veff` call this first.

        Raises:
            InputError: For a molecule, `alpha`, functional, attribute or overridden method that cannot work.
        """
        check_molecule(self.mol)
        check_functional(self, self.alpha)
        overrides.check_honoured(self, ROKSSCE if isinstance(self, roks.ROKS) else RKSSCE)

    def _by_spin(self: Any, matrix: Any) -> Array:
        matrix = as_array(matrix, "The density matrix")
        size = self.mol.nao
        if matrix.shape not in ((size, size), (2, size, size)):
            raise InputError(f"The density matrix has shape {matrix.shape}, for {size} basis functions.")
        return matrix if matrix.ndim == 3 else np.multiply.outer(self.mol.nelec, matrix) / self.mol.nelectron

    def _start(self: Any, dm0: Any) -> Array | None:
        """None stands for the model's own start, which is made from PySCF's default guess."""
        if dm0 is None and self.mo_occ is not None and np.shape(self.mo_coeff)[:1] == (self.mol.nao,):
            dm0 = self.make_rdm1()
        default = isinstance(self.init_guess, str) and self.init_guess.lower() == "minao"
        if dm0 is None and not default:
            dm0 = self.get_init_guess(self.mol, self.init_guess)
        return None if dm0 is None else self._by_spin(dm0)

    @torch.inference_mode(False)
    def scf(self: Any, dm0: Any = None, dump_chk: bool = True, **options: Any) -> float:
        """Iterate to self-consistency.

        Args:
            dm0: The density matrix, (n, n) or (2, n, n) over atomic orbitals, whose natural orbitals are
                filled first. By default the present orbitals, or else `init_guess`.
            dump_chk: Whether to write `chkfile`, if one is set.
            **options: `conv_tol`, `conv_tol_grad`, `conv_check` or `callback`, for this call alone.

        Returns:
            The total energy in hartree. A `RuntimeWarning` says if the loop did not converge.

        Raises:
            InputError: For an argument, attribute or overridden method that the loop cannot honour.
        """
        for name in options.keys() - set(KERNEL_OPTIONS):
            raise InputError(f"kernel takes dm0, dump_chk, {', '.join(KERNEL_OPTIONS)}, but not {name}.")
        clock = Clock(self.settings.max_seconds)
        with lib.temporary_env(self, **options):
            self.check()
            self.dump_flags()
            self.build(self.mol)
            self.scf_summary = {}
            model = MoleculeModel(self, self.alpha, self.settings, start=self._start(dm0))
            hooks = Hooks(self, model, dump_chk)
            hooks.begin()
            self.converged = False
            self.cycles = 0
            steps = list(iterations(hooks.iterate, max(self.max_cycle, 1), clock))
            self._keep(model, clock, steps[-1].converged)
            hooks.end()
            self._warn_if_short(model)
        self._finalize()
        return self.e_tot

    def kernel(self, dm0: Any = None, dump_chk: bool = True, **options: Any) -> float:
        """PySCF's usual name for `scf`, with the same arguments. Returns the total energy in hartree."""
        if not dump_chk:  # a subclass's scf need not know this argument
            options["dump_chk"] = False
        return self.scf(dm0, **options)

    def _keep(
        self: Any, model: MoleculeModel, clock: Clock, converged: bool, audit_share: float = 0.8
    ) -> None:
        """Audit the best density and set the results. The audit leaves time for the energy's lower bound."""
        solution = model.audit(allowance(clock, audit_share), self.alpha < 1, as_it_is=converged)
        now = model.latest
        levels, orbitals, occupations = model.orbitals()
        overrides.check_occupations(self, levels, orbitals, occupations.sum(0))
        self.converged = converged
        self.e_tot = now.energy
        self.residual = now.residual
        self.e_bracket = model.energy_bracket(clock)
        self.mo_energy = levels
        self.mo_coeff = orbitals
        self.mo_occ = occupations.sum(0)
        self._spin_occ = occupations
        self.alpha_slope = self.sce = self.vee_sce = self._last = None
        self.scf_summary["nuc"] = self.energy_nuc()
        self.scf_summary["e1"] = float(np.vdot(model.terms.core, model.matrices().sum(0)))
        self.scf_summary["e2"] = self.e_tot - self.scf_summary["nuc"] - self.scf_summary["e1"]
        if solution is not None:
            self.sce = Result(solution, summarise(solution, solution.problem.density.hartree_energy()))
            self.vee_sce = now.sce.energy
            self.alpha_slope = model.alpha_slope
            self._last = model.matrices().sum(0), now.sce
            caveat = "; with a GGA's share, the lower end is an estimate" if self.alpha else ""
            logger.note(self, "KS-SCE energy within [%.9g, %.9g]%s", *self.e_bracket, caveat)

    def _warn_if_short(self: Any, model: MoleculeModel) -> None:
        """Say if the loop stopped early, or if the potential's noise kept it from a stated threshold."""
        now = model.latest
        unmet = []
        if self.conv_tol < min(hf.SCF.conv_tol, now.residual):
            unmet.append(f"conv_tol (the residual is {now.residual:.1e})")
        if self.conv_tol_grad and self.conv_tol_grad < now.gradient:
            unmet.append(f"conv_tol_grad (the gradient is {now.gradient:.1e})")
        if not self.converged:
            message = (
                f"KSSCE did not converge in {self.cycles} cycles, and about {self.residual:.1e} hartree "
                "is left to gain. Its best state is kept: call kernel() again to go on, or raise the "
                "attribute max_cycle, or pass KSSCE a larger max_seconds."
            )
        elif unmet and self.check_convergence is None:
            message = (
                f"KSSCE converged as far as the bracket on V_ee^SCE resolves, which is short of "
                f"{' and '.join(unmet)}; pass a lower tolerance to KSSCE."
            )
        else:
            return
        warnings.warn(message, RuntimeWarning, stacklevel=5)

    def get_veff(
        self: Any, mol: Any = None, dm: Any = None, dm_last: Any = None, vhf_last: Any = None, hermi: int = 1
    ) -> Any:
        """The mixed potential of a density. For any density but the last, this is a whole solve.

        Args:
            mol: The mean field's own molecule, or None.
            dm: A density matrix (n, n) or (2, n, n) over atomic orbitals; by default the present one.
            dm_last: Not needed, as the potential is not built by increments.
            vhf_last: Not needed either.
            hermi: PySCF's flag. An antisymmetric matrix (2) is no density.

        Returns:
            The matrix in hartree, (n, n) or (2, n, n) for an open shell, tagged with `ecoul` and `exc`.

        Raises:
            InputError: For another molecule, a matrix that is no density, or what `check` refuses.
        """
        self.check()
        if hermi == 2:
            refuse()
        if mol is not None and mol is not self.mol and not _same_molecule(mol, self.mol):
            raise InputError("get_veff takes the mean field's own molecule; for another, call reset(mol).")
        terms = Terms(self)
        matrices = self._by_spin(self.make_rdm1() if dm is None else dm)
        energy, matrix = terms.gga(matrices)
        total = matrices.sum(0)
        if self.alpha < 1:
            if self._last is None or not np.allclose(self._last[0], total, rtol=0, atol=1e-10):
                result = solve(terms.density(matrices), **self.settings.model_dump(exclude={"trainer"}))
                self._last = total, terms.audited(solution_of(result))
            energy = self.alpha * energy + (1 - self.alpha) * self._last[1].energy
            matrix = self.alpha * matrix + (1 - self.alpha) * self._last[1].matrix
        coulomb = self.get_j(self.mol, total)
        hartree = float(np.vdot(coulomb, total)) / 2
        return lib.tag_array(matrix, ecoul=hartree, exc=energy - hartree, vj=coulomb, vk=None)

    def reset(self: Any, mol: Any = None) -> Any:
        """Forget all that depends on the molecule, and take `mol` if it is given. Returns the mean field."""
        self._last = None
        return super().reset(mol)  # type: ignore[misc]

    def to_ks(self: Any, xc: str = "HF") -> Any:
        """PySCF's plain Kohn-Sham object for the functional `xc`, without SCE, from these orbitals."""
        return self.to_hf().to_ks(xc)

    def to_rks(self: Any, xc: str | None = None) -> Any:
        """A copy; or with `xc`, the same as `to_ks`."""
        return self.copy() if xc is None else self.to_ks(xc)

    def _unrestricted(self: Any, xc: str | None) -> Any:
        if xc is None and self.alpha != 1:
            raise Unsupported("KSSCE is spin-restricted. Name a functional, for a plain one without SCE.")
        return self.to_ks(xc or self.xc)

    def to_uks(self: Any, xc: str | None = None) -> Any:
        """PySCF's plain UKS object for `xc`. Without `xc`, an `InputError`: there is no unrestricted SCE."""
        return self._unrestricted(xc).to_uks()

    def to_gks(self: Any, xc: str | None = None) -> Any:
        """PySCF's plain GKS object for `xc`. Without `xc`, an `InputError`: there is no generalised SCE."""
        return self._unrestricted(xc).to_gks()

    def to_uhf(self: Any) -> Any:
        """PySCF's plain UHF object, from these orbitals."""
        return self.to_hf().to_uhf()

    def to_ghf(self: Any) -> Any:
        """PySCF's plain GHF object, from these orbitals."""
        return self.to_hf().to_ghf()

    def to_gpu(self, *_: Any) -> Any:
        """Always an `InputError`: GPU4PySCF has no SCE."""
        raise Unsupported("GPU4PySCF has no SCE term, so KSSCE cannot be converted to it.")


class RKSSCE(MixedField, rks.RKS):
    """Closed shells."""


class ROKSSCE(MixedField, roks.ROKS):
    """Open shells: both spins have the same orbitals, and the GGA's share is spin-polarised."""

    def make_rdm1(self, mo_coeff: Any = None, mo_occ: Any = None, **options: Any) -> Any:
        """The density matrices (2, n, n). PySCF's own cannot split a shared level between the spins."""
        occupations = self.mo_occ if mo_occ is None else mo_occ
        if self._spin_occ is None or not np.array_equal(self._spin_occ.sum(0), occupations):
            return super().make_rdm1(mo_coeff, mo_occ, **options)
        orbitals = self.mo_coeff if mo_coeff is None else mo_coeff
        return (orbitals * self._spin_occ[:, None]) @ orbitals.T
