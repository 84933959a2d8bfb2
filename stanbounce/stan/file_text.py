"""From a user's file to text, whatever program saved it."""

import codecs
import json
import os
from pathlib import Path
from typing import Any

from stanbounce.errors import StanBounceError

_END_OF_FILE_PADDING = "\0\x1a"


def read_text(path: Path, limit: int, error: type[StanBounceError]) -> str:
    """The text of a file of at most `limit` bytes, with `\\n` for every line ending."""
    too_large = error(f"{path} is larger than the limit of {limit // 2**20} MiB.")
    try:
        if path.is_dir():
            raise error(f"{path} is a folder, not a file.")
        if path.stat().st_size > limit:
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
        text = raw.decode(json.detect_encoding(raw), "stanbounce.legacy").rstrip(_END_OF_FILE_PADDING)
    except UnicodeDecodeError as cause:
        raise error(f"{path} is not valid {cause.encoding} text: {cause.reason}.") from None
    if "\0" in text:
        raise error(f"{path} is not a text file.")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _legacy_character(error: Any) -> tuple[str, int]:
    """A byte that is not UTF-8 is one of Windows-1252. Names and numbers are ASCII in every code page."""
    rest = error.object[error.start : error.start + 256]
    if error.encoding != "utf-8" or b"\0" in rest.rstrip(_END_OF_FILE_PADDING.encode()):
        raise error
    # In Shift JIS and Big5, some characters end in the byte of a backslash.
    return rest[:1].decode("cp1252", "replace"), error.start + 1 + (rest[0] < 0xC0 and rest[1:2] == b"\\")


codecs.register_error("stanbounce.legacy", _legacy_character)


def absolute(path: str | os.PathLike[str]) -> Path:
    """The path from the root, with `~` expanded and links left as the user named them."""
    return Path(os.path.abspath(os.path.expanduser(path)))  # noqa: PTH100, PTH111 (pathlib's raise)
