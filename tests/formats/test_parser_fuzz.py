"""A damaged file gives a density or an InputError, never another exception."""

import random
import re
from pathlib import Path

import numpy as np
import pytest

from sce_torch import InputError
from sce_torch.densities.files.reader import read
from sce_torch.formats.cube import write_cube
from sce_torch.formats.xyz import read_frames

WORDS = [
    b"",
    b"0",
    b"-1",
    b"nan",
    b"1e300",
    b"1e-300",
    b"99999999999",
    b"x",
    b"\n",
    b"1,5",
    b"\xff",
    b"2.5",
    b'"',
]
SAMPLES = {"molden": "he2_ghost_psi4_1.0.molden", "wfn": "h2o_sto3g.wfn", "wfx": "water_sto3g_hf.wfx"}
SAMPLES |= {"fchk": "h2o_sto3g.fchk", "mkl": "h2_sto3g.mkl", "mwfn": "ch3_hf_sto3g_fchk_multiwfn3.7.mwfn"}


def write_original(path):
    kind = path.suffix[1:]
    x = np.linspace(-3, 3, 9)
    if kind == "csv":
        r = np.linspace(0, 4, 30)
        np.savetxt(path, np.c_[r, 2 * np.exp(-(r**2)) / np.pi**1.5], delimiter=",", header="r,rho")
    elif kind == "cube":
        values = np.exp(-(x**2) - x[:, None] ** 2 - x[:, None, None] ** 2) * 2 / np.pi**1.5
        write_cube(path, np.full(3, -3), np.eye(3) * 0.75, values, [2], np.zeros((1, 3)), "He")
    elif kind == "xyz":
        path.write_text("2\nLiH\nLi 0 0 0\nH 0 0 1.6\n")
    elif kind == "chk":
        pytest.importorskip("pyscf").M(atom="He", basis="6-31g", verbose=0).RHF().run(chkfile=str(path))
    else:
        data = Path(pytest.importorskip("iodata").__file__).parent / "test" / "data"
        path.write_bytes((data / SAMPLES[kind]).read_bytes())


def mutated(data, rng, same_length):
    words = [match.span() for match in re.finditer(rb"[^\s,\0]+", data)]
    if same_length:  # within the molecule's JSON; test_chk.py damages the HDF5 records
        first, last = re.search(rb'\{"[ -~]+\}', data).span()
        words = [(start, end) for start, end in words if first < start and end < last]
    start, end = rng.choice(words[: rng.choice([40, len(words)])])
    if rng.random() < 0.15:
        return data[:start]
    word = rng.choice(WORDS)
    return data[:start] + (word.ljust(end - start)[: end - start] if same_length else word) + data[end:]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["csv", "cube", "xyz", "chk", *SAMPLES])
def test_mutated_files(tmp_path, kind):
    path = tmp_path / f"f.{kind}"
    rng = random.Random(0)
    refused = 0
    write_original(path)
    original = path.read_bytes()
    trials = 12 if kind == "chk" else 80  # each chk file takes a process
    for _ in range(trials):
        path.write_bytes(mutated(original, rng, same_length=kind == "chk"))
        try:
            result = read_frames(path)[0].positions if kind == "xyz" else read(path).centroid
        except InputError:
            refused += 1
        else:
            assert np.isfinite(result).all()
    assert refused > 0
    path.write_bytes(original)
    assert read_frames(path)[0] if kind == "xyz" else read(path)
