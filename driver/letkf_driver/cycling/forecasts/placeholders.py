"""Placeholders for an external model: {member} in a command, {{ member }} in a template."""

import difflib
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from letkf_mpi import notices
from letkf_mpi.cf.time import Duration, to_date, to_text
from letkf_mpi.errors import InputError

Values = dict[str, Any]

OF_STEPS = "steps", "slot_steps", "elapsed_steps", "increment_steps", "start_step", "end_step"
OF_A_FORECAST = (
    "input", "output", "increment", "member", "cycle", "start", "end",
    "seconds", "slot_seconds", "elapsed_seconds", "increment_seconds", *OF_STEPS,
)  # fmt: skip
OF_AN_ANALYSIS = "analysis", "member", "cycle", "time"

_BLANK = re.compile(r"\{([A-Za-z_]\w*)(?::([^{}]*))?\}")


@dataclass(frozen=True)
class ModelDate:
    """A date in the model's calendar. It prints as ISO 8601, and its arithmetic is in seconds."""

    time: float
    calendar: str

    def __getattr__(self, name: str) -> Any:
        """`year`, `hour`, `dayofyr`, `strftime` and the rest."""
        return getattr(to_date(self.time, self.calendar), name)

    def __str__(self) -> str:
        return to_text(self.time, self.calendar)

    def __format__(self, pattern: str) -> str:
        return self.strftime(pattern) if pattern else str(self)

    def __add__(self, seconds: float) -> "ModelDate":
        return ModelDate(self.time + seconds, self.calendar)

    def __sub__(self, other: "float | ModelDate") -> "float | ModelDate":
        return plain(self.time - other.time) if isinstance(other, ModelDate) else self + -other


def plain(number: float) -> float:
    """An int if it is whole, since a namelist's integer cannot be 3600.0."""
    number = float(f"{number:.12g}")
    return int(number) if number.is_integer() else number


def lengths(seconds: dict[str, float], time_step: Duration | None, used: Collection[str]) -> Values:
    """Each length in seconds and, if that is `used`, in the model's steps."""
    values: Values = {name: plain(length) for name, length in seconds.items()}
    for name, length in seconds.items():
        if time_step and (steps := name.replace("seconds", "steps")) in used:
            values[steps] = plain(length / time_step.seconds)
            if not isinstance(values[steps], int):
                raise InputError(
                    f"model.time_step = {time_step} does not go a whole number of times into "
                    f"{Duration(length)}, so there is no number for `{steps}`"
                )
    return values


def fill(word: str, values: Values) -> str:
    """{name} or {name:format}. Any other braces stay as they are."""

    def text(blank: re.Match[str]) -> str:
        try:
            return format(values[blank[1]], blank[2] or "") if blank[1] in values else blank[0]
        except ValueError as error:
            raise InputError(f"[model]: {blank[0]} cannot be filled in: {error}") from None

    return _BLANK.sub(text, word)


def named_in(words: Iterable[str]) -> set[str]:
    """The placeholders in some words. ${name} is a shell's."""
    return {
        blank[1]
        for word in words
        for blank in _BLANK.finditer(word)
        if blank[1] in OF_A_FORECAST or not word[: blank.start()].endswith("$")
    }


def warn_of_unknown(names: Iterable[str], known: Sequence[str], place: object) -> None:
    for name in sorted(set(names) - set(known)):
        nearest = difflib.get_close_matches(name.lower(), known, 1)
        hint = f"Did you mean `{nearest[0]}`?" if nearest else f"There are {', '.join(known)}"
        notices.warn(
            "unknown_placeholder",
            "{place}: `{name}` is not a placeholder, and is left as it is. {hint}",
            place=place,
            name=name,
            hint=hint,
        )


def warn_of_misspelt(words: Iterable[str], known: Sequence[str], place: str) -> None:
    """Warn of a known name in a template's or a shell's braces, or with more than a format."""
    name = rf"(?:{'|'.join(known)})\b"
    forms = rf"(?:\$|\{{)\{{ *{name}[^{{}}]*\}}+|\{{(?: +{name}|{name}[^:}}])[^{{}}]*\}}"
    for text in (text for word in words for text in re.findall(forms, word)):
        notices.warn(
            "malformed_placeholder",
            "{place}: {text} will not become the plain value. Write {{name}} or {{name:format}}; "
            "only a *.j2 file takes expressions, and a shell's own variable needs another name",
            place=place,
            text=text,
        )
