"""Energy differences: the gain from an earlier result, and the scatter of interaction energies over seeds."""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import sce_torch
from benchmarks.measure import Row, Table
from sce_torch import densities, dft

# The first atom moves along z. Each has its lengths in angstrom, and the width to reach in hartree.
BONDS = {
    "H2O to 5 mHa": ("H 0 0 {}; O 0 0 0; H 0.928 0 -0.24", 0.958, 5e-3),
    "H2O to 2.5 mHa": ("H 0 0 {}; O 0 0 0; H 0.928 0 -0.24", 0.958, 2.5e-3),
    "N2 to 8 mHa": ("N 0 0 {}; N 0 0 0", 1.098, 8e-3),
    "LiH to 0.3 mHa": ("H 0 0 {}; Li 0 0 0", 1.595, 3e-4),
}
MOVE = 0.02
COMPLEXES = {  # in bohr
    "He and H2": ("He 0 0 0; H 0 0 4.5; H 0 0 5.9", [[0], [1, 2]]),
    "Li+ and He": ("Li 0 0 0; He 0 0 3.8", [[0], [1]]),
    "He and Be, far apart": ("He 0 0 0; Be 0 0 25", [[0], [1]]),
}
SEEDS = range(100, 106)
KEYS = "w_inf", "w_inf_prime", "spl", "isi", "genisi2"


def _density(geometry: str, length: float) -> densities.Density:
    from pyscf import gto, scf

    return densities.from_pyscf(
        scf.RHF(gto.M(atom=geometry.format(length), basis="cc-pvdz", verbose=0)).run()
    )


def _start(name: str) -> Row:
    geometry, length, width = BONDS[name]
    earlier = sce_torch.solve(_density(geometry, length), absolute_tolerance=width)
    row: Row = {"case": name}
    for way, start in ("afresh", "plan"), ("started", earlier):
        density = _density(geometry, length + MOVE)
        began = time.process_time()
        result = sce_torch.solve(density, absolute_tolerance=width, seed=1, start=start)
        row[way] = result.to_dict() | {"seconds": time.process_time() - began}
    print(row, file=sys.stderr, flush=True)
    return row


def starts() -> list[Row]:
    """Two cases at a time. The two ways of each run in turn in one process, and CPU time is compared."""
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(_start, BONDS))


def starts_table(rows: list[Row]) -> Table:
    lines: Table = [["case", "afresh: width (mHa), seconds", "started", "times as fast"]]
    for row in rows:
        ways = row["afresh"], row["started"]
        cells = [f"{1e3 * (way['upper'] - way['lower']):.2f}, {way['seconds']:.1f}" for way in ways]
        lines.append([row["case"], *cells, f"{ways[0]['seconds'] / ways[1]['seconds']:.1f}"])
    return lines


def _interaction(name: str, seed: int) -> Row:
    from pyscf import gto

    geometry, fragments = COMPLEXES[name]
    charge = int("+" in name)
    mol = gto.M(atom=geometry, unit="bohr", basis="cc-pvdz", charge=charge, verbose=0)
    found = dft.interaction_energy(mol, fragments, charges=[charge, 0], seed=seed)
    return {"case": name, "seed": seed} | found.to_dict()


def interactions() -> list[Row]:
    runs = [(name, seed) for name in COMPLEXES for seed in SEEDS]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(_interaction, *zip(*runs)))


def interactions_table(rows: list[Row]) -> Table:
    """The standard deviation over seeds, and the stated error, in microhartree."""
    lines: Table = [["complex", *KEYS]]
    for name in COMPLEXES:
        runs = [row for row in rows if row["case"] == name]
        scatter = [1e6 * np.std([row[key] for row in runs], ddof=1) for key in KEYS]
        stated = [1e6 * np.mean([row["errors"][key] for row in runs]) for key in KEYS]
        lines.append([name, *(f"{a:.2g} / {b:.2g}" for a, b in zip(scatter, stated))])
    return lines
