"""Time and memory against the accuracy, the electron count and the nodes."""

import importlib
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import sce_torch
from benchmarks.measure import Row, Table, isolated, timed
from benchmarks.systems import config_of
from sce_torch.sources import build_density

TIGHTEST = {"Be": 6, "Ne": 5, "wire": 6, "trimer": 4, "H2": 4, "water": 3}  # tolerances, as digits
PUBLISHED = {2: 0.1447659, 4: 1.1057528, 10: 9.6323957, 20: 43.6265620, 30: 102.9991647}  # jaxsce, co-motion


def solve(system: str, **settings: Any) -> Row:
    """The time covers `sce_torch.solve`, audit included, but neither imports nor PySCF."""
    config = config_of(system, **settings)
    row = {"system": system}
    density = build_density(config.density)
    options = config.model_dump(exclude={"density", "scf", "trainer"})
    importlib.import_module("torch._dynamo")  # torch.optim loads this on first use
    with timed(row):
        result = sce_torch.solve(density, **options)
    return result.to_dict() | row


def accuracy() -> list[Row]:
    """Each tolerance is a run of its own, unless the last run has met it already."""
    rows = []
    for system, digits in TIGHTEST.items():
        gap = 1.0
        for tolerance in (10.0**-k for k in range(2, digits + 1)):
            if tolerance < gap:
                rows.append(isolated(solve, system, tolerance=tolerance, max_seconds=200))
                gap = rows[-1]["gap"]
                rows[-1]["tolerance"] = tolerance
    return rows


def accuracy_table(rows: list[Row]) -> Table:
    table: Table = [["system", "tolerance", "gap", "seconds", "GB"]]
    for r in rows:
        table.append(
            [r["system"], f"{r['tolerance']:.0e}", f"{r['gap']:.1e}", f"{r['seconds']:.1f}", f"{r['gb']:.2f}"]
        )
    return table


def accuracy_plot(rows: list[Row], path: Path) -> None:
    figure = Figure((9, 3.6), layout="constrained")
    for axes, key, label in zip(
        figure.subplots(1, 2), ("seconds", "gb"), ("seconds, one core", "peak memory (GB)")
    ):
        for system in TIGHTEST:
            own = [row for row in rows if row["system"] == system]
            axes.plot([row["gap"] for row in own], [row[key] for row in own], "o-", label=system)
        axes.set(xscale="log", xlabel="(upper - lower) / upper", ylabel=label)
        axes.set(yscale="log") if key == "seconds" else axes.set(ylim=(0, None))
        axes.invert_xaxis()
        axes.grid(alpha=0.3)
    axes.legend(ncols=3, loc="lower right")
    figure.savefig(path, dpi=90)


def electrons() -> list[Row]:
    return [isolated(solve, f"N = {n}", tolerance=1e-4, max_seconds=1200) for n in PUBLISHED]


def electrons_table(rows: list[Row]) -> Table:
    table: Table = [["N", "lower", "upper", "published co-motion", "gap", "seconds", "GB"]]
    for r in rows:
        bounds = [f"{value:.8g}" for value in (r["lower"], r["upper"], PUBLISHED[r["electrons"]])]
        table.append([r["electrons"], *bounds, f"{r['gap']:.1e}", f"{r['seconds']:.1f}", f"{r['gb']:.2f}"])
    return table


def nodes() -> list[Row]:
    """One whole cycle and the final bounds."""
    settings = {"tolerance": 1e-7, "max_cycles": 1, "optimizer.steps": 4}
    return [isolated(solve, "Be", nodes=count, **settings) | {"nodes": count} for count in (2000, 20_000)]


def nodes_table(rows: list[Row]) -> Table:
    return [
        ["nodes", "seconds", "GB"],
        *([r["nodes"], f"{r['seconds']:.1f}", f"{r['gb']:.2f}"] for r in rows),
    ]
