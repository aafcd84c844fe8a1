"""Real ranks, on the loopback address."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import pytest
from support import COMMAND, assert_plan_is_behind_upper, run_command, wait_for

import sce_torch
from sce_torch.ranks import Ranks

DIMER = [
    "density={kind: gaussians, centres: [[0, 0, 0], [0, 0, 2]], widths: 0.6, charges: 1}",
    "tolerance=3e-3",
]
ENDLESS = ["--config", "be_grid", "tolerance=1e-10", "trainer.logger=false"]


def test_two_ranks_share_one_run(cli, tmp_path):
    shared = run_command("train", *DIMER, "trainer.devices=2", "--json")
    (run,) = (tmp_path / "runs").iterdir()
    assert shared["status"] == "tolerance" and len(list(run.glob("events.*"))) == 1
    assert_plan_is_behind_upper(sce_torch.load(run))
    alone = cli("evaluate", run, "--json")[1]
    assert alone["lower"] == pytest.approx(shared["lower"], rel=1e-4)
    assert max(alone["lower"], shared["lower"]) < min(alone["upper"], shared["upper"])


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="finds the second rank in /proc")
def test_a_lost_rank_ends_the_job_and_one_process_resumes_it(cli, tmp_path):
    command = [*COMMAND, "train", *ENDLESS, "trainer.devices=2", "--out", "run"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        wait_for((tmp_path / "run" / "checkpoints" / "best.ckpt").exists, process)
        child = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()[0]
        os.kill(int(child), signal.SIGKILL)
        err = process.communicate(timeout=120)[1]
    assert process.returncode != 0 and ("was lost" in err or "terminated with code" in err)
    record = cli("train", "--config", "be_grid", "--out", "run", "--resume", "--json")[1]
    assert record["status"] == "tolerance" and record["lower"] <= 3.248502


def test_a_sum_with_a_lost_rank_says_so(monkeypatch):
    monkeypatch.setattr("torch.distributed.all_reduce", Mock(side_effect=RuntimeError("Connection closed")))
    with pytest.raises(ConnectionError, match="was lost"):
        Ranks(0, 2).total(1.0)


def test_bad_input_ends_every_rank(tmp_path):
    command = [*COMMAND, "train", "--config", "trimer", "potential.kind=grid", "trainer.devices=2"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=300)
    assert done.returncode == 2 and done.stderr.count("\n") == 1 and not list(tmp_path.iterdir())


@pytest.mark.slow
def test_torchrun_on_two_nodes_resumes_a_run_of_one_process(cli, tmp_path):
    first = cli("train", "--config", "be", "max_cycles=0", "start=hartree", "--out", "run", "--json")[1]
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1"]
    launch += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    words = ["-m", "sce_torch", "train", "--config", "be", "--out", "run", "--resume"]
    nodes = [subprocess.Popen([*launch, f"--node-rank={k}", *words]) for k in range(2)]
    assert [node.wait(timeout=600) for node in nodes] == [0, 0]
    result = sce_torch.load("run")
    assert first["lower"] < 3.24843 <= result.lower <= 3.248502 and result.status == "tolerance"
    assert_plan_is_behind_upper(result, 1e-6)
