"""Time zones, as headings, attributes and the key `time_zone` name them."""

import re
from datetime import datetime, timedelta, timezone, tzinfo

import numpy as np

from letkf_mpi.cf.time import to_date
from letkf_mpi.observations.roles import words_of

# Hours ahead of UTC, for the abbreviations that have one meaning.
HOURS = {
    "utc": 0, "gmt": 0, "ut": 0, "z": 0, "zulu": 0, "cet": 1, "mez": 1, "cest": 2, "mesz": 2,
    "eet": 2, "eest": 3, "msk": 3, "sast": 2, "hkt": 8, "sgt": 8, "awst": 8, "jst": 9, "kst": 9,
    "acst": 9.5, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "hst": -10, "akst": -9,
    "akdt": -8, "pst": -8, "pdt": -7, "mst": -7, "mdt": -6, "est": -5, "edt": -4,
}  # fmt: skip
_UNCLEAR = {"local", "lst", "ldt", "lt", "solar", "cst", "cdt", "ist", "bst", "ast", "eastern",
            "central", "mountain", "pacific", "beijing", "wib", "wita", "daylight"}  # fmt: skip
_OFFSET = re.compile(r"(?:utc|gmt|(?<![\w)]))\s*([-+−])\s*(\d\d?)(?::?(\d\d)|(\.\d+))?(?![\d-])")
_REGION = (
    r"(Africa|America|Antarctica|Arctic|Asia|Atlantic|Australia|Brazil|Canada|Chile|Etc|Europe"
    r"|Indian|Mexico|Pacific|US)(/[\w+-]+)+|[ECMP]ST\d[ECMP]DT"
)


def zone_in(text: str) -> tzinfo | None:
    """The zone that a text names, if any. ValueError if it names one that is not clear."""
    if region := re.search(_REGION, text):
        from zoneinfo import ZoneInfo

        try:
            return ZoneInfo(region[0])
        except (KeyError, OSError):
            raise ValueError(region[0]) from None
    if match := _OFFSET.search(text.lower()):
        hours = int(match[2]) + int(match[3] or 0) / 60 + float(match[4] or 0)
        if hours > 14:
            raise ValueError(match[0])
        return timezone(timedelta(hours=hours if match[1] == "+" else -hours))
    words = words_of(text)
    known = {HOURS[word] for word in words if word in HOURS}
    unclear = [word for word in words if word in _UNCLEAR]
    unclear += [w for w in re.findall(r"[(\[ ]([A-Z]{2,4}T)[)\]]", text) if w.lower() not in HOURS]
    if len(known) > 1 or (unclear and known <= {0}):
        raise ValueError(unclear[0] if unclear else text)
    return timezone(timedelta(hours=known.pop())) if known else None


def zone_said(description: str) -> str:
    """The words of a description that name a zone, as in "time of day (JST)"; or blank."""
    names = "|".join(word.upper() for word in HOURS.keys() | _UNCLEAR if 2 < len(word) < 5)
    local = "(?i:local (?:standard |solar |mean |daylight )*(?:date|time))"
    found = re.search(
        rf"{_REGION}|(?<!of )(?<!the )\b(?:{names})\b(?: ?[-+−] ?[\d:.]+)?", description
    )
    return (found or re.search(local, description) or [""])[0]


def is_zone_word(word: str) -> bool:
    return word in HOURS


def to_utc(seconds: np.ndarray, zone: tzinfo, calendar: str) -> np.ndarray:
    """From a clock in this zone. Infinity for a time that it skips or shows twice."""
    if isinstance(zone, timezone):
        return seconds - zone.utcoffset(None).total_seconds()
    known = np.isfinite(seconds)
    quarters, which = np.unique(seconds[known] // 900, return_inverse=True)
    result = seconds.copy()
    result[known] += np.array([_to_utc(900 * q, zone, calendar) for q in quarters])[which]
    return result


def _to_utc(seconds: float, zone: tzinfo, calendar: str) -> float:
    try:
        local = datetime(*to_date(seconds, calendar).timetuple()[:6])
    except ValueError:
        return np.inf
    first, second = (local.replace(tzinfo=zone, fold=fold).utcoffset() for fold in (0, 1))
    return -first.total_seconds() if first is not None and first == second else np.inf
