"""The manual says what the program does: its links resolve, and its snippets run.

A page that has the line `<!-- tested -->`, or `<!-- tested: slow -->`, is run from top to bottom in
a scratch folder that holds a copy of docs/examples:

    ```sh                     is run, all in one shell
    ```python                 is run; blocks with no shell block between them are one program
    ```toml file=letkf.toml   is saved under that name, whatever its language
    ```sh skip                is left alone
"""

import contextlib
import io
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
import types
import typing
from dataclasses import dataclass
from itertools import groupby, pairwise
from pathlib import Path

import pytest
from markdown_it import MarkdownIt

from letkf_driver import cli
from letkf_driver.config.analysis import Config
from letkf_driver.cycling.settings import CycleConfig
from letkf_mpi.settings import Settings

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
MARKDOWN = MarkdownIt().enable("table")


@dataclass(frozen=True)
class Block:
    language: str
    text: str
    file: str | None
    skip: bool


def blocks(markdown):
    for token in MARKDOWN.parse(markdown):
        if token.type == "fence" and token.info.strip():
            language, *words = token.info.split()
            file = next((w.removeprefix("file=") for w in words if w.startswith("file=")), None)
            yield Block(
                {"bash": "sh"}.get(language, language), token.content, file, "skip" in words
            )


def shell_script(markdown):
    def save(name, text):
        name = shlex.quote(name)
        mode = f"chmod +x {name}\n" * text.startswith("#!")
        return f'mkdir -p "$(dirname {name})"\nprintf %s {shlex.quote(text)} > {name}\n{mode}'

    def is_shell(block):
        return block.language == "sh" and not block.file

    script = ""
    for shell, run in groupby((b for b in blocks(markdown) if not b.skip), is_shell):
        program = ""
        for block in run:
            if shell:
                script += block.text
            elif block.file:
                script += save(block.file, block.text)
            elif block.language == "python":
                program += block.text
        script += f"python -c {shlex.quote(program)}\n" * bool(program)
    return script


def run_page(markdown, folder):
    shutil.copytree(ROOT / "docs/examples", folder / "docs/examples")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return subprocess.run(
        ["bash", "-euxo", "pipefail", "-c", shell_script(markdown)],
        cwd=folder,
        env=os.environ | {"PATH": path, "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=1800,
    )


def anchors(page):
    """As GitHub makes them from the headings."""
    tokens = MARKDOWN.parse(page.read_text())
    titles = (text.content for tag, text in pairwise(tokens) if tag.type == "heading_open")
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def broken_links(page):
    for token in MARKDOWN.parse(page.read_text()):
        for child in token.children or ():
            link = child.attrs.get("href") or child.attrs.get("src")
            if link and not re.match(r"\w+:", link):
                name, _, anchor = link.partition("#")
                target = page.parent / name if name else page
                if not target.exists() or (anchor and anchor not in anchors(target)):
                    yield link


def unknown_keys(value, kind, key=""):
    """The keys within `value` that the settings do not have, and choices that they do not offer."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        options = (option for option in arguments if option is not types.NoneType)
        return min((unknown_keys(value, option, key) for option in options), key=len)
    if origin is typing.Literal and value not in arguments:
        return [f"{key} = {value}"]
    if origin is tuple and isinstance(value, list):
        return [bad for item in value for bad in unknown_keys(item, arguments[0], key)]
    if not isinstance(value, dict) or kind is typing.Any:
        return []
    if origin is dict:
        fields = dict.fromkeys(value, arguments[1])
    elif origin is tuple:  # a fragment, such as [observations.operators]
        return unknown_keys(value, arguments[0], key)
    else:
        is_section = isinstance(kind, type) and issubclass(kind, Settings)
        fields = typing.get_type_hints(kind) if is_section else {}
    found = []
    for name, item in value.items():
        inner = f"{key}.{name}".lstrip(".")
        found += unknown_keys(item, fields[name], inner) if name in fields else [inner]
    return found


def unknown_flags(script):
    lines = script.replace("\\\n", " ")
    for name, rest in re.findall(r"^[^#\n]*?(?<![\w./-])letkf ([a-z]+)([^#|;&\n]*)", lines, re.M):
        if name not in cli.COMMANDS:
            yield name
        elif flags := re.findall(r" (--[a-z-]+)", rest):
            yield from (f"{name} {flag}" for flag in flags if flag not in flags_of(name))


def flags_of(command):
    with contextlib.redirect_stdout(io.StringIO()) as output, pytest.raises(SystemExit):
        cli.run([command, "--help"])
    return set(re.findall(r"--[a-z-]+", output.getvalue()))


def name_of(page):
    return page.stem


def pages_to_run():
    for page in PAGES:
        if mark := re.search(r"^<!-- tested(: slow)? -->$", page.read_text(), re.M):
            yield pytest.param(page, marks=[pytest.mark.slow] * bool(mark[1]))


@pytest.mark.parametrize("page", list(pages_to_run()), ids=name_of)
def test_a_page_runs(page, tmp_path):
    assert shell_script(page.read_text()), "the page has nothing to run"
    done = run_page(page.read_text(), tmp_path)
    assert done.returncode == 0, done.stdout[-5000:]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_resolve(page):
    assert list(broken_links(page)) == []


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_snippets_name_only_what_exists(page):
    for block in blocks(page.read_text()):
        if block.language == "toml" and not block.skip:
            assert unknown_keys(tomllib.loads(block.text), CycleConfig | Config) == []
        elif block.language == "python":
            compile(block.text, page.name, "exec")
        elif block.language == "sh":
            assert list(unknown_flags(block.text)) == []


def test_the_generated_parts_are_current():
    script = runpy.run_path(str(ROOT / "scripts/reference.py"))
    pages = {page.name: page.read_text(encoding="utf-8") for page in PAGES}
    parts = {match[2] for text in pages.values() for match in script["GENERATED"].finditer(text)}
    assert parts == {"keys", "combinations", "notices", "profiles", "operators"}
    stale = [name for name, text in pages.items() if text != script["current"](text)]
    assert stale == [], "run scripts/reference.py"


def test_a_page_is_run_in_order_and_stops_at_a_failure(tmp_path):
    steps = [
        ("sh", "mkdir inner && cd inner"),
        ("text file=a/it's.txt", "$HOME"),
        ("python", 'text = open("a/it\'s.txt").read()'),
        ("sh skip", "exit 3"),
        ("python", "open('copy', 'w').write(text)"),
        ("sh", "false | cat\ntouch never"),
    ]
    done = run_page("".join(f"```{info}\n{text}\n```\n" for info, text in steps), tmp_path)
    assert done.returncode == 1
    assert (tmp_path / "inner/copy").read_text() == "$HOME\n"
    assert not (tmp_path / "inner/never").exists()


def test_mistakes_in_a_page_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A `title`\n[a](#a-title) [b](page.md#other) ![c](gone.png)")
    assert list(broken_links(page)) == ["page.md#other", "gone.png"]
    text = "[inflation]\nrtps = 1\nrho = 1\nadaptive = 'on'\n[[observations]]\nname = 'a'"
    found = unknown_keys(tomllib.loads(text), CycleConfig | Config)
    assert found == ["inflation.rho", "inflation.adaptive = on", "observations.name"]
    script = "mpirun -n 2 letkf analyze letkf.toml --overwrite --force\nletkf analyse a.toml"
    assert list(unknown_flags(script)) == ["analyze --force", "analyse"]
