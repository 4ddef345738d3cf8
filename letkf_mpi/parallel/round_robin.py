"""Which rank has each whole member, where members are run or kept in memory."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RoundRobin:
    """Assigns `count` members, or other items, to ranks in turn."""

    count: int
    ranks: int

    @property
    def holders(self) -> int:
        return min(self.count, self.ranks)

    def owner(self, member: int) -> int:
        # With ranks to spare the holders are spaced out, so as to use every node's memory and I/O.
        return member % self.holders * self.ranks // self.holders

    def of(self, rank: int) -> range:
        first = -(-rank * self.holders // self.ranks)
        held = first < self.holders and self.owner(first) == rank
        return range(first, self.count, self.holders) if held else range(0)
