"""The user's config with other values in it, and all else as it was."""

import copy
import glob
import os
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
import tomlkit

from letkf_driver.config.document import Document
from letkf_driver.tuning.choice import RHO, Choice, other_spelling
from letkf_mpi.settings import Files, Settings


def rewritten(document: Document, config: Settings, choice: Choice, folder: Path) -> str:
    """With the choice and each --set, for a file in `folder`: its paths lead where they did."""
    data = copy.deepcopy(document.data)
    for (*sections, last), value in choice.items():
        table = data
        for depth, section in enumerate(sections):
            table = table.setdefault(_as_spelt(section, table, depth < 2), {})
        is_setting = {"variables", "offset"}.isdisjoint(sections)  # and not a variable's name
        if is_setting:
            table.pop(_as_spelt(other_spelling(last) or "", table, True), None)
        table[_as_spelt(last, table, is_setting)] = _tidy(value)
        if (*sections, last) == RHO and value != 1:  # the mean, which was scored, is the same
            table.setdefault(_as_spelt("fade", table, True), True)
    if (start := os.path.relpath(document.folder.resolve(), folder.resolve())) != ".":
        for table, key, is_pattern in list(_paths(data, config)):
            table[key] = _from(start, table[key], is_pattern)
    text = tomlkit.parse(document.text)
    _update(text, tomllib.loads(document.text), data)
    return text.as_string()


def _as_spelt(name: str, table: dict[str, Any], any_case: bool) -> str:
    """Settings may be in any letter case; the names of types and variables may not."""
    return next((key for key in table if any_case and key.lower() == name), name)


def _tidy(value: float) -> float:
    return int(value) if value.is_integer() and value < 1e9 else value


def _paths(data: Any, value: Any) -> Iterator[tuple[Any, Any, bool]]:
    """Where in `data` the settings have a path: its table, its key, and if it may be a glob."""
    if isinstance(value, Settings) and isinstance(data, dict):
        held = msgspec.structs.asdict(value)
        parts = {key: held[key.lower()] for key in data}
    elif isinstance(value, dict) and isinstance(data, dict):
        parts = {key: value[key] for key in data if key in value}
    else:
        parts = (
            dict(enumerate(value)) if isinstance(value, tuple) and isinstance(data, list) else {}
        )
    for key, part in parts.items():
        if isinstance(part, Path | Files):
            yield data, key, isinstance(part, Files)
        else:
            yield from _paths(data[key], part)


def _from(start: str, name: Any, is_pattern: bool) -> Any:
    if isinstance(name, list):
        return [_from(start, one, is_pattern) for one in name]
    if name.startswith("~/"):
        return name
    return str(Path(glob.escape(start) if is_pattern else start, name))


def _update(text: Any, old: Any, new: Any) -> None:
    """Change in `text` what differs between two tables, or two lists of tables."""
    for key in [key for key in old if key not in new] if isinstance(old, dict) else ():
        del text[key]
    for key in new if isinstance(new, dict) else range(len(new)):
        known = isinstance(old, list) or key in old
        if known and repr(old[key]) == repr(new[key]):
            continue
        if known and _alike(old[key], new[key]):
            _update(text[key], old[key], new[key])
        else:
            text[key] = _item(new[key], inline=not isinstance(text, tomlkit.TOMLDocument))


def _alike(old: Any, new: Any) -> bool:
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(isinstance(one, dict) for one in old + new)
    return isinstance(old, dict) and isinstance(new, dict)


def _item(value: Any, inline: bool) -> Any:
    """Only a section is given a header, so that nothing falls under another's."""
    if isinstance(value, dict):
        table = tomlkit.inline_table() if inline else tomlkit.table()
        table.update({key: _item(item, True) for key, item in value.items()})
        return table
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(_item(item, True) for item in value)
        return array
    return value
