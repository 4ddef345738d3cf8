"""The names that other systems give to observed quantities, as data: one TOML file for each."""

import re
import tomllib
from functools import cache
from pathlib import Path


class Vocabulary:
    def __init__(self, name: str) -> None:
        self._tables = tomllib.loads(Path(__file__).with_name(f"{name}.toml").read_text("utf-8"))

    def quantity(self, name: str) -> tuple[str, str]:
        """Its CF standard name and the units that go without saying; blank where unknown."""
        for standard_name, entry in self._tables["standard_names"].items():
            if _fits(entry["names"], name):
                return standard_name, entry.get("units", "")
        return "", ""

    def place(self, name: str) -> str:
        """The first of the table `places` that lists it; or blank."""
        return next((at for at, names in self._tables["places"].items() if _fits(names, name)), "")


vocabulary = cache(Vocabulary)


def _fits(patterns: list[str], name: str) -> bool:
    return any(re.fullmatch(pattern, name) for pattern in patterns)
