"""A run's directory on a file system without `flock`."""

import errno
import multiprocessing
import os
import socket
import time
from pathlib import Path

import pytest

from sce_torch import InputError
from sce_torch.config.loading import validate
from sce_torch.config.schema import Config
from sce_torch.scf import run as scf_run
from sce_torch.storage import locks
from sce_torch.storage.directory import RunDirectory

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK], ids=errno.errorcode.get)
def no_flock(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", refuse)


def test_a_run_that_was_killed_on_another_host_resumes(no_flock, monkeypatch, tmp_path):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 0.5)

    def killed():
        socket.gethostname = lambda: "another-node"
        with RunDirectory(tmp_path) as directory:
            directory.write_checkpoint("last", b"old")
            os._exit(143)

    process = multiprocessing.get_context("fork").Process(target=killed)
    process.start()
    process.join()
    assert process.exitcode == 143
    assert "another-node" in (tmp_path / "checkpoints/.lock.lease").read_text()
    (tmp_path / "checkpoints/.lock").write_text("4711\nanother-node\n")  # as filelock's fallback leaves it
    with RunDirectory(tmp_path, resume=True) as directory:
        directory.write_checkpoint("last", b"new")
    assert (tmp_path / "checkpoints/last.ckpt").read_bytes() == b"new"


@pytest.mark.parametrize("no_flock", [errno.ENOSYS], indirect=True)
def test_a_run_that_is_still_going_keeps_its_directory(no_flock, monkeypatch, tmp_path):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 1.5)
    with RunDirectory(tmp_path) as directory:
        with pytest.raises(InputError, match="still going"):
            RunDirectory(tmp_path, resume=True)
        directory.write_result({})
    with RunDirectory(tmp_path / "next"):
        pass


def test_a_run_that_has_lost_its_lease_writes_no_more(no_flock, tmp_path):
    with RunDirectory(tmp_path) as first:
        Path(tmp_path, "checkpoints/.lock.lease").unlink()
        with RunDirectory(tmp_path, resume=True) as second:
            second.write_checkpoint("last", b"second")
            with pytest.raises(OSError, match="taken over"):
                first.write_checkpoint("last", b"first")
    assert (tmp_path / "checkpoints/last.ckpt").read_bytes() == b"second"


def test_the_wait_for_a_lease_is_no_part_of_an_scf_budget(monkeypatch, tmp_path):
    class Delayed(RunDirectory):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.waited = 1000.0

    def report(run, *_):
        raise TimeoutError(run.clock.remaining())

    monkeypatch.setattr(scf_run, "RunDirectory", Delayed)
    monkeypatch.setattr(scf_run._Run, "iterate", report)
    data = {"density": {"kind": "wire", "electrons": 2, "L": 2}, "scf": {"potential": "comotion"}}
    config = validate(data | {"max_seconds": 500, "trainer": {"logger": False}}, Config)
    with pytest.raises(TimeoutError) as stop:
        scf_run.run_scf(config, tmp_path / "run", False, "run", time.monotonic() - 1000)
    assert 0 < stop.value.args[0] < 500
