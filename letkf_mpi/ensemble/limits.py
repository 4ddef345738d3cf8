"""What must hold of one field, as a config's `[variables]` or a model's profile states it."""

import re
from collections.abc import Mapping
from functools import cache, partial
from typing import Any, Self

from msgspec.structs import replace

from letkf_mpi.cf.expression import Expression
from letkf_mpi.settings import Positive, Settings

EXPRESSIONS = "at_least", "at_most", "follows", "defined_where", "new"
BEFORE = "before"
"""In an expression, `before` is the field itself before the change, and `x_before` is x."""

_NAME = re.compile(r"(?<=[\"'])[\w/.-]+(?=[\"'])|\b[^\W\d]\w*\b(?!\s*\()")
"""In quotes or bare; but not a function's."""

expression = cache(partial(Expression, functions=("sum", "depth_mean", "first", "diff", "cumsum")))


class Limits(Settings, frozen=True):
    """The constraints on one field. `constraints.py` applies them."""

    min: float | None = None
    """Every member's analysis is raised to at least this."""
    max: float | None = None
    """Every member's analysis is lowered to at most this."""
    max_sum: Positive | None = None
    """For a variable with categories, as sea ice has: where their sum in a member's analysis is
    beyond this, all are scaled down alike."""
    at_least: str | None = None
    """An expression of other variables, to which it is raised: "0.01 * aicen"."""
    at_most: str | None = None
    """Likewise, to which it is lowered."""
    follows: str | None = None
    """An expression whose increment it takes, in place of one of its own: "depth_mean(u)"."""
    defined_where: str | None = None
    """A condition. Where it fails in a member, the stored number is no value, and stays."""
    new: float | str | None = None
    """Its value where `defined_where` comes to hold. Omitted: from the members that have one."""
    stable_with: str | None = None
    """For a sea temperature, the salinity. Where their increments would overturn some layers,
    those layers share them evenly."""

    def __post_init__(self) -> None:
        for key in EXPRESSIONS:
            try:
                self.reads(key)
            except ValueError as error:
                raise ValueError(f"`{key}`: {error}") from None

    def reads(self, *keys: str) -> list[str]:
        """The variables that these keys name; by default, that any key does."""
        names = {word.removesuffix(f"_{BEFORE}") for word in self._words(keys)} - {BEFORE}
        return sorted(names | ({self.stable_with} if self.stable_with and not keys else set()))

    def reads_after(self, *keys: str) -> list[str]:
        """Those of them whose values after the change are read."""
        return [name for name in self.reads(*keys) if name in self._words(keys)]

    def _words(self, keys: tuple[str, ...]) -> set[str]:
        texts = (getattr(self, key) for key in keys or EXPRESSIONS)
        return {word for text in texts if text for word in expression(str(text)).names}

    def renamed(self, names: Mapping[str, str]) -> Self:
        """For another domain, whose variables go by these other names."""

        def word(found: re.Match[str]) -> str:
            name = found[0].removesuffix(f"_{BEFORE}")
            return names.get(name, name) + found[0][len(name) :]

        texts = {key: text for key, text in self.stated().items() if isinstance(text, str)}
        return replace(self, **{key: _NAME.sub(word, text) for key, text in texts.items()})

    def bounds_only(self) -> "Limits":
        return Limits(self.min, self.max, self.max_sum)

    @property
    def plain(self) -> bool:
        """Whether it has only numbers for bounds, which need no other values."""
        return all(getattr(self, key) in (None, "") for key in (*EXPRESSIONS, "stable_with"))

    def stated(self) -> dict[str, Any]:
        """The constraints that are set, by key, without the other settings of a subclass."""
        values = {key: getattr(self, key) for key in Limits.__struct_fields__}
        return {key: value for key, value in values.items() if value is not None}

    def within(self, defaults: "Limits") -> Self:
        """With the constraints of `defaults` for the keys that these leave unset."""
        return replace(self, **defaults.stated() | self.stated())


UNLIMITED = Limits()
