"""The one place where files are opened and their text is decoded."""

import codecs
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


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    a, b, c, d = (2 * lane.count(0) > len(lane) for lane in (data[k:4096:4] for k in range(4)))
    return _ZERO_BYTES.get((a, b, c, d))


def read_text(path: Path, limit: int = limits.FILE_BYTES) -> str:
    """The file's text, with "\\n" line ends, from UTF-8, UTF-16, UTF-32 or else Windows-1252."""
    data = read_bytes(path, limit)
    if data.startswith((b"\x1f\x8b", b"PK\x03\x04", b"BZh9", b"\xfd7zXZ")):
        raise InputError(f"{path} is compressed or a spreadsheet: unpack it, or save it as text.")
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
