"""The one place where files that people type are decoded, and tables for them are written."""

import codecs
import csv
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from letkf_mpi import notices
from letkf_mpi.errors import InputError

LARGEST_UNPACKED = 2e9
_UNPACKED_AT_ONCE = 2**26
_GZIP = b"\x1f\x8b"
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}

_MOST_KEY_PARTS = 100
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_DEEP_KEY = re.compile(rf"(?<![\w\\.-])(?:{_KEY_PART}[ \t]*+\.[ \t]*+){{{_MOST_KEY_PARTS}}}")


def is_gzip(path: Path) -> bool:
    return _raw(path, 2) == _GZIP


def read_bytes(path: Path, most: int | None = None) -> bytes:
    """What a file holds, or its first `most` bytes; unpacked, if gzip has packed it."""
    data = _raw(path, most)
    if not data.startswith(_GZIP):
        return data
    import gzip
    import zlib

    try:
        with gzip.open(path) as file:
            data = file.read(most or _UNPACKED_AT_ONCE)
            if most or len(data) < _UNPACKED_AT_ONCE:
                return data
            # Measured before it is held: a rank may have less memory than the limit.
            del data
            while file.read(2**24):
                if file.tell() > LARGEST_UNPACKED:
                    raise InputError(
                        f"{path}: unpacks to over {LARGEST_UNPACKED / 1e9:g} GB; gunzip it first"
                    )
            length = file.tell()
            file.rewind()
            return file.read(length)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: is a damaged or truncated gzip file ({error})") from None


def _raw(path: Path, most: int | None) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(most)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def read_text(path: Path) -> str:
    """The text of a file, with plain newlines and no byte-order or end-of-file marks."""
    try:
        text = _decode(read_bytes(path), path)
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path}: byte {error.start} is not text in a known encoding; save the file as UTF-8"
        ) from None
    if "\0" in text:
        raise InputError(f"{path}: holds zero bytes, so it is damaged or is not a text file")
    # Marks also turn up inside files that were joined with cat.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def parse_toml(text: str) -> dict[str, Any]:
    """Raises `tomllib.TOMLDecodeError`, also for what would exhaust memory or the stack."""
    if deep := _DEEP_KEY.search(text):  # tomllib's memory grows as the square of a key's parts
        line = text.count("\n", 0, deep.start()) + 1
        raise _TooDeep(f"a key has over {_MOST_KEY_PARTS} dotted parts (at line {line})")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise _TooDeep("its lists or tables are nested too deeply") from None


class _TooDeep(tomllib.TOMLDecodeError):
    __init__ = ValueError.__init__  # from Python 3.14 on, the parent's wants a position


def write_csv(path: Path, rows: Iterable[Iterable[object]]) -> None:
    """Text that a spreadsheet would run as a formula gains an apostrophe, and so stays text."""
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(map(_inert, row) for row in rows)


def _inert(cell: object) -> object:
    if not isinstance(cell, str) or re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", cell):
        return cell
    # Where the list separator is a semicolon, a spreadsheet starts a new cell after each.
    return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[-+=@＝＋－＠])", r"\1'", cell)


def _decode(data: bytes, path: Path) -> str:
    if encoding := _marked_encoding(data):
        return data.decode(encoding)
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        # Only the bytes that are not UTF-8, since a file may have passed through several editors.
        text = re.sub("[\udc80-\udcff]", _as_windows, data.decode(errors="surrogateescape"))
        if "\0" not in text:
            notices.warn(
                "text_is_not_utf8",
                "{source}, line {line}: not UTF-8, so read as Windows-1252; if accented letters "
                "come out wrong, save the file as UTF-8",
                source=path,
                line=data.count(b"\n", 0, error.start) + 1,
            )
        return text


def _as_windows(escaped: re.Match[str]) -> str:
    return escaped[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without its mark, UTF-16 still shows: every other byte of Latin text is zero.
    even, odd = data[0:64:2], data[1:64:2]
    if all(even) and odd.count(0) > len(odd) / 2:
        return "utf-16-le"
    if all(odd) and even.count(0) > len(even) / 2:
        return "utf-16-be"
    return None
