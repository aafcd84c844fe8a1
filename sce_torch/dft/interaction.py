"""Interaction energies by the interpolations, with the size-consistency correction."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sce_torch.api import solve
from sce_torch.bounds.estimate import Estimate
from sce_torch.config.schema import TOLERANCES
from sce_torch.densities.averaging import is_spherical, spherical_average
from sce_torch.densities.base import Density
from sce_torch.densities.orbitals.molecule import lowest_mean_field, repeatably
from sce_torch.densities.orbitals.pyscf_objects import from_pyscf
from sce_torch.densities.spatial import Spatial
from sce_torch.dft.distant import Distant
from sce_torch.dft.fragments import fragment_molecules
from sce_torch.dft.options import REMEDIES, checked_settings
from sce_torch.dft.weak_limit import weak_limit
from sce_torch.errors import InputError
from sce_torch.interpolation import WeakLimit, correlation_energies, with_errors
from sce_torch.result import Result, strong_limit
from sce_torch.scf.molecule.inputs import check_molecule
from sce_torch.storage.directory import has_checkpoint

WHOLE = "complex"  # the name of its run


@dataclass(frozen=True)
class InteractionEnergy:
    """What `interaction_energy` returns. Each energy is the complex's less its fragments', in hartree.

    Attributes:
        uncorrelated: The Hartree-Fock interaction energy.
        exchange: The part of that which is exchange.
        second_order: MP2's correlation part, with all electrons.
        w_inf: The change of W_inf.
        w_inf_prime: The change of W'_inf.
        spl: The whole interaction energy by SPL, with the size-consistency correction.
        lb: The same by LB.
        isi: The same by ISI.
        revisi: The same by revISI.
        genisi: The same by genISI.
        genisi2: The same by genISI2.
        errors: One standard error of `w_inf`, `w_inf_prime` and each interpolation, by its name.
        distant: Whether the vacuum parts the fragments. The two changes then come from their plans alone.
        sce: The solver's `Result` for "complex", "fragment0" and so on, where they were solved.
    """

    uncorrelated: float
    exchange: float
    second_order: float
    w_inf: float
    w_inf_prime: float
    spl: float
    lb: float
    isi: float
    revisi: float
    genisi: float
    genisi2: float
    errors: dict[str, float]
    distant: bool
    sce: dict[str, Result]

    def to_dict(self) -> dict[str, Any]:
        """All but `sce`."""
        return {field.name: getattr(self, field.name) for field in fields(self) if field.name != "sce"}


class Part(NamedTuple):
    field: Any  # Hartree-Fock
    density: Density
    weak: WeakLimit
    averaged: bool  # its density is solved as the mean over all directions


def _part(mol: Any, unrestricted: bool, name: str, nearly_round: float = 3e-3) -> Part:
    """A partner's basis leaves an atom `nearly_round`. Its average has the same V to the square of that.

    That is solved a hundred times as closely as a density in 3D, and sooner.
    """
    with repeatably(mol):
        field = lowest_mean_field(mol, "uhf" if unrestricted or mol.spin else "hf")
        if not field.converged:
            raise InputError(f"The Hartree-Fock calculation of the {name} did not converge.")
        density = from_pyscf(field)
        assert isinstance(density, Spatial)
        averaged = sum(map(bool, mol.atom_charges())) == 1 and is_spherical(density, nearly_round)
        return Part(field, density, weak_limit(field), averaged)


def size_consistent(whole: Sequence[float], summed: Sequence[float]) -> dict[str, float]:
    """The interaction energies, from `WeakLimit`, W_inf and W'_inf: the complex's, and the fragments'."""

    def total(limits: Sequence[float]) -> dict[str, float]:
        weak = WeakLimit(*limits[:3])
        w_inf = min(limits[3], weak.exchange)  # they meet where each fragment has one electron
        energies = correlation_energies(weak, w_inf, max(limits[4], 0.0))
        return {name: energy + weak.uncorrelated for name, energy in energies.items()}

    apart = total(summed)
    return {name: energy - apart[name] for name, energy in total(whole).items()}


