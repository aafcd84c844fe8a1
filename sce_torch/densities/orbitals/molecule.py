"""The PySCF calculation that a config describes."""

import contextlib
import math
import re
from typing import Any

import numpy as np

from sce_torch import limits
from sce_torch.config.densities import CORRELATED, PyscfConfig
from sce_torch.densities.base import Density, warn
from sce_torch.densities.orbitals.basis_sets import basis_set
from sce_torch.densities.orbitals.full_ci import FullCI
from sce_torch.densities.orbitals.geometries import read_molecule
from sce_torch.densities.orbitals.lowest import SolutionSearch
from sce_torch.densities.orbitals.pyscf_objects import from_pyscf
from sce_torch.errors import InputError, require
from sce_torch.formats.xyz import ELEMENTS

# Far tighter than PySCF's defaults: a density's error is first order in the orbitals' gradient, and a
# symmetry is used only if the density has it to 1e-5.
SCF_SETTINGS = {"conv_tol": 1e-12, "conv_tol_grad": 1e-8, "max_cycle": 60}
NEWTON_SETTINGS = {"conv_tol_grad": 1e-7, "ah_lindep": 1e-20, "ah_conv_tol": 1e-18}
CISD_SETTINGS = {"conv_tol": 1e-13, "lindep": 1e-20, "max_cycle": 400}
CCSD_SETTINGS = {"conv_tol": 1e-10, "conv_tol_normt": 1e-7, "max_cycle": 200, "diis_space": 12}

_WAVEFUNCTION_METHODS = ("hf", "rhf", "rohf", "uhf", *CORRELATED)
_ABELIAN = {"SO3": "D2h", "Dooh": "D2h", "Coov": "C2v"}


