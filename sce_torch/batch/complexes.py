"""`sce-torch interaction-energy`: a batch of the densities of a complex and its fragments, and their sum."""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

from sce_torch.api import load
from sce_torch.batch.job import BOOK
from sce_torch.batch.plan import make_plan, split_words
from sce_torch.batch.run import run_batch
from sce_torch.config import yaml_text
from sce_torch.config.complexes import ComplexConfig
from sce_torch.config.densities import PyscfConfig
from sce_torch.config.schema import Settings
from sce_torch.densities import read
from sce_torch.densities.orbitals.molecule import build_mol
from sce_torch.dft.interaction import WHOLE, Complex, Part
from sce_torch.errors import InputError
from sce_torch.result import FORMAT_VERSION
from sce_torch.storage.directory import write_atomically

DENSITIES = "densities"  # the folder of the batch's inputs


def _words(settings: dict[str, Any]) -> list[str]:
    """All are given anew, since a batch would keep an earlier one."""
    return [
        f"{key}={value if isinstance(value, str) else json.dumps(value)}" for key, value in settings.items()
    ]


def _check_free(out: Path, words: list[str], resume: bool) -> None:
    make_plan([str(out / DENSITIES / f"{WHOLE}.yaml")], split_words(words)[1], out, resume)
    ours = (out / DENSITIES).is_dir()
    for name in "config.yaml", "result.json", BOOK:
        if (out / name).exists() and not (ours and resume):
            raise InputError(f"{out} already holds a {name}; choose another --out, or go on with --resume.")


def _is_stored(path: Path, part: Part, tolerance: float = 1e-6) -> bool:
    points, weights = part.density.quadrature(0)
    stored = read(path)
    return bool(np.abs(weights) @ np.abs(stored(points) / part.density(points) - 1) < tolerance)


def _store_densities(parts: dict[str, Part], out: Path) -> list[Path]:
    """Returns a config for each. Files that exist are kept, and must hold the same."""
    from pyscf.scf import chkfile

    folder = out / DENSITIES
    files = {folder / f"{name}.chk": part for name, part in parts.items()}
    stored = set(folder.glob("*.chk"))
    if not all(path in files and _is_stored(path, files[path]) for path in stored):
        raise InputError(f"{out} holds another complex, or other fragments of it; choose another --out.")
    folder.mkdir(parents=True, exist_ok=True)
    for path in files.keys() - stored:
        field = files[path].field
        partial = path.with_suffix(".partial")
        partial.unlink(missing_ok=True)
        chkfile.dump_scf(field.mol, str(partial), field.e_tot, field.mo_energy, field.mo_coeff, field.mo_occ)
        partial.replace(path)
    for path, part in files.items():
        config = {"density": {"kind": "file", "path": path.name, "average": part.averaged}}
        write_atomically(path.with_suffix(".yaml"), yaml_text.dump(config).encode())
    return [path.with_suffix(".yaml") for path in files]


def run_complex(
    config: ComplexConfig, out: Path, jobs: int | None, scheduler: str | None, resume: bool
) -> tuple[dict[str, Any], int]:
    """Returns the contents of result.json, which are empty unless the exit status is 0."""
    assert isinstance(config.density, PyscfConfig)
    settings = config.model_dump(mode="json", include=set(Settings.model_fields))
    _check_free(out, _words(settings), resume)
    unrestricted = config.density.method.strip().lower() == "uhf"
    mol = build_mol(config.density)
    system = Complex(mol, config.fragments, config.counterpoise, config.charges, config.spins, unrestricted)
    files = _store_densities(system.to_solve, out)
    words = [*map(str, files), *_words(system.with_tolerance(settings))]

    def begin() -> None:
        (out / "result.json").unlink(missing_ok=True)  # the runs hold all that it was made from
        write_atomically(out / "config.yaml", yaml_text.dump(config.model_dump(mode="json")).encode())

    table, status = run_batch(words, str(out), jobs, scheduler, resume, begin)
    if status:
        print(f"error: Not every run has a result; {table} says why.", file=sys.stderr)
        return {}, status
    found = system.energies({name: load(out / name) for name in system.to_solve}, config.seed)
    record = {"format_version": FORMAT_VERSION} | found.to_dict()
    write_atomically(out / "result.json", (json.dumps(record, indent=2) + "\n").encode())
    return record, 0
