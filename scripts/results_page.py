#!/usr/bin/env python3
"""Write docs/results.md from the page of `letkf reproduce`: results_page.py reproduced/results.md

An experiment keeps its section if it has a published figure, a missed check, or notes that discuss
its result. Any other is one row of a table.
"""

import re
import sys
from pathlib import Path

PAGE = Path(__file__).resolve().parents[1] / "docs/results.md"
OPENING = """
<!-- Written by scripts/results_page.py from the page of `letkf reproduce`. -->

This page compares letkf with experiments from the literature, and shows what each method gains. It
is abridged: it counts the checks that hold, and lists those that do not. The simpler experiments
are gathered [at the end](#further-experiments).
"""
BRIEF = """
## Further experiments

All their checks hold. `letkf reproduce NAME` gives the source, the set-up and the other scores.
"""

Table = list[list[str]]


def cells(text: str) -> Table:
    rows = [re.split(r"(?<!\\)\|", line)[1:-1] for line in text.splitlines()]
    return [[cell.strip() for cell in row] for row in rows[:1] + rows[2:]]


def written(table: Table) -> str:
    header, *rows = (f"| {' | '.join(row)} |" for row in table)
    return "\n".join([header, "|---" * len(table[0]) + "|", *rows])


def beside(ours: Table, published: Table) -> Table:
    rows = {row[0]: row for row in ours}
    for variant, score, figure, _, verdict in published[1:]:
        missed = "" if verdict == "met" else f", {verdict}"
        rows[variant][ours[0].index(score)] += f" (published {figure}{missed})"
    return ours


def section(blocks: list[str]) -> list[str]:
    """With each published figure beside our own, and of the checks only those that are missed."""
    parts: list[str] = []
    for block in blocks:
        if not block.startswith("|"):
            parts += [block] * ("runs failed. The first:" not in " ".join(block.split()))
        elif "Needs" in (table := cells(block))[0]:
            missed = [row for row in table[1:] if row[-1] != "met"]
            parts += [written([table[0], *missed])] * bool(missed)
        elif "Published" in table[0] and parts[-1].startswith("|"):
            parts[-1] = written(beside(cells(parts[-1]), table))
        else:
            parts.append(written(table))
    return parts


def is_brief(blocks: list[str]) -> bool:
    only_the_set_up = blocks[-2].startswith("|")  # the notes are one paragraph
    return only_the_set_up and not re.search(r"\| Published |\*\*missed", "".join(blocks))


def errors(scores: Table) -> str:
    if "rmse" not in scores[0][1]:
        return ""
    return " <br> ".join(f"{variant}: {score}" for variant, score, *_ in scores[1:])


def abridged(page: str) -> str:
    (title, *opening), *rest = (part.strip().split("\n\n") for part in page.split("\n## "))
    experiments = {name: blocks for name, *blocks in rest}
    parts, further = [title, OPENING.strip()], [["Experiment", "Subject", "RMSE", "What we tuned"]]
    for block in opening:
        if block.startswith("|"):
            header, *rows = cells(block)
            kept = [[header[0], *header[2:]]]
            for link, subject, met, tuned in rows:
                name = link[1 : link.index("]")]
                if is_brief(blocks := experiments[name]):
                    further.append([f"`{name}`", subject, errors(cells(blocks[1])), tuned])
                else:
                    kept.append([link, met, tuned])
            block = written(kept)
        parts.append(block)
    for name, blocks in experiments.items():
        parts += [f"## {name}", *section(blocks)] * (not is_brief(blocks))
    return "\n\n".join([*parts, BRIEF.strip(), written(further)]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(abridged(Path(sys.argv[1]).read_text(encoding="utf-8")), encoding="utf-8")
