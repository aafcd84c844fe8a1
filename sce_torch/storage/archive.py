"""Opening a checkpoint file, ours or Lightning's, without running code from it."""

import io
import os
import zipfile
from pathlib import Path
from typing import Any

import fsspec
import torch

from sce_torch import limits
from sce_torch.errors import InputError, shown

IN_A_RUN = ("checkpoints/last.ckpt", "checkpoints/best.ckpt", "last.ckpt")  # the first found is opened


def open_archive(content: bytes, name: str) -> Any:
    """What `torch.save` wrote. `weights_only` admits tensors and plain types alone."""
    if not content.startswith(b"PK"):
        raise InputError(f"{name} is {'not an sce_torch checkpoint' if len(content) > 1 else 'empty'}.")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked_bytes = sum(item.file_size for item in archive.infolist())
            if unpacked_bytes > 2 * limits.FILE_BYTES or archive.testzip():
                raise zipfile.BadZipFile
    except Exception as error:  # zipfile raises many kinds for a damaged archive
        raise InputError(f"{name} is truncated or damaged; was it copied whole?") from error
    try:
        return torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
    except Exception as error:
        raise InputError(
            f"{name} is not an sce_torch checkpoint: it holds more than tensors and plain data."
        ) from error


def _locate(path: str | os.PathLike[str]) -> tuple[fsspec.AbstractFileSystem, str, str]:
    """The file system of a path or URL, the path within that, and its name in a message."""
    if isinstance(path, str) and "://" in path:
        system, place = fsspec.core.url_to_fs(path)
        return system, place, path
    name = str(Path(path).expanduser())
    return fsspec.filesystem("file"), os.path.realpath(name), name


def _read(path: str | os.PathLike[str]) -> tuple[bytes, str]:
    system, place, name = _locate(path)
    if not system.isfile(place):
        if not system.isdir(place):
            raise InputError(f"There is no run or checkpoint at {name}.")
        found = next((file for file in IN_A_RUN if system.isfile(f"{place}/{file}")), None)
        if found is None:
            raise InputError(f"{name} is not a run: it holds no checkpoints/last.ckpt.")
        place = f"{place}/{found}"
        name = f"{name.rstrip('/')}/{found}"
    if (system.size(place) or 0) > limits.FILE_BYTES:
        raise InputError(f"{name} is larger than the limit of {limits.FILE_BYTES / 2**30:g} GB.")
    return system.cat_file(place), name


def read_archive(path: str | os.PathLike[str]) -> tuple[Any, str]:
    """The content and name of a checkpoint file, or of the last one in a run's directory; also by URL."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a run or checkpoint, not {shown(path)}.")
    try:
        content, name = _read(path)
    except InputError:
        raise
    except Exception as error:  # each of fsspec's file systems has errors of its own
        reason = getattr(error, "strerror", None) or str(error).rstrip(".")
        raise InputError(f"{path} cannot be read: {reason}.") from error
    return open_archive(content, name), name
