"""Numba's `njit` with a cache on disk where one can be kept, and without where none can.

Numba's own files are numbered, and listed in an index that is written first and without a lock. A failed
write, or two at once, leaves an entry that points at other code. Here a file's name says what it holds.
"""

import contextlib
import functools
import glob
import hashlib
import inspect
import os
import pickle
import sys
import uuid
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

NAME_DIGITS = 16  # of each hash in a file's name; the file holds them whole
# These change the machine code, and are not in Numba's own key.
COMPILER = numba.__version__, llvmlite.__version__, np.__version__, sys.implementation.cache_tag
SWITCHES = "BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT"


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


def _sources(folder: Path) -> bytes:
    """A kernel holds the code of those that it calls, so any file of its folder may change it."""
    return _digest(b"".join(_digest(path.read_bytes()) for path in sorted(folder.glob("*.py"))))


class _Files:
    """A file for each signature, written atomically. It begins with a checksum of its key and its code."""

    def __init__(self, function: Callable[..., Any], folder: str, own_stamp: object) -> None:
        source = Path(inspect.getfile(function))
        self.sources = source.parent
        self.imported = _sources(self.sources)
        self.stamp = _digest(self.imported + repr(own_stamp).encode())
        self.folder = Path(folder)
        self.name = f"{source.stem}.{function.__qualname__}".replace("<", "").replace(">", "")
        self.prefix = f"{self.name}-{self.stamp[:NAME_DIGITS].decode()}-"
        self.line = function.__code__.co_firstlineno

    def _place(self, key: Any) -> tuple[Path, bytes]:
        switches = [getattr(numba.config, name, None) for name in SWITCHES]
        label = _digest(repr((self.stamp, self.line, key, COMPILER, switches)).encode())
        return self.folder / f"{self.prefix}{label[:NAME_DIGITS].decode()}.nbc", label

    def load(self, key: Any) -> Any:
        path, label = self._place(key)
        checksum, _, content = path.read_bytes().partition(b"\n")
        if checksum != _digest(label + content):
            return None
        stored, data = pickle.loads(content)
        return data if stored == key else None  # two types may print alike

    def save(self, key: Any, data: Any) -> None:
        if _sources(self.sources) != self.imported:  # upgraded while this process ran
            return
        self._remove(but=self.prefix)
        path, label = self._place(key)
        content = dumps((key, data))
        temporary = path.with_suffix(f".{uuid.uuid4().hex[:NAME_DIGITS]}.tmp")
        try:
            temporary.write_bytes(_digest(label + content) + b"\n" + content)
            os.replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)

    def flush(self) -> None:
        self._remove()

    def _remove(self, but: str | None = None) -> None:
        for path in self.folder.glob(f"{glob.escape(self.name)}-*"):
            if but is None or not path.name.startswith(but):
                with contextlib.suppress(OSError):
                    path.unlink()


class _Cache(FunctionCache):
    """A full quota, a damaged file or another user's files cost a compilation and no more."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _Files(function, self.cache_path, self._impl.locator.get_source_stamp())

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba's own first imports all that a compilation needs. Stored code needs only its runtime."""
        rtsys.initialize(context)
        with contextlib.suppress(OSError):
            return self._load_overload(signature, context)

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(*arguments)


@functools.cache
def _warn_once() -> None:
    warnings.warn(
        "Neither the installation nor the home folder is writable, so every process compiles the kernels "
        "anew. Set NUMBA_CACHE_DIR to a folder of your own to keep them.",
        RuntimeWarning,
        stacklevel=3,
    )


def njit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit(cache=True, **options)`, which by itself raises at import if no folder is writable."""

    def decorate(function: Callable[..., Any]) -> Any:
        compiled: Any = numba.njit(**options)(function)
        try:
            compiled._cache = _Cache(function)  # what `enable_caching` does
        except RuntimeError:  # "no locator available"
            _warn_once()
        except OSError:  # a source beside it cannot be read
            pass
        return compiled

    return decorate
