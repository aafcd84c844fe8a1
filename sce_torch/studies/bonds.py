"""The manual's figures of bonds: LiH as it breaks, and the weak bonds of He2 and the water dimer."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sce_torch.config.complexes import ComplexConfig
from sce_torch.config.densities import PyscfConfig
from sce_torch.config.loading import read_config, validate
from sce_torch.densities.orbitals.molecule import build_mol, calculation
from sce_torch.densities.orbitals.pyscf_objects import from_pyscf
from sce_torch.dft.correlation import semilocal
from sce_torch.dft.interaction import Complex, interaction_energy, size_consistent
from sce_torch.dft.kssce import KSSCE
from sce_torch.errors import InputError
from sce_torch.studies.energies import Energies, System
from sce_torch.summary import NAMES
from sce_torch.views.plots import panels, save

CACHE = Path("runs/benchmark")
Row = dict[str, Any]


def _molecule(geometry: str, basis: str, method: str = "hf") -> PyscfConfig:
    return PyscfConfig(kind="pyscf", geometry=geometry, basis=basis, method=method)


def _cached(config: PyscfConfig, name: str, compute: Callable[[PyscfConfig], Row]) -> Row:
    return Energies(CACHE).cached(
        System(str(config.geometry), build_mol(config)), name, partial(compute, config)
    )


def _charges(mol: Any, matrix: Any) -> list[float]:
    """Mulliken's."""
    return (mol.atom_charges() - from_pyscf(mol, matrix).populations()).tolist()  # type: ignore[attr-defined]


def _kohn_sham(config: PyscfConfig) -> Row:
    field = KSSCE(build_mol(config), max_seconds=None).run()
    if not field.converged:
        raise InputError(f"KSSCE did not converge for {config.geometry}.")
    found = {
        "energy": field.e_tot,
        "bracket": field.e_bracket,
        "charges": _charges(field.mol, field.make_rdm1()),
    }
    return found | {"cycles": field.cycles, "occupations": field.mo_occ[field.mo_occ > 0].tolist()}


def _full_ci(config: PyscfConfig) -> Row:
    from pyscf import fci

    field = calculation(config)[0]
    solver = fci.addons.fix_spin(fci.FCI(field), ss=field.mol.spin / 2 * (field.mol.spin / 2 + 1))
    energy, vector = solver.kernel(max_cycle=400)
    orbitals = np.asarray(field.mo_coeff)
    matrix = orbitals @ solver.make_rdm1(vector, field.mol.nao, field.mol.nelec) @ orbitals.T
    return {"energy": float(energy), "charges": _charges(field.mol, matrix)}


def lih_dissociation(out: Path, distances: tuple[float, ...] = (2.5, 3, 4, 5, 6, 8, 10, 14, 20)) -> Path:
    """Each method's energy above its own neutral atoms, and the charge on each atom. Prints the points."""
    figure, (left, right) = panels(2)
    for colour, name, compute in ("C0", "Kohn-Sham SCE", _kohn_sham), ("k", "full CI", _full_ci):
        atoms = sum(
            _cached(_molecule(f"{atom} 0 0 0", "cc-pvdz"), name, compute)["energy"] for atom in ("Li", "H")
        )
        rows = [_cached(_molecule(f"Li 0 0 0; H 0 0 {r}", "cc-pvdz"), name, compute) for r in distances]
        for distance, row in zip(distances, rows):
            print(name, distance, row)
        left.plot(distances, [row["energy"] - atoms for row in rows], ".-", c=colour, label=name)
        for atom, charges, style in zip(
            ("Li", "H"), np.transpose([row["charges"] for row in rows]), (".-", ".--")
        ):
            right.plot(distances, charges, style, c=colour, label=f"{atom}, {name}")
    left.set(ylabel="energy less the neutral atoms' (hartree)")
    right.set(ylabel="Mulliken charge", ylim=(-0.9, 1.2))
    for axes in left, right:
        axes.axhline(0, c="0.6", lw=0.5)
        axes.set(xlabel="distance (bohr)")
    left.legend(fontsize="small", frameon=False)
    right.legend(fontsize="x-small", frameon=False, ncols=2, loc="upper center")
    return save(figure, out)


