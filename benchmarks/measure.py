"""One measurement, in a process of its own with one thread, so that its peak memory is its own too."""

import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

Row = dict[str, Any]
Table = list[list[Any]]  # the first line is the header
ONE_THREAD = {name: "1" for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")}


@contextmanager
def timed(row: Row) -> Iterator[None]:
    began = time.perf_counter()
    yield
    row["seconds"] = time.perf_counter() - began


def _measured(function: Callable[..., Row], arguments: tuple[Any, ...], settings: dict[str, Any]) -> Row:
    if hasattr(os, "sched_setaffinity"):  # JAX ignores the thread count
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    row = function(*arguments, **settings)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return row | {"gb": peak / 1e9}


def isolated(function: Callable[..., Row], *arguments: Any, **settings: Any) -> Row:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        row = pool.submit(_measured, function, arguments, settings).result()
    print(function.__name__, *arguments, settings, f"{row.get('seconds', 0):.1f} s", file=sys.stderr)
    return row


def markdown(table: Table) -> str:
    lines = [table[0], ["---"] * len(table[0]), *table[1:]]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
