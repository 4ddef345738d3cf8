"""Finding a model's profile: built in, from another package, or a user's own file.

A package adds one with an entry point of the group `letkf.profiles`, whose object is the path of a
TOML file: `lake = "lake_letkf:PROFILE"`.
"""

import re
import tomllib
from collections.abc import Callable, Collection, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from letkf_mpi.errors import InputError
from letkf_mpi.parsing import Key, Parser
from letkf_mpi.profiles.schema import UNKNOWN, ModelProfile, Signature
from letkf_mpi.registry import Registry
from letkf_mpi.settings import Files
from letkf_mpi.text import parse_toml

INSTALLED = Registry[str | Path]("profile", {})
_MARKS = re.compile(r"(?ms)^marks = .*?\]$")


def built_in() -> dict[str, ModelProfile]:
    """By name. Where a file bears the marks of two, the first in the alphabet is taken."""
    return {name: _built_in(name) for name in _texts()}


@cache
def _texts() -> dict[str, str]:
    paths = sorted(Path(__file__).parent.glob("*.toml"))
    return {path.stem: path.read_text("utf-8") for path in paths}


@cache
def _built_in(name: str, marks_only: bool = False) -> ModelProfile:
    """To parse all of every profile would take longer than a small analysis does."""
    text = _MARKS.findall(_texts()[name])[0] if marks_only else _texts()[name]
    return msgspec.convert(tomllib.loads(text), ModelProfile)


class _ProfileParser(Parser):
    """Names the profile's file in its errors."""

    def __init__(self, data: dict[str, Any], path: Path) -> None:
        super().__init__(data)
        self._path = path

    def place(self, key: Key) -> str:
        return str(self._path)


def named(setting: Files) -> ModelProfile:
    """The profile that `ensemble.profile` names, perhaps with one of its cases: "nemo:teos10"."""
    if (name := str(setting)).lower() in (*_texts(), "none"):
        return UNKNOWN if name.lower() == "none" else _built_in(name.lower())
    if (path := setting.folder / name).exists():
        return _read(path)
    if ":" not in name:
        return _installed(name) if name in INSTALLED else _read(path)
    name, _, chosen = name.rpartition(":")
    profile = named(Files((name,), setting.folder))
    if not any(case.name == chosen for case in profile.cases if chosen):
        there = ", ".join(case.name for case in profile.cases if case.name) or "none"
        raise InputError(f"ensemble.profile: {name} has no case named {chosen!r}; it has {there}")
    always = (Signature(),)
    cases = (
        replace(c, marks=always) if c.name else c for c in profile.cases if c.name in ("", chosen)
    )
    return replace(profile, cases=tuple(cases))


@cache
def _installed(name: str) -> ModelProfile:
    if not isinstance(path := INSTALLED[name], str | Path):
        raise InputError(
            f"the profile {name!r} of another package, {INSTALLED.installed[name]}, must be the "
            f"path of a TOML file, and is a {type(path).__name__}"
        )
    return _read(Path(path))


def _matching(marked: Callable[[ModelProfile], bool]) -> Iterator[ModelProfile]:
    """Other packages are searched only once no built-in profile has matched."""
    yield from (_built_in(name) for name in _texts() if marked(_built_in(name, marks_only=True)))
    yield from filter(marked, map(_installed, INSTALLED))


def _read(path: Path) -> ModelProfile:
    try:
        return _parsed(path.read_text("utf-8-sig"), path)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read as `ensemble.profile` ({error.strerror}); "
            f"give a TOML file, or one of {', '.join([*built_in(), *INSTALLED, 'none'])}"
        ) from None
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise InputError(f"{path}: is not a profile in TOML ({error})") from None


@cache
def _parsed(text: str, path: Path) -> ModelProfile:
    profile = _ProfileParser(parse_toml(text), path).parse(ModelProfile)
    return replace(profile, model=profile.model or path.stem)


def profile_of(
    dimensions: Collection[str],
    variables: Collection[str],
    text: Callable[[str], str],
    given: ModelProfile | None = None,
) -> ModelProfile:
    """The profile of a file, with the cases that apply to it. `text` gives its attributes."""

    def marked(profile: ModelProfile) -> bool:
        return any(mark.holds(dimensions, variables, text) for mark in profile.marks)

    profile = given or next(_matching(marked), UNKNOWN)
    for case in filter(marked, profile.cases):
        profile = profile.with_case(case)
    return profile
