"""Plain data, from a config file or from Python, turned into settings or refused by its key."""

import difflib
import math
import re
import types
import typing
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal, NoReturn, TypeVar

import msgspec

from letkf_mpi.cf.time import Date, Duration
from letkf_mpi.errors import InputError
from letkf_mpi.settings import Files, Settings

S = TypeVar("S", bound=Settings)
Key = tuple[str | int, ...]

_WORDS = {
    "float": "a number", "int": "a whole number", "str": "text", "bool": "true or false",
    "array": "a [list]", "object": "a table",
}  # fmt: skip

_ALSO_CALLED = {
    "horizontal_km": "radius radius_km horizontal_radius localization_radius loc_rad cutoff roi",
    "vertical": "vertical_radius vertical_cutoff vertical_scale",
    "time": "time_radius",
    "taper": "function kernel weighting",
    "max_observations": "max_obs nobs_max",
    "multiplicative": "rho factor inflation infl prior covariance_inflation",
    "background_check": "outlier_threshold gross_error gross_check",
    "error": "sigma std stddev obs_error",
    "method": "filter algorithm",
    "files": "members paths",
    "directory": "dir folder path",
}
"""By setting, what other systems call it. No likeness of spelling would lead from those."""
_ASIDES = {
    "horizontal_km": " It is the distance at which the weight is zero; on an x/y grid, `horizontal`"
}


class Parser:
    """Paths in the data start from `folder`."""

    def __init__(self, data: dict[str, Any], folder: Path = Path()) -> None:
        self.data, self.folder = data, folder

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
            cause = re.sub("`(.*?)`", lambda kinds: _in_words(kinds[1]), cause)
        self.refuse(key, cause[0].lower() + cause[1:], ":")

    def refuse(self, key: Key, cause: str, separator: str = "") -> NoReturn:
        name, place = ".".join(map(str, key)), self.place(key)
        raise InputError(f"{place}: {name}{separator} {cause}" if key else f"{place}: {cause}")

    def place(self, key: Key) -> str:
        """Where the user wrote this setting."""
        return "the settings"

    def _tidy(self, value: Any, kind: Any, key: Key) -> Any:
        """Forgive letter case; refuse what is unknown, with the nearest that is known."""
        origin, arguments = typing.get_origin(kind), typing.get_args(kind)
        if isinstance(value, float) and math.isnan(value):
            self.refuse(key, "must not be nan")
        if origin is Annotated:
            if registry := (arguments[1].extra or {}).get("registry"):
                return self._choice(value, registry, key)
            return self._tidy(value, arguments[0], key)
        if origin in (typing.Union, types.UnionType):
            tables = [option for option in arguments if typing.get_origin(option) is dict]
            for option in tables if tables and isinstance(value, dict) else arguments:
                value = self._tidy(value, option, key)
        elif kind in (Path, Files, Date, Duration):
            try:
                return self._decode(kind, value)
            except ValueError as error:
                self.refuse(key, str(error), ":")
        elif origin is Literal:
            return self._choice(value, arguments, key)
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

    def _choice(self, value: Any, choices: Iterable[Any], key: Key) -> Any:
        if (
            isinstance(value, str)
            and value not in choices
            and (value := value.lower()) not in choices
        ):
            names = [str(choice) for choice in choices]
            advice = f'Did you mean "{_nearest(value, names)}"? Choose from {", ".join(names)}'
            self.refuse(key, f'cannot be "{value}". {advice}')
        return value

    def _tidy_section(
        self, section: dict[str, Any], kind: type[Settings], key: Key
    ) -> dict[str, Any]:
        fields, tidy = typing.get_type_hints(kind, include_extras=True), {}
        for name, value in section.items():
            if name.lower() in tidy:
                self.refuse((*key, name), "is given twice")
            if name.lower() not in fields:
                self.refuse((*key, name), self._unknown(name.lower(), fields, top=not key))
            within = getattr(fields[name.lower()], "__struct_fields__", ())
            if within and not isinstance(value, dict | Settings):
                example = f"{name}.{within[0]}"
                self.refuse(
                    (*key, name), f"is a section: expected a table, with keys like {example}"
                )
            tidy[name.lower()] = self._tidy(value, fields[name.lower()], (*key, name))
        return tidy

    def _unknown(self, name: str, fields: dict[str, Any], top: bool) -> str:
        if top and name in ("model", "cycle"):
            return "does not apply to a single analysis. Use `letkf cycle`"
        sections = {s: getattr(kind, "__struct_fields__", ()) for s, kind in fields.items() if top}
        for section, known in sections.items():
            if name in known:
                return f"belongs in the [{section}] section"
        for meant in (key for key, others in _ALSO_CALLED.items() if name in others.split()):
            near = [meant] if meant in fields else []
            near += [f"{section}.{meant}" for section in sections if meant in sections[section]]
            if near:
                return f"is not a setting here. Did you mean {near[0]}?{_ASIDES.get(meant, '')}"
        return f"is not a setting here. Did you mean {_nearest(name, list(fields))}?"

    def _decode(self, kind: Any, value: Any) -> Any:
        if isinstance(value, kind):
            return value
        if kind in (Date, Duration):
            return kind.parse(value)
        names = value if isinstance(value, list) and kind is Files else [value]
        if not names or not all(
            isinstance(name, str) and name and "\0" not in name for name in names
        ):
            raise ValueError(f"expected a path in quotes, got {value!r}")
        names = [str(Path(name).expanduser()) if name[:2] == "~/" else name for name in names]
        return Files(tuple(names), self.folder) if kind is Files else self.folder / names[0]


def _in_words(kinds: str) -> str:
    return " or ".join(_WORDS.get(kind, kind) for kind in kinds.split(" | ") if kind != "null")


def _nearest(name: str, known: list[str]) -> str:
    return difflib.get_close_matches(name, known, n=1, cutoff=0)[0]
