"""Finding the messages of a BUFR file, and the parts of their headers that need no tables."""

import mmap
from dataclasses import dataclass
from pathlib import Path

from letkf_mpi.errors import InputError
from letkf_mpi.text import is_gzip, read_bytes

TABLES = 11
"""The data category of messages that hold tables, and no observations."""


@dataclass(frozen=True)
class Message:
    path: Path
    number: int
    """Counted from 1."""
    start: int
    content: memoryview
    category: int
    """Of the WMO's table A, or of the file's own."""
    date: tuple[int, ...]
    """Year, month, day, hour and minute."""
    subsets: int
    compressed: bool
    descriptors: tuple[str, ...]
    """As six digits, FXXYYY."""
    data: memoryview

    def refusal(self, cause: str) -> InputError:
        return _refusal(self.path, self.number, self.start, cause)


def _refusal(path: Path, number: int, start: int, cause: str) -> InputError:
    return InputError(f"{path}, message {number} (at byte {start}): {cause}")


def messages_of(path: Path) -> list[Message]:
    """Bulletin headings and Fortran's record lengths may stand between them."""
    content: bytes | mmap.mmap
    if is_gzip(path):
        content = read_bytes(path)
    else:
        with path.open("rb") as file:  # mapped, for each rank wants only its own messages
            content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    found, end = list[Message](), 0
    while True:
        start, number = content.find(b"BUFR", end), len(found) + 1
        between = content[end : start if start >= 0 else len(content)]
        if b"7777" in between and len(between) > 50:  # more than any heading
            raise _refusal(path, number, end, "is garbled: it does not begin with BUFR")
        if start < 0:
            if between.endswith((b"B", b"BU", b"BUF")):
                raise _refusal(path, number, end, "is cut short")
            return found
        found.append(_message(path, number, start, memoryview(content)[start:]))
        end = start + len(found[-1].content)


def _message(path: Path, number: int, start: int, rest: memoryview) -> Message:
    if len(rest) < 8 or len(rest) < (length := int.from_bytes(rest[4:7])):
        raise _refusal(
            path, number, start, f"is cut short: the file ends after {len(rest)} bytes of it"
        )
    if (edition := rest[7]) not in (2, 3, 4):
        raise _refusal(path, number, start, f"is of edition {edition}; only 2 to 4 can be read")
    content, at = rest[:length], 8
    if bytes(content[-4:]) != b"7777":
        raise _refusal(path, number, start, "is garbled or cut short: it does not end in 7777")

    def section(least: int) -> memoryview:
        nonlocal at
        size = int.from_bytes(content[at : at + 3])
        if not least <= size <= length - 4 - at:
            raise _refusal(path, number, start, "is garbled: its sections do not fit its length")
        at += size
        return content[at - size : at]

    head = section(22 if edition == 4 else 17)
    if edition == 4:
        optional, category, date = head[9], head[10], (int.from_bytes(head[15:17]), *head[17:21])
    else:
        year = head[12] % 100
        year += 1900 if year > 40 else 2000
        if len(head) > 17 and head[17] in (19, 20, 21):  # NCEP adds the century
            year = 100 * (head[17] - 1) + head[12]
        optional, category, date = head[7], head[8], (year, *head[13:17])
    if optional & 128:
        section(4)
    layout, data = section(9), section(4)[4:]
    codes = zip(layout[7::2], layout[8::2])
    descriptors = tuple(f"{fx >> 6}{fx & 63:02}{y:03}" for fx, y in codes)
    subsets, compressed = int.from_bytes(layout[4:6]), bool(layout[6] & 64)
    return Message(
        path, number, start, content, category, date, subsets, compressed, descriptors, data
    )