def build_mol(config: PyscfConfig) -> Any:
    """A silent `pyscf.gto.Mole` in the user's frame, with the basis set's own pseudopotentials, if any."""
    gto = require("pyscf.gto", "pyscf", "A density of kind pyscf")
    molecule = read_molecule(config)
    symbols = [ELEMENTS[z] for z in molecule.atomic_numbers]
    shells, cores = basis_set(config.basis.strip(), set(symbols))
    electrons = sum(molecule.atomic_numbers) - sum(cores[s][0] for s in symbols if s in cores)
    electrons -= molecule.charge
    if not 1 <= electrons <= limits.ELECTRONS:
        raise InputError(
            f"With charge {molecule.charge} the molecule has {electrons} electrons, "
            f"but must have from 1 to {limits.ELECTRONS}."
        )
    spin = electrons % 2 if molecule.spin is None else molecule.spin
    if spin > electrons or (electrons - spin) % 2:
        raise InputError(
            f"{electrons} electrons cannot have {spin} unpaired: density.spin is 2S, not the multiplicity."
        )
    mol = gto.Mole(atom=list(zip(symbols, molecule.positions.tolist())), unit="bohr", basis=shells, ecp=cores)
    mol.charge = molecule.charge
    mol.spin = spin
    mol.verbose = 0
    mol.build(dump_input=False, parse_arg=False)
    if not (fewest := (electrons + spin) // 2) <= mol.nao <= limits.BASIS_FUNCTIONS:
        raise InputError(
            f"The basis has {mol.nao} functions, but must have from {fewest} to {limits.BASIS_FUNCTIONS}."
        )
    return mol


def _with_symmetry(mol: Any) -> Any:
    """Symmetry-adapted orbitals keep a stretched bond from falling into an ionic state."""
    from pyscf.lib.exceptions import PointGroupSymmetryError

    symmetric = mol.copy()
    try:
        symmetric.build(dump_input=False, parse_arg=False, symmetry=True)
        if subgroup := _ABELIAN.get(symmetric.topgroup):
            symmetric.build(dump_input=False, parse_arg=False, symmetry=True, symmetry_subgroup=subgroup)
    except (PointGroupSymmetryError, IndexError):  # a geometry on the edge of PySCF's tolerance
        return mol
    return symmetric


def _kohn_sham(mol: Any, functional: str) -> Any:
    from pyscf import dft

    try:
        if not re.fullmatch(r"[a-z0-9.*+ ,_()-]{1,100}", functional):
            raise ValueError(functional)
        field = dft.RKS(mol, xc=functional)
        exchange, terms = dft.libxc.parse_xc(functional)
        if not (terms or exchange[0]) or field.do_disp():
            raise ValueError(functional)
    except (LookupError, ValueError, RuntimeError) as error:
        raise InputError(
            "density.method must be hf, uhf, mp2, ccsd, fci or a functional such as pbe (without a "
            f"dispersion correction), not {functional[:60]!r}."
        ) from error
    field.grids.level = 5  # and unpruned: a coarser grid imprints its own symmetry
    field.grids.prune = None
    return field


def _iterate(calculation: Any, *start: Any) -> Any:
    """Near convergence LAPACK can fail on the tiny errors of DIIS; a shorter history takes another path."""
    for space in calculation.diis_space, 5, 3:
        with contextlib.suppress(np.linalg.LinAlgError):
            return calculation.run(*start, diis_space=space)
    return calculation.run(*start, diis=False)


def _converge(field: Any, start: Any = None) -> Any:
    """DIIS; failing that, a level shift and then second-order steps."""
    field.set(chkfile=None, **SCF_SETTINGS)
    _iterate(field, start)
    gradient = np.linalg.norm(field.get_grad(field.mo_coeff, field.mo_occ))
    if field.converged or gradient < NEWTON_SETTINGS["conv_tol_grad"]:
        field.converged = True
        return field
    field.level_shift = 0.5  # hartree; enough to stop orbitals from swapping across a small gap
    _iterate(field, start)
    field.level_shift = 0.0
    second = field.newton().set(**NEWTON_SETTINGS)
    second.kernel(field.mo_coeff, field.mo_occ)
    return second.undo_soscf()


def _polished(field: Any, orbitals: Any, occupations: Any) -> Any:
    """Second-order steps keep the occupations. DIIS fills from the bottom, and may leave a minimum."""
    second = field.set(chkfile=None, **SCF_SETTINGS).newton().set(**NEWTON_SETTINGS)
    second.max_cycle = 12
    second.kernel(orbitals, occupations)
    field = second.undo_soscf()
    polished = 1e-6  # the gradient that rounding may leave along the flat directions of an atom
    field.converged = bool(np.linalg.norm(field.get_grad(field.mo_coeff, field.mo_occ)) < polished)
    return field


def _unsolved(mol: Any, method: str) -> Any:
    from pyscf import scf

    if method == "uhf":
        return scf.UHF(mol)
    return scf.RHF(mol) if method in _WAVEFUNCTION_METHODS else _kohn_sham(mol, method)


def lowest_mean_field(mol: Any, method: str) -> Any:
    """The lowest solution that is found; of nearly equal ones, that with the symmetry of the nuclei."""
    first = _converge(_unsolved(mol if method == "uhf" else _with_symmetry(mol), method))
    exact = method == "fci" or (method == "ccsd" and mol.nelec == (1, 1))  # in any orbitals
    if exact or (mol.nelectron == 1 and method in _WAVEFUNCTION_METHODS):
        return first
    probe = _unsolved(mol, method)
    probe._eri = first._eri
    if method not in _WAVEFUNCTION_METHODS:
        probe.grids = type(probe.grids)(mol).set(level=3)  # PySCF's default tells solutions apart
    search = SolutionSearch()
    found = search.lower_solution(probe, first.mo_coeff, first.mo_occ)
    if found is None:
        return first
    lowest = _polished(_unsolved(mol, method).set(_eri=first._eri), found.orbitals, found.occupations)
    gain = first.e_tot - lowest.e_tot
    if gain < search.same_energy and (first.converged or gain < -search.same_energy):
        return first
    slight_gain = 1e-3  # hartree; not worth a symmetry. ROHF of O2 gains 1.6e-4 by losing its axis
    if first.converged and method != "uhf" and gain < slight_gain:
        warn(
            f"The {method} solution with the symmetry of the nuclei is used, although one that is less "
            f"symmetric lies {gain:.2g} hartree lower."
        )
        return first
    if first.converged and (method != "uhf" or found.doubtful):  # UHF is asked for to break a symmetry
        warn(
            f"The usual start of the {method} calculation ends in an excited SCF solution. The lowest that "
            f"was found, {gain:.2g} hartree below it at {lowest.e_tot:.6f}, is used: it may have less "
            "symmetry than the nuclei, and a still lower one may exist."
        )
    return lowest


def repeatably(mol: Any, largest: int = 200) -> Any:
    """A context. PySCF's threads sum in no fixed order, so a basis up to the `largest` size gets only one."""
    from pyscf import lib

    return lib.with_omp_threads(1 if mol.nao <= largest else None)


def calculation(config: PyscfConfig) -> tuple[Any, Density]:
    """Run it, and take its density. That of MP2 or CCSD is unrelaxed, with all electrons correlated."""
    mol = build_mol(config)
    with repeatably(mol):
        source, matrix = _calculate(mol, config.method.strip().lower())
        return source, from_pyscf(source, matrix, electrons=config.electrons, average=config.average)


def pyscf_density(config: PyscfConfig) -> Density:
    return calculation(config)[1]


def _calculate(mol: Any, method: str) -> tuple[Any, Any]:
    """A finished calculation, and its density matrix if that is not the calculation's own."""
    from pyscf import cc, ci, mp

    size = math.prod(math.comb(mol.nao, count) for count in mol.nelec)
    if method == "fci" and size > limits.DETERMINANTS:
        raise InputError(
            f"A full CI in this basis has 10^{math.log10(size):.1f} determinants, above the limit of "
            f"{limits.DETERMINANTS:,}: use ccsd or a smaller basis."
        )
    source = lowest_mean_field(mol, method)
    matrix = None
    if method in CORRELATED and mol.nelectron > 1 and size > 1:
        if method == "mp2":
            source = mp.MP2(source).run()
        elif mol.nelec == (1, 1):  # CISD is then exact, quicker than both, and converges at any distance
            source = ci.CISD(source).run(**CISD_SETTINGS)
        elif method == "ccsd":
            source = _iterate(cc.CCSD(source).set(**CCSD_SETTINGS))
        else:
            matrix = FullCI().density_matrix(source)
    return source, matrix
