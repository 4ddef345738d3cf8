"""Findings in words: Markdown that also reads well in a terminal."""

import json
import shlex
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from letkf_driver.config.reproduce import Claim, Variant
from letkf_driver.reproduce.study import Findings
from letkf_driver.sweep.runs import failures, in_words
from letkf_mpi.errors import InputError

FORMAT_VERSION = 2
MARK = "result.json"
HEADING = """\
# Published results, beside ours

`letkf reproduce all` writes the whole page as `reproduced/results.md`, and plots each experiment.
It takes over ten minutes on two cores, and leaves out `speedy-errors`, which is run by name.
`letkf reproduce NAME --print` shows an experiment's whole set-up.

Each of our figures is a time mean after the spin-up, given as the mean ± the standard deviation
over seeds. All variants of an experiment get the same seeds. A published figure counts as met if
ours is within 5% of it, or is a lower RMSE. The models are chaotic, so another processor gives
other digits, within about that spread.
"""
NUMBERS = (
    "**{share} published numbers are met.** Each is counted once. {tuned} of all these numbers "
    "come from experiments in which we tuned a setting, so they are not independent tests."
)
CHECKS = (
    "The other claims were published in words or as rough shares, or are our own. We chose how to "
    "check them, and a claim counts once for each variant that it is checked on. So they are "
    "weaker evidence, and are counted apart: {share} hold."
)


