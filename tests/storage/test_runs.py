"""Run directories: what they hold, and that nothing is lost to a kill or a full disk."""

import errno
import json
import multiprocessing
import os
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from support import BOUNDS, COMMAND, SEED, lopsided_line, wait_for
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import sce_torch
from sce_torch import InputError
from sce_torch.cli import main
from sce_torch.solver.loop import Solver
from sce_torch.storage.checkpoint import read_checkpoint
from sce_torch.storage.directory import RunDirectory

SETTINGS = {"tolerance": 1e-10, "max_seconds": None, "nodes": 64, "start": "hartree", "optimizer.steps": 3}
SETTINGS["seed"] = SEED
QUICK = ["density.kind=exponential", "density.rate=2", "trainer.logger=false"]
ENDLESS = [*QUICK, *(f"{key}={value}" for key, value in SETTINGS.items())]


def assert_resumes_exactly(cli):
    """One more cycle ends where an unbroken run of as many cycles does."""
    stored = read_checkpoint("run")
    cycles = stored.state.cycle + 1
    density = stored.problem.density
    resumed = cli("train", "--out", "run", "--resume", f"max_cycles={cycles}", "--json")[1]
    unbroken = sce_torch.solve(density, max_cycles=cycles, **SETTINGS).to_dict()
    assert [resumed[key] for key in BOUNDS] == [unbroken[key] for key in BOUNDS]
    return resumed


def test_a_run_from_a_table_outlives_its_file(cli, tmp_path):
    r = np.linspace(0, 20, 2001)
    np.savetxt("hélium 1.txt", np.c_[r, 2 * np.exp(-2 * r) / np.pi])
    status, out, err = cli("train", "hélium 1.txt")
    (run,) = (tmp_path / "runs").iterdir()
    assert status == 0 and "W_inf" in out and run.name in out and "cycle 1" in err
    record = json.loads((run / "result.json").read_text())
    assert record["lower"] <= 0.3391805 <= record["upper"] + 1e-7 and record["format_version"] == 3
    again = cli("train", "--config", run / "config.yaml", "trainer.logger=false", "--json")[1]
    assert again | {"seconds": 0} == record | {"seconds": 0}

    board = EventAccumulator(str(run)).Reload()
    scalars = {f"bounds/{name}" for name in ("lower", "upper", "gap", "g")}
    assert {*scalars, "training/restarts_found_lower"} <= set(board.Tags()["scalars"])
    assert set(board.Tags()["images"]) == {"pictures/potential", "pictures/slack"}
    assert board.Scalars("bounds/gap")[-1].value == pytest.approx(record["gap"])

    os.remove("hélium 1.txt")
    assert sce_torch.load(run).to_dict() == record
    fresh = cli("evaluate", run / "checkpoints" / "best.ckpt", "--json")[1]
    assert fresh["lower"] != record["lower"] and fresh["lower"] == pytest.approx(record["lower"], rel=1e-6)
    assert cli("train", "--out", run, "--resume", "--json")[1] == record


@contextmanager
def forked(words):
    """The command in a copy of this process, which has made its imports."""

    def run():
        torch.set_num_threads(1)  # OpenMP's threads do not survive a fork
        main(words)

    process = multiprocessing.get_context("fork").Process(target=run)
    process.start()
    try:
        yield SimpleNamespace(pid=process.pid, poll=lambda: process.exitcode)
        process.join(600)
    finally:
        process.kill()


def started(words):
    return subprocess.Popen([*COMMAND, *words], stderr=subprocess.DEVNULL)


@pytest.mark.parametrize(
    ("start", "number", "status", "cycle", "electrons"),
    [
        (forked, signal.SIGKILL, -9, 1, 2),
        (forked, signal.SIGTERM, 143, 0, 2),
        pytest.param(started, signal.SIGKILL, -9, 1, 3, marks=pytest.mark.slow),
        pytest.param(started, signal.SIGINT, 130, 2, 2, marks=pytest.mark.slow),
    ],
)
def test_a_killed_run_resumes_to_the_unbroken_result(cli, tmp_path, start, number, status, cycle, electrons):
    last = tmp_path / "run" / "checkpoints" / "last.ckpt"
    with start(["train", *ENDLESS, f"density.electrons={electrons}", "--out", "run"]) as process:
        wait_for(lambda: last.exists() and read_checkpoint(last).state.cycle >= cycle, process)
        os.kill(process.pid, number)
    assert process.poll() == status and not (tmp_path / "run" / "result.json").exists()
    early = cli("evaluate", "run", "--json")[1]
    resumed = assert_resumes_exactly(cli)
    assert early["lower"] <= resumed["upper"] and resumed["lower"] <= early["upper"]


