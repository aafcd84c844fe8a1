"""The manual's figures of self-consistent runs: a dot's rings, the wire's eigenvalue, and the bond of H2."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline

from sce_torch.config.densities import DotConfig, PyscfConfig, WireConfig
from sce_torch.densities.orbitals.molecule import build_mol
from sce_torch.errors import InputError
from sce_torch.interactions import Coulomb
from sce_torch.scf.dot.equations import self_consistent
from sce_torch.scf.wire.equations import comotion_solution
from sce_torch.studies.energies import Energies, System
from sce_torch.views.plots import panels, save


def dot_rings(out: Path) -> Path:
    """The density of a quantum dot as its trap opens. R is its root mean square radius."""
    figure, row = panels(3)
    t = np.linspace(0, 2, 300)
    for axes, electrons in zip(row, (3, 6, 10)):
        for omega in 1.0, 0.1, 0.01, 0.001:
            dot = DotConfig(kind="dot", electrons=electrons, omega=omega)
            density = self_consistent(dot, Coulomb()).density()
            size = density.second_moment**0.5
            axes.plot(t, size**2 * density(density.place(size * t)), label=rf"$\omega$ = {omega:g}")
        axes.set(xlabel="r / R", ylabel=r"$\rho R^2$", title=f"{electrons} electrons")
    row[0].legend()
    return save(figure, out)


def highest_level(electrons: float, length: float) -> float:
    """Of the wire, in units of the trap's frequency."""
    equations = comotion_solution(WireConfig(kind="wire", electrons=electrons, L=length))
    return equations.eigenvalues(equations.comotion().potential)[-1] / equations.basis.omega


def wire_jump(out: Path, most: int = 4) -> Path:
    """The highest eigenvalue of the wire against its electron number: it jumps at each whole one."""
    figure, (axes,) = panels()
    fractions = np.array([0.002, 0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0])
    for k, length in enumerate((2.0, 15.0, 70.0)):
        for whole in range(most):
            levels = [highest_level(whole + fraction, length) for fraction in fractions]
            axes.plot(whole + fractions, levels, ".-", c=f"C{k}", label=None if whole else f"L = {length:g}")
    axes.set(xlabel="electrons", ylabel=r"highest eigenvalue / $\omega$", xticks=range(most + 1))
    axes.legend()
    return save(figure, out)


def _hydrogen(name: str, geometry: str, basis: str) -> System:
    return System(name, build_mol(PyscfConfig(kind="pyscf", geometry=geometry, basis=basis)))


def _h2_figure(distances: list[float], curves: dict[str, list[float]], atoms: float, basis: str) -> Figure:
    """Dots are computed. Lines are splines, in log R, of the energy without the nuclei's repulsion."""
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    r = np.array(distances)
    fine = np.geomspace(distances[0], distances[-1], 300)
    axes.axhline(atoms, color="black", linewidth=0.8, linestyle=":")
    for (label, values), colour in zip(curves.items(), ("#888888", "#e69f00", "#009e73", "#0072b2", "black")):
        electronic = CubicSpline(np.log(r), values - 1 / r)
        axes.plot(fine, electronic(np.log(fine)) + 1 / fine, color=colour, label=label)
        axes.plot(r, values, "o", color=colour, markersize=3)
    axes.annotate("two atoms", (r[-1], atoms), (0, -14), textcoords="offset points", ha="right")
    axes.set(xlabel="distance (bohr)", ylabel="total energy (hartree)")
    axes.set_title(f"H$_2$, spin-restricted, {basis}")
    axes.legend(frameon=False, loc="lower right")
    return figure


def h2_dissociation(distances: list[float], alpha: float, basis: str, cache: Path, out: Path) -> None:
    """Print the spin-restricted energies at these distances in bohr, and draw them into the file `out`."""
    distances = sorted(set(distances))
    if len(distances) < 2 or not all(0 < r < np.inf for r in distances):
        raise InputError("--distances needs two positive distances or more, in bohr.")
    energies = Energies(cache)
    systems = [_hydrogen(f"H2 {r:g}", f"H 0 0 0; H 0 0 {r}", basis) for r in distances]
    mix = [energies.mixed(system, alpha).energy for system in systems]
    sce = [energies.mixed(system, 0.0) for system in systems]
    curves = {
        "Hartree-Fock": [energies.hartree_fock(system) for system in systems],
        "PBE": [energies.mixed(system, 1.0).energy for system in systems],
        f"mix, alpha = {alpha:g}": mix,
        "SCE": [point.energy for point in sce],
        "full CI": [energies.reference(system) for system in systems],
    }
    atoms = 2 * energies.reference(_hydrogen("H", "H 0 0 0", basis))
    print(f"{'R':>5}{''.join(f'{label:>19}' for label in curves)}{'SCE bracket':>13}")
    for r, point, *row in zip(distances, sce, *curves.values()):
        print(f"{r:5g}{''.join(f'{value:19.5f}' for value in row)}{point.upper - point.lower:13.1e}")
    print(f"two atoms: {atoms:.5f}")
    out.parent.mkdir(parents=True, exist_ok=True)
    _h2_figure(distances, curves, atoms, basis).savefig(out, dpi=150)
