"""From a folder of results to its page."""

import logging
import os
from pathlib import Path

from letkf_mpi.errors import InputError

log = logging.getLogger("letkf")


def write_report(directory: Path, target: Path | None = None) -> Path:
    """Write the page, and log the heading of each finding. Not collective."""
    from letkf_driver.report.outcome import Outcome
    from letkf_driver.report.page import render
    from letkf_driver.report.verdict import findings

    if target and target.suffix not in (".html", ".htm"):
        raise InputError(f"--output {target}: the name must end in .html")
    outcome, target = Outcome.read(directory), target or directory / "report.html"
    found = findings(outcome)
    page, partial = render(outcome, found), target.with_name(f".{target.name}.{os.getpid()}")
    try:
        partial.write_text(page, encoding="utf-8", errors="replace")
        partial.replace(target)
    except OSError as error:
        if os.path.lexists(partial):
            partial.unlink()
        raise InputError(
            f"{target}: cannot be written: {error.strerror}. Name another place with --output"
        ) from None
    log.info("%s.", ". ".join(finding.title for finding in found))
    return target
