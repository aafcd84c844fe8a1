"""The one place where files are opened and their text is decoded."""

import codecs
import importlib
import io
import re
import stat
from pathlib import Path

from sce_torch import limits
from sce_torch.errors import InputError

_MARKS = (  # UTF-32 first: its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ZERO_BYTES = {  # which bytes of each four are zero, in mostly ASCII text without a mark
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}
_PACKED = {rb"\x1f\x8b": "gzip", rb"BZh[1-9]1AY": "bz2", rb"\xfd7zXZ": "lzma"}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")


def read_bytes(path: Path, limit: int = limits.FILE_BYTES, count: int = -1) -> bytes:
    """The first `count` bytes (by default, all) of a regular file of at most `limit` bytes."""
    try:
        status = path.stat()
        if stat.S_ISREG(status.st_mode) and status.st_size <= limit:
            with path.open("rb") as file:
                return file.read(count)
    except FileNotFoundError:
        raise InputError(f"The file {path} does not exist.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from error
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
        raise InputError(f"{path} is {kind}, not a file.")
    raise InputError(f"{path} is too large: {status.st_size:,} bytes, above the limit of {limit:,}.")


def _unpacked(data: bytes, path: Path, limit: int) -> bytes:
    """The content of gzip, bzip2 or xz data; any other data as it is."""
    module = next((name for mark, name in _PACKED.items() if re.match(mark, data)), None)
    if module is None:
        return data
    opener = importlib.import_module(module).open
    parts = []
    size = 0
    try:
        with opener(io.BytesIO(data)) as file:
            while size <= limit and (part := file.read(2**24)):
                parts.append(part)
                size += len(part)
    except Exception as error:  # each module has errors of its own
        raise InputError(f"{path} is compressed, but truncated or damaged ({error}).") from error
    if size > limit:
        raise InputError(f"{path} is too large: unpacked, it is above the limit of {limit:,} bytes.")
    return b"".join(parts)


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    a, b, c, d = (2 * lane.count(0) > len(lane) for lane in (data[k:4096:4] for k in range(4)))
    return _ZERO_BYTES.get((a, b, c, d))


def read_text(path: Path, limit: int = limits.FILE_BYTES) -> str:
    """The text, with "\\n" line ends, from UTF-8, UTF-16, UTF-32 or else Windows-1252, packed or not."""
    data = _unpacked(read_bytes(path, limit), path, limit)
    if data.startswith((b"PK\x03\x04", b"\x28\xb5\x2f\xfd", b"\x1f\x8b")) or data[257:262] == b"ustar":
        raise InputError(f"{path} is a compressed archive or a spreadsheet: unpack it, or save it as text.")
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{path} is binary, or damaged {encoding.upper()} text.") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS editors end a file with Ctrl-Z
    if "\0" in text or len(_CONTROL.findall(text, 0, 4096)) > 8:
        raise InputError(f"{path} is a binary file, not text.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
