"""The profiles that come with the program, and a user's own."""

import tomllib
from collections.abc import Callable, Collection
from functools import cache
from pathlib import Path
from typing import Any

import msgspec

from letkf_mpi.errors import InputError
from letkf_mpi.parsing import Key, Parser
from letkf_mpi.profiles.schema import UNKNOWN, ModelProfile
from letkf_mpi.settings import Files


@cache
def built_in() -> dict[str, ModelProfile]:
    """By name. Where a file bears the marks of two, the first in the alphabet is taken."""
    return {
        path.stem: msgspec.convert(tomllib.loads(path.read_text("utf-8")), ModelProfile)
        for path in sorted(Path(__file__).parent.glob("*.toml"))
    }


class _Written(Parser):
    def __init__(self, data: dict[str, Any], path: Path) -> None:
        super().__init__(data)
        self._path = path

    def place(self, key: Key) -> str:
        return str(self._path)


def named(setting: Files) -> ModelProfile:
    """The one that `ensemble.profile` names."""
    name, known = str(setting), {**built_in(), "none": UNKNOWN}
    if name.lower() in known:
        return known[name.lower()]
    path = setting.folder / name
    try:
        return _parsed(path.read_text("utf-8-sig"), path)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read as `ensemble.profile` ({error.strerror}); "
            f"give a TOML file, or one of {', '.join(known)}"
        ) from None
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise InputError(f"{path}: is not a profile in TOML ({error})") from None


@cache
def _parsed(text: str, path: Path) -> ModelProfile:
    profile = _Written(tomllib.loads(text), path).parse(ModelProfile)
    return msgspec.structs.replace(profile, model=profile.model or path.stem)


def profile_of(
    dimensions: Collection[str],
    variables: Collection[str],
    text: Callable[[str], str],
    given: ModelProfile | None = None,
) -> ModelProfile:
    """That of a file, with the cases that apply to it. `text` gives the file's attributes."""

    def marked(profile: ModelProfile) -> bool:
        return any(mark.holds(dimensions, variables, text) for mark in profile.marks)

    profile = given or next(filter(marked, built_in().values()), UNKNOWN)
    for case in filter(marked, profile.cases):
        profile = profile.with_case(case)
    return profile
