"""How often the bracket, widened by its errors, misses the exact answer on random densities."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import sce_torch
from benchmarks.exact import Case, line_case, soft_case, sphere_case
from benchmarks.measure import Row, Table

SEED = 2  # no constant was set with these densities
SECONDS = 60
KINDS: dict[str, tuple[int, Callable[[np.random.Generator], Case]]] = {
    "line, Coulomb or wire": (16, line_case),
    "line, other w": (16, partial(line_case, most_electrons=5, any_w=True)),
    "line, soft Coulomb where it is concave": (6, soft_case),
    "line, fractional N": (12, partial(line_case, most_electrons=5, whole=False)),
    "line, other w and fractional N": (6, partial(line_case, most_electrons=5, any_w=True, whole=False)),
    "sphere": (10, sphere_case),
    "sphere, other w and fractional N": (8, partial(sphere_case, any_w=True, whole=False)),
    "disc": (8, partial(sphere_case, dim=2)),
    "disc, other w and fractional N": (8, partial(sphere_case, dim=2, any_w=True, whole=False)),
    "disc, as any plane": (4, partial(sphere_case, dim=2, symmetry=False)),
    "the same, other w and fractional N": (
        4,
        partial(sphere_case, dim=2, symmetry=False, any_w=True, whole=False),
    ),
    "sphere in 3D": (6, partial(sphere_case, symmetry=False)),
    "the same, other w": (4, partial(sphere_case, symmetry=False, any_w=True)),
    "the same, fractional N": (4, partial(sphere_case, symmetry=False, whole=False)),
}


def row(kind: str, seed: int, family: int = SEED) -> Row:
    case = KINDS[kind][1](np.random.default_rng([family, list(KINDS).index(kind), seed]))
    result = sce_torch.solve(case.density, seed=seed, max_seconds=SECONDS, **case.settings)
    below = result.lower - result.lower_error
    above = result.upper + result.upper_error
    missed = not below - case.error <= case.exact <= above + case.error
    print(
        f"{kind} {seed}: exact {case.exact:.9g}, {result} {result.seconds:.0f} s{' MISSED' * missed}",
        flush=True,
    )
    return {"kind": kind, "seed": seed, "exact": case.exact, "missed": missed} | result.to_dict()


def calibrate() -> list[Row]:
    """Two at a time, each on one thread."""
    cases = [(kind, seed) for kind, (count, _) in KINDS.items() for seed in range(count)]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(row, *zip(*cases)))


def table(rows: list[Row]) -> Table:
    lines: Table = [
        [
            "density",
            "runs",
            "misses",
            "met the tolerance",
            "widest gap",
            "most seconds",
            "estimate off, in errors",
        ]
    ]
    for kind in KINDS:
        own = [row for row in rows if row["kind"] == kind]
        counts = len(own), sum(row["missed"] for row in own), sum(row["status"] == "tolerance" for row in own)
        gap, seconds = (max(row[key] for row in own) for key in ("gap", "seconds"))
        off = np.sqrt(np.mean([((r["estimate"] - r["exact"]) / r["estimate_error"]) ** 2 for r in own]))
        lines.append([kind, *counts, f"{gap:.1e}", f"{seconds:.0f}", f"{off:.1f}"])
    return lines
