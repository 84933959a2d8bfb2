"""From a user's file to text, whatever program saved it."""

import codecs
import os
import stat
from pathlib import Path

from stanbounce.errors import StanBounceError

# The UTF-32 marks come first, because the little-endian one starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Without a mark, the zero bytes of a first ASCII character give a wide encoding away.
_ZERO_PATTERNS = (("x000", "utf-32-le"), ("000x", "utf-32-be"), ("x0", "utf-16-le"), ("0x", "utf-16-be"))
_END_OF_FILE_PADDING = "\0\x1a"


def read_text(path: Path, limit: int, error: type[StanBounceError]) -> str:
    """The text of a file of at most `limit` bytes, with `\\n` for every line ending."""
    too_large = error(f"{path} is larger than the limit of {limit // 2**20} MiB.")
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise error(f"{path} is a folder, not a file.")
        if status.st_size > limit:
            raise too_large
        raw = bytearray()
        with path.open("rb") as file:
            while block := file.read(2**20):  # A pipe does not tell its size.
                raw += block
                if len(raw) > limit:
                    raise too_large
    except FileNotFoundError:
        raise error(f"The file {path} does not exist.") from None
    except (OSError, ValueError) as cause:
        raise error(f"Cannot read {path}: {getattr(cause, 'strerror', None) or cause}.") from None
    try:
        text = _decode(raw).rstrip(_END_OF_FILE_PADDING)
    except UnicodeDecodeError as cause:
        raise error(f"{path} is not valid {cause.encoding} text: {cause.reason}.") from None
    if "\0" in text:
        raise error(f"{path} is not a text file.")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _decode(raw: bytearray) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    zeros = "".join("x" if byte else "0" for byte in raw[:4])
    for pattern, encoding in _ZERO_PATTERNS:
        if zeros.startswith(pattern):
            return raw.decode(encoding)
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return _decode_legacy(bytes(raw.removeprefix(codecs.BOM_UTF8)))


def _decode_legacy(raw: bytes) -> str:
    """Decode an unknown code page.

    Stan's names and numbers are ASCII, so the choice changes only comments, printed text and unused keys. It
    matters to the syntax only where a two-byte character ends in the byte of a backslash.
    """
    if any(before >= b"\x80" for before in (piece[-1:] for piece in raw.split(b"\\")[:-1])):
        for encoding in ("cp932", "gbk", "cp950"):
            try:
                return raw.decode(encoding)
            except UnicodeDecodeError:
                continue
    return raw.decode("cp1252", errors="replace")


def absolute(path: str | os.PathLike[str]) -> Path:
    """The path from the root, with `~` expanded and links left as the user named them."""
    return Path(os.path.abspath(os.path.expanduser(path)))  # noqa: PTH100, PTH111 (pathlib's raise)
