"""What a column of levels is, with each facet either stated or assumed."""

import re
from dataclasses import dataclass, replace
from typing import Literal, Self

from letkf_mpi.cf.units import metres, pascals

LevelKind = Literal[
    "pressure", "height", "height_above_ground", "depth", "pressure_altitude", "number"
]
"""As a config says it."""

_KINDS = {
    "pressure_altitude": r"pressure[ _-]?alt|barometric[ _-]?alt|flight[ _-]?level",
    "number": r"model_level_number|\bmodel_level\b|\((model )?(level|layer)s?( number)?\)",
}
_DATUMS = {
    "bed": r"above[ _](the )?(sea[ _]?)?(bed|floor|bottom)|\bmab\b",
    "sea level": r"(?<![a-z])(m?a\.?|a?m)s\.?l\b|sea[ _-]level",
    "ground": r"(?<![a-z])m?a\.?g\.?l\b"
    r"|above[ _](the )?(ground|surface|terrain|station|site|instrument|antenna|lidar|radar)",
}
_SIGN = re.compile(
    r"(positive|negative)[ _=:]*(up|down)|(up|down)(?:wards?)?[ _](positive|negative)"
)
_QUALIFIED = re.compile(r"([^(\[,]*?)\s*[(\[,]\s*(.*?)[)\]]?")
_HARMLESS = r"geo(potential|metric)|(above )?(mean|the)|altitude|height|depth|wards?|[\W_]"


@dataclass(frozen=True)
class Level:
    """A facet is blank or None where the levels count as the model's do."""

    kind: str = ""
    """ "pressure", "height", "depth", "pressure_altitude" or "number"."""
    datum: str = ""
    """For a height: "sea level", "ground" or "bed"."""
    down: bool | None = None
    units: str = ""
    """Without any qualifier."""
    unclear: str = ""
    """A qualifier of the units that was not understood."""
    assumed: frozenset[str] = frozenset()
    """The facets that nothing states."""

    @classmethod
    def described(cls, role: str, units: str, heading: str) -> Self:
        """From a column's role in its table, its units, and all that its file says of it."""
        said, assumed, unclear = f"{heading} {units}".lower(), set(), ""
        if (parts := _QUALIFIED.fullmatch(units)) and (metres(parts[1]) or pascals(parts[1])):
            units, unclear = parts[1], parts[2].lower()
            for known in *_KINDS.values(), _SIGN.pattern, *_DATUMS.values(), "itude", _HARMLESS:
                unclear = re.sub(known, "", unclear)
            unclear = parts[2] if unclear else ""
        kind = next((kind for kind, words in _KINDS.items() if re.search(words, said)), "")
        if not kind or pascals(units) or (kind == "number" and metres(units)):
            kind = role if role in ("pressure", "height", "depth") else ""
        datum = next((datum for datum, words in _DATUMS.items() if re.search(words, said)), "")
        if not datum and "altitude" in said:
            datum = "sea level"
        if not datum and kind == "height":
            datum = "sea level"
            assumed.add("datum")
        down = {"depth": True, "height": False}.get(role)
        if sign := _SIGN.search(said):
            down = ("down" in sign[0]) == ("positive" in sign[0])
        if not units and kind != "number":
            assumed.add("units")
        return cls(kind, datum, down, units, unclear, frozenset(assumed))

    def stated(self, kind: LevelKind) -> Self:
        """As the config says, whatever the file does."""
        datum = {"height": "sea level", "height_above_ground": "ground"}.get(kind, "")
        down = self.down if self.down is not None or kind == "number" else kind == "depth"
        if kind in ("height", "height_above_ground", "depth") and self.kind in ("height", "depth"):
            down = down == ((kind == "depth") == (self.kind == "depth"))
        return replace(
            self,
            kind="height" if datum else kind,
            datum=datum,
            down=down,
            unclear="",
            assumed=self.assumed - {"datum"},
        )
