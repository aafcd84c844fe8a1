"""A batch that is resumed: its rows stay true to their files, and a refused command changes nothing."""

import json
import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
from support import COMMAND, wait_for
from test_batch import QUICK, rows, write_atom

from sce_torch.batch import process, tasks
from sce_torch.batch.job import Job, by_key
from sce_torch.batch.plan import make_plan
from sce_torch.batch.process import Report
from sce_torch.cli import main
from sce_torch.storage.locks import Lock

RESUME = "batch", "--out", "out", "--resume"
HYDROGEN = "2\n\nH 0 0 0\nH 0 0 {}\n"


def contents(folder="out"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    """A batch of one config that names a table. The table's count is off by enough for a warning."""
    home = tmp_path_factory.mktemp("solved")
    with pytest.MonkeyPatch.context() as patch:
        (home / "work").mkdir()
        patch.chdir(home / "work")
        patch.setenv("PYTHONWARNINGS", "ignore")
        write_atom("he.txt", 2, 1.0005)
        Path("he.yaml").write_text("density: {kind: file, path: he.txt}")
        assert main(["batch", "he.yaml", *QUICK, "--out", "out"]) == 0
    shutil.copytree(home / "work", home / "copy")
    return home


@pytest.fixture
def batch(solved, cli, monkeypatch):
    shutil.rmtree(solved / "work")
    shutil.copytree(solved / "copy", solved / "work")
    monkeypatch.chdir(solved / "work")
    return cli


def test_a_changed_table_behind_a_config_loses_its_row(batch):
    first = rows()
    assert "2.001" in first[0]["warnings"]
    write_atom("he.txt", 3)
    assert batch(*RESUME)[0] == 2 and "different density" in rows()[0]["error"] and not rows()[0]["lower"]
    write_atom("he.txt", 2, 1.0005)
    assert batch(*RESUME)[0] == 0 and rows() == first
    Path("he.txt").unlink()
    assert batch(*RESUME)[0] == 0 and rows() == first


@pytest.mark.slow
def test_a_run_without_digests_of_its_files_is_checked_and_not_repeated(batch):
    first = rows()
    stamp = Path("out/.batch/he.run")
    stamp.write_text(json.dumps({k: v for k, v in json.loads(stamp.read_text()).items() if k != "files"}))
    before = contents("out/he")
    assert batch(*RESUME)[0] == 0 and rows() == first and contents("out/he") == before


@pytest.mark.parametrize("file", ["h2.xyz", ".CHRG", ".UHF"])
@pytest.mark.parametrize("word", ["h2.xyz", "h2.yaml"])
def test_every_file_of_a_geometry_counts(cli, word, file):
    Path("h2.xyz").write_text(HYDROGEN.format(0.74))
    Path(".UHF").write_text("0")
    Path("h2.yaml").write_text("density: {kind: pyscf, xyz: h2.xyz}")
    job = make_plan([word], {}, Path("out"), False).rows[0][1]
    for folder in job.folder, job.file("").parent:
        folder.mkdir(parents=True)
    (job.folder / "result.json").write_text('{"lower": 1}')
    job.remember(job.stamp(), [])
    assert job.finished()
    Path(file).unlink() if file == ".UHF" else Path(file).write_text("1")
    assert job.finished() is None


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["potential.widht=64"], "widht"),
        (["he.yaml", "be", "density.electron=2"], "density.electron"),
        (["be", "optimizer.steps=0"], "optimizer.steps"),
        (["trainer.precision=16"], "float64"),
        (["density.basis=sto-3g", "he.yaml", "h2.xyz"], "he.yaml: Unknown key"),
        (["potential.kind=grid"], "different potential"),
        pytest.param(["nodes=1000000"], "max_memory_gb", marks=pytest.mark.slow),
        pytest.param(["trainer.num_nodes=2"], "single process", marks=pytest.mark.slow),
        pytest.param(["density.electrons=3"], "electrons", marks=pytest.mark.slow),
    ],
)
def test_a_refused_command_changes_nothing(batch, words, cause):
    before = contents()
    status, _, err = batch(*RESUME, *words)
    assert status == 2 and cause in err and contents() == before
    assert batch(*RESUME)[0] == 0 and contents() == before


@pytest.mark.parametrize("word", ["potential.widht=64", "trainer.foo=1", "interaction.kind=yukawa"])
def test_a_stored_setting_that_a_run_cannot_take_blocks_no_resume(batch, word):
    first = rows()
    file = Path("out/.batch/plan.json")
    plan = json.loads(file.read_text())
    file.write_text(json.dumps(plan | {"settings": plan["settings"] | by_key([word])}))
    status, _, err = batch(*RESUME)
    assert status == 0 and rows() == first and err.startswith("warning: ")


def test_a_new_kind_leaves_out_the_keys_of_the_old(cli):
    Path("out/.batch").mkdir(parents=True)
    first = by_key(["optimizer.rate=0.1", "optimizer.kind=envelope", "optimizer.steps=3"])
    make_plan(["be"], first, Path("out"), False).store(Path("out"))
    plan = make_plan([], by_key(["optimizer.kind=bundle"]), Path("out"), True)
    assert sorted(plan.rows[0][1].settings) == ["optimizer.kind=bundle", "optimizer.steps=3"]


