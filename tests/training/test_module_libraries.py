"""`SCEModule` beside Lightning's callbacks, file systems, devices and SLURM handler."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import fsspec
import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch import callbacks
from lightning.pytorch.plugins.environments import SLURMEnvironment
from support import problem_of
from test_clusters import Killed, free_port, step
from test_module import ENDLESS, HELIUM, POINTS, fit

import sce_torch
from sce_torch import InputError, SCEModule
from sce_torch.adversary import build_adversary, tabulator_for
from sce_torch.adversary.batched import Batched
from sce_torch.adversary.compiled import Compiled
from sce_torch.config.schema import Settings
from sce_torch.potentials import build_potential
from sce_torch.solver.loop import Solver

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def untrained():
    return SCEModule(HELIUM, **ENDLESS)


@pytest.mark.parametrize(
    ("callback", "reason"),
    [
        (callbacks.LearningRateMonitor(), "learning rate"),
        (callbacks.LearningRateFinder(), "learning rate"),
        (callbacks.StochasticWeightAveraging(0.1), "average"),
        (callbacks.EMAWeightAveraging(), "average"),
        (callbacks.WeightAveraging(), "average"),
        (callbacks.ModelPruning("l1_unstructured"), "own copy"),
        (callbacks.BackboneFinetuning(), "own copy"),
        (callbacks.BatchSizeFinder(), "no batches"),
        (callbacks.GradientAccumulationScheduler({0: 2}), "no batches"),
        (callbacks.SpikeDetection(), "no loss"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_callback_that_cannot_work_is_refused_with_the_reason(untrained, callback, reason):
    before = untrained(POINTS).tolist()
    with pytest.raises(InputError, match=f"{type(callback).__name__}: .*{reason}"):
        fit(untrained, callback, max_epochs=2)
    assert untrained(POINTS).tolist() == before


def test_a_checkpoint_opens_from_the_url_that_it_was_written_to(tmp_path):
    module = SCEModule(HELIUM, **ENDLESS)
    saver = callbacks.ModelCheckpoint(f"memory://{tmp_path.name}", save_last=True)
    fit(module, saver, max_epochs=1).save_checkpoint("a [1].ckpt")
    local = f"file://{tmp_path}/a [1].ckpt"
    for url in saver.best_model_path, saver.dirpath, local, "a [1].ckpt":
        assert SCEModule.load_from_checkpoint(url)(POINTS).tolist() == module(POINTS).tolist()
    fsspec.filesystem("memory").rm(saver.dirpath, recursive=True)
    with pytest.raises(InputError, match="no run or checkpoint at memory://"):
        sce_torch.load(saver.best_model_path)
    with pytest.raises(InputError, match="cannot be read: Protocol not known"):
        SCEModule.load_from_checkpoint("unheard://a.ckpt")


def test_the_compiled_adversary_serves_on_any_device():
    problem = problem_of("space")
    potential = build_potential(problem, Settings().potential, np.random.default_rng(0), 8, None)
    problem.device = torch.device("cuda")
    assert isinstance(build_adversary("auto", problem, potential), Compiled)
    assert isinstance(build_adversary("torch", problem, potential), Batched)
    assert tabulator_for("auto", problem, potential, 1e-3) is not None


@pytest.fixture
def scontrol(tmp_path, monkeypatch):
    """The file in which a stand-in notes its calls, each with the checkpoints that it found."""
    program = tmp_path / "bin" / "scontrol"
    program.parent.mkdir()
    program.write_text(f'#!/bin/sh\necho "$@" hpc_ckpt* >> "{tmp_path}/calls"\n')
    program.chmod(0o755)
    monkeypatch.setenv("PATH", f"{program.parent}{os.pathsep}{os.environ['PATH']}")
    return tmp_path / "calls"


@pytest.mark.parametrize("number", [signal.SIGUSR1, pytest.param(signal.SIGHUP, marks=pytest.mark.slow)])
def test_the_warning_signal_requeues_at_once_and_without_a_barrier(scontrol, monkeypatch, number):
    unbroken, broken, resumed = (SCEModule(HELIUM, **ENDLESS) for _ in range(3))
    fit(unbroken, max_epochs=2)
    monkeypatch.setenv("SLURM_NTASKS", "1")
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    ascend = Solver.step

    def warned_and_killed(solver):
        if solver.state.steps == 4:
            patch.setattr(broken.trainer.strategy, "barrier", lambda *_: pytest.fail("a barrier"))
            signal.raise_signal(number)
            raise Killed
        return ascend(solver)

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(Solver, "step", warned_and_killed)
        fit(broken, max_epochs=2, plugins=SLURMEnvironment(requeue_signal=number))
    assert scontrol.read_text() == "requeue 7 hpc_ckpt_1.ckpt\n"
    assert signal.getsignal(number) == signal.SIG_DFL
    assert fit(resumed, max_epochs=2).global_step == 6
    assert resumed(POINTS).tolist() == unbroken(POINTS).tolist()
    assert signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL


def test_the_user_s_own_handler_is_left_alone(scontrol, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "1")
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    seen = []
    warn = callbacks.LambdaCallback(on_train_start=lambda *_: signal.raise_signal(signal.SIGUSR1))
    signal.signal(signal.SIGUSR1, lambda *_: seen.append(1))
    try:
        fit(SCEModule(HELIUM, **ENDLESS), warn, max_steps=1)
    finally:
        signal.signal(signal.SIGUSR1, signal.SIG_DFL)
    assert seen == [1] and not scontrol.exists()


IN_A_SUM = """
import signal, lightning, sce_torch
from sce_torch.ranks import Ranks
add, sums = Ranks.sum, []

def warned(ranks, value):  # each rank is at another sum when the signal comes
    sums.append(1)
    if ranks.index in {warned} and len(sums) == 3 + ranks.index:
        signal.raise_signal(signal.SIGUSR1)
    return add(ranks, value)

module = sce_torch.SCEModule(sce_torch.densities.models.exponential(2, 0.0, 2.0), **{settings})
Ranks.sum = warned
lightning.Trainer(accelerator="cpu", devices=2, max_epochs=3, logger=False).fit(module)
"""


@pytest.mark.slow
@pytest.mark.parametrize("warned", [(0, 1), (1,)])
def test_the_warning_signal_requeues_two_ranks(scontrol, warned):
    Path("script.py").write_text(IN_A_SUM.format(warned=warned, settings=ENDLESS))
    shared = os.environ | free_port()
    tasks = [step(2, index, NTASKS_PER_NODE=2) for index in range(2)]
    jobs = [subprocess.Popen([sys.executable, "script.py"], env=shared | task) for task in tasks]
    try:
        assert [job.wait(900) for job in jobs] == [0, 0]
    finally:
        for job in jobs:
            job.kill()
    assert scontrol.read_text() == "requeue 41 hpc_ckpt_1.ckpt\n"
    assert isinstance(SCEModule.load_from_checkpoint("hpc_ckpt_1.ckpt"), lightning.LightningModule)
