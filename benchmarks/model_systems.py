"""Whole commands on model systems: other repulsions, the plane, dots; and a batch on one and on two jobs."""

import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.measure import ONE_THREAD, Row, Table, timed

LINE = "train line.txt tolerance=3e-4 interaction.kind="
BLOBS = {
    "kind": "gaussians",
    "centres": [[0, 0], [2, 0.3], [0.6, 1.8]],
    "widths": [0.7, 0.5, 0.9],
    "charges": [1.5, 1, 1.5],
}
COMMANDS = {
    "line, N = 5, Coulomb": LINE + "coulomb",
    "the same, soft Coulomb": LINE + "soft_coulomb",
    "the same, exponential": LINE + "exponential",
    "the same, Yukawa": LINE + "yukawa",
    "the same, dipolar": LINE + "power interaction.s=3",
    "disc, N = 6": "train disc.txt density.table=circular",
    "plane, N = 4": "train plane.yaml",
    "dot, N = 6, omega = 0.28": "scf --config dot",
    "dot, N = 10, omega = 0.001": "scf --config dot density.electrons=10 density.omega=0.001",
}
BATCH_INPUTS = 6


def _run(words: str, folder: str) -> Row:
    row: Row = {}
    with timed(row):
        line = [sys.executable, "-m", "sce_torch", *words.split()]
        environment = os.environ | ONE_THREAD
        output = subprocess.run(line, cwd=folder, env=environment, capture_output=True, check=True).stdout
    return (json.loads(output) if "--json" in words else {}) | row


def model_systems() -> list[Row]:
    """Two at a time, each on one thread."""
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        x = np.linspace(-16, 16, 1601)
        r = np.linspace(0, 7, 701)
        np.savetxt(Path(folder, "line.txt"), np.c_[x, 5 * np.exp(-x * x / 8) / np.sqrt(8 * np.pi)])
        np.savetxt(Path(folder, "disc.txt"), np.c_[r, 6 * np.exp(-r * r) / np.pi])
        Path(folder, "plane.yaml").write_text(json.dumps({"density": BLOBS}))
        rows = pool.map(lambda words: _run(f"{words} --json", folder), COMMANDS.values())
        return [row | {"system": name} for name, row in zip(COMMANDS, rows)]


def table(rows: list[Row]) -> Table:
    lines = [
        [r["system"], f"{r['gap']:.1e}", f"{r['seconds']:.0f}", f"{r['seconds'] / rows[0]['seconds']:.1f}"]
        for r in rows
    ]
    return [["system", "gap", "seconds", "over the first"], *lines]


def batch() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        for k in range(BATCH_INPUTS):
            Path(folder, f"{k}.yaml").write_text(
                json.dumps({"density": {"kind": "exponential", "electrons": 3, "power": k}})
            )
        inputs = " ".join(f"{k}.yaml" for k in range(BATCH_INPUTS))
        return [
            _run(f"batch {inputs} --out {jobs} --jobs {jobs}", folder) | {"jobs": jobs} for jobs in (1, 2)
        ]


def batch_table(rows: list[Row]) -> Table:
    lines = [[r["jobs"], f"{r['seconds']:.1f}", f"{rows[0]['seconds'] / r['seconds']:.2f}"] for r in rows]
    return [["jobs", "seconds", "times as fast"], *lines]
