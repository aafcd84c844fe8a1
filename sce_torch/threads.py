"""Running compiled kernels, which release the interpreter lock, on as many threads as torch uses."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import torch

from sce_torch.ranks import Ranks

T = TypeVar("T")
R = TypeVar("R")


def thread_count() -> int:
    return torch.get_num_threads()


def thread_slices(length: int, fewest: int, most: int) -> list[slice]:
    """Parts of `fewest` to about `most` rows, the same number for each thread."""
    threads = thread_count()
    parts = threads * -(-length // (threads * most))
    size = max(fewest, -(-length // max(parts, 1)))
    return [slice(start, start + size) for start in range(0, length, size)]


def thread_map(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    workers = min(thread_count(), len(items))
    if workers <= 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(workers)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # an interrupt must not wait for the rest


def shared_map(function: Callable[[T], R], items: Sequence[T], ranks: Ranks) -> list[R]:
    """Over the threads of all ranks. Every rank gets all results, in order."""
    parts = ranks.gather(thread_map(function, items[ranks.share]))
    return [parts[k % ranks.count][k // ranks.count] for k in range(len(items))]


def in_parts(function: Callable[..., Any], *arrays: Any, rows: int = 2**14) -> Any:
    """A function of rows, on parts of so many `rows` that they stay in the cache."""
    parts = [slice(start, start + rows) for start in range(0, max(len(arrays[0]), 1), rows)]
    return np.concatenate(thread_map(lambda part: function(*(array[part] for array in arrays)), parts))
