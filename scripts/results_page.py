#!/usr/bin/env python3
"""Write docs/results.md from the page of `letkf reproduce`: results_page.py reproduced/results.md

Each published figure goes beside our own, and of the other checks only the missed ones stay.
"""

import re
import sys
from pathlib import Path

PAGE = Path(__file__).resolve().parents[1] / "docs/results.md"
OPENING = """
<!-- Written by scripts/results_page.py from the page of `letkf reproduce`. -->

This page compares letkf with experiments from the literature, and shows what each method gains. It
is abridged: it counts the checks that hold, and lists those that do not.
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


def missed(table: Table) -> list[str]:
    rows = [row for row in table[1:] if row[-1] != "met"]
    return [written([table[0], *rows])] * bool(rows)


def abridged(page: str) -> str:
    title, *blocks = page.strip().split("\n\n")
    parts = [title, OPENING.strip()]
    for block in blocks:
        if "runs failed. The first:" in " ".join(block.split()):  # the table counts them
            continue
        if not block.startswith("|"):
            parts.append(block)
        elif "Needs" in (table := cells(block))[0]:
            parts += missed(table)
        elif "Published" in table[0] and parts[-1].startswith("|"):
            parts[-1] = written(beside(cells(parts[-1]), table))
        elif "Subject" in table[0]:  # each section opens with its subject
            parts.append(written([[row[0], *row[2:]] for row in table]))
        else:
            parts.append(written(table))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(abridged(Path(sys.argv[1]).read_text(encoding="utf-8")), encoding="utf-8")
