"""Total energies of a set of molecules, each kept on disk as soon as it is known."""

import hashlib
import json
import math
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from sce_torch import limits
from sce_torch.arrays import as_float
from sce_torch.config import yaml_text
from sce_torch.config.densities import PyscfConfig
from sce_torch.config.loading import suggestion, validate
from sce_torch.config.schema import Config
from sce_torch.densities.base import warn
from sce_torch.densities.orbitals.molecule import build_mol, lowest_mean_field
from sce_torch.dft.kssce import KSSCE
from sce_torch.errors import DensityWarning, InputError, shown
from sce_torch.formats.text import read_text
from sce_torch.scf.molecule.inputs import warn_of_several_solutions
from sce_torch.storage.directory import write_atomically

KEYS = ("geometry", "xyz", "unit", "basis", "charge", "spin", "reference")


class System(NamedTuple):
    name: str
    mol: Any
    reference: float | None = None  # None: to be computed


class MixedEnergy(NamedTuple):
    """A self-consistent energy at one alpha, with its bracket."""

    energy: float
    lower: float
    upper: float
    slope: float | None  # dE / dalpha; None at alpha = 1


def _system(name: str, entry: Any, folder: Path) -> System:
    if not isinstance(entry, dict):
        raise InputError("It must be a mapping, such as {geometry: He 0 0 0, basis: cc-pvtz}.")
    for key in entry:
        if key not in KEYS:
            raise InputError(f"Unknown key '{key}'; {suggestion(str(key), KEYS)}")
    density = {"kind": "pyscf", **entry}
    reference = density.pop("reference", None)
    if reference is not None and not math.isfinite(as_float(reference)):
        raise InputError(f"reference must be a total energy in hartree, not {shown(reference)}.")
    if isinstance(density.get("xyz"), str):
        density["xyz"] = str(folder / Path(density["xyz"]).expanduser())
    config = validate({"density": density}, Config).density
    assert isinstance(config, PyscfConfig)
    return System(name, build_mol(config), reference)


def read_set(path: Path) -> list[System]:
    """A YAML mapping from names to molecules. All are checked before any is computed."""
    entries = yaml_text.parse(read_text(path, limits.CONFIG_BYTES), str(path))
    if not isinstance(entries, dict) or len(entries) < 2:
        raise InputError(f"{path} must name two molecules or more, as 'He: {{geometry: He 0 0 0}}'.")
    systems = []
    for name, entry in entries.items():
        try:
            systems.append(_system(str(name), entry, path.parent))
        except InputError as error:
            raise InputError(f"{path}, {name}: {error}") from error
    return systems


def _converged(method: Any, name: str) -> Any:
    if not method.converged:
        raise InputError(f"{type(method).__name__} did not converge for {name}; state its reference energy.")
    return method


def _wavefunction_energies(system: System, max_cycle: int = 400) -> dict[str, Any]:
    """From the lowest Hartree-Fock solution, with its warnings. For two electrons CISD is full CI.

    A stretched bond slows CISD and CCSD far beyond PySCF's 50 cycles.
    """
    from pyscf import cc, ci

    mol = system.mol
    with warnings.catch_warnings(record=True, action="always", category=DensityWarning) as caught:
        field = _converged(lowest_mean_field(mol, "hf"), system.name)
    notes = [str(warning.message) for warning in caught or () if warning.category is DensityWarning]
    if mol.nelectron == 1:
        energy = field.e_tot
    elif mol.nelectron == 2:
        energy = _converged(ci.CISD(field).run(max_cycle=max_cycle), system.name).e_tot
    else:
        cluster = _converged(cc.CCSD(field).run(max_cycle=max_cycle), system.name)
        energy = cluster.e_tot + cluster.ccsd_t()
    return {"hartree_fock": float(field.e_tot), "correlated": float(energy), "warnings": notes}


class Energies:
    """`folder` holds one file for each finished calculation, named by all that defines it."""

    def __init__(self, folder: Path, gga: str = "pbe") -> None:
        self.folder = folder
        self.gga = gga
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"The cache {folder} cannot be made: {error.strerror}.") from error

    def cached(self, system: System, method: str, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        mol = system.mol
        definition = [mol._atom, mol._basis, mol._ecp, mol.charge, mol.spin, method]
        digest = hashlib.sha256(json.dumps(definition, sort_keys=True).encode()).hexdigest()
        path = self.folder / f"{digest[:24]}.json"
        if not path.is_file():
            began = time.process_time()
            write_atomically(path, json.dumps(compute()).encode())
            print(f"{system.name}, {method}: {time.process_time() - began:.1f} s of CPU", file=sys.stderr)
        try:
            return json.loads(path.read_bytes())
        except ValueError as error:
            raise InputError(f"{path} is damaged; delete it, and it is computed again.") from error

    def _wavefunction(self, system: System) -> dict[str, Any]:
        # Files stored under "wavefunction" came from no search, and may hold an excited solution.
        found = self.cached(system, "lowest wavefunction", lambda: _wavefunction_energies(system))
        for note in found["warnings"]:
            warn(f"{system.name}: {note}")
        return found

    def hartree_fock(self, system: System) -> float:
        return self._wavefunction(system)["hartree_fock"]

    def reference(self, system: System) -> float:
        """The stated energy; else full CI for two electrons, and CCSD(T) for more."""
        return self._wavefunction(system)["correlated"] if system.reference is None else system.reference

    def mixed(self, system: System, alpha: float) -> MixedEnergy:
        def compute() -> dict[str, Any]:
            field = KSSCE(system.mol, alpha, self.gga, max_seconds=None)
            field.kernel()
            if not field.converged:
                raise InputError(f"KSSCE did not converge for {system.name} at alpha = {alpha:g}.")
            lower, upper = field.e_bracket
            return MixedEnergy(field.e_tot, lower, upper, field.alpha_slope)._asdict()

        warn_of_several_solutions(system.mol, alpha, f"is found for {system.name}")
        return MixedEnergy(**self.cached(system, f"{self.gga} at alpha = {float(alpha)}", compute))
