"""What SLURM's variables say of this process, and requeueing on its warning signal."""

import os
import signal
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager


def job_id() -> str | None:
    """The job as `scontrol` names it, which a requeue does not change; None outside SLURM."""
    array = os.environ.get("SLURM_ARRAY_JOB_ID")
    task = os.environ.get("SLURM_ARRAY_TASK_ID")
    return f"{array}_{task}" if array and task else os.environ.get("SLURM_JOB_ID") or None


def was_requeued() -> bool:
    return job_id() is not None and os.environ.get("SLURM_RESTART_COUNT", "0") not in ("", "0")


def task_index() -> int:
    return int(os.environ.get("SLURM_PROCID", 0))


def tasks() -> int:
    """How many copies of this program `srun` has started.

    SLURM_NTASKS does not tell: a batch script and an interactive shell see the allocation's count
    there, though they run once. Only a job step has the variables SLURM_STEP_*.
    """
    env = os.environ
    interactive = "SLURM_PTY_PORT" in env or env.get("SLURM_JOB_NAME") in ("bash", "interactive")
    in_step = task_index() > 0 or any(f"SLURM_{name}" in env for name in ("STEP_ID", "STEPID"))
    count = env.get("SLURM_STEP_NUM_TASKS", env.get("SLURM_NTASKS", 1) if in_step else 1)
    return 1 if interactive else int(count)


def requeue() -> bool:
    """Whether it worked. The checkpoint is on disk already, so the run just goes on until SLURM ends it."""
    job = job_id() or ""
    try:
        failure: object = subprocess.run(["scontrol", "requeue", job], stdout=2).returncode
    except OSError as error:
        failure = error
    outcome = f"could not be requeued (scontrol: {failure})" if failure else "is requeued"
    os.write(2, f"\nJob {job} {outcome}.\n".encode())  # `print` is not safe in a signal handler
    return not failure


@contextmanager
def requeue_on_signal(leads: bool = True) -> Iterator[None]:
    """In a job, SIGUSR1 makes the process that `leads` requeue it. A handler of the user's is left alone."""
    in_charge = job_id() is not None and threading.current_thread() is threading.main_thread()
    if not in_charge or signal.getsignal(signal.SIGUSR1) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGUSR1, lambda *_: leads and requeue())
    try:
        yield
    finally:
        signal.signal(signal.SIGUSR1, signal.SIG_DFL)
