#!/usr/bin/env python3
"""Write docs/config.md from the Settings classes and the docstrings under their fields."""

import ast
import inspect
import json
import re
import textwrap
import types
import typing
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec

from letkf_driver.config.analysis import Config
from letkf_driver.cycling.settings import ExternalConfig
from letkf_models.registry import BUILT_IN
from letkf_mpi.analysis import features
from letkf_mpi.analysis.settings import SOLVERS
from letkf_mpi.cf.time import Date, Duration
from letkf_mpi.observations.settings import ErrorProfile
from letkf_mpi.settings import Files, Positive, Settings

PAGE = Path(__file__).resolve().parents[1] / "docs/config.md"

OPENING = """\
# Config reference

<!-- Written by scripts/config_reference.py from the docstrings of the settings: edit those. -->

A config is a TOML file. An unknown or inapplicable key is refused, with the nearest valid one.
`--set section.key=value` overrides any key, and entries of a list are counted from 0, as in
`--set observations.0.error=1.5`. A key marked *required* is needed wherever its section is given.

| Type | Written as |
|---|---|
| path | `"analysis"`, relative to the config file |
| files | A path, a glob such as `"mem*.nc"`, or a list of them |
| date | `2017-01-31T12:00:00`, in UTC and in the model's calendar |
| duration | `"30s"`, `"10min"`, `"6h"` or `"2d"` |
| table of numbers | `{ t = 0.5, u = 2 }` |
"""

MODELS = f"""`name` is one of {", ".join(f'`"{name}"`' for name in BUILT_IN)}, or your own
`"package.module:Class"`; the other keys are then the arguments of that class. Or it is
`"external"`, with the keys below."""

COMBINATIONS = """\
## What goes together

These pairs are refused, before any member is read. The [comparison methods](comparison.md) take
fewer settings still.

| Each of these | Needs | So it does not go with |
|---|---|---|
"""

FIRST = "ensemble", "observations", "window", "model", "cycle", "twin", "analysis"
WORDS = {
    bool: "boolean", int: "integer", float: "number", str: "string", Any: "value",
    ErrorProfile: "profile", Path: "path", Files: "files", Date: "date", Duration: "duration",
}  # fmt: skip
BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def page() -> str:
    single, cycled = ({f.name: f.type for f in fields(kind)} for kind in (Config, ExternalConfig))
    sections, seen = [], dict[type, str]()
    for name in dict.fromkeys([*FIRST, *cycled, *single]):
        only = "" if name in single else "Only for cycling."
        only = only if name in cycled else "Only for a single analysis."
        kind = (single | cycled)[name]
        common = section_of(single.get(name, kind), name)[0]
        sections += describe(name, kind, seen, only, {field.name for field in fields(common)})
    titles = re.findall(r"^## `\[+(.*?)\]+`", "\n".join(sections), re.M)
    links = (f"[{title.removesuffix('.NAME')}](#{anchor(title)})" for title in titles)
    index = " ·\n".join([*links, "[what goes together](#what-goes-together)"])
    return "\n".join([OPENING, index + "\n", *sections, combinations()])


def combinations() -> str:
    """The table of refused pairs, from what each option declares."""
    methods = [features.of_solver(name, SOLVERS[name].provides) for name in SOLVERS.built_in]
    inputs = features.MODEL_SPACE_LOCALIZATION, features.SUPPLIED_H, features.PARAMETER
    options = [*ExternalConfig.options(), features.SINGLE_ANALYSIS, *inputs, *methods]
    found: dict[features.Feature, tuple[dict, dict]] = {}
    for one, feature, other in features.conflicts([*options, features.COMPARISON_METHOD]):
        needing, removing = found.setdefault(feature, ({}, {}))
        needing[one.name] = removing[other.name] = None

    def listed(names: dict) -> str:
        key = r'^(\[\w+\]|\w+\.[\w.]+( = "\w+")?)'
        return "; ".join(re.sub(key, r"`\1`", name) for name in names)

    rows = (f"| {listed(a)} | {f.value} | {listed(b)} |\n" for f, (a, b) in found.items())
    return COMBINATIONS + "".join(rows)


