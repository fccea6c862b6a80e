"""Reading and writing files: sizes, encodings and atomic replacement."""

import codecs
import os
import re
import secrets
import shutil
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import compress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxdist import limits
from jaxdist.errors import JaxdistError
from jaxdist.io.outputs import Format, check_replaceable, claim_output, note_input
from jaxdist.io.outputs import PathLike as PathLike

_temporary: set[Path] = set()
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
WESTERN = "cp1252"
# In the order of preference, where the text does not tell them apart.
_CYRILLIC, _CHINESE = ("cp1251", "cp866", "koi8_r"), ("gb18030", "cp950")
# The codes of the few thousand Chinese characters in daily use.
_COMMON_CHINESE = {"gb18030": (b"\xb0\xa1", b"\xd7\xf9"), "cp950": (b"\xa4\x40", b"\xc6\x7e")}
_LEGACY_WORD = re.compile(rb"[A-Za-z]*[\x80-\xff][\x40-\x7e\x80-\xff]*")
# Words sampled to guess an encoding. More is surer, and slower.
_MOST_WORDS = 2000
# A word whose only other characters are these is Western, however many it has.
_WESTERN_MARKS = frozenset("ÄÖÜäöüß\xa0°±²³µ·×½¼§©®€£–—‘’‚“”„«»…•")
_CAPITAL, _SMALL = "[А-ЯЁІЇЄҐЎ]", "[а-яёіїєґў]"
# Small letters, capitalized parts, an abbreviation, or a unit such as "кВт".
_CYRILLIC_WORD = re.compile(
    f"[«№]?(к[ВА]{_SMALL}*А?|{_SMALL}+|({_CAPITAL}{_SMALL}{{2,}})*({_CAPITAL}{_SMALL}|{_CAPITAL}*))[»№]?"
)
_CONTROL_CHARACTER = re.compile("[\x01-\x08\x0e-\x19\x1c-\x1f]")


def read_bytes(path: PathLike) -> bytes:
    """The contents of a regular file, if it is within the size limit."""
    note_input(path)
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
    """UTF-8, UTF-16 or UTF-32 as the file shows, else its likeliest code page; lines end in LF."""
    return decode_text(read_bytes(path), path)


def decode_text(raw: bytes, path: PathLike, code_page: str | None = None) -> str:
    """As `read_text`, for the contents of `path`. `code_page` applies if they are not Unicode."""
    encoding = _wide_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise JaxdistError(
                f"{path} is not valid {encoding} text: {error.reason}. Save it as UTF-8."
            ) from error
        # Escapes keep names apart that differ only in a byte with no meaning.
        text = raw.decode(code_page or legacy_encoding([raw]), errors="backslashreplace")
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    return _without_stray_nuls(text, path).rstrip("\x1a").replace("\xa0", " ")


def _wide_encoding(raw: bytes) -> str | None:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    head = raw[:400]
    # Padding puts zeros in both halves of a pair of bytes, and UTF-16 in only one.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if marked is None and abs(even - odd) > len(head.rstrip(b"\0")) // 4 > 0:
        return "utf-16-be" if even > odd else "utf-16-le"
    return marked


def _without_stray_nuls(text: str, path: PathLike) -> str:
    if "\0" not in text:
        return text
    kept = text.replace("\0", "")
    if not kept or len(_CONTROL_CHARACTER.findall(kept)) > len(kept) // 100:
        raise JaxdistError(f"{path} is not a text file. Save it as text, in UTF-8.")
    if damaged := re.search(r"[\d.]\x00+[\d.]", text):
        line = text.count("\n", 0, damaged.start()) + 1
        raise JaxdistError(
            f"{path}, line {line}: a NUL byte splits a number, so a digit may be lost. "
            "Type that number again."
        )
    return kept


def is_legacy(raw: bytes) -> bool:
    """Whether a file's contents are in a code page, and not in a Unicode encoding."""
    return _wide_encoding(raw) is None and not _decodes(raw, "utf-8")


