"""Many inputs in one command."""

import csv
import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support import COMMAND, wait_for

from sce_torch.batch.job import Job
from sce_torch.batch.process import Report
from sce_torch.batch.run import row_of, write_table

QUICK = "potential.kind=gaussian", "max_cycles=0", "nodes=32", "trainer.logger=false"


def write_atom(name, rate, scale=1.0):
    r = np.linspace(0, 30, 1501)
    Path(name).parent.mkdir(exist_ok=True)
    np.savetxt(name, np.c_[r, scale * rate**3 * np.exp(-rate * r) / (4 * np.pi)])


def rows(folder="out"):
    return list(csv.DictReader(Path(folder, "results.csv").read_text().splitlines()))


def test_a_bad_input_gets_its_row_and_stops_no_other(cli):
    write_atom("a/he.txt", 2)
    Path("b").mkdir()
    Path("b/he.yaml").write_text("density: {kind: exponential, rate: 4}")
    Path("=cmd.txt").write_text("nothing")
    words = "batch", "a/he.txt", "=cmd.txt", *QUICK, "b/he.yaml", "--out", "out", "--jobs", "2"
    status, out, err = cli(*words)
    first, bad, second = rows()
    assert status == 2 and out.strip() == "out/results.csv" and "3/3" in err
    assert bad["input"] == "'=cmd.txt" and "not a density file" in bad["error"] and not bad["lower"]
    assert [float(row["upper"]) for row in (first, second)] == pytest.approx([0.3391805, 0.678361], rel=1e-5)
    record = json.loads(Path("out", second["run"], "result.json").read_text())
    assert (
        record.keys() <= second.keys() and float(second["lower"]) == record["lower"] and not second["error"]
    )
    assert float(second["hPC_w_inf"]) == record["models"]["hPC"]["w_inf"]
    assert "--resume" in cli(*words)[2] and rows() == [first, bad, second]

    write_atom("a/he.txt", 3)  # its old result must not stand for it
    assert cli("batch", "a/he.txt", "--out", "out", "--resume")[0] == 2
    kept, changed = rows()
    assert kept == second and "different density" in changed["error"]


@pytest.mark.slow
def test_a_killed_batch_repeats_no_finished_run(cli):
    for name in "ab":
        write_atom(f"{name}.txt", 2)
    with subprocess.Popen(
        [*COMMAND, "batch", "a.txt", "b.txt", *QUICK, "--out", "out", "--jobs", "1"]
    ) as process:
        wait_for(lambda: Path("out/results.csv").exists() and rows()[0]["lower"], process)
        process.kill()
    before = rows()[0], Path("out/a/result.json").stat().st_mtime_ns
    assert cli("batch", "--out", "out", "--resume")[0] == 0
    assert (rows()[0], Path("out/a/result.json").stat().st_mtime_ns) == before
    assert rows()[1]["upper"] == before[0]["upper"] and "sigma" in rows()[1]["parameters"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["be", "tolerence=1e-3"], "did you mean"),
        (["be", "seed=-1"], "seed"),
        (["be", "--jobs", "0"], "--jobs"),
        (["seed=1"], "at least one"),
        (["be", "density.path=a"], "each input"),
        (["be", "a.txt", "potential.widht=64"], "did you mean 'width'"),
        (["be", "trainer.max_epoch=1"], "max_epochs"),
        (["a.xyz", "density.bases=sto-3g"], "did you mean 'basis'"),
        (["a.xyz", "b.xyz", "density.xyz=c.xyz"], "density.xyz"),
    ],
)
def test_what_is_wrong_for_every_input_is_refused_at_once(cli, words, cause):
    status, _, err = cli("batch", *words, "--out", "out")
    assert status == 2 and cause in err and not Path("out").exists()


def test_names_and_messages_stay_text_in_a_spreadsheet(tmp_path):
    names = "=1+1", "+x", "-x", "@x", " =x", "\t=x", "1e5", "1-2", "007", "TRUE"
    job = Job("be", True, [], str(tmp_path), "run", str(tmp_path))
    table = [row_of(name, job, Report({"w_inf": -1.5}, [], name)) for name in (*names, 'é, "b".txt', "1.txt")]
    write_table(tmp_path / "results.csv", table)
    found = rows(tmp_path)
    assert [row["input"] for row in found] == [*(f"'{name}" for name in names), 'é, "b".txt', "1.txt"]
    assert all(row["error"] == row["input"] and row["w_inf"] == "-1.5" for row in found)
