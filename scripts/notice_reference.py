#!/usr/bin/env python3
"""Write docs/notices.md from the calls in the source that raise a notice."""

import ast
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / "docs/notices.md"
SOURCES = sorted(p for top in ("letkf_mpi", "driver", "models") for p in (ROOT / top).rglob("*.py"))
SEVERITIES = {"warn": "warning", "note": "info"}

OPENING = """\
# Notices

<!-- Written by scripts/notice_reference.py from the calls in the source: edit those. -->

A warning is printed once, on standard error, as a line that begins `warning:`. A note is shown by
`letkf check` and `letkf init`. `summary.json` keeps both kinds under `notices`, each with its
`code`, `severity` (`warning` or `info`), `text` and `values`. A script should go by the code and
the values, because the wording may change. The summary of a cycle holds all that the command has
raised so far, up to the latest 50 of each code.

In Python they are records of the logger `letkf`, whose attribute `notice` has the same four parts.
The findings of [the verdict](report.md#the-verdict) have codes too.
"""


class Raised(NamedTuple):
    code: str
    severity: str
    template: str


def calls(path: Path) -> Iterator[ast.Call]:
    return (node for node in ast.walk(ast.parse(path.read_bytes())) if isinstance(node, ast.Call))


def raised_in(path: Path) -> Iterator[Raised]:
    for call in calls(path):
        module, _, function = ast.unparse(call.func).rpartition(".")
        if module in ("", "notices") and function in SEVERITIES and len(call.args) == 2:
            code, template = call.args
            if not isinstance(code, ast.Constant):
                raise ValueError(f"{path}, line {call.lineno}: a notice's code must be a literal")
            yield Raised(str(code.value), SEVERITIES[function], _text(template))


def _text(node: ast.expr) -> str:
    """A template, with an ellipsis for any part that is chosen as the program runs."""
    match node:
        case ast.Constant(value=str(text)):
            return text
        case ast.BinOp(left=left, op=ast.Add(), right=right):
            return _text(left) + _text(right)
        case ast.JoinedStr(values=parts):
            return "".join(map(_text, parts))
    return "…"


def _cell(template: str) -> str:
    """The first sentence, with the names of its values in italics."""
    first = re.split(r"(?<=[^.]{25})\. |; ", " ".join(template.split()))[0]
    first = re.sub(r"[*<|\[]", r"\\\g<0>", first.replace("`", ""))
    return re.sub(r"\{(\w+)[^{}]*\}", r"*\1*", first)


def page() -> str:
    found = {one[:2]: one for one in sorted(one for path in SOURCES for one in raised_in(path))}
    parts = [OPENING]
    for severity, heading in ("warning", "Warnings"), ("info", "Notes"):
        rows = [
            f"| `{one.code}` | {_cell(one.template)} |\n"
            for one in found.values()
            if one.severity == severity
        ]
        parts.append(f"## {heading}\n\n| Code | It begins |\n|---|---|\n{''.join(rows)}")
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
