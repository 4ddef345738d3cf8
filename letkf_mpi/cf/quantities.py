"""What a model's field or a file's values are, with each facet either stated or assumed.

Equal units are no proof of an equal quantity: ozone by volume and by mass are both ratios.
"""

import re
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

from letkf_mpi.cf import standard_names as cf
from letkf_mpi.cf.units import conversion, is_parts_per, ratio, standard

Basis = Literal["", "mass", "volume", "saturation"]
Frame = Literal["", "compass", "grid", "edge", "beam"]

_BASES: dict[Basis, str] = {
    "volume": r"(mole|molar|volume)[ _](fraction|mixing)|by volume|(\b|_)vmr(\b|_)",
    "mass": r"mass[ _](fraction|mixing)|specific_humidity|humidity_mixing|(\b|_)mmr(\b|_)",
    "saturation": r"relative_humidity|_saturation_",
}
_FRAMES: dict[Frame, str] = {
    "compass": r"(.*_)?(eastward|northward)_.*|.*_direction",
    "grid": r"(.*_)?[xy]_(wind|velocity)",
    "edge": cf.EDGE_VELOCITY,
    "beam": r"radial_.*",
}
_AMOUNT = re.compile(r"(?i)precip|rain|snowfall|evaporation|runoff|\b(a?pcp|prcp|tp)\b")
_WATER = re.compile(_AMOUNT.pattern + r"|water|snow_amount|\b(pwv?|prw|tcwv|swe|pr)\b")
_WATER_DENSITY = 1000.0


@dataclass(frozen=True)
class Quantity:
    """A facet is blank where nothing tells of it, or where it does not apply."""

    standard_name: str = ""
    units: str = ""
    basis: Basis = ""
    """What a ratio is of. For a gas, by volume is by moles."""
    frame: Frame = ""
    """What the component of a vector lies along."""
    method: str = ""
    """Over time, as in CF's cell_methods: "point", "mean", "sum", "maximum" and so on."""
    substance: str = ""
    """A gas of `standard_names.GASES`; or "water", whose depth and mass per area are alike."""
    assumed: frozenset[str] = frozenset()
    """The facets that were inferred from a name or a habit, and that nothing states."""

    @classmethod
    def described(
        cls,
        standard_name: str,
        units: str,
        name: str = "",
        words: str = "",
        cell_methods: str = "",
        gas: str = "",
    ) -> Self:
        """From a variable's attributes, its `name`, and the `words` that describe it.

        `gas` is what it is of, unless they name another.
        """
        assumed, said = set(), f"{standard_name} {name} {words}".lower()
        gas = cf.gas_in(standard_name) or cf.gas_called(name) or cf.gas_described(words) or gas
        units = "pptv" if gas and units.strip().lower() == "ppt" else units  # not per thousand
        by_units = (ratio(units) or (1.0, ""))[1]
        bases = (
            b for text in (standard_name, said) for b, p in _BASES.items() if re.search(p, text)
        )
        basis = by_units or (next(bases, "") if ratio(units or "1") else "")
        if not basis and gas and is_parts_per(units):
            basis = "volume"
            assumed.add("basis")
        frame = next((f for f, names in _FRAMES.items() if re.fullmatch(names, standard_name)), "")
        method = time_method(cell_methods)
        amount = standard(units) in ("kg m-2", "m", "cm", "mm") and _AMOUNT.search(said)
        if not method and (amount or re.search(r"(?i)\baccumulated\b", words)):
            method = "sum"
            assumed.add("method")
        substance = gas or ("water" if _WATER.search(said) else "")
        return cls(standard_name, units, basis, frame, method, substance, frozenset(assumed))  # type: ignore[arg-type]


def time_method(cell_methods: str) -> str:
    """Of "area: mean time: sum (interval: 1 hr)", "sum"."""
    plain = re.sub(r"\([^)]*\)", "", cell_methods.lower())
    match = re.search(r"\b(?:\w*time\w*|t):(?:\s*\w+:)*\s*(\w+)", plain)
    return {"average": "mean", "accumulation": "sum"}.get(match[1], match[1]) if match else ""


class Conversion(NamedTuple):
    """target = `scale` * source * (the period in seconds) ** `power` + `offset`"""

    scale: float
    offset: float = 0.0
    power: int = 0
    """-1 from a sum to a mean rate, and 1 the other way."""
    across_bases: bool = False


def between(source: Quantity, target: Quantity, salinity: bool = False) -> Conversion | None:
    """None if the one cannot be brought to the other."""
    if {source.basis, target.basis} == {"mass", "volume"} and target.units:
        gas = cf.GASES.get(target.substance) or cf.GASES.get(source.substance)
        ours, theirs = ratio(source.units or "1"), ratio(target.units)
        if not (gas and ours and theirs):
            return None
        heavier = (gas.molar_mass / cf.DRY_AIR) ** (1 if target.basis == "mass" else -1)
        return Conversion(ours[0] / theirs[0] * heavier, across_bases=True)
    if factors := conversion(source.units, target.units, salinity):
        return Conversion(*factors)
    densities = (0, 1, -1) if "water" in (source.substance, target.substance) else (0,)
    for power in 0, -1, 1:
        for n in densities:
            more = f" * s**{power} * kg**{n} * m**{-3 * n}" if n else f" * s**{power}"
            if (power or n) and (factors := conversion(f"({source.units}){more}", target.units)):
                return Conversion(factors[0] * _WATER_DENSITY**n, 0.0, power)
    return None
