"""SLURM, simulated by its variables and a stand-in `scontrol`; and installations that cannot be written."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import torch
from support import BOUNDS, COMMAND

import sce_torch
from sce_torch import InputError
from sce_torch.solver.loop import Solver
from sce_torch.training.trainer import Session

SMALL = ["density.kind=exponential", "density.rate=2", "potential={kind: grid, knots: 12}", "nodes=32"]
SMALL += [
    "optimizer.kind=envelope",
    "optimizer.steps=1",
    "tolerance=1e-7",
    "max_cycles=2",
    "trainer.logger=false",
]
NOBODY = 65534


def allocation(tasks, **more):
    """What a batch script sees."""
    values = {"JOB_ID": 41, "JOB_NAME": "sce", "NTASKS": tasks, "NNODES": 1, "NODELIST": "127.0.0.1"}
    values |= {"PROCID": 0, "LOCALID": 0, "NODEID": 0} | more
    return {f"SLURM_{name}": str(value) for name, value in values.items()}


def step(tasks, index, allocated=None, **more):
    """What a task of `srun` sees."""
    values = {"STEP_ID": 0, "STEP_NUM_TASKS": tasks, "STEP_NUM_NODES": 1, "STEP_NODELIST": "127.0.0.1"}
    return allocation(allocated or tasks, **values | {"PROCID": index, "LOCALID": index} | more)


@pytest.fixture
def enter(monkeypatch):
    monkeypatch.setattr("lightning.pytorch.utilities.rank_zero_only.rank", 0)  # a Trainer sets it for good

    def set_variables(variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)

    return set_variables


@pytest.mark.parametrize(
    ("variables", "trainer", "ranks", "rank", "starts_them"),
    [
        (allocation(4), {}, 1, 0, None),
        (allocation(4, NTASKS_PER_NODE=4), {"devices": 4}, 4, 0, True),
        (allocation(1), {"devices": 16}, 16, 0, True),
        (step(1, 0, allocated=4), {"devices": 2}, 2, 0, True),
        (step(4, 0, PTY_PORT=1), {"devices": 2}, 2, 0, True),
        (step(4, 3), {"devices": 4}, 4, 3, False),
        (step(2, 1, allocated=8, NTASKS_PER_NODE=8), {"devices": "auto"}, 2, 1, False),
        (step(4, 2, LOCALID=0, NODEID=1, NNODES=2), {"devices": 2, "num_nodes": 2}, 4, 2, False),
        (step(4, 2, STEP_NUM_NODES=2), {"devices": "auto"}, 4, 2, False),
        (step(4, 3), {}, 1, 0, None),
    ],
)
def test_ranks_follow_the_step_and_not_the_allocation(enter, variables, trainer, ranks, rank, starts_them):
    enter(variables)
    strategy = Session(trainer).trainer.strategy
    assert (strategy.world_size, strategy.global_rank, strategy.root_device.type) == (ranks, rank, "cpu")
    assert ranks == 1 or strategy.cluster_environment.creates_processes_externally != starts_them


def test_counts_that_disagree_are_reported(enter):
    enter(allocation(4))
    with pytest.raises(InputError, match="single process"):
        Session({"num_nodes": 2})
    enter(step(4, 0))
    with pytest.raises(InputError, match="started 4 tasks"):
        Session({"devices": 16})
    with pytest.warns(UserWarning, match="runs alone"):
        Session({})


class Killed(BaseException):
    pass


@pytest.mark.parametrize("out", [[], pytest.param(["--out", "runs/mine"], marks=pytest.mark.slow)])
def test_a_requeued_job_goes_on_from_its_checkpoint(cli, enter, monkeypatch, tmp_path, out):
    scontrol = tmp_path / "bin" / "scontrol"
    scontrol.parent.mkdir()
    scontrol.write_text(f'#!/bin/sh\necho "$@" >> "{scontrol.parent}/calls"\n')
    scontrol.chmod(0o755)
    torch.save({"state_dict": {}}, "hpc_ckpt_1.ckpt")
    enter(allocation(4) | {"PATH": f"{scontrol.parent}{os.pathsep}{os.environ['PATH']}"})
    unbroken = cli("train", *SMALL, "--out", "runs/other", "--json")[1]
    cycles = []
    ascend = Solver.step

    def warned_and_killed(solver):
        cycles.append(solver.state.cycle)
        if cycles == [0, 1]:
            signal.raise_signal(signal.SIGUSR1)
            raise Killed
        return ascend(solver)

    monkeypatch.setattr(Solver, "step", warned_and_killed)
    with pytest.raises(Killed):
        cli("train", *SMALL, *out)
    assert (scontrol.parent / "calls").read_text() == "requeue 41\n"
    assert signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL
    enter({"SLURM_RESTART_COUNT": "1"})
    record = cli("train", *SMALL, *out, "--json")[1]
    assert cycles == [0, 1, 1] and [record[key] for key in BOUNDS] == [unbroken[key] for key in BOUNDS]
    assert sorted(os.listdir()) == ["bin", "hpc_ckpt_1.ckpt", "runs"] and len(os.listdir("runs")) == 2
    assert "already holds a run" in cli("train", *SMALL, "seed=1", "--out", "runs/other")[2]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return {"MASTER_PORT": str(probe.getsockname()[1])}


@pytest.mark.slow
@pytest.mark.parametrize("tasks", [[step(2, 0), step(2, 1)], [allocation(4)]], ids=["srun", "sbatch"])
def test_two_ranks_in_a_job(cli, tasks):
    command = [*COMMAND, "train", *SMALL, "trainer.devices=2", "--json"]
    shared = os.environ | free_port()
    jobs = [subprocess.Popen(command, env=shared | task, stdout=subprocess.PIPE) for task in tasks]
    record = json.loads(b"".join(job.communicate(timeout=900)[0] for job in jobs))
    assert not any(job.returncode for job in jobs) and len(os.listdir("runs")) == 1
    alone = cli("train", *SMALL, "--json")[1]
    assert alone["lower"] != record["lower"] <= 0.3391805 + record["lower_error"]  # ranks have own streams


READ_ONLY = f"""
import os, sys, numba, numpy
numba.njit(lambda x: x.sum())(numpy.zeros(2))  # the libraries load while they can still be read
if os.geteuid() == 0:
    os.setgid({NOBODY}), os.setuid({NOBODY})
from sce_torch.kernels import bfgs, tree
print(tree.__file__, tree.kd_order(numpy.array([[1.0], [0.0]]), 1, 0.5, True)[0])
"""


@pytest.mark.skipif(not hasattr(os, "setuid"), reason="needs Unix permissions")
def test_a_read_only_installation_with_a_read_only_home():
    with tempfile.TemporaryDirectory() as folder:  # pytest's own folders are closed to other users
        source = Path(sce_torch.__file__).parent
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(source, Path(folder, "sce_torch"), ignore=ignored)
        for path in Path(folder), *Path(folder).rglob("*"):
            path.chmod(0o555)
        variables = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
        variables |= {"HOME": folder, "PYTHONPATH": folder}
        command = [sys.executable, "-c", READ_ONLY]
        done = subprocess.run(command, env=variables, cwd=folder, capture_output=True, text=True)
    if "ModuleNotFoundError" in done.stderr:
        pytest.skip("another user cannot read this Python's libraries")
    assert done.stdout.startswith(folder) and done.stdout.endswith("[1 0]\n"), done.stderr
    assert done.stderr.count("Set NUMBA_CACHE_DIR") == 1
