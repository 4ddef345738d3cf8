"""A TOML file, with `--set` applied, turned into settings or refused with its line."""

import difflib
import math
import re
import tomllib
import types
import typing
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NoReturn, TypeVar

import msgspec

from letkf_mpi.errors import InputError
from letkf_mpi.settings import Files, Settings
from letkf_mpi.text import read_text
from letkf_mpi.times import Date, Duration

S = TypeVar("S", bound=Settings)
Key = tuple[str | int, ...]

_WORDS = {
    " | null": "", "`float`": "a number", "`int`": "a whole number", "`str`": "text", "`bool`": "true or false",
    "`array`": "a [list]", "`object`": "a table", "`": "",
}  # fmt: skip


class Document:
    def __init__(self, path: Path, overrides: Sequence[str] = ()) -> None:
        self.path, self.text = path, read_text(path)
        self._overridden: list[str] = []
        try:
            self.data = tomllib.loads(self.text)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(f"{path}: not valid TOML: {error}{self._syntax_hint(error)}") from None
        for override in overrides:
            self._override(override)

    def parse(self, kind: type[S]) -> S:
        data = self._tidy(self.data, kind, ())
        try:
            return msgspec.convert(data, kind)
        except msgspec.ValidationError as error:
            self._explain(error)

    def _explain(self, error: msgspec.ValidationError) -> NoReturn:
        cause, _, at = str(error).partition(" - at ")
        key: Key = tuple(
            int(p) if p.isdigit() else p for p in re.findall(r"\w+", at.rpartition("$")[2])
        )
        if missing := re.fullmatch(r"Object missing required field `(\w+)`", cause):
            self.refuse((*key, missing[1]), "is missing")
        if cause.startswith("Expected"):
            for theirs, ours in _WORDS.items():
                cause = cause.replace(theirs, ours)
        self.refuse(key, cause[0].lower() + cause[1:], ":")

    def refuse(self, key: Key, cause: str, separator: str = "") -> NoReturn:
        name = ".".join(map(str, key))
        if any(f"{name}.".startswith(f"{done}.") for done in self._overridden):
            place = "--set"
        else:
            place = f"{self.path}, line {line}" if (line := self._line(key)) else str(self.path)
        raise InputError(f"{place}: {name}{separator} {cause}" if key else f"{place}: {cause}")

    def _override(self, override: str) -> None:
        name, equals, text = (part.strip() for part in override.partition("="))
        if not equals or "." not in name:
            raise InputError(f"--set {override}: write it as section.key=value")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text  # the shell has taken the quotes off a string
        *sections, last = name.split(".")
        node: Any = self.data
        try:
            for section in sections:
                if isinstance(node, list) and section.isdigit():
                    node = node[int(section)]
                else:
                    node = _only(node).setdefault(section, {})
            _only(node)[last] = value
        except (AttributeError, IndexError, TypeError, ValueError):
            raise InputError(
                f"--set {override}: the config has no single [{'.'.join(sections)}]. "
                "Entries of a list are counted from 0, as in observations.0.file"
            ) from None
        self._overridden.append(name)

    def _tidy(self, value: Any, kind: Any, key: Key) -> Any:
        """Forgive letter case; refuse what is unknown, with the nearest that is known."""
        origin, arguments = typing.get_origin(kind), typing.get_args(kind)
        if isinstance(value, float) and math.isnan(value):
            self.refuse(key, "must not be nan")
        if origin in (typing.Union, types.UnionType):
            for option in arguments:
                value = self._tidy(value, option, key)
        elif kind in (Path, Files, Date, Duration):
            try:
                return self._decode(kind, value)
            except ValueError as error:
                self.refuse(key, str(error), ":")
        elif origin is Literal and isinstance(value, str):
            if value not in arguments and (value := value.lower()) not in arguments:
                nearest = _nearest(value, [str(a) for a in arguments])
                choices = ", ".join(map(str, arguments))
                self.refuse(
                    key, f'cannot be "{value}". Did you mean "{nearest}"? Choose from {choices}'
                )
        elif origin in (list, tuple) and isinstance(value, dict):
            self.refuse(key, f"is a list: write [[{key[-1]}]], with double brackets")
        elif origin in (list, tuple) and isinstance(value, list):
            return [self._tidy(item, arguments[0], (*key, i)) for i, item in enumerate(value)]
        elif origin is dict and isinstance(value, dict):
            return {
                name: self._tidy(item, arguments[1], (*key, name)) for name, item in value.items()
            }
        elif isinstance(value, dict) and isinstance(kind, type) and issubclass(kind, Settings):
            return self._tidy_section(value, kind, key)
        return value

    def _tidy_section(
        self, section: dict[str, Any], kind: type[Settings], key: Key
    ) -> dict[str, Any]:
        fields, tidy = typing.get_type_hints(kind), {}
        for name, value in section.items():
            if name.lower() in tidy:
                self.refuse((*key, name), "is given twice")
            if name.lower() not in fields:
                self.refuse((*key, name), self._unknown(name.lower(), fields, top=not key))
            tidy[name.lower()] = self._tidy(value, fields[name.lower()], (*key, name))
        return tidy

    def _unknown(self, name: str, fields: dict[str, Any], top: bool) -> str:
        if top and name in ("model", "cycle"):
            return "does not apply to a single analysis. Use `letkf cycle`"
        for section, kind in fields.items() if top else ():
            if name in getattr(kind, "__struct_fields__", ()):
                return f"belongs in the [{section}] section"
        return f"is not a setting here. Did you mean {_nearest(name, list(fields))}?"

    def _decode(self, kind: Any, value: Any) -> Any:
        if kind in (Date, Duration):
            return kind.parse(value)
        names = value if isinstance(value, list) and kind is Files else [value]
        if not names or not all(
            isinstance(name, str) and name and "\0" not in name for name in names
        ):
            raise ValueError(f"expected a path in quotes, got {value!r}")
        names, folder = (
            [str(Path(name).expanduser()) if name[:2] == "~/" else name for name in names],
            self.path.parent,
        )
        return Files(tuple(names), folder) if kind is Files else folder / names[0]

    def _line(self, key: Key) -> int | None:
        """The line that best matches a key: each name is sought after the one before."""
        position, found = 0, None
        for name, following in zip(key, (*key[1:], None)):
            if isinstance(name, str):
                pattern = re.compile(rf"^[^#=\n]*?\b{re.escape(name)}\b\"? *[]=.]", re.I | re.M)
                for _ in range(following + 1 if isinstance(following, int) else 1):
                    if match := pattern.search(self.text, position):
                        position = found = match.end()
        return None if found is None else self.text.count("\n", 0, found) + 1

    def _syntax_hint(self, error: Exception) -> str:
        number = re.search(r"line (\d+)", str(error))
        line = self.text.split("\n")[int(number[1]) - 1] if number else ""
        if re.search("[“”‘’]", line):
            return '. Use straight quotes ("), not curly ones'
        if "\u00a0" in line:
            return ". The line holds a no-break space: type its spaces again"
        if "\\" in line:
            return ". Write paths with /, not \\"
        return f": {line.strip()[:100]}" if line.strip() else ""


def _only(node: Any) -> Any:
    """A list with one entry stands for that entry."""
    (entry,) = node if isinstance(node, list) else [node]
    return entry


def _nearest(name: str, known: list[str]) -> str:
    return difflib.get_close_matches(name, known, n=1, cutoff=0)[0]


def as_data(settings: Settings) -> dict[str, Any]:
    """Settings as plain data that JSON can hold."""

    def plain(value: Any) -> Any:
        if isinstance(value, Settings):
            value = msgspec.structs.asdict(value)
        if isinstance(value, dict):
            return {name: plain(item) for name, item in value.items()}
        if isinstance(value, Files):
            return value.patterns[0] if len(value.patterns) == 1 else list(value.patterns)
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, Path | Date | Duration) or value in (math.inf, -math.inf):
            return str(value)
        return value

    return plain(settings)
