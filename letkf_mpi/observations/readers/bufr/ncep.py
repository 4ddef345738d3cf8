"""Unpacking NCEP's BUFR, which ecCodes cannot: its tables come in the file's first messages.

A subset begins with its length in bytes, and sequences of one-bit, 8-bit or 16-bit replications
hold whatever is optional or repeated.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from letkf_mpi.observations.readers.bufr.messages import Message

Subset = list[tuple[str, float | str]]
"""The mnemonics and values of the elements that were asked for, in order. NaN is missing."""

_BYTE_COUNT = "063000"
_LARGEST_TEMPLATE = 100_000
_DEEPEST = 30


def is_ncep(message: Message) -> bool:
    return message.descriptors[0] == _BYTE_COUNT


class _Element(NamedTuple):
    mnemonic: str
    units: str
    scale: int
    reference: int
    width: int


class _Loop(NamedTuple):
    repeats: int
    """0 if the count is in the data, in `width` bits."""
    width: int
    body: "_Steps"


_Steps = list[int | _Element | _Loop]
"""A number is so many bits to skip."""


@dataclass
class EmbeddedTables:
    """Tables B and D by descriptor, as a file's own messages define them."""

    elements: dict[str, _Element] = field(default_factory=dict)
    sequences: dict[str, tuple[str, list[str]]] = field(default_factory=dict)
    """Each one's mnemonic and descriptors."""
    _compiled: dict[str, _Steps] = field(default_factory=dict)

    def learn(self, message: Message) -> None:
        """From a message of tables: counted records of text, for tables A, B and D in turn."""
        data, at = bytes(message.data), 0

        def records(size: int) -> Iterator[str]:
            nonlocal at
            count, at = data[at], at + 1
            for _ in range(count):
                at += size
                yield data[at - size : at].decode("ascii")

        try:
            list(records(67))
            for text in records(112):
                scale, reference = (int(t.replace(" ", "")) for t in (text[94:98], text[98:109]))
                units, width = text[70:94].strip(), int(text[109:])
                self.elements[text[:6]] = _Element(
                    text[6:14].strip(), units, scale, reference, width
                )
            for text in records(70):
                self.sequences[text[:6]] = text[6:14].strip(), list(records(6))
        except (ValueError, IndexError):
            raise message.refusal("is garbled: it is not in the form of NCEP's tables") from None
        self._compiled.clear()

    def name_of(self, message: Message) -> str:
        """The mnemonic of a message's kind, such as ADPUPA."""
        if not is_ncep(message) or "".join(message.descriptors[1:2]) not in self.sequences:
            raise message.refusal("the tables that come before it in the file do not describe it")
        return self.sequences[message.descriptors[1]][0]

    def is_blank(self, message: Message) -> bool:
        """Whether it gives no value at all. Some files begin with such a message."""
        if message.compressed:
            return False
        subsets = self.subsets(message, {one.mnemonic for one in self.elements.values()})
        return not any(value == value and value != "" for one in subsets for _, value in one)

    def subsets(self, message: Message, wanted: Collection[str]) -> Iterator[Subset]:
        """`wanted` must be the same for all messages of one kind."""
        if message.compressed:
            raise message.refusal("is compressed, and only uncompressed PREPBUFR can be read")
        data, at, sequence = bytes(message.data), 0, message.descriptors[1]
        try:
            if sequence not in self._compiled:
                self._compiled[sequence] = _Compiler(self, wanted).steps([sequence])
            for number in range(1, message.subsets + 1):
                length, found = int.from_bytes(data[at : at + 2]), Subset()
                subset = data[at : at + length]
                end = _unpack(self._compiled[sequence], subset, 16, found)
                # What is left is a byte that counts the bits of padding, and those.
                if len(subset) < length or not 8 <= 8 * length - end <= 16:
                    raise ValueError(f"report {number} does not have the length that it states")
                at += length
                yield found
            if any(data[at:]):
                raise ValueError(f"it holds more than the {message.subsets} reports that it states")
        except ValueError as error:
            raise message.refusal(f"is garbled, or its tables are: {error}") from None


class _Compiler:
    """Expands descriptors into steps, following the operators that change widths and scales."""

    def __init__(self, tables: EmbeddedTables, wanted: Collection[str]) -> None:
        self._tables, self._wanted, self._size = tables, wanted, 0
        self._operators = dict.fromkeys((1, 2, 7, 8), 0)

    def steps(self, descriptors: list[str], depth: int = 0) -> _Steps:
        steps, rest = _Steps(), self._opened(descriptors)
        if depth > _DEEPEST:
            raise ValueError("a sequence contains itself")
        while rest:
            code, self._size = rest.pop(0), self._size + 1
            kind, x, y = code[0], int(code[1:3]), int(code[3:])
            if self._size > _LARGEST_TEMPLATE:
                raise ValueError("a sequence has no end")
            if kind == "1":
                width = 0 if y else self._element(rest.pop(0) if rest else "").width
                new: _Steps = [_Loop(y, width, self.steps(rest[:x], depth + 1))]
                del rest[:x]
            elif kind == "2" and x in self._operators:
                self._operators[x], new = y, []
            elif code in self._tables.sequences:
                new = self.steps(self._tables.sequences[code][1], depth + 1)
            else:
                element = self._changed(self._element(code))
                new = [element if element.mnemonic in self._wanted else element.width]
            for step in new:
                if isinstance(step, int) and steps and isinstance(steps[-1], int):
                    steps[-1] += step
                else:
                    steps.append(step)
        return steps

    def _opened(self, descriptors: list[str]) -> list[str]:
        """NCEP's sequences 3 60 YYY are bare replications, of the descriptor that follows them."""
        sequences = self._tables.sequences
        parts = (sequences[d][1] if d[:3] == "360" and d in sequences else [d] for d in descriptors)
        return [code for part in parts for code in part]

    def _element(self, code: str) -> _Element:
        if (element := self._tables.elements.get(code)) is None:
            raise ValueError(f"the descriptor {code} is not defined")
        return element

    def _changed(self, element: _Element) -> _Element:
        wider, finer, digits, letters = self._operators.values()
        if element.units == "CCITT IA5":
            element = element._replace(width=8 * letters or element.width)
        elif element.units not in ("CODE TABLE", "FLAG TABLE"):
            element = element._replace(
                width=element.width + (wider and wider - 128) + (10 * digits + 2) // 3,
                scale=element.scale + (finer and finer - 128) + digits,
                reference=element.reference * 10**digits,
            )
        if element.width < 1 or abs(element.scale) > 99:
            raise ValueError(f"{element.mnemonic} has an impossible width or scale")
        return element


def _unpack(steps: _Steps, data: bytes, at: int, found: Subset) -> int:
    """Appends to `found`, starting at bit `at`. Returns the bit that it has reached."""
    for step in steps:
        if isinstance(step, int):
            at += step
            continue
        end = at + step.width
        if end > 8 * len(data):
            raise ValueError("a report runs past its end")
        ones = (1 << step.width) - 1
        bits, at = int.from_bytes(data[at >> 3 : (end + 7) >> 3]) >> (-end & 7) & ones, end
        if isinstance(step, _Loop):
            for _ in range((step.repeats or bits) if step.body else 0):
                at = _unpack(step.body, data, at, found)
        elif step.units == "CCITT IA5":
            text = b"" if bits == ones else bits.to_bytes((step.width + 7) // 8)
            found.append((step.mnemonic, text.decode("ascii", "replace").strip(" \0")))
        else:
            value = math.nan if bits == ones else (bits + step.reference) / 10**step.scale
            found.append((step.mnemonic, value))
    return at
