"""Time zones, as headings, attributes and the key `time_zone` name them."""

import re
from datetime import timedelta, timezone, tzinfo

from letkf_mpi.cf.names import words_of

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