class Complex:
    """The Hartree-Fock calculations of a complex and its fragments, and what is left to solve.

    Attributes:
        tolerance: The default where the complex is solved: a tenth of a single density's, for a difference.
    """

    tolerance = 1e-4

    def __init__(
        self,
        mol: Any,
        fragments: Any,
        counterpoise: bool,
        charges: Any,
        spins: Any,
        unrestricted: bool = False,
    ) -> None:
        check_molecule(mol, "interaction_energy")
        mol = mol.copy().set(verbose=0)
        molecules = fragment_molecules(mol, fragments, counterpoise, charges, spins)
        self.whole = _part(mol, unrestricted or any(each.spin for each in molecules), WHOLE)
        self.parts = {
            f"fragment{k}": _part(each, unrestricted, f"fragment {k}")
            for k, each in enumerate(molecules)
            if each.nelectron
        }
        summed = np.sum([part.weak for part in self.parts.values()], 0)
        summed[0] += sum(each.energy_nuc() for each in molecules if not each.nelectron)
        self.summed = WeakLimit(*summed.tolist())
        densities = [part.density for part in self.parts.values()]
        self.distant = Distant().holds(self.whole.density, densities)
        if not self.distant and (crossed := Distant().crossed(self.whole.density, densities)):
            warnings.warn(
                f"The fragments do not touch, but {crossed:.2f} electrons have moved between them in the "
                "complex's lowest Hartree-Fock solution. The interaction energy includes that transfer, and "
                "MP2 fails if it is a fraction. Check the fragments' charges and spins.",
                RuntimeWarning,
                stacklevel=3,
            )

    @property
    def to_solve(self) -> dict[str, Part]:
        """By the names of their runs, the longest first."""
        return self.parts if self.distant else {WHOLE: self.whole} | self.parts

    def with_tolerance(self, settings: dict[str, Any]) -> dict[str, Any]:
        stated = any(settings.get(key) for key in TOLERANCES)
        return settings if stated or self.distant else settings | {"tolerance": self.tolerance}

    def energies(self, results: dict[str, Result], seed: int) -> InteractionEnergy:
        """From the results of `to_solve`."""
        for name, result in results.items():
            if result.status != "tolerance":
                warnings.warn(
                    f"The {name} missed its tolerance, with a bracket of {result.upper - result.lower:.1e} "
                    f"hartree. For smaller errors, solve with {REMEDIES[result.status]}.",
                    RuntimeWarning,
                    stacklevel=3,
                )
        # Like fragments err alike, so their errors add up.
        limits = [strong_limit(results[name], part.weak) for name, part in self.parts.items()]
        apart = [Estimate(*row) for row in np.sum(limits, 0).tolist()]
        if self.distant:
            densities = [part.density for part in self.parts.values()]
            second = Distant().differences(
                self.whole.density, densities, [results[name] for name in self.parts], seed
            )
        else:
            second = strong_limit(results[WHOLE], self.whole.weak)

        def differences(*values: float) -> dict[str, float]:
            summed = np.array(values[:2])
            whole = values[2:] + self.distant * summed
            changes = dict(zip(("w_inf", "w_inf_prime"), (whole - summed).tolist()))
            return changes | size_consistent([*self.whole.weak, *whole.tolist()], [*self.summed, *values[:2]])

        found = with_errors(differences, *apart, *second)
        values: dict[str, Any] = dict(
            zip(WeakLimit._fields, np.subtract(self.whole.weak, self.summed).tolist())
        )
        values |= {name: value for name, (value, _) in found.items()}
        errors = {name: error for name, (_, error) in found.items()}
        return InteractionEnergy(**values, errors=errors, distant=self.distant, sce=results)


def interaction_energy(
    mol: Any,
    fragments: Sequence[Sequence[int]],
    counterpoise: bool = True,
    *,
    charges: Sequence[int] | None = None,
    spins: Sequence[int] | None = None,
    out: str | Path | None = None,
    resume: bool = False,
    **settings: Any,
) -> InteractionEnergy:
    """The interaction energy of a complex's fragments by each interpolation, on Hartree-Fock orbitals.

    With f an interpolation and w its four inputs, it is Hartree-Fock's plus f(w of the complex) less
    f(the sum of the fragments' w). That vanishes for distant fragments, like or unlike. An open shell is
    unrestricted, and so is a complex that has one.

    Args:
        mol: The complex, a built `pyscf.gto.Mole`.
        fragments: The atoms of each, counted from 0. Every atom is in just one.
        counterpoise: Give each fragment the basis functions of the whole complex.
        charges: Of each fragment. They add up to the complex's; by default they are 0.
        spins: The unpaired electrons of each; by default the fewest.
        out: A directory that gets a run, with checkpoints, for the complex and for each fragment.
        resume: Go on with the runs in `out`.
        **settings: Those of `sce_torch.solve` for each of these runs, but for `interaction` and `trainer`.
            The default `tolerance` is 1e-4.

    Returns:
        The energies `spl`, `lb`, `isi`, `revisi`, `genisi` and `genisi2`, their ingredients `uncorrelated`,
        `exchange`, `second_order`, `w_inf` and `w_inf_prime`, and `errors`, all in hartree.

    Raises:
        InputError: Before any work, if atoms are missing or named twice, the charges or spins do not add
            up, or a setting is invalid; or if a Hartree-Fock calculation does not converge.
    """
    seed = checked_settings(settings).seed
    folder = None if out is None else Path(out).expanduser()
    if resume and folder is None:
        raise InputError("resume needs out, the directory of the runs to go on with.")
    if folder and not resume and any(map(has_checkpoint, folder.glob("*"))):
        raise InputError(f"{folder} already holds runs; pass resume=True to go on, or choose another out.")
    system = Complex(mol, fragments, counterpoise, charges, spins)
    settings = system.with_tolerance(settings)
    results = {
        name: solve(
            spherical_average(part.density) if part.averaged else part.density,
            out=folder and folder / name,
            resume=resume,
            **settings,
        )
        for name, part in system.to_solve.items()
    }
    return system.energies(results, seed)
