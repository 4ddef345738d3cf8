"""Assembles the report's HTML page from the verdict, the sections and the settings."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2

from letkf_driver.report import score_tables, verification
from letkf_driver.report.departures import departures_section
from letkf_driver.report.drawing.plots import Section
from letkf_driver.report.estimates import estimates_section, impact_section
from letkf_driver.report.fields import fields_section
from letkf_driver.report.outcome import Outcome
from letkf_driver.report.products import Products
from letkf_driver.report.time_series import time_series_section
from letkf_driver.report.timing import timing_section
from letkf_driver.report.verdict.finding import Finding
from letkf_mpi import __version__

LONGEST_SETTING = 300


def render(outcome: Outcome, found: list[Finding], truth: Path | None = None) -> str:
    products = Products(outcome.folder, truth)
    suspects = [group for finding in found for group in finding.values["groups"]]
    sections = [
        time_series_section(outcome),
        fields_section(outcome, products),
        departures_section(outcome, products, suspects),
        estimates_section(outcome),
        impact_section(outcome, products),
        *_verification_sections(outcome.directory / score_tables.FOLDER, products),
        timing_section(outcome),
    ]
    return page(
        "/".join(outcome.directory.resolve().parts[1:][-2:]),
        _facts(outcome),
        found,
        sections,
        outcome.settings,
        outcome.summary.get("versions", {}),
    )


def _verification_sections(folder: Path, products: Products) -> list[Section]:
    """The scores that `letkf verify` has left with the result, its forecasts' among them."""
    if not (folder / score_tables.MARK).is_file():
        return []
    return verification.sections(score_tables.Verification.read(folder), products)


def page(
    title: str,
    facts: dict[str, str],
    findings: list[Finding],
    sections: list[Section],
    settings: dict[str, Any],
    versions: dict[str, str | None],
) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("letkf_driver.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    plots = [plot for section in sections for panel in section.panels for plot in panel.plots]
    coasts = list(dict.fromkeys(plot.coast for plot in plots if plot.coast))
    return templates.get_template("page.html").render(
        title=title,
        facts=facts,
        findings=findings,
        sections=[section for section in sections if section.tables or section.panels],
        coasts=coasts,
        settings=list(_flat(settings)),
        versions=versions,
        version=__version__,
    )


def _facts(outcome: Outcome) -> dict[str, str]:
    summary = outcome.summary
    facts = {
        "method": outcome.setting("analysis", "method"),
        "model": outcome.setting("model", "name"),
        "cycles": outcome.cycled
        and f"{outcome.reached:,} × {outcome.setting('cycle', 'interval')}",
        "latest analysis" if outcome.cycled else "time": (summary.get("time") or "").replace(
            "T", " "
        ),
        "members": summary.get("members"),
        "observations": summary and f"{summary['observations']['read']:,}",
        "ranks": summary.get("ranks"),
    }
    return {name: str(value) for name, value in facts.items() if value}


def _flat(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """Each setting that has a value, under the name that --set takes."""
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _flat(item, f"{key}.{name}".lstrip("."))
    elif value not in (None, []):
        text = json.dumps(value, ensure_ascii=False)
        yield key, text[:LONGEST_SETTING] + "…" * (len(text) > LONGEST_SETTING)
