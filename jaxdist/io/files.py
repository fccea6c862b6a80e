"""Reading and writing files: sizes, encodings and atomic replacement."""

import codecs
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from jaxdist import limits
from jaxdist.errors import JaxdistError

PathLike = str | os.PathLike[str]

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike) -> bytes:
    """The contents of a regular file, if it is within the size limit."""
    try:
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            raise JaxdistError(f"{path} is not a file.")
        if status.st_size > limits.FILE_BYTES:
            raise JaxdistError(
                f"{path} has {status.st_size:,} bytes; the limit is {limits.FILE_BYTES:,}."
            )
        return Path(path).read_bytes()
    except OSError as error:
        raise JaxdistError(f"Cannot read {path}: {error.strerror}.") from error


def read_text(path: PathLike) -> str:
    """UTF-8, UTF-16 or UTF-32 as the file shows, else Windows-1252; lines end in LF."""
    raw = read_bytes(path)
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    head = raw[:400]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise JaxdistError(f"{path} is not valid {encoding} text: {error.reason}.") from error
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise JaxdistError(f"{path} is not a text file.")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\xa0", " ")


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    if target.exists() and not target.is_file():
        raise JaxdistError(f"Cannot write {path}: it is not a file.")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        raise JaxdistError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        if os.path.exists(draft):
            draft.unlink()


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name before any error that lacks it."""
    try:
        yield
    except JaxdistError as error:
        if str(path) in str(error):
            raise
        raise type(error)(f"{path}: {error}") from error


def as_cell(text: str) -> str:
    """Text for a CSV cell that a spreadsheet will not run as a formula."""
    risky = text.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")) or text.startswith("'")
    return f"'{text}" if risky else text
