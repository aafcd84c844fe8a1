"""How often the bracket, widened by its errors, misses the exact answer on random densities."""

from typing import Any

import numpy as np

import sce_torch
from benchmarks.exact import line_case, sphere_case

KINDS = ("line", "sphere", "line", "sphere", "sphere in 3D")


def calibrate(count: int = 100) -> list[dict[str, Any]]:
    rows = []
    for seed in range(count):
        rng, kind = np.random.default_rng([1, seed]), KINDS[seed % len(KINDS)]
        case = line_case(rng) if kind == "line" else sphere_case(rng, symmetry=kind == "sphere")
        result = sce_torch.solve(case.density, seed=seed, **case.settings)
        missed = not result.lower - result.lower_error <= case.exact <= result.upper + result.upper_error
        rows.append({"kind": kind, "seed": seed, "exact": case.exact, "missed": missed} | result.to_dict())
        print(f"{seed} {kind}: exact {case.exact:.9g}, {result}{' MISSED' * missed}", flush=True)
    return rows


def table(rows: list[dict[str, Any]]) -> list[list[Any]]:
    lines: list[list[Any]] = [["density", "runs", "misses", "met the tolerance", "widest gap"]]
    for kind in dict.fromkeys(KINDS):
        own = [row for row in rows if row["kind"] == kind]
        met, gap = (
            sum(row["status"] == "tolerance" for row in own),
            max((row["gap"] for row in own), default=0),
        )
        lines.append([kind, len(own), sum(row["missed"] for row in own), met, f"{gap:.1e}"])
    return lines
