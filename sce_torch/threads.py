"""Running compiled kernels, which release the interpreter lock, on as many threads as torch uses."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

from sce_torch.ranks import Ranks

T = TypeVar("T")
R = TypeVar("R")


def thread_count() -> int:
    return torch.get_num_threads()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


_LIMITING = threading.Lock()


@contextmanager
def serial_blas() -> Iterator[None]:
    """After each product NumPy's idle threads spin, and take the cores from ours.

    The setting is the whole process's. So where solves overlap, only the first changes and restores it.
    """
    with ExitStack() as stack:
        if _LIMITING.acquire(blocking=False):
            stack.callback(_LIMITING.release)
            stack.enter_context(_libraries().limit(limits=1, user_api="blas"))
        yield


def thread_slices(length: int, fewest: int, most: int) -> list[slice]:
    """Parts of `fewest` to about `most` rows, the same number for each thread."""
    threads = thread_count()
    parts = threads * -(-length // (threads * most))
    size = max(fewest, -(-length // max(parts, 1)))
    return [slice(start, start + size) for start in range(0, length, size)]


@cache
def _helpers(process: int, count: int) -> ThreadPoolExecutor:
    """They stay, since a step of the flow is shorter than a new thread's start. A fork gets its own."""
    return ThreadPoolExecutor(count)


def thread_map(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """The calling thread works too, so calls may be nested."""
    threads = thread_count()
    if min(threads, len(items)) <= 1:
        return [function(item) for item in items]
    waiting = deque(range(len(items)))
    results: list[Any] = [None] * len(items)

    def work() -> None:
        while True:
            try:
                k = waiting.popleft()
            except IndexError:
                return
            results[k] = function(items[k])

    helpers = [_helpers(os.getpid(), threads - 1).submit(work) for _ in range(min(threads, len(items)) - 1)]
    try:
        work()
    finally:
        waiting.clear()  # an interrupt must not wait for the rest
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results


def shared_map(function: Callable[[T], R], items: Sequence[T], ranks: Ranks) -> list[R]:
    """Over the threads of all ranks. Every rank gets all results, in order."""
    parts = ranks.gather(thread_map(function, items[ranks.share]))
    return [parts[k % ranks.count][k // ranks.count] for k in range(len(items))]


def in_parts(function: Callable[..., Any], *arrays: Any, rows: int = 2**14) -> Any:
    """A function of rows, on parts of so many `rows` that they stay in the cache."""
    parts = [slice(start, start + rows) for start in range(0, max(len(arrays[0]), 1), rows)]
    return np.concatenate(thread_map(lambda part: function(*(array[part] for array in arrays)), parts))