def describe(
    key: str, kind: Any, seen: dict[type, str], remark: str, common: set[str] | None = None
) -> Iterator[str]:
    """A section, then those within it. Keys that are not in `common` are only for cycling."""
    section, key, repeated = section_of(kind, key)
    title = f"`[[{key}]]`" if repeated else f"`[{key}]`"
    heading = f"{'##' if common else '###'} {title}\n"
    if section in seen:
        yield f"{heading}\n{wrapped(remark, f'Its keys are those of {seen[section]}.')}\n"
        return
    seen[section], rows, inner = title, [], []
    for field in fields(section):
        meaning = docstrings(section).get(field.name, "")
        if section_of(field.type, "")[0]:
            plain = Positive in typing.get_args(field.type)  # a number will do for the section
            inner += describe(f"{key}.{field.name}", field.type, seen, "" if plain else meaning)
            if not plain:
                continue
        if not meaning:
            raise SystemExit(
                f"{section.__module__}: {section.__name__}.{field.name} needs a docstring"
            )
        meaning += " Only for cycling." * bool(common and field.name not in common)
        cells = f"`{field.name}`", words(field.type), default(field), meaning
        rows.append(f"| {' | '.join(map(escaped, cells))} |\n")
    table = "| Key | Type | Default | Meaning |\n|---|---|---|---|\n" + "".join(rows)
    about = MODELS if key == "model" else section.__doc__ or ""
    remark = "" if remark.startswith("Each is a [[") else remark  # the heading shows that
    yield f"{heading}\n{wrapped(about, remark)}\n\n{table}"
    yield from inner


def section_of(kind: Any, key: str) -> tuple[Any, str, bool]:
    """The Settings class within a type, or None; its key; and whether there is a list of them."""
    if isinstance(kind, type) and issubclass(kind, Settings):
        return kind, key, False
    origin = typing.get_origin(kind)
    for argument in typing.get_args(kind):
        section, inner, repeated = section_of(argument, key + ".NAME" * (origin is dict))
        if section:
            return section, inner, repeated or origin in (tuple, list)
    return None, key, False


def fields(section: type[Settings]) -> tuple[msgspec.structs.FieldInfo, ...]:
    return msgspec.structs.fields(section)


@cache
def docstrings(section: type) -> dict[str, str]:
    found = {}
    for base in reversed(section.__mro__):
        if issubclass(base, Settings):
            body = ast.parse(inspect.getsource(base)).body[0].body
            for first, second in pairwise(body):
                if isinstance(first, ast.AnnAssign) and isinstance(second, ast.Expr):
                    found[first.target.id] = " ".join(second.value.value.split())
    return found


def words(kind: Any, plural: bool = False) -> str:
    origin, arguments, s = typing.get_origin(kind), typing.get_args(kind), "s" * plural
    if origin is Annotated and arguments[1].examples:
        return words(Literal[tuple(arguments[1].examples)]) + ", or another package's"
    if origin is Annotated:
        bounds = ((sign, getattr(arguments[1], name)) for name, sign in BOUNDS.items())
        limits = ", ".join(f"{sign} {bound:g}" for sign, bound in bounds if bound is not None)
        return f"{words(arguments[0], plural)} {limits}".strip()
    if origin in (typing.Union, types.UnionType):
        return ", or ".join(words(one, plural) for one in arguments if one is not types.NoneType)
    if origin is Literal:
        return ", ".join(f"`{json.dumps(choice)}`" for choice in arguments)
    if origin is dict:
        keys = f", by {words(arguments[0])}" if typing.get_origin(arguments[0]) is Literal else ""
        return f"table{s} of {words(arguments[1], True)}{keys}"
    if origin is list or (origin is tuple and arguments[-1] is ...):
        return f"list{s} of {words(arguments[0], True)}"
    if origin is tuple:
        return f"[{', '.join(map(words, arguments))}]"
    return WORDS[kind] + s * (kind is not Files)


def default(field: msgspec.structs.FieldInfo) -> str:
    if field.required:
        return "*required*"
    if field.default in (msgspec.NODEFAULT, None, "", ()):
        return ""
    return f"`{json.dumps(field.default, default=str)}`"


def anchor(title: str) -> str:
    return title.replace(".", "").lower()


def escaped(text: str) -> str:
    """Outside `code`, the stars of a glob would otherwise begin an emphasis."""
    if text != "*required*":
        text = re.sub(r"`[^`]*`|([*<](?! ))", lambda match: "\\" * bool(match[1]) + match[0], text)
    return text.replace("|", r"\|")


def wrapped(*sentences: str) -> str:
    return textwrap.fill(
        escaped(" ".join(" ".join(sentences).split())), 100, break_on_hyphens=False
    )


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
