"""For a finished PySCF mean field: the interpolated correlation energies, and the semilocal models."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sce_torch.api import solve
from sce_torch.densities.base import Density
from sce_torch.densities.orbitals.pyscf_objects import from_pyscf
from sce_torch.dft.options import REMEDIES
from sce_torch.dft.weak_limit import weak_limit
from sce_torch.dft.zero_point import w_inf_prime
from sce_torch.errors import InputError, require
from sce_torch.result import Result, interpolated
from sce_torch.semilocal import models


@dataclass(frozen=True)
class Interpolation:
    """What `interpolate` returns, in hartree. A total energy is `uncorrelated` plus a correlation energy.

    Attributes:
        uncorrelated: The Hartree-Fock energy of the mean field's orbitals.
        exchange: Their exact exchange energy.
        second_order: The second-order correlation energy, from double excitations.
        w_inf: W_inf of their density.
        w_inf_prime: W'_inf of their density.
        spl: The correlation energy by SPL.
        isi: The correlation energy by ISI.
        revisi: The correlation energy by revISI.
        sce: The solver's `Result`, with the bracket behind `w_inf`.
        lb: The correlation energy by LB.
        genisi: The correlation energy by genISI.
        genisi2: The correlation energy by genISI2.
        errors: One standard error of `w_inf`, `w_inf_prime` and each correlation energy, by its name.
    """

    uncorrelated: float
    exchange: float
    second_order: float
    w_inf: float
    w_inf_prime: float
    spl: float
    isi: float
    revisi: float
    sce: Result
    lb: float = math.nan
    genisi: float = math.nan
    genisi2: float = math.nan
    errors: dict[str, float] = field(default_factory=dict, hash=False)


def _check_density(result: Result, density: Density, allowed: float = 1e-3) -> None:
    """int |difference| / N may reach `allowed`, which leaves room for a density that went through a file."""
    if not isinstance(result, Result):
        raise InputError(f"result must come from sce_torch.solve or load, not be a {type(result).__name__}.")
    if (result.density.dim, result.electrons) == (3, density.electrons):
        points, weights = density.quadrature(0)
        if weights @ np.abs(result.density(points) / density(points) - 1) < allowed:
            return
    raise InputError("The result belongs to another density than the mean field's.")


def interpolate(mean_field: Any, result: Result | None = None, **settings: Any) -> Interpolation:
    """SPL, LB, ISI, revISI, genISI and genISI2 for finished RHF, UHF, RKS, UKS or KSSCE orbitals.

    The second-order energy has the double excitations only: for Hartree-Fock orbitals it is MP2's.

    Args:
        mean_field: A PySCF mean field that has been run, with real orbitals and whole occupations.
        result: The solution for its density, if there is one already.
        **settings: Those of `sce_torch.solve`, for solving the density when there is no `result`.

    Returns:
        The correlation energies `spl`, `lb`, `isi`, `revisi`, `genisi` and `genisi2`, and their ingredients
        `uncorrelated`, `exchange`, `second_order`, `w_inf` and `w_inf_prime`, all in hartree, with their
        `errors`; `sce` is the `Result`. A `RuntimeWarning` says if its bracket is wider than the tolerance.

    Raises:
        InputError: If the mean field has not been run, is a restricted open shell or has no gap; or if
            `result` belongs to another density, or comes with settings.
    """
    scf = require("pyscf.scf", "pyscf", "interpolate")
    if not isinstance(mean_field, scf.hf.RHF | scf.uhf.UHF):
        raise InputError(
            f"interpolate takes an RHF, UHF, RKS or UKS object, not a {type(mean_field).__name__}."
        )
    if result is not None and settings:
        raise InputError(f"With a result nothing is solved: leave out {', '.join(settings)}.")
    density = from_pyscf(mean_field)
    weak = weak_limit(mean_field)
    caller = "Call interpolate" if result is None else "Pass interpolate a result that was solved"
    if result is None:
        result = solve(density, **settings)
    else:
        _check_density(result, density)
    if result.lieb_oxford is None:
        raise InputError("The interpolations need the solution for the Coulomb repulsion.")
    if result.status != "tolerance":
        message = (
            f"W_inf has a bracket of {result.upper - result.lower:.1e} hartree and missed its tolerance, so "
            "the correlation energies may be off by a part of that width. "
            f"{caller} with {REMEDIES[result.status]}."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)

    w_inf_prime(result)  # for its warning
    return Interpolation(**interpolated(weak, result), sce=result)


def semilocal(mean_field: Any) -> dict[str, tuple[float, float]]:
    """W_inf and W'_inf by LDA, PC, revised PC, mPC, hPC and ePC. Nothing is solved.

    Args:
        mean_field: A PySCF calculation that has been run, of a closed or an open shell; or a density in 3D
            from `sce_torch.densities`.

    Returns:
        (W_inf, W'_inf) in hartree, under "LDA", "PC", "PC_revised", "mPC", "hPC" and "ePC". A mean field
        gives all. Another density gives ePC only if its orbitals are known, or if it has just one.

    Raises:
        InputError: If the calculation has not been run, or the density is not in 3D.
    """
    density = mean_field if isinstance(mean_field, Density) else from_pyscf(mean_field)
    if density.dim != 3:
        raise InputError(f"The semilocal models are for densities in 3D, but this one is in {density.dim}D.")
    return models(density, fine=True)
