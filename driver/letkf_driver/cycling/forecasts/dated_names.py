"""Keeping the date in a member's file name that of the state that it holds.

WRF finds a restart by the date in its name, and does not look at the date within it.
"""

import re
from collections.abc import Sequence

import cftime

from letkf_mpi.stores.files.members import Group


def redated(groups: Sequence[Group], first: cftime.datetime, now: cftime.datetime) -> list[Group]:
    """With `now` in place of `first`, in each kind of file whose names all spell `first` alike."""
    old, new = _parts(first), _parts(now)
    # Any one character may stand between the parts. CESM gives the seconds of the day.
    form = r"(?<!\d)(?P<Y>{Y})\D?(?P<m>{m})\D?(?P<d>{d})"
    form += r"(?:\D?(?:(?P<s>{s})|(?P<H>{H})(?:\D?(?P<M>{M})(?:\D?(?P<S>{S}))?)?))?(?!\d)"
    date = re.compile(form.format_map(old))

    def spelt(match: re.Match[str]) -> str:
        text = list(match[0])
        for part in (part for part in new if match[part]):
            text[match.start(part) - match.start() : match.end(part) - match.start()] = new[part]
        return "".join(text)

    kinds = []
    for paths in zip(*groups):
        # Otherwise the 00 of run_20200410_00.nc, which counts the members, would pass for an hour.
        alike = len({(found := date.search(path.name)) and found[0] for path in paths}) == 1
        kinds.append([p.with_name(date.sub(spelt, p.name)) if alike else p for p in paths])
    return list(zip(*kinds))


def _parts(date: cftime.datetime) -> dict[str, str]:
    two = dict(zip("mdHMS", (date.month, date.day, date.hour, date.minute, date.second)))
    seconds = 3600 * date.hour + 60 * date.minute + date.second
    return {"Y": f"{date.year:04}", "s": f"{seconds:05}"} | {k: f"{n:02}" for k, n in two.items()}