def _coupled_cluster(field: Any) -> float:
    from pyscf import cc

    cluster = cc.CCSD(field).run(conv_tol=1e-9)
    return float(cluster.e_tot + cluster.ccsd_t())


def _interaction(config: PyscfConfig, fragments: list[list[int]]) -> Row:
    """With counterpoise: the interpolations on our strong limit and on two models of it, and CCSD(T)."""
    mol = build_mol(config)
    found = interaction_energy(mol, fragments, max_seconds=None).to_dict()
    system = Complex(mol, fragments, True, None, None)
    parts = system.parts.values()
    row = {"SCE": found, "MP2": found["uncorrelated"] + found["second_order"]}
    row["CCSD(T)"] = _coupled_cluster(system.whole.field) - sum(
        _coupled_cluster(part.field) for part in parts
    )
    for model in "PC_revised", "hPC":
        whole = semilocal(system.whole.density)[model]
        apart = np.sum([semilocal(part.density)[model] for part in parts], 0).tolist()
        row[model] = size_consistent([*system.whole.weak, *whole], [*system.summed, *apart])
        row[model] |= dict(zip(("w_inf", "w_inf_prime"), np.subtract(whole, apart).tolist()))
    return row


def _print_table(name: str, row: Row, unit: float) -> None:
    labels = NAMES | {"w_inf": "W_inf", "w_inf_prime": "W'_inf"}
    exact = row["SCE"]
    plain = {"Hartree-Fock": exact["uncorrelated"], "MP2": row["MP2"], "CCSD(T)": row["CCSD(T)"]}
    print(name, *(f"{label} {value / unit:.4g}" for label, value in plain.items()))
    for key, label in labels.items():
        models = " | ".join(f"{row[model][key] / unit:.4g}" for model in ("PC_revised", "hPC"))
        print(f"| {label} | {exact[key] / unit:.5g} +- {exact['errors'][key] / unit:.2g} | {models} |")


def weak_bonds(out: Path, distances: tuple[float, ...] = (4.8, 5.2, 5.6, 6, 6.5, 7, 8, 10)) -> Path:
    """He2's curve in microhartree. Prints its table at 5.6 bohr, and the water dimer's in mHa."""
    helium = partial(_interaction, fragments=[[0], [1]])
    rows = [
        _cached(_molecule(f"He 0 0 0; He 0 0 {r}", "aug-cc-pvtz"), "interaction", helium) for r in distances
    ]
    figure, row = panels(2)
    for axes, key in zip(row, ("spl", "isi")):
        ours = 1e6 * np.array([(each["SCE"][key], each["SCE"]["errors"][key]) for each in rows])
        axes.errorbar(distances, *ours.T, fmt=".-", label="on SCE")
        for model, label in ("PC_revised", "on PC"), ("hPC", "on hPC"):
            axes.plot(distances, [1e6 * each[model][key] for each in rows], ".-", label=label)
        for method, style in ("MP2", "k:"), ("CCSD(T)", "k-"):
            axes.plot(distances, [1e6 * each[method] for each in rows], style, label=method)
        axes.axhline(0, c="0.6", lw=0.5)
        axes.set(
            xlabel="distance (bohr)", ylabel="microhartree", title=f"He$_2$ by {NAMES[key]}", ylim=(-110, 110)
        )
        axes.legend(fontsize="small", frameon=False, ncols=2)
    _print_table("He2", rows[distances.index(5.6)], 1e-6)
    dimer = validate(read_config("water_dimer"), ComplexConfig)
    assert isinstance(dimer.density, PyscfConfig)
    water = partial(_interaction, fragments=dimer.fragments)
    _print_table("water dimer", _cached(dimer.density, "interaction", water), 1e-3)
    return save(figure, out)
