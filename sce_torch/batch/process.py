"""The process of one run, or of one of `checks`: starting it, and reading what it has said.

The child runs this module as its program, and ends with its parent, however that is killed.
"""

import contextlib
import os
import runpy
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any, NamedTuple

BAD_INPUT = 2  # the exit status
PARENT = "SCE_TORCH_PARENT"  # the variable with its process id
THREAD_COUNTS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"
# A run is one process, and must not take the allocation that its batch runs in for its own.
LAUNCHERS = "SLURM_", "TORCHELASTIC_", "JSM_", "PMI", "OMPI_", "MV2_COMM_WORLD_", "HYDRA_", "MPI_LOCAL"
RANKS = "RANK", "LOCAL_RANK", "NODE_RANK", "GROUP_RANK", "WORLD_SIZE", "LOCAL_WORLD_SIZE"
MEETING_PLACE = "MASTER_ADDR", "MASTER_PORT"
TRIMMING = "MALLOC_TRIM_THRESHOLD_"  # a Dask nanny sets it, which costs a run a third more time


class Report(NamedTuple):
    record: dict[str, Any]  # result.json; empty after an error, and from `run_child`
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


def run_child(words: list[str], log: Path, cwd: str, threads: str, pulse: float = 2.0) -> Report:
    """Its standard error goes to `log`, which is touched every `pulse` seconds to show that it lives."""
    with (
        log.open("wb") as errors,
        subprocess.Popen(
            [sys.executable, "-m", "sce_torch.batch.process", *words],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=errors,
            env=_environment(threads),
            cwd=cwd,
        ) as child,
    ):
        while child.returncode is None:
            with contextlib.suppress(subprocess.TimeoutExpired, OSError):
                child.wait(pulse)
            with contextlib.suppress(OSError):
                os.utime(log)
    status = child.returncode
    if status == 0:
        return Report({}, warnings_in(log))
    lines = [line for line in _lines(log) if not line.startswith("warning: ")]
    first = next((k for k, line in enumerate(lines) if line.startswith("error: ")), len(lines) - 1)
    error = " ".join(lines[first:]).removeprefix("error: ")
    if status < 0 or not error:
        error = f"The run was killed (status {status}), perhaps for lack of memory; --resume tries it again."
    return Report({}, warnings_in(log), error, status)


def _follow(parent: int) -> None:
    """A pipe would tell too, but on Windows a thread that is reading one hangs the import of NumPy."""
    with contextlib.suppress(OSError):  # it has ended already
        if sys.platform == "win32":
            import _winapi

            handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent)
            _winapi.WaitForSingleObject(handle, _winapi.INFINITE)
        else:
            first = os.getppid()
            while os.getppid() == first:
                os.kill(parent, 0)
                time.sleep(0.1)
    os._exit(128 + signal.SIGTERM)


if __name__ == "__main__":
    threading.Thread(target=_follow, args=[int(os.environ.get(PARENT, os.getppid()))], daemon=True).start()
    runpy.run_module("sce_torch" if sys.argv[1] == "train" else "sce_torch.batch.checks", run_name="__main__")
