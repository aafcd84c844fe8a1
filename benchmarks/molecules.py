"""Whole commands on molecules and heavy atoms, beside the last release; and on two threads or ranks.

The two versions run at the same time, each on a core of its own, so that a busy host slows both alike.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.measure import ONE_THREAD, Row, Table

ROOT = Path(__file__).parent.parent
RELEASE = "25ec684"
UNREACHABLE = 1e-5  # a tolerance with which a run in 3D uses all its time
WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"  # angstrom
METHANOL = (
    "C -0.0469 0.6631 0; O -0.0469 -0.7552 0; H -1.0863 0.9755 0; "
    "H 0.4379 1.0705 0.8889; H 0.4379 1.0705 -0.8889; H 0.8620 -1.0550 0"
)
BENZENE = "; ".join(
    f"{element} {radius * math.cos(k * math.pi / 3):.10f} {radius * math.sin(k * math.pi / 3):.10f} 0"
    for element, radius in (("C", 1.396), ("H", 2.479))
    for k in range(6)
)


def waters(count: int) -> str:
    """Molecules of random orientation on a sheared lattice, 2.9 angstrom apart: there is no symmetry."""
    atoms = []
    turns = Rotation.random(count, rng=np.random.default_rng(1)).as_matrix()
    for k, turn in enumerate(turns):
        site = np.array([2.9 * (k % 3), 2.9 * (k // 3 % 3) + 0.3 * (k % 3), 2.9 * (k // 9) + 0.4 * (k % 2)])
        places = site + np.array([[0, 0, 0], [0.5865, 0.7572, 0], [0.5865, -0.7572, 0]]) @ turn
        atoms += [f"{name} {x:.4f} {y:.4f} {z:.4f}" for name, (x, y, z) in zip("OHH", places)]
    return "; ".join(atoms)


def molecule(geometry: str, basis: str = "cc-pvdz") -> Row:
    return {"kind": "pyscf", "geometry": geometry, "unit": "angstrom", "basis": basis}


class Case(NamedTuple):
    density: Row  # empty where the words name a config, which overrules this case's
    seconds: float
    words: tuple[str, ...] = (f"tolerance={UNREACHABLE}",)
    repeats: int = 1


FRACTION = {
    "kind": "gaussians",
    "centres": [[0, 0, 0], [0.3, 0.2, 1.2], [1, 0, 0]],
    "widths": [0.6, 0.8, 1.0],
    "charges": [0.7, 0.5, 0.3],
    "electrons": 1.5,
}
CASES = {
    "water": Case(molecule(WATER), 120),
    "water to 5 mHa": Case(molecule(WATER), 600, ("absolute_tolerance=5e-3",)),
    "water by default": Case(molecule(WATER), 600, ()),
    "methanol by default": Case(molecule(METHANOL), 600, ()),
    "benzene by default": Case(molecule(BENZENE), 600, ()),
    "H2 and two He, 20 angstrom apart": Case(molecule("H 0 0 0; H 0.5 0.3 0.45; He 20 0 0; He 3 20 1"), 60),
    "H2 without symmetry": Case(
        molecule("H 0 0 0; H 0 0 0.74"), 60, (f"tolerance={UNREACHABLE}", "symmetry=false")
    ),
    "N = 1.5 in three Gaussians": Case(FRACTION, 60),
    "methanol": Case(molecule(METHANOL), 300),
    "benzene": Case(molecule(BENZENE), 600),
}
SPHERES = {
    "be": Case({}, 600, ("--config", "be"), repeats=3),
    "ne": Case({}, 600, ("--config", "ne"), repeats=3),
    "Kr to 1e-4": Case(molecule("Kr 0 0 0", "cc-pvqz"), 600, ()),
    "Xe to 1e-4": Case(molecule("Xe 0 0 0", "3-21g"), 600, ()),
}


def command(case: Case, source: Path, cores: list[int], *words: str, threads: int = 1) -> Row:
    """The record of `sce-torch train` from the package in `source`, with its wall time and peak memory."""
    config = {"density": case.density, "max_seconds": case.seconds}
    environment = os.environ | dict.fromkeys(ONE_THREAD, str(threads)) | {"PYTHONPATH": str(source)}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "case.yaml").write_text(json.dumps(config))
        line = [
            sys.executable,
            "-m",
            "sce_torch",
            "train",
            "--config",
            "case.yaml",
            "--json",
            *case.words,
            *words,
        ]
        began = time.perf_counter()
        with subprocess.Popen(line, stdout=subprocess.PIPE, cwd=folder, env=environment) as process:
            if hasattr(os, "sched_setaffinity"):
                os.sched_setaffinity(process.pid, cores)
            assert process.stdout is not None
            output = process.stdout.read()
            _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{case} failed in {source}")
    row: Row = json.loads(output) | {"seconds": time.perf_counter() - began, "gb": usage.ru_maxrss / 1e6}
    return {"width": row["upper"] - row["lower"]} | row


def _cores() -> list[int]:
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [0, 1]
    return [cores[0], cores[-1]]


def _side_by_side(case: Case, release: Path, *words: str) -> list[Row]:
    with ThreadPoolExecutor(2) as pool:
        return list(
            pool.map(lambda source, core: command(case, source, [core], *words), (ROOT, release), _cores())
        )


def molecules(cases: dict[str, Case] = CASES) -> list[Row]:
    """Of a case's repeats, each version shows the run of median time."""
    small = [Case(molecule(atoms, "sto-3g"), 600, ("tolerance=1e-2",)) for atoms in (WATER, "Mg 0 0 0")]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        for case in *small, SPHERES["be"]:  # compile the kernels of both
            _side_by_side(case, Path(folder), "max_cycles=1")
        for name, case in cases.items():
            pairs = [_side_by_side(case, Path(folder)) for _ in range(case.repeats)]
            now, before = (sorted(runs, key=lambda r: r["seconds"])[len(runs) // 2] for runs in zip(*pairs))
            rows.append({"case": name, "now": now, "release": before})
            print(json.dumps(rows[-1]), file=sys.stderr, flush=True)
    return rows


def spheres() -> list[Row]:
    return molecules(SPHERES)


def table(rows: list[Row]) -> Table:
    def both(row: Row, value: Any, digits: str) -> str:
        return " / ".join(f"{value(row[version]):{digits}}" for version in ("now", "release"))

    lines: Table = [["case", "bracket", "estimate", "width (mHa)", "narrower", "seconds", "GB"]]
    for row in rows:
        now = row["now"]
        line = [row["case"], f"[{now['lower']:.5f}, {now['upper']:.5f}]"]
        line += [f"{now['estimate']:.5f} +- {now['estimate_error']:.5f}"]
        line += [
            both(row, lambda r: 1e3 * r["width"], ".4g"),
            f"{row['release']['width'] / now['width']:.1f}",
        ]
        line += [both(row, lambda r: r["seconds"], ".3g")]
        lines.append([*line, f"{now['gb']:.1f}"])
    return lines


def parallel() -> list[Row]:
    """Water to the same tolerance on one core, on two threads, and on two ranks."""
    case = Case(molecule(WATER), 600, ("absolute_tolerance=2.5e-3",))
    cores = _cores()
    return [
        command(case, ROOT, cores[:1]) | {"way": "one core"},
        command(case, ROOT, cores, threads=2) | {"way": "two threads"},
        command(case, ROOT, cores, "trainer.devices=2") | {"way": "two ranks"},
    ]


def parallel_table(rows: list[Row]) -> Table:
    lines = [
        [
            r["way"],
            f"{1e3 * r['width']:.1f}",
            f"{r['seconds']:.0f}",
            f"{rows[0]['seconds'] / r['seconds']:.2f}",
        ]
        for r in rows
    ]
    return [["on", "width (mHa)", "seconds", "times as fast"], *lines]


def clusters() -> list[Row]:
    """Six waters on two cores; then ever more of them, with a budget that only the least bracket fits."""
    six = command(Case(molecule(waters(6), "sto-3g"), 600), ROOT, _cores(), threads=2)
    least = [command(Case(molecule(waters(n), "sto-3g"), 20), ROOT, _cores()[:1]) for n in (1, 2, 4, 8, 16)]
    return [six | {"budget": 600}, *(row | {"budget": 20} for row in least)]


def clusters_table(rows: list[Row]) -> Table:
    lines: Table = [["electrons", "max_seconds", "width (mHa an electron)", "seconds", "GB"]]
    for r in rows:
        each = 1e3 * r["width"] / r["electrons"]
        lines.append([r["electrons"], r["budget"], f"{each:.3g}", f"{r['seconds']:.0f}", f"{r['gb']:.1f}"])
    return lines
