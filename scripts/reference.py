#!/usr/bin/env python3
"""Write the parts of the manual that the code knows: keys, notices, profiles and operators.

In a page, the lines between `<!-- scripts/reference.py: NAME -->` and `<!-- end -->` are what the
function NAME returns.
"""

import ast
import inspect
import json
import re
import textwrap
import types
import typing
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec

from letkf_driver.config.analysis import Config
from letkf_driver.cycling.settings import ExternalConfig
from letkf_driver.tuning.run import TUNE
from letkf_models.registry import BUILT_IN
from letkf_mpi.analysis import features
from letkf_mpi.analysis.settings import SOLVERS
from letkf_mpi.cf import standard_names as cf
from letkf_mpi.cf.time import Date, Duration
from letkf_mpi.observations.physics.rules import AT_SEA_SURFACE, RULES
from letkf_mpi.observations.settings import ErrorProfile
from letkf_mpi.profiles.library import built_in
from letkf_mpi.settings import Files, Positive, Settings

ROOT = Path(__file__).resolve().parents[1]
SOURCES = sorted(p for top in ("letkf_mpi", "driver", "models") for p in (ROOT / top).rglob("*.py"))
GENERATED = re.compile(r"(<!-- scripts/reference\.py: (\w+) -->\n).*?(<!-- end -->)", re.S)


def current(page: str) -> str:
    parts = {part.__name__: part for part in (keys, combinations, notices, profiles, operators)}
    return GENERATED.sub(lambda match: f"{match[1]}\n{parts[match[2]]()}\n{match[3]}", page)


def table(header: Sequence[str], rows: Iterable[Iterable[str]]) -> str:
    first, *rest = (f"| {' | '.join(map(escaped, row))} |\n" for row in (header, *rows))
    return "".join([first, "|---" * len(header) + "|\n", *rest])


def escaped(text: str) -> str:
    """Outside `code`, the stars of a glob would otherwise begin an emphasis."""
    if text != "*required*":
        text = re.sub(r"`[^`]*`|([*<](?! ))", lambda match: "\\" * bool(match[1]) + match[0], text)
    return text.replace("|", r"\|")


def quoted(names: Iterable[str], between: str = ", ") -> str:
    return between.join(f"`{name}`" for name in names)


# The config's keys, from the Settings classes and the docstrings under their fields.

MODELS = f"""`name` is one of {quoted(map(json.dumps, BUILT_IN))}, or your own
`"package.module:Class"`; the other keys are then the arguments of that class. Or it is
`"external"`, with the keys below."""
FIRST = "ensemble", "observations", "window", "model", "cycle", "twin", "analysis"
TYPES = {
    bool: "boolean", int: "integer", float: "number", str: "string", dict: "table", list: "list",
    tuple: "list", ErrorProfile: "table", Path: "path", Files: "files", Date: "date",
    Duration: "duration",
}  # fmt: skip


def keys() -> str:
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
    index = ",\n".join([*links, "[what goes together](#what-goes-together)"])
    return "\n".join([index + "\n", *sections])


def describe(
    key: str, kind: Any, seen: dict[type, str], remark: str, common: set[str] | None = None
) -> Iterator[str]:
    """A section, then those within it. Keys that are not in `common` are only for cycling."""
    section, key, repeated = section_of(kind, key)
    title = f"`[[{key}]]`" if repeated else f"`[{key}]`"
    heading = f"{'##' if common else '###'} {title}\n"
    if heir := next((one for one in seen if issubclass(one, section)), None):
        names = quoted(field.name for field in fields(section))
        same = "Its keys are those of" if heir is section else f"Its keys are {names}, as in"
        yield f"{heading}\n{wrapped(remark, same, f'{seen[heir]}.')}\n"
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
        rows.append((f"`{field.name}`", type_of(field.type), default(field), meaning))
    about = MODELS if key == "model" else section.__doc__ or ""
    remark = "" if remark.startswith("Each is a [[") else remark  # the heading shows that
    opening = wrapped(about, remark) if common else wrapped(remark or about)
    yield f"{heading}\n{opening}\n\n{table(['Key', 'Type', 'Default', 'Meaning'], rows)}"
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


