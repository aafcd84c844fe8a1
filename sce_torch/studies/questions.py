"""Figures from the reference table: the coefficient B, W'_inf by several routes, and co-motion's excess.

Each prints its table.
"""

from pathlib import Path

import numpy as np

from sce_torch import semilocal
from sce_torch.api import comotion_energy, load, solve
from sce_torch.bounds.comotion import comotion_plan
from sce_torch.config.densities import DotConfig
from sce_torch.geometry.profile import ProfileProblem
from sce_torch.result import Result, solution_of
from sce_torch.sources import build_density
from sce_torch.studies import oscillations
from sce_torch.table import Row, read_table
from sce_torch.views.plots import panels, save

RUNS = Path("runs/reference")
WIGNER = -1.44423075  # A of the bcc crystal, as Daas et al. take it
PC_GRADIENT = semilocal.A * semilocal.MU / (4 * (3 * np.pi**2) ** (2 / 3))  # B of the PC model
CLOSED_SHELLS = "He", "Be", "Ne", "Mg", "Ar", "Ca", "Zn", "Kr", "Sr", "Cd", "Xe"
PUBLISHED = {"Ne": 22.83, "Ar": 84.80, "Kr": 393.3}  # W'_inf in gchirchir/SCE1


def coefficient(row: Row, repulsion: float) -> float:
    """B, for a value of V. The two integrals follow from the row's LDA and PC models."""
    local = row["LDA_w_inf"] / semilocal.A
    gradient = (row["PC_w_inf"] - row["LDA_w_inf"]) / PC_GRADIENT
    return float((repulsion - row["hartree_energy"] - WIGNER * local) / gradient)


def gradient_coefficient(out: Path) -> Path:
    """B of closed shells against N^(-1/3), from our bracket and from the co-motion functions."""
    table = read_table()
    series = {
        "neutral atoms": [table[name] for name in CLOSED_SHELLS],
        "Bohr atoms": [row for row in table.values() if row["group"] == "bohr"],
    }
    figure, both = panels(2)
    for axes, (title, rows) in zip(both, series.items()):
        keys = "lower", "upper", "comotion_energy"
        lower, upper, comotion = ([1e3 * coefficient(row, row[key]) for row in rows] for key in keys)
        for row, *values in zip(rows, lower, upper, comotion):
            print("| {} | {:.4f} to {:.4f} | {:.4f} |".format(row["system"], *values))
        t = [row["electrons"] ** (-1 / 3) for row in rows]
        axes.errorbar(
            t, np.add(lower, upper) / 2, np.subtract(upper, lower) / 2, fmt=".-", label="our bracket"
        )
        axes.plot(t, comotion, "x--", label="co-motion functions")
        axes.axhline(1e3 * PC_GRADIENT, c="0.6", lw=0.8, label="PC model")
        axes.set(xlabel="$N^{-1/3}$", ylabel="1000 B", title=title, xlim=(0, None))
        axes.legend(fontsize="small")
    return save(figure, out)


def _routes(name: str, result: Result, most: int = 1500) -> dict[str, float]:
    """Of a large plan, `most` configurations are drawn."""
    problem = solution_of(result).problem
    assert isinstance(problem, ProfileProblem)
    ours = result.sample(most).numpy()
    comotion = comotion_plan(problem, np.random.default_rng(0))
    x = comotion.x * problem.length
    few = np.linspace(0, len(x), 64, endpoint=False).astype(int) + len(x) // 128
    return {
        "our plan, checked": oscillations.zero_point(ours, np.full(most, 1 / most)),
        "co-motion, checked": oscillations.zero_point(x, comotion.weights),
        "co-motion, SCE1's formula": oscillations.polar_recipe(
            x[few], comotion.weights[few] / comotion.weights[few].sum()
        ),
        "published": PUBLISHED[name],
    }


def zero_point_routes(out: Path) -> Path:
    """W'_inf of Ne, Ar and Kr by each route, against the solver's. It reads the runs of `make reference`."""
    table = read_table()
    figure, (axes,) = panels()
    for place, name in enumerate(PUBLISHED):
        own = table[name]["w_inf_prime"]
        correlated = table.get(f"{name}_ccsd", {}).get("w_inf_prime", np.nan)
        routes = {"CCSD density": correlated} | _routes(name, load(RUNS / name))
        print(name, f"solver {own:.2f}", *(f"| {route} {value:.2f}" for route, value in routes.items()))
        for k, (route, value) in enumerate(routes.items()):
            label = None if place else route
            axes.bar(place + 0.16 * (k - 2), 100 * (value / own - 1), 0.15, color=f"C{k}", label=label)
    axes.axhline(0, c="k", lw=0.5)
    axes.set_xticks(range(len(PUBLISHED)), list(PUBLISHED))
    axes.set(ylabel=r"$W'_\infty$ above the solver's (%)")
    axes.legend(fontsize="small")
    return save(figure, out)


def _excess(comotion: float, lower: float, upper: float) -> tuple[float, float]:
    """The least and the most, in per cent."""
    return 100 * (comotion / upper - 1), 100 * (comotion / lower - 1)


def _dot(electrons: int, omega: float) -> tuple[float, float]:
    density = build_density(DotConfig(kind="dot", electrons=electrons, omega=omega))
    result = solve(density, tolerance=5e-5, max_seconds=None)
    return _excess(comotion_energy(density), result.lower, result.upper)


def comotion_excess(out: Path, dots: tuple[int, ...] = (2, 3, 4, 5, 6, 8, 10)) -> Path:
    """How far the co-motion functions lie above V, for atoms and for self-consistent dots."""
    figure, (left, right) = panels(2)
    series = []
    for group, label in ("atom", "neutral atoms"), ("bohr", "Bohr atoms"):
        rows = [row for row in read_table().values() if row["group"] == group and row["electrons"] > 1]
        excess = {
            row["electrons"]: _excess(row["comotion_energy"], row["lower"], row["upper"])
            for row in rows
            if "CCSD" not in row["method"]
        }
        series.append((left, label, excess))
    for omega in 1.0, 0.1, 0.01:
        series.append((right, rf"dots, $\omega$ = {omega:g}", {n: _dot(n, omega) for n in dots}))
    for axes, label, excess in series:
        print(label, *(f"| {n}: {least:.4f} to {most:.4f}" for n, (least, most) in excess.items()))
        least, most = np.transpose(list(excess.values()))
        axes.errorbar(list(excess), (least + most) / 2, (most - least) / 2, fmt=".-", label=label)
        axes.set(xlabel="electrons", ylabel="co-motion energy above V (%)")
        axes.legend(fontsize="small")
    return save(figure, out)
