"""Starting `child`, and reading what it has said."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

from sce_torch.batch.child import PARENT

BAD_INPUT = 2  # the exit status
PULSE_SECONDS = 2.0  # the log is touched this often, to show that its process lives
THREAD_COUNTS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"
# A run is one process, and must not take the allocation that its batch runs in for its own.
LAUNCHERS = "SLURM_", "TORCHELASTIC_", "JSM_", "PMI", "OMPI_", "MV2_COMM_WORLD_", "HYDRA_", "MPI_LOCAL"
RANKS = "RANK", "LOCAL_RANK", "NODE_RANK", "GROUP_RANK", "WORLD_SIZE", "LOCAL_WORLD_SIZE"
MEETING_PLACE = "MASTER_ADDR", "MASTER_PORT"
TRIMMING = "MALLOC_TRIM_THRESHOLD_"  # a Dask nanny sets it, which costs a run a third more time


class Outcome(NamedTuple):
    record: dict[str, Any]  # result.json; empty after an error
    warnings: list[str]
    error: str = ""
    status: int = 0


def _environment(threads: str) -> dict[str, str]:
    dropped = {*RANKS, *MEETING_PLACE, TRIMMING}
    kept = {k: v for k, v in os.environ.items() if k not in dropped and not k.startswith(LAUNCHERS)}
    # A row must have its warnings, even where the shell hides them. "i" is short for "ignore".
    filters = [word for word in kept.get("PYTHONWARNINGS", "").split(",") if word.strip()[:1] != "i"]
    own = {
        "PYTHONWARNINGS": ",".join(filters),
        "PYTHONIOENCODING": "utf-8:backslashreplace",
        PARENT: str(os.getpid()),
    }
    return kept | dict.fromkeys(THREAD_COUNTS, threads) | own


def _lines(log: Path) -> list[str]:
    try:
        return log.read_bytes().decode(errors="replace").strip().splitlines()
    except FileNotFoundError:
        return []


def warnings_in(log: Path) -> list[str]:
    found = (line.partition("warning: ") for line in _lines(log))
    return list(dict.fromkeys(text for before, _, text in found if text and not before))


def run_child(words: list[str], log: Path, cwd: str, threads: str) -> Outcome:
    """Its standard error goes to `log`. The outcome has no record."""
    with (
        log.open("wb") as errors,
        subprocess.Popen(
            [sys.executable, "-m", "sce_torch.batch.child", *words],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=errors,
            env=_environment(threads),
            cwd=cwd,
        ) as child,
    ):
        while child.returncode is None:
            with contextlib.suppress(subprocess.TimeoutExpired, OSError):
                child.wait(PULSE_SECONDS)
            with contextlib.suppress(OSError):
                os.utime(log)
    status = child.returncode
    if status == 0:
        return Outcome({}, warnings_in(log))
    lines = [line for line in _lines(log) if not line.startswith("warning: ")]
    first = next((k for k, line in enumerate(lines) if line.startswith("error: ")), len(lines) - 1)
    error = " ".join(lines[first:]).removeprefix("error: ")
    if status < 0 or not error:
        error = f"The run was killed (status {status}), perhaps for lack of memory; --resume tries it again."
    return Outcome({}, warnings_in(log), error, status)
