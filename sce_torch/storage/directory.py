"""A run's directory. An earlier run is never overwritten, and every file is replaced atomically."""

import contextlib
import glob
import itertools
import json
import os
import time
from pathlib import Path
from typing import Any, Self

from sce_torch import slurm
from sce_torch.config import yaml_text
from sce_torch.config.loading import read_config, validate
from sce_torch.config.schema import Config
from sce_torch.errors import InputError
from sce_torch.storage.locks import Lock

RUNS = Path("runs")  # where a run goes that names no directory


def write_atomically(path: Path, content: bytes) -> None:
    """After a kill or a full disk, `path` holds the old content or the new, never a part."""
    temporary = path.with_name(f".{path.name}.partial")
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        temporary.unlink(missing_ok=True)
        raise OSError(error.errno, error.strerror, str(path)) from error


def has_checkpoint(folder: Path) -> bool:
    return any(folder.glob("checkpoints/*.ckpt"))


def _check_free(out: Path, resume: bool) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file, so it cannot be the run's directory.")
    if has_checkpoint(out):
        if resume:
            return
        raise InputError(
            f"{out} already holds a run; pass --resume to go on with it, or choose another --out."
        )
    stillborn = (out / "checkpoints").is_dir()  # killed before its first checkpoint
    for name in ("result.json",) if stillborn else ("config.yaml", "result.json", "metrics.csv"):
        if (out / name).exists():
            raise InputError(
                f"{out} already holds a {name}, which a run would overwrite; choose another --out."
            )


def _began_with(folder: Path, config: Config) -> bool:
    """Whether the run in `folder` has just these settings."""
    try:
        stored = validate(read_config(str(folder / "config.yaml")), Config)
    except InputError:
        return False
    resolved = set() if config.tolerance or config.absolute_tolerance else {"tolerance"}
    before = stored.model_dump(mode="json", exclude=resolved)
    return before == config.model_dump(mode="json", exclude=resolved)


def destination(
    config: Config, out: str | Path | None, resume: bool, name: str | None
) -> tuple[Path | None, bool]:
    """`out` and `resume` as given, unless this is a requeued job whose run exists. `out` must be free.

    A requeued SLURM job repeats its command line, and must find the run that it had begun.
    """
    folder = None if out is None else Path(out).expanduser()
    if slurm.was_requeued() and not resume:
        if folder is None and name:
            pattern = f"{glob.escape(name)}-*-job{slurm.job_id()}"
            of_job = sorted([*RUNS.glob(pattern), *RUNS.glob(f"{pattern}-*")])
            folder = next((run for run in of_job if _began_with(run, config)), None)
        resume = folder is not None and _began_with(folder, config)
    if folder is not None:
        _check_free(folder, resume)
    return folder, resume


class RunDirectory:
    """A context that owns the directory: a second process that asks for it is refused."""

    def __init__(self, out: str | Path | None, resume: bool = False, name: str = "run") -> None:
        try:
            self.path = self._fresh(name) if out is None else Path(out).expanduser()
            _check_free(self.path, resume)
            (self.path / "checkpoints").mkdir(parents=True, exist_ok=True)
            self._lock = Lock(self.path / "checkpoints" / ".lock")
            asked = time.monotonic()
            if not self._lock.acquire():
                raise InputError(f"{self.path} is in use by a run that is still going.")
        except OSError as error:
            raise InputError(
                f"The run's directory {error.filename} cannot be made: {error.strerror}."
            ) from error
        self.waited = time.monotonic() - asked  # seconds, for a lease to lapse
        try:
            _check_free(self.path, resume)  # another run may have ended meanwhile
        except InputError:
            self._lock.release()
            raise

    @staticmethod
    def _fresh(name: str) -> Path:
        stamp = f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
        if job := slurm.job_id():  # so that the job finds it again if it is requeued
            stamp += f"-job{job}"
        RUNS.mkdir(exist_ok=True)
        for k in itertools.count(1):
            path = RUNS / (stamp if k == 1 else f"{stamp}-{k}")
            with contextlib.suppress(FileExistsError):
                path.mkdir()
                break
        return path

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def write_config(self, config: Config) -> None:
        """Begin, or begin again: an earlier result is set aside until `write_result` replaces it."""
        self._lock.check()
        with contextlib.suppress(FileNotFoundError):
            (self.path / "result.json").replace(self.path / "result.previous.json")
        data = config.model_dump(mode="json")
        if data["density"] == {"kind": "checkpoint", "path": os.path.abspath(self.path)}:
            data["density"]["path"] = "."  # the density is this run's own, wherever the run is moved
        write_atomically(self.path / "config.yaml", yaml_text.dump(data).encode())

    def write_checkpoint(self, name: str, content: bytes) -> None:
        self._lock.check()
        write_atomically(self.path / "checkpoints" / f"{name}.ckpt", content)

    def write_result(self, record: dict[str, Any]) -> None:
        self._lock.check()
        text = json.dumps(record, indent=2, allow_nan=False) + "\n"
        write_atomically(self.path / "result.json", text.encode())
        (self.path / "result.previous.json").unlink(missing_ok=True)
