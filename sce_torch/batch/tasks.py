"""What a worker does, each in a process of its own: a crash or a lack of memory then stops no other."""

import contextlib
import json
import os
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sce_torch.batch.job import BOOK, Job
from sce_torch.batch.process import BAD_INPUT, Report, run_child
from sce_torch.errors import InputError
from sce_torch.storage.locks import Lock

IN_USE = "Another process is still at this run; go on with --resume once it has ended."


def _pulse(job: Job) -> int | None:
    with contextlib.suppress(OSError), job.file(".log").open("rb") as log:  # opened, or NFS may not look
        return os.fstat(log.fileno()).st_mtime_ns
    return None


@dataclass(frozen=True)
class Patience:
    """The wait for a run's lock: a cluster may still be at this run for a batch that was killed.

    Attributes:
        silent: Seconds without a sign of life, after which the run is given up: ten of its pulses.
        grace: Seconds beyond its `max_seconds` that a living run is waited for, since a run may overrun.
        poll: Seconds between attempts, which spares a shared file system.
    """

    silent: float = 20.0
    grace: float = 900.0
    poll: float = 0.2

    def take(self, lock: Lock, job: Job, budget: float) -> bool:
        began = seen = time.monotonic()
        pulse = _pulse(job)
        while not lock.acquire():
            now = time.monotonic()
            if (latest := _pulse(job)) != pulse:
                pulse = latest
                seen = now
            if now > min(seen + self.silent, began + budget + self.grace):
                return False
            time.sleep(self.poll)
        return True


def _check(name: str, job: Job, argument: Any) -> Report:
    """One of `checks`. It writes nothing in the batch."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "argument.json")
        file.write_text(json.dumps(argument))
        return run_child([name, str(file)], Path(folder, "log"), job.cwd, job.threads)


def _train(job: Job) -> Report:
    words = ["train", *["--config"] * job.is_config, job.source, "trainer.enable_progress_bar=false"]
    if (neighbour := job.follows()) and Path(job.out, neighbour, "result.json").exists():
        words.append(f"start={Path(job.out, neighbour)}")
    words += [*job.words, "--out", str(job.folder), "--resume"]
    return run_child(words, job.file(".log"), job.cwd, job.threads)


def _go_on(job: Job) -> Report:
    stamp = job.stamp()  # before the files are read, as they may change during the run
    # A run that goes on need not build its density again, so the warnings of all its processes are kept.
    then, warnings = job.remembered() if job.has_begun else (stamp, [])
    if then is not None:
        job.remember(then, warnings)
    same_task = (
        then and then.settings == stamp.settings and (then.digest == stamp.digest or not job.is_config)
    )
    report = _check("same_density", job, job) if same_task and job.record() else _train(job)
    warnings = list(dict.fromkeys([*warnings, *report.warnings]))
    if not report.error:
        job.remember(stamp, warnings)
    if report.status in (0, BAD_INPUT):
        job.file(".log").unlink(missing_ok=True)
    return report._replace(record={} if report.error else job.record(), warnings=warnings)


def _run(job: Job) -> Report:
    try:
        budget = job.config().max_seconds or 0.0
    except InputError as error:
        return Report({}, [], str(error), BAD_INPUT)
    lock = Lock(job.file(".lock"))
    if not Patience().take(lock, job, budget):
        return Report({}, [], IN_USE, 1)
    try:
        return job.finished() or _go_on(job)
    finally:
        lock.release()


def perform(name: str, argument: str) -> list[Any]:
    """From JSON to the fields of a `Report`, which a scheduler can pass on without this package.

    The task `run` takes a job. `can_go_on` takes a list of `Change`, and gives the first refusal.
    """
    data = json.loads(argument)
    job = Job(*(data if name == "run" else data[0][1]))
    if not Path(job.out, BOOK).is_dir():
        return [{}, [], f"This worker does not see {job.out}; a cluster needs a shared file system.", 1]
    return list(_run(job) if name == "run" else _check(name, job, data))
