"""Where a NetCDF-3 file keeps its values, and so its length: the library reads a lost end as 0."""

import math
from typing import BinaryIO

_TYPE_BYTES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)


def whole_length(stream: BinaryIO) -> int:
    """Where the header says that the last value ends. Raises EOFError if it is cut off itself."""
    variables, stride, records = extents(stream)
    ends = (
        begin + size + recorded * (records - 1) * stride
        for begin, size, recorded in variables
        if records or not recorded
    )
    return max(ends, default=0)


def extents(stream: BinaryIO) -> tuple[list[tuple[int, int, bool]], int, int]:
    """Each variable's first byte and size, and whether those are of one of its records; then the
    bytes from one record to the next, and the number of records."""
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
    variables = []
    for _ in entries():
        skip(number())
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _TYPE_BYTES[number(4)] * math.prod(filter(None, shape))
        number()  # the size again, which overflows in a large file
        begin = number(4 if version == 1 else 8)
        variables.append((begin, size, 0 in shape))
    sizes = [size for _, size, recorded in variables if recorded]
    return variables, sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes)), records


def _padded(size: int) -> int:
    return size + -size % 4
