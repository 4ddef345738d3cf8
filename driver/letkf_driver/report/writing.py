"""Writes the report of a folder of results, and prints its verdict."""

import logging
import os
import sys
from pathlib import Path

from letkf_driver.report.verdict.finding import Finding
from letkf_mpi import notices
from letkf_mpi.errors import InputError, LetkfError

log = logging.getLogger("letkf")


def write_report(directory: Path, target: Path | None = None, truth: Path | None = None) -> Path:
    """Write the page, and log the verdict. Not collective."""
    from letkf_driver.report.outcome import Outcome
    from letkf_driver.report.page import render
    from letkf_driver.report.verdict.findings import findings

    if target and target.suffix not in (".html", ".htm"):
        raise InputError(f"--output {target}: the name must end in .html")
    outcome, target = Outcome.read(directory), target or directory / "report.html"
    found = findings(outcome)
    write_whole(target, render(outcome, found, truth))
    say(found)
    return target


def say_verdict(directory: Path) -> None:
    """Log what is wrong with a result that has just been made, if anything is. Not collective."""
    from letkf_driver.report.outcome import Outcome
    from letkf_driver.report.verdict.findings import findings

    try:
        found = findings(Outcome.read(directory))
    except (LetkfError, OSError) as error:  # the result itself is whole
        notices.warn("verdict_failed", "no verdict could be made: {error}", error=error)
        return
    say([finding for finding in found if finding.severity in ("fault", "warning")])


def say(findings: list[Finding]) -> None:
    for finding in findings:
        title, _, body = finding.text.partition("\n")
        log.info("%s\n  %s", title, for_terminal(" ".join(body.split())))


def for_terminal(text: str) -> str:
    """Without control characters, which names in files may hold, or any that cannot be shown."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    text = text.replace("−", "-").replace("±", "±" if "utf" in encoding.lower() else "+-")
    text = "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in text)
    return text.encode(encoding, "replace").decode(encoding)


def write_whole(target: Path, text: str) -> None:
    """The file appears whole or not at all."""
    partial = target.with_name(f".{target.name}.{os.getpid()}")
    try:
        partial.write_text(text, encoding="utf-8", errors="replace", newline="")
        partial.replace(target)
    except OSError as error:
        if os.path.lexists(partial):
            partial.unlink()
        raise InputError(
            f"{target}: cannot be written: {error.strerror}. Name another place with --output"
        ) from None