def legacy_encoding(files: Iterable[bytes]) -> str:
    """The code page that files share: Windows-1252, unless they read as Cyrillic or Chinese.

    Only words with bytes outside ASCII count, since a few names would drown in the rest.
    """
    files = list(files)
    words = list(dict.fromkeys(word for raw in files for word in _LEGACY_WORD.findall(raw)))
    words = words[:: len(words) // _MOST_WORDS + 1]
    high_bytes = np.array([sum(byte > 127 for byte in word) for word in words], int)
    foreign = np.array([not _looks_western(word) for word in words], bool)
    scores = {
        encoding: high_bytes[foreign] @ [_fit(w, encoding) for w in compress(words, foreign)]
        for encoding in (*_CYRILLIC, *_CHINESE)
        if encoding in _CYRILLIC or all(_decodes(raw, encoding) for raw in files)
    }
    best = max(scores.values())
    if best <= high_bytes[~foreign].sum() or best < 0.4 * high_bytes[foreign].sum():
        return WESTERN
    likely = [encoding for encoding, score in scores.items() if score >= 0.95 * best]
    if {"cp1251", "koi8_r"} <= set(likely):
        likely.remove("cp1251" if _is_koi8(b" ".join(words)) else "koi8_r")
    return _most_like_language(b" ".join(words), likely)


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _looks_western(word: bytes) -> bool:
    """Accents and signs come alone or repeated, or a few among plain letters, as in "Größe"."""
    runs = re.findall(rb"[\x80-\xff]+", word)
    if len({byte for run in runs for byte in run}) == 1:
        return True
    text = word.decode(WESTERN, errors="replace")
    if _WESTERN_MARKS.issuperset(character for character in text if not character.isascii()):
        return True
    longest, letters = max(map(len, runs)), "".join(filter(str.isalpha, text))
    is_cased = letters.isupper() or letters[1:].islower()
    return (
        longest <= 3
        and is_cased
        and bool(re.search("[A-Za-z]", text))
        and (_WESTERN_MARKS.issuperset(c for c in text if not c.isascii() and not c.isalpha()))
    )


def _fit(word: bytes, encoding: str) -> float:
    """How much of the word, from 0 to 1, is ordinary writing in this code page."""
    text = re.sub("[\x00-\x7f]+", " ", word.decode(encoding, errors="replace"))
    if encoding in _CHINESE:
        first, last = _COMMON_CHINESE[encoding]
        fits = [
            first <= c.encode(encoding, errors="replace") <= last or c in "，。、：；（）"
            for c in text.replace(" ", "")
        ]
    else:
        fits = [bool(_CYRILLIC_WORD.fullmatch(part)) for part in text.split() for _ in part]
    return sum(fits) / len(fits)


def _is_koi8(sample: bytes) -> bool:
    """The same bytes are letters in both KOI8-R and Windows-1251, which is far more common."""
    koi8, windows = (
        sum(letter in "оеаинтср" for letter in sample.decode(encoding, "replace").lower())
        for encoding in ("koi8_r", "cp1251")
    )
    return koi8 >= windows + 3


def _most_like_language(sample: bytes, encodings: list[str]) -> str:
    if len(encodings) == 1:
        return encodings[0]
    from charset_normalizer import from_bytes

    matches = from_bytes(sample, cp_isolation=encodings, threshold=1.0)
    coherence = {match.encoding: match.coherence - match.chaos for match in matches}
    return max(encodings, key=lambda encoding: coherence.get(encoding, -1.0))


@contextmanager
def replacing(path: PathLike, kind: Format = Format.CSV) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole, and only if nothing is lost."""
    with _draft_of(path, kind) as (draft, target):
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            check_replaceable(path, kind)  # it may have appeared meanwhile
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)


def check_writable(path: PathLike, kind: Format) -> None:
    """Refuse now what `replacing` would refuse later, and keep `path` for this one output."""
    claim_output(path)
    with _draft_of(path, kind) as (draft, target):
        draft.touch()
        with suppress(FileNotFoundError):
            target.stat()  # its name may be too long


@contextmanager
def _draft_of(path: PathLike, kind: Format) -> Iterator[tuple[Path, Path]]:
    target = Path(os.path.realpath(path))
    if os.path.exists(target) and not os.path.isfile(target):
        raise JaxdistError(f"Cannot write {path}: it is not a file.")
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        check_replaceable(path, kind)
        with temporary(draft):
            yield draft, target
    except OSError as error:
        raise JaxdistError(f"Cannot write {path}: {error.strerror or error}.") from error


@contextmanager
def temporary(path: Path) -> Iterator[Path]:
    """A file or a folder that is removed after the block, or by `remove_temporary` within it."""
    _temporary.add(path)
    try:
        yield path
    finally:
        _remove(path)


def remove_temporary() -> None:
    for path in list(_temporary):
        _remove(path)


def _remove(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()
    _temporary.discard(path)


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
