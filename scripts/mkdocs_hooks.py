"""Make a site of pages that are written to be read in a checkout. Named in mkdocs.yml."""

import logging
import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[1]
README, DOCS = ROOT / "README.md", ROOT / "docs"

_FENCE = re.compile(r"^( *```\w+) (?:file=(\S+)|skip)$", re.MULTILINE)
_CODE_OR_LINK = re.compile(r"```.*?```|`[^`\n]*`|\[((?:[^\[\]]|\[[^\]]*\])*)\]\(([^)\s]+)\)", re.S)

log = logging.getLogger("mkdocs.hooks")


def on_config(config: MkDocsConfig) -> None:
    """Headings get the anchors that GitHub gives them."""
    config.mdx_configs["toc"]["slugify"] = lambda title, hyphen: re.sub(
        r"[^\w -]", "", title.lower()
    ).replace(" ", hyphen)


def on_files(files: Files, config: MkDocsConfig) -> None:
    files.append(File.generated(config, "index.md", abs_src_path=str(README)))


def on_page_markdown(markdown: str, page: Page, files: Files, **_: object) -> str:
    source = Path(page.file.abs_src_path or "")

    def fence(match: re.Match[str]) -> str:
        """Without the words that tell the tests what to run."""
        return match[1] + (f' title="{match[2]}"' if match[2] else "")

    def link(match: re.Match[str]) -> str:
        """One to a file of the checkout that is not in the site becomes that file's path."""
        text, (name, mark, anchor) = match[1], (match[2] or "").partition("#")
        if not name or re.match(r"\w+:", name):
            return match[0]
        target = (source.parent / name).resolve()
        inside = "index.md" if target == README else os.path.relpath(target, DOCS)
        if (file := files.get_file_from_path(inside)) and file.inclusion.is_included():
            return (
                f"[{text}]({os.path.relpath(inside, Path(page.file.src_uri).parent)}{mark}{anchor})"
            )
        if not target.exists():
            log.warning("%s links to %s, which does not exist", page.file.src_uri, name)
        path = os.path.relpath(target, ROOT)
        return f"`{path}`" if path.endswith(text.strip("`/")) else f"{text} (`{path}`)"

    return _CODE_OR_LINK.sub(link, _FENCE.sub(fence, markdown))
