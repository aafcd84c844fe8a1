"""What a molecule and its functional must be, for the loop to take them."""

import re
from typing import Any

import numpy as np

from sce_torch import limits
from sce_torch.arrays import as_float
from sce_torch.config.densities import PyscfConfig
from sce_torch.config.schema import Config
from sce_torch.densities.base import Density, warn
from sce_torch.densities.orbitals.lowest import has_open_d_shell
from sce_torch.densities.orbitals.molecule import build_mol
from sce_torch.errors import InputError, require, shown
from sce_torch.formats.xyz import atomic_number
from sce_torch.scf.molecule.fock import Filled


def check_molecule(mol: Any, caller: str = "KSSCE") -> None:
    gto = require("pyscf.gto", "pyscf", caller)
    if not isinstance(mol, gto.Mole) or hasattr(mol, "lattice_vectors"):
        raise InputError(f"{caller} takes a molecule (pyscf.gto.Mole), not a {type(mol).__name__}.")
    if not mol.nbas:
        raise InputError("The molecule has no basis set: call its build() first.")
    if not 1 <= mol.nelectron <= limits.ELECTRONS:
        raise InputError(f"The molecule has {mol.nelectron} electrons, not from 1 to {limits.ELECTRONS}.")


def check_same_molecule(mol: Any, density: Density, filled: Filled) -> None:
    """Refuse to go on from the density and orbitals of another molecule, as after a change to its file."""
    numbers = tuple(atomic_number(mol.atom_pure_symbol(atom)) for atom in range(mol.natm))
    same = numbers == tuple(density.atomic_numbers) and np.allclose(filled.occupations.sum(1), mol.nelec)
    if not (same and np.abs(mol.atom_coords() - density.centres).max() < 1e-6):
        raise InputError(
            "The run cannot be resumed with a different density: its geometry, charge or spin has changed. "
            "Start a new run with another --out."
        )


def check_functional(field: Any, alpha: Any) -> None:
    """Refuse an `alpha`, or a functional of the PySCF Kohn-Sham object `field`, that cannot work."""
    from pyscf.dft import libxc

    name = field.xc
    if not 0 <= as_float(alpha) <= 1:
        raise InputError(f"alpha must be a number from 0 to 1, not {shown(alpha)}.")
    try:
        if not (isinstance(name, str) and re.fullmatch(r"[\w.*+ ,()-]{1,100}", name)):
            raise ValueError(name)
        exchange, terms = libxc.parse_xc(name)
        if not (terms or exchange[0]):
            raise ValueError(name)
        corrected = field.do_disp() or field.do_nlc() or getattr(field, "do_gcp", bool)()
    except (LookupError, ValueError, RuntimeError) as error:
        raise InputError(f"gga must name a functional such as pbe, not {shown(name)}.") from error
    if corrected:
        raise InputError(
            f"The gga ({name}) must have no dispersion, non-local or counterpoise term: "
            "choose a plain functional, and leave disp, nlc and gcp unset."
        )


def warn_of_several_solutions(mol: Any, alpha: float, found: str) -> None:
    """`found` ends the phrase "the one that ..."."""
    if alpha > 0 and has_open_d_shell(mol):  # at alpha = 0 the energy is convex
        warn(
            "With a GGA's share, an open d or f shell has several self-consistent solutions: the one that "
            f"{found} may not be the lowest."
        )


def configured_field(config: Config) -> Any:
    """PySCF's plain Kohn-Sham object for a config's molecule and GGA."""
    density = config.density
    assert isinstance(density, PyscfConfig)
    mol = build_mol(density)
    if density.average or density.electrons not in (None, mol.nelectron):
        raise InputError("scf finds the density itself: leave out density.average and density.electrons.")
    if density.method != PyscfConfig.model_fields["method"].default:
        raise InputError("scf takes its functional from scf.alpha and scf.gga: leave out density.method.")
    if config.interaction.kind != "coulomb":
        raise InputError("A molecule has the Coulomb repulsion: leave out interaction.")
    check_molecule(mol)
    from pyscf.dft import rks, roks

    field = (roks.ROKS if mol.spin else rks.RKS)(mol, xc=config.scf.gga)
    check_functional(field, config.scf.alpha)
    warn_of_several_solutions(mol, config.scf.alpha, "scf finds")
    return field