def type_of(kind: Any) -> str:
    """In a word or two, with any choices. A value out of bounds is refused with its bounds."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is Annotated:
        choices = arguments[1].examples
        return type_of(Literal[tuple(choices)] if choices else arguments[0])
    if origin in (typing.Union, types.UnionType):
        options = (type_of(one) for one in arguments if one is not types.NoneType)
        return " or ".join(dict.fromkeys(options))
    if origin is Literal:
        return quoted(map(json.dumps, arguments))
    if origin is dict and typing.get_origin(arguments[1]) is Literal:
        return f"table of {type_of(arguments[1])}"
    if origin is tuple and arguments[-1] is not ...:
        return f"[{', '.join(map(type_of, arguments))}]"
    return TYPES[origin or kind]


def default(field: msgspec.structs.FieldInfo) -> str:
    if field.required:
        return "*required*"
    if field.default in (msgspec.NODEFAULT, None, "", ()):
        return ""
    return f"`{json.dumps(field.default, default=str)}`"


def anchor(title: str) -> str:
    return title.replace(".", "").lower()


def wrapped(*sentences: str) -> str:
    return textwrap.fill(
        escaped(" ".join(" ".join(sentences).split())), 100, break_on_hyphens=False
    )


def combinations() -> str:
    """The refused pairs, from what each option declares."""
    methods = [features.of_solver(name, SOLVERS[name].provides) for name in SOLVERS.built_in]
    inputs = features.MODEL_SPACE_LOCALIZATION, features.SUPPLIED_H, features.PARAMETER
    options = [*ExternalConfig.options(), features.SINGLE_ANALYSIS, *inputs, *methods]
    found: dict[features.Feature, tuple[dict, dict]] = {}
    for one, feature, other in features.conflicts([*options, features.COMPARISON_METHOD, TUNE]):
        needing, removing = found.setdefault(feature, ({}, {}))
        needing[one.name] = removing[other.name] = None

    def listed(names: dict) -> str:
        key = r'^(\[\w+\]|\w+\.[\w.]+( = "\w+")?)'
        return "; ".join(re.sub(key, r"`\1`", name) for name in names)

    rows = ((listed(a), feature.value, listed(b)) for feature, (a, b) in found.items())
    return table(["Each of these", "Needs", "So it does not go with"], rows)


# The notices, from the calls that raise them.

SUBJECTS = {  # the first whose pattern is in a source file's path
    "Member files": r"^letkf_mpi/(stores|profiles|grid)/",
    "Observations": r"^letkf_mpi/(observations/|text)",
    "The analysis": r"^letkf_mpi/",
    "Setting up": r"/(guess|checking|perturbing)/",
    "Cycling and other commands": "",
}


def notices() -> str:
    found: dict[str, set[str]] = {subject: set() for subject in SUBJECTS}
    for path in SOURCES:
        name = path.relative_to(ROOT).as_posix()
        subject = next(one for one, pattern in SUBJECTS.items() if re.search(pattern, name))
        found[subject].update(codes_in(path))
    lists = {subject: quoted(sorted(codes), ",\n") for subject, codes in found.items()}
    return "\n".join(f"## {subject}\n\n{codes}\n" for subject, codes in lists.items())


def codes_in(path: Path) -> Iterator[str]:
    calls = (node for node in ast.walk(ast.parse(path.read_bytes())) if isinstance(node, ast.Call))
    for call in calls:
        if len(call.args) == 2 and re.fullmatch(r"(notices\.)?(warn|note)", ast.unparse(call.func)):
            if not isinstance(code := call.args[0], ast.Constant):
                raise ValueError(f"{path}, line {call.lineno}: a notice's code must be a literal")
            yield str(code.value)


# The profiles, from their files; and the operators, from the rules that H chains.


def profiles() -> str:
    def first(names: list[str], most: int) -> str:
        distinct = list(dict.fromkeys(names))
        return quoted(distinct[:most]) + ", …" * (len(distinct) > most)

    rows: list[tuple[str, ...]] = []
    for name, profile in built_in().items():
        cases = profile, *profile.cases
        state = first([variable for case in cases for variable in case.state], 7)
        grids = first([pattern for case in cases for pattern in case.grid], 4)
        rows.append((f"`{name}`", state or "Whatever differs between members", grids))
        rows[-1] += (profile.checked_against,)
    header = "Profile", "The state that `init` analyses", "Grid files that it seeks", "Source read"
    return table(header, rows)


def operators() -> str:
    """One gas stands for all, and the wind for the currents."""
    ways: dict[str, list[str]] = {}
    alike = "|".join([*cf.TRACE_GASES[1:], *cf.CURRENT])
    for rule in RULES:
        if not re.search(alike, rule.gives):
            takes = (name for name in rule.takes if name in cf.UNITS and name != cf.SEA_P)
            ways.setdefault(rule.gives, []).append(quoted(takes, " and "))
    for name, sources in AT_SEA_SURFACE.items():
        if name not in cf.SURFACE_CURRENT:
            ways[name] = [f"{quoted(sources, ' or ')}, on the top level"]
    rows = ((f"`{name}`", "; or ".join(each)) for name, each in ways.items())
    return table(["Observed", "Derived from"], rows)


if __name__ == "__main__":
    for path in sorted(ROOT.glob("docs/*.md")):
        path.write_text(current(path.read_text("utf-8")), "utf-8")
