"""Who performs a batch's tasks: threads of this process, or a Dask cluster."""

import contextlib
import json
import logging
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from sce_torch.batch.tasks import perform
from sce_torch.errors import InputError, log_levels, require

# These print tracebacks of what the batch reports itself.
LOGGERS = "distributed", "distributed.client", "tornado", "tornado.application", "asyncio"
LOST = "The Dask scheduler was lost; go on with --resume."
TLS = "DASK_DISTRIBUTED__COMM__TLS__"


class Threads:
    """Each thread only waits for a process."""

    def __init__(self, pool: ThreadPoolExecutor) -> None:
        self.pool = pool

    def check(self) -> None:
        """They cannot be lost."""

    def submit(self, name: str, argument: str) -> Any:
        """A future of `tasks.perform`."""
        return self.pool.submit(perform, name, argument)


def _address_in(file: Path) -> str | None:
    with contextlib.suppress(ValueError, KeyError, TypeError):
        address = json.loads(file.read_bytes())["address"]
        return address if isinstance(address, str) and address else None
    return None


def _address(scheduler: str) -> str:
    """Dask's own reader waits for ever for a file that is missing, and fails on one that is not its own."""
    file = Path(scheduler).expanduser()
    if not os.path.isfile(file):
        if "://" not in scheduler and re.search(r"[/\\]|\.json$|^\s*$", scheduler):
            raise InputError(f"There is no scheduler file '{scheduler}'.")
        return scheduler
    try:
        if _address_in(file) is None:
            time.sleep(1)  # a scheduler that has just started may still be writing it
        if address := _address_in(file):
            return address
    except OSError as error:
        raise InputError(f"The scheduler file {scheduler} cannot be read: {error.strerror}.") from error
    raise InputError(f"{scheduler} is not a Dask scheduler file, which is JSON with an address.")


def _connect(address: str, timeout: float) -> Any:
    distributed = require("distributed", "dask", "--scheduler")
    advice = f"set {TLS}CA_FILE, {TLS}CLIENT__CERT and {TLS}CLIENT__KEY to those of the cluster"
    secure = address.startswith("tls://")
    if secure:
        try:
            distributed.Security().get_connection_args("client")
        except OSError as error:
            raise InputError(f"Dask's TLS credentials cannot be read ({error}); {advice}.") from error
    try:
        return distributed.Client(address, timeout=timeout, set_as_default=False)
    except Exception as error:  # of many kinds, from the address, the network and TLS
        reason = str(error).rstrip(".") or type(error).__name__
        hint = f" With TLS, {advice}." if secure else ""
        raise InputError(f"No Dask scheduler answers at {address}: {reason}.{hint}") from error


def _portable() -> Callable[[str, str], list[object]]:
    """A nested function is sent as its code, and not by its name: the scheduler need not import it."""

    def sce_torch_task(name: str, argument: str) -> list[object]:
        try:
            from sce_torch.batch import tasks
        except ImportError as error:
            return [{}, [], f"A worker needs this release of sce_torch: {error}.", 1]
        return tasks.perform(name, argument)

    return sce_torch_task


class Cluster:
    """A Dask cluster. Both methods raise a ConnectionError once it is out of reach."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self.task = _portable()

    def check(self) -> None:
        # A client that the scheduler has dismissed stops listening, but keeps its status.
        listening = getattr(self.client, "_handle_report_task", None)
        if self.client.status != "running" or (listening is not None and listening.done()):
            raise ConnectionError(LOST)

    def submit(self, name: str, argument: str) -> Any:
        try:
            return self.client.submit(self.task, name, argument, pure=False)
        except (OSError, RuntimeError) as error:
            raise ConnectionError(LOST) from error


@contextlib.contextmanager
def cluster_at(scheduler: str, timeout: float = 15.0) -> Iterator[Cluster]:
    """`scheduler` is an address or a scheduler file. Credentials come from Dask's own configuration."""
    address = _address(scheduler)
    require("distributed", "dask", "--scheduler")  # which sets its loggers' levels
    with log_levels(dict.fromkeys(LOGGERS, logging.CRITICAL)):
        client = _connect(address, timeout)
        try:
            with contextlib.suppress(OSError):  # a loss is reported with the runs
                if not client.nthreads():
                    print("The cluster has no workers yet; the runs wait for them.", file=sys.stderr)
            yield Cluster(client)
        finally:
            with contextlib.suppress(OSError):
                client.close(timeout=timeout)


Workers = Threads | Cluster


@contextlib.contextmanager
def open_workers(scheduler: str | None, jobs: int) -> Iterator[Workers]:
    if scheduler is None:
        with ThreadPoolExecutor(jobs) as pool:
            yield Threads(pool)
    else:
        with cluster_at(scheduler) as cluster:
            yield cluster
