"""The spin-restricted dissociation of H2: Hartree-Fock, PBE, the mix, SCE and full CI."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline

from sce_torch.config.densities import PyscfConfig
from sce_torch.densities.orbitals.molecule import build_mol
from sce_torch.errors import InputError
from sce_torch.studies.energies import Energies, System

DISTANCES = (0.8, 1.0, 1.4, 2.0, 3.0, 4.0, 6.0, 8.0, 12.0)
COLOURS = ("#888888", "#e69f00", "#009e73", "#0072b2", "black")


def hydrogen(name: str, geometry: str, basis: str) -> System:
    return System(name, build_mol(PyscfConfig(kind="pyscf", geometry=geometry, basis=basis)))


def draw(distances: list[float], curves: dict[str, list[float]], atoms: float, basis: str) -> Figure:
    """Dots are computed. Lines are splines, in log R, of the energy without the nuclei's repulsion."""
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    r = np.array(distances)
    fine = np.geomspace(distances[0], distances[-1], 300)
    axes.axhline(atoms, color="black", linewidth=0.8, linestyle=":")
    for (label, values), colour in zip(curves.items(), COLOURS):
        axes.plot(
            fine, CubicSpline(np.log(r), values - 1 / r)(np.log(fine)) + 1 / fine, color=colour, label=label
        )
        axes.plot(r, values, "o", color=colour, markersize=3)
    axes.annotate("two atoms", (r[-1], atoms), (0, -14), textcoords="offset points", ha="right")
    axes.set(
        xlabel="distance (bohr)", ylabel="total energy (hartree)", title=f"H$_2$, spin-restricted, {basis}"
    )
    axes.legend(frameon=False, loc="lower right")
    return figure


def dissociation(distances: list[float], alpha: float, basis: str, cache: Path, out: Path) -> None:
    """Print the energies at these distances in bohr, and draw them into the file `out`."""
    distances = sorted(set(distances))
    if len(distances) < 2 or not all(0 < r < np.inf for r in distances):
        raise InputError("--distances needs two positive distances or more, in bohr.")
    energies = Energies(cache)
    systems = [hydrogen(f"H2 {r:g}", f"H 0 0 0; H 0 0 {r}", basis) for r in distances]
    mix = [energies.mixed(system, alpha).energy for system in systems]
    sce = [energies.mixed(system, 0.0) for system in systems]
    curves = {
        "Hartree-Fock": [energies.hartree_fock(system) for system in systems],
        "PBE": [energies.mixed(system, 1.0).energy for system in systems],
        f"mix, alpha = {alpha:g}": mix,
        "SCE": [point.energy for point in sce],
        "full CI": [energies.reference(system) for system in systems],
    }
    atoms = 2 * energies.reference(hydrogen("H", "H 0 0 0", basis))
    print(f"{'R':>5}{''.join(f'{label:>19}' for label in curves)}{'SCE bracket':>13}")
    for r, point, *row in zip(distances, sce, *curves.values()):
        print(f"{r:5g}{''.join(f'{value:19.5f}' for value in row)}{point.upper - point.lower:13.1e}")
    print(f"two atoms: {atoms:.5f}")
    out.parent.mkdir(parents=True, exist_ok=True)
    draw(distances, curves, atoms, basis).savefig(out, dpi=150)