def test_warnings_outlast_a_kill_and_a_resume(batch, monkeypatch):
    """The process that goes on does not build the density, so it says nothing."""
    Path("out/.batch/he.log").write_text("warning: An excited solution.\n")
    monkeypatch.setattr(tasks, "run_child", lambda *_: Report({}, []))
    for words in [], ["max_seconds=99"], []:
        assert batch(*RESUME, *words)[0] == 0
        assert "2.001" in rows()[0]["warnings"] and rows()[0]["warnings"].endswith("An excited solution.")


def test_a_dask_cluster_gives_records_and_errors(batch):
    """The worker takes up a run whose table has new bytes but the same density."""
    from distributed import LocalCluster

    first = rows()[0]
    Path("he.txt").write_text("# a comment\n" + Path("he.txt").read_text())
    with LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as cluster:
        status = batch(*RESUME, "he.yaml", "gone.txt", "--scheduler", cluster.scheduler_address)[0]
    assert status == 2 and rows()[0] == first and "no file" in rows()[1]["error"]
    assert float(first["upper"]) == pytest.approx(0.3391805, rel=1e-5)


def test_the_wait_for_a_run_s_lock_ends(batch, monkeypatch):
    monkeypatch.setattr(tasks, "Patience", partial(tasks.Patience, silent=0.0))
    lock = Lock(Path("out/.batch/he.lock"))
    assert lock.acquire()
    status = batch(*RESUME, "max_seconds=99")[0]
    lock.release()
    assert status == 1 and "still at this run" in rows()[0]["error"]


def test_a_run_inherits_no_launcher_and_no_pipe(tmp_path, monkeypatch):
    foreign = (
        "MALLOC_TRIM_THRESHOLD_",
        "PMI_RANK",
        "PMIX_RANK",
        "OMPI_COMM_WORLD_SIZE",
        "SLURM_NTASKS",
        "RANK",
    )
    for name in *foreign, "RANKING":
        monkeypatch.setenv(name, "2")
    seen = {}
    start = subprocess.Popen
    monkeypatch.setattr(
        subprocess, "Popen", lambda _, **options: seen.update(options) or start([sys.executable, "-c", ""])
    )
    assert process.run_child([], tmp_path / "log", ".", "3").status == 0
    assert not seen["env"].keys() & foreign and seen["stdin"] == subprocess.DEVNULL
    assert (seen["env"]["RANKING"], seen["env"]["MKL_NUM_THREADS"]) == ("2", "3")


@pytest.mark.slow
def test_a_run_ends_with_its_batch(cli):
    words = "batch", "be", "tolerance=1e-10", "max_seconds=9999", "--out", "out"
    with subprocess.Popen([*COMMAND, *words]) as parent:
        wait_for(Path("out/be/checkpoints/last.ckpt").exists, parent)
        parent.kill()
    lock = Lock(Path("out/be/checkpoints/.lock"))
    assert tasks.Patience().take(lock, Job("be", True, [], os.path.abspath("out"), "be", "."), 0)
    lock.release()


@pytest.mark.slow
def test_xyz_files_take_a_basis_and_their_warnings_reach_the_rows(cli):
    Path("h2.xyz").write_text(HYDROGEN.format(0.74))
    Path("water.xyz").write_text("3\n\nO 0 0 0\nH 0 1.43 1.11\nH 0 -1.43 1.11\n")  # in bohr
    words = "batch", "h2.xyz", "water.xyz", "density.basis=sto-3g", *QUICK, "--jobs", "1", "--out", "out"
    assert cli(*words)[0] == 0
    assert [row["electrons"] for row in rows()] == ["2", "10"] and "bohr" in rows()[1]["warnings"]
    assert "sto-3g" in Path("out/h2/config.yaml").read_text()
    Path("h2.xyz").write_text(HYDROGEN.format(0.75))
    assert cli(*RESUME)[0] == 2 and "different density" in rows()[0]["error"] and rows()[1]["lower"]


@pytest.mark.parametrize(
    "expected",
    [
        {"a/h2o/struc.xyz": "h2o", "a/f-/struc.xyz": "f-", "a/1.5/struc.xyz": "1.5", "a/he.xyz": "he"},
        {"a/h2o/struc.xyz": "a_h2o_struc", "b/h2o/struc.xyz": "b_h2o_struc", "b/o2/struc.xyz": "o2"},
        {"a/he.txt": "a_he", "a/ne.txt": "a_ne", "b/he.txt": "b_he", "b/ne.txt": "b_ne"},
        {"a/he.txt": "he", "a/he.csv": "he-2"},
        {"be": "be", "a/be.txt": "a"},
    ],
)
def test_inputs_of_one_name_are_named_by_their_folders(expected, tmp_path):
    plan = make_plan(list(expected), {}, tmp_path / "out", False)
    assert {word: job.name for word, job in plan.rows} == expected


def test_stored_runs_keep_their_numbered_folders(tmp_path):
    words = [str(tmp_path / name / "struc.xyz") for name in ("h2o", "o2", "n2")]
    names = "struc", "struc-2"
    runs = {word: {"input": word, "is_config": False, "name": name} for word, name in zip(words, names)}
    (tmp_path / "out/.batch").mkdir(parents=True)
    (tmp_path / "out/.batch/plan.json").write_text(json.dumps({"settings": {}, "runs": runs}))
    assert [job.name for _, job in make_plan(words, {}, tmp_path / "out", True).rows] == [*names, "n2"]