def section(findings: Findings) -> str:
    study, settings = findings.study, findings.study.settings
    counts = sorted({config.cycle.count for config in study.variants.values()})
    cycles = " to ".join(map(str, dict.fromkeys([counts[0], counts[-1]])))
    method = f"Seeds: {settings.seeds}. Cycles: {cycles}"
    method += f", the first {settings.spin_up:.0%} not scored." if settings.spin_up else "."
    if study.overrides:
        method += f" Changed by `--set`: `{shlex.join(study.overrides)}`."
    variants = [("Variant", *(f"`{score}`" for score in settings.scores))]
    variants += [(one.name, *_scores(findings, one)) for one in settings.variants]
    figures = [("Variant", "Score", "Published", "Ours", "")]
    figures += [row for one in settings.variants for row in _figures(findings, one)]
    claims = [("Claim", "Measure", "Needs", "Ours", "")]
    claims += [_claim(findings, claim) for claim in settings.claims]
    source = settings.source + ("" if settings.source.endswith(("?", ".")) else ".")
    told_twice = all(set(settings.scores) <= set(one.published) for one in settings.variants)
    parts = [
        f"## {study.name}",
        _filled(f"{settings.title}. Source: {source} {method}"),
        "" if told_twice else _table(variants),
        _table(figures),
        _table(claims),
        *map(_filled, [*failures(findings.results), *settings.notes.split("\n\n")]),
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


def write_result(folder: Path, findings: Findings, text: str) -> None:
    settings, numbers, checks = findings.study.settings, findings.numbers(), findings.checks()
    scores = {
        name: {
            score: [x if np.isfinite(x) else None for x in findings.scores(name, score).tolist()]
            for score in settings.scores
        }
        for name in findings.results
    }
    result = {
        "format_version": FORMAT_VERSION,
        "title": settings.title,
        "tuned": settings.tuned,
        "numbers": numbers,
        "checks": checks,
        "met": sum(numbers + checks),
        "missed": (numbers + checks).count(False),
        "scores": scores,
        "markdown": text,
    }
    (folder / MARK).write_text(json.dumps(result, indent=1) + "\n")


def check_page(path: Path) -> None:
    if path.exists() and not path.read_bytes().startswith(HEADING.partition("\n")[0].encode()):
        raise InputError(f"{path} exists and is not an earlier result. Choose another --directory")


def write_page(path: Path) -> None:
    """Of every experiment that has a result beside it, so that one may be run again alone."""
    files = sorted(path.parent.glob(f"[!.]*/{MARK}"), key=lambda file: file.parent.name)
    results = {file.parent.name: _read(file) for file in files}
    parts = [HEADING, *_tally(results, "numbers", NUMBERS), *_tally(results, "checks", CHECKS)]
    parts += [result["markdown"] for result in results.values()]
    partial = path.with_name(f".{path.name}.partial")
    partial.write_text("\n".join(parts), encoding="utf-8")
    partial.replace(path)


def share(verdicts: Sequence[bool]) -> str:
    return f"{sum(verdicts)} of {len(verdicts)}"


def _tally(results: dict[str, dict[str, Any]], kind: str, sentence: str) -> list[str]:
    """The sentence with the count of one kind of verdict, and a table of it by experiment."""
    rows = [
        (f"[{name}](#{name})", result["title"], share(result[kind]), result["tuned"])
        for name, result in results.items()
        if result[kind]
    ]
    total = share([verdict for result in results.values() for verdict in result[kind]])
    table = _table([("Experiment", "Subject", "Met", "What we tuned"), *rows])
    tuned = sum(len(one[kind]) for one in results.values() if one["tuned"] not in ("", "Nothing."))
    return [_filled(sentence.format(share=total, tuned=tuned)) + "\n", table + "\n"] if rows else []


def _read(file: Path) -> dict[str, Any]:
    try:
        result = json.loads(file.read_bytes())
        if result["format_version"] == 1:
            result |= _counted_apart(result["markdown"])
        if result["format_version"] <= FORMAT_VERSION:
            texts = {key: str(result[key]) for key in ("title", "tuned", "markdown")}
            return texts | {key: list(map(bool, result[key])) for key in ("numbers", "checks")}
        cause = "was written by a later version of letkf"
    except (ValueError, KeyError, TypeError, AttributeError):
        cause = "is not an experiment's result"
    raise InputError(f"{file} {cause}. Remove its folder, or choose another --directory")


def _counted_apart(markdown: str) -> dict[str, Any]:
    """Version 1 has one count of both kinds, but its tables tell them apart."""
    found: dict[str, Any] = {"tuned": "Not recorded.", "numbers": [], "checks": []}
    for header, *rows in (part.split("\n") for part in markdown.strip().split("\n\n")):
        for kind, column in ("numbers", "| Published "), ("checks", "| Needs "):
            if column in header:
                found[kind] = [_verdict(False) not in row for row in rows[1:]]
    return found


def _scores(findings: Findings, variant: Variant) -> list[str]:
    return [in_words(findings.scores(variant.name, s)) for s in findings.study.settings.scores]


def _figures(findings: Findings, variant: Variant) -> list[tuple[str, str, str, str, str]]:
    return [
        (
            variant.name,
            f"`{score}`",
            f"{published:g}",
            in_words(findings.scores(variant.name, score)),
            _verdict(findings.meets(variant.name, score, published)),
        )
        for score, published in variant.published.items()
    ]


def _claim(findings: Findings, claim: Claim) -> tuple[str, str, str, str, str]:
    score = claim.score or findings.study.settings.scores[0]
    measure = f"`{score}`" + (f" / `{claim.over_score}`" if claim.over_score else "")
    measure += f" of {claim.of}" + (f" / {claim.over}" if claim.over else "")
    bounds = ("≥", claim.at_least), ("≤", claim.at_most)
    needs = ", ".join(f"{sign} {bound:g}" for sign, bound in bounds if bound is not None)
    ours = in_words(findings.measured(claim))
    return claim.text, measure, needs, ours, _verdict(findings.holds(claim))


def _verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def _filled(text: str) -> str:
    return textwrap.fill(" ".join(text.split()), 100, break_on_hyphens=False)


def _table(rows: Sequence[Sequence[str]]) -> str:
    """Nothing, if there is only the header."""
    cells = [[cell.replace("|", r"\|") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells)]
    cells.insert(1, ["-" * width for width in widths])
    lines = (f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)
    return "\n".join(lines) if len(rows) > 1 else ""
