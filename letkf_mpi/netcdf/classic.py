"""The length that a NetCDF-3 file should have. The library reads what is cut off one as zeros."""

import math
from typing import BinaryIO

_TYPE_BYTES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)


def whole_length(stream: BinaryIO) -> int:
    """Where the header says that the last value ends. Raises EOFError if it is cut off itself."""
    version = stream.read(4)[3]

    def number(size: int = 8 if version == 5 else 4) -> int:
        if len(data := stream.read(size)) < size:
            raise EOFError("its header is cut short")
        return int.from_bytes(data)

    def skip(size: int) -> None:
        stream.seek(_padded(size), 1)

    def entries() -> range:
        number(4)  # the tag of the list
        return range(number())

    def skip_attributes() -> None:
        for _ in entries():
            skip(number())
            skip(_TYPE_BYTES[number(4)] * number())

    records, lengths = number(), []
    for _ in entries():
        skip(number())
        lengths.append(number())
    skip_attributes()
    fixed: list[tuple[int, int]] = []
    recorded: list[tuple[int, int]] = []
    for _ in entries():
        skip(number())
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _TYPE_BYTES[number(4)] * math.prod(filter(None, shape))
        number()  # the size again, which overflows in a large file
        begin = number(4 if version == 1 else 8)
        (recorded if 0 in shape else fixed).append((begin, size))
    stride = recorded[0][1] if len(recorded) == 1 else sum(_padded(size) for _, size in recorded)
    last_record = [(begin + (records - 1) * stride, size) for begin, size in recorded if records]
    return max(map(sum, fixed + last_record), default=0)


def _padded(size: int) -> int:
    return size + -size % 4
