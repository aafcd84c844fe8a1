"""This solver beside its peers, on the same problems."""

import tempfile
import time
from typing import Any

from benchmarks import peers
from benchmarks.measure import Row, Table, isolated, timed
from benchmarks.solver import solve
from benchmarks.systems import config_of
from sce_torch.scf.run import run_scf

PAPER = {"potential": {"kind": "gaussian", "terms": 2}, "optimizer.kind": "nelder_mead"}


def paper(system: str, max_seconds: float) -> Row:
    """Nelder-Mead on two Gaussians, over one torch.optim.LBFGS for each start."""
    row = solve(system, **PAPER, **{"adversary.kind": "reference"}, max_seconds=max_seconds)
    return {"seconds": row["seconds"], "value": row["lower_paper"]}


def scf(system: str, potential: str) -> Row:
    config = config_of(system, **{"scf.potential": potential})
    row = Row()
    with tempfile.TemporaryDirectory() as folder, timed(row):
        record = run_scf(config, folder, False, system, time.monotonic())[0]
    return record | row


LADDERS: list[tuple[str, Any, list[Any]]] = [  # our run comes first, then (peer, its settings)
    ("Be", (solve, {"tolerance": 1e-4}), [(paper, {"max_seconds": 60})]),
    ("H2", (solve, {"tolerance": 1e-4}), [(peers.pot, {"cells": m}) for m in (256, 2048)]),
    ("trimer, N = 2", (solve, {"tolerance": 5e-4}), [(peers.pot, {"cells": m}) for m in (256, 2048)]),
    (
        "wire, N = 3",
        (solve, {"tolerance": 1e-4}),
        [
            *((peers.highs, {"cells": m}) for m in (30, 120)),
            *((peers.sinkhorn, {"cells": m, "epsilon": e}) for m, e in ((30, 0.01), (90, 0.002))),
        ],
    ),
    (
        "trimer, N = 3",
        (solve, {"tolerance": 1e-3}),
        [(peers.highs, {"cells": 128}), (peers.sinkhorn, {"cells": 128, "epsilon": 0.01})],
    ),
    (
        "wire",
        (scf, {"potential": "comotion"}),
        [(scf, {"potential": "dual"}), *((peers.idea, {"points": m, "mixing": 0.15}) for m in (100, 200))],
    ),
]


def compare() -> list[Row]:
    rows = []
    for system, ours, others in LADDERS:
        for method, settings in [ours, *others]:
            row = isolated(method, system, **settings)
            rows.append(row | {"system": system, "method": method.__name__, "settings": settings})
    return rows


def table(rows: list[Row]) -> Table:
    """An error is the distance from the midpoint of our first bracket, relative to it."""
    lines: Table = [["system", "method", "settings", "error", "seconds", "time over ours", "GB"]]
    for row in rows:
        ours = next(other for other in rows if other["system"] == row["system"])
        value, middle = (r.get("value") or (r["lower"] + r["upper"]) / 2 for r in (row, ours))
        error = f"within {row['gap'] / 2:.0e}" if row is ours else f"{value / middle - 1:+.0e}"
        settings = ", ".join(f"{key} {item}" for key, item in row["settings"].items())
        cost = f"{row['seconds']:.2f}", f"{row['seconds'] / ours['seconds']:.2g}", f"{row['gb']:.1f}"
        lines.append([row["system"], row["method"], settings, error, *cost])
    return lines