def test_ctrl_c_ends_a_command_with_status_130(cli):
    with forked(["train", *ENDLESS, "--out", "run"]) as process:
        wait_for(Path("run/checkpoints/last.ckpt").exists, process)
        os.kill(process.pid, signal.SIGINT)
    assert process.poll() == 130 and read_checkpoint("run").record is None


def test_a_full_disk_keeps_the_last_checkpoint(cli, tmp_path, monkeypatch):
    room = iter(range(4, -100, -1))

    def fsync(_):
        if next(room) <= 0:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        status, _, err = cli("train", *ENDLESS, "--out", "run")
    assert status == 1 and "No space left" in err and not list(tmp_path.rglob("*.partial"))
    assert_resumes_exactly(cli)


def test_an_earlier_run_is_never_overwritten(cli, tmp_path):
    assert cli("train", *QUICK, "--out", "run")[0] == 0
    before = {path: path.read_bytes() for path in (tmp_path / "run").rglob("*.*")}
    for words, message in [
        ([], "already holds a run"),
        (["--resume", "density.rate=3"], "different density"),
        (["--resume", "potential.kind=grid"], "different potential"),
        (["--resume", "optimizer.kind=nelder_mead"], "Nelder-Mead suits"),
    ]:
        status, _, err = cli("train", *QUICK, "--out", "run", *words)
        assert status == 2 and message in err
    assert before == {path: path.read_bytes() for path in (tmp_path / "run").rglob("*.*")}


def test_runs_of_the_same_second_get_their_own_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("time.strftime", lambda _: "now")
    with RunDirectory(None) as first, RunDirectory(None) as second:
        assert first.path != second.path
        with pytest.raises(InputError, match="still going"):
            RunDirectory(first.path, resume=True)


def test_solve_writes_and_resumes_a_run(cli, tmp_path):
    options = {"out": tmp_path / "run", "start": "hartree", "trainer": {"logger": False}}
    first = sce_torch.solve(lopsided_line(2), max_cycles=0, **options)
    with pytest.raises(InputError, match="different density"):
        sce_torch.solve(lopsided_line(2, 1.0), resume=True, **options)
    second = sce_torch.solve(lopsided_line(2), resume=True, **options)
    assert (first.status, second.status) == ("budget", "tolerance") and second.w_inf is None
    assert sce_torch.load(tmp_path / "run").potential([[1.0]]) == second.potential([[1.0]])
    os.rename("run", "moved")
    assert cli("train", "--out", "moved", "--resume", "tolerance=5e-4", "nodes=64", "--json")[1]["gap"] < 5e-4
    assert read_checkpoint("moved").state.sizes.nodes == 64


def test_lightning_s_limits_end_a_run_with_valid_bounds(cli):
    record = cli("train", *QUICK, "start=hartree", "tolerance=1e-9", "trainer.max_steps=3", "--json")[1]
    assert record["status"] == "budget" and record["lower"] <= 0.3391805
    assert read_checkpoint(next(Path("runs").iterdir())).state.steps == 3


def test_a_resumed_run_sets_its_old_result_aside(cli, monkeypatch):
    first = cli("train", *ENDLESS, "max_cycles=0", "--out", "run", "--json")[1]
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Solver, "step", Mock(side_effect=KeyboardInterrupt))
        cli("train", "--out", "run", "--resume", "max_cycles=1")
    assert not Path("run/result.json").exists()
    assert json.loads(Path("run/result.previous.json").read_text()) == first
    assert cli("train", "--out", "run", "--resume", "max_cycles=0")[0] == 0
    assert [path.name for path in Path("run").glob("*.json")] == ["result.json"]
    for path in Path("run").rglob("*.ckpt"):
        path.unlink()
    assert "already holds a result.json" in cli("train", *ENDLESS, "--out", "run", "--resume")[2]
