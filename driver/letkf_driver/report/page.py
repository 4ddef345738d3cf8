"""The page, from the verdict down."""

import json
from collections.abc import Iterator
from typing import Any

import jinja2
import pandas as pd

from letkf_driver.report.course import course_section
from letkf_driver.report.departures import departures_section
from letkf_driver.report.estimates import estimates_section, impact_section
from letkf_driver.report.fields import fields_section
from letkf_driver.report.finding import Finding
from letkf_driver.report.outcome import Outcome
from letkf_driver.report.products import Products, read_table
from letkf_driver.report.timing import timing_section
from letkf_mpi import __version__

LONGEST_SETTING = 300


def render(outcome: Outcome, found: list[Finding]) -> str:
    products = Products(outcome.folder)
    tables = [read_table(folder / "observations.nc") for folder in outcome.summaries]
    tables = tables or [pd.DataFrame(columns=["group", "variable", "status"])]
    suspects = [group for finding in found for group in finding.groups]
    sections = [
        course_section(outcome),
        fields_section(outcome, products, tables[-1]),
        departures_section(outcome, products, pd.concat(tables, ignore_index=True), suspects),
        estimates_section(outcome),
        impact_section(outcome, products),
        timing_section(outcome),
    ]
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("letkf_driver.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template("page.html").render(
        title="/".join(outcome.directory.resolve().parts[1:][-2:]),
        facts=_facts(outcome),
        findings=found,
        sections=[section for section in sections if section.tables or section.panels],
        settings=list(_flat(outcome.settings)),
        versions=outcome.summary.get("versions", {}),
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
