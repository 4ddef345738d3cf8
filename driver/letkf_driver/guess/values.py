"""Which of a file's columns to assimilate, and as what, where the file does not say."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from letkf_driver.guess.ensemble import Sample
from letkf_mpi import notices
from letkf_mpi.cf.units import conversion, is_number, is_pressure, metres
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.observations.physics.derive import planner_of
from letkf_mpi.observations.physics.match import ObservedKind, match
from letkf_mpi.observations.physics.planner import Planner
from letkf_mpi.observations.readers import cf_attributes
from letkf_mpi.observations.readers.columns import BUOY_COLUMNS, find_roles
from letkf_mpi.observations.readers.interface import RawColumns
from letkf_mpi.observations.readers.netcdf_columns import attribute, numbers, opened, variables_in
from letkf_mpi.observations.schema.quantities import FieldSearch, Need
from letkf_mpi.stores.files.members import FileStore, open_ensemble

_LARGEST = 2**22
"""The most cells of a variable that are read to find its typical size."""
BY_STANDARD_NAME = 8
"""The evidence of a standard name from which H can be planned."""
# As Sea-Bird's instruments and TEOS-10 name them.
_CTD_COLUMNS = {
    "t090C": "sea_water_temperature",
    "CT": "sea_water_conservative_temperature",
    "SP": "sea_water_practical_salinity",
    "SA": "sea_water_absolute_salinity",
}


class ModelFields:
    """The ensemble's layout, which grows by the fields that trial readings ask for."""

    def __init__(self, ensemble: FileStore) -> None:
        self._settings, self.layout = ensemble.survey.settings, ensemble.layout
        self._tried = set(self.layout.fields)
        self.assumed: list[notices.Notice] = []
        """What had to be assumed of them."""

    def layout_for(self, search: FieldSearch) -> Layout:
        while names := search.missing(self.layout):
            if not self._tried.issuperset(names):
                self._tried.update(names)
                with (
                    notices.collect() as raised,
                    open_ensemble(self._settings, also=sorted(self._tried)) as wider,
                ):
                    self.layout = wider.layout
                self.assumed = [one for one in raised if one.is_assumption]
        return self.layout


class Offer(NamedTuple):
    """A column that may hold the observed values."""

    name: str
    units: str
    quantity: str
    typical: float


def offers_of(raw: RawColumns) -> list[Offer]:
    spare = [name for name in raw.columns if name not in raw.roles.values()]
    return [
        Offer(name, raw.units.get(name, ""), raw.quantities.get("", ""), _median(column))
        for name in ([raw.roles["value"]] if "value" in raw.roles else spare)
        if isinstance(column := raw.columns[name], np.ndarray)
    ]


def offers_in_netcdf(path: Path) -> list[Offer]:
    with opened(path) as dataset:
        every = variables_in(dataset)
        taken = {*find_roles((one.name for one in every.values()), {}).values()}
        return [
            Offer(
                name,
                attribute(variable, "units"),
                cf_attributes.quantity_of(variable),
                _median(numbers(variable)) if variable.size <= _LARGEST else np.nan,
            )
            for name, variable in every.items()
            if variable.ndim
            and variable.name not in (*taken, *variable.dimensions)
            and np.dtype(variable.dtype).kind in "fiu"
        ]


class Reading(NamedTuple):
    """One way to assimilate a column, and the evidence for it."""

    settings: dict[str, Any]
    stated: int
    """From its standard name, name and units."""
    fits: bool
    """Whether its typical value lies in the field's range, which is no evidence by itself."""


def ranked(offers: list[Offer], samples: list[Sample], model: ModelFields) -> list[Reading]:
    """The ways to read these columns for which anything speaks, the likeliest first."""
    named = BUOY_COLUMNS | _CTD_COLUMNS
    offers = [one._replace(quantity=one.quantity or named.get(one.name, "")) for one in offers]
    needs = (Need(kind=kind) for offer in offers for kind in _kinds(offer))
    planner = planner_of(model.layout_for(FieldSearch(needs)))
    found = [one for offer in offers for one in _readings(offer, samples, planner)]
    found = [one for one in found if one.stated or one.fits or len(found) == 1]
    return sorted(found, key=lambda one: (-one.stated, not one.fits))


def _readings(offer: Offer, samples: list[Sample], planner: Planner) -> Iterator[Reading]:
    quantity = offer.quantity
    meanings = [match(kind, planner) for kind in _kinds(offer)]
    words = _words(offer.name.rpartition("/")[2].lower())
    for sample in samples:
        field, units = sample.field, _units(offer, sample)
        scale, offset = conversion(units, field.units) or (1, 0)
        named = field.name.lower() in (offer.name.lower(), *words)
        hinted = any(
            len(w) > 2 and w in f"{field.name} {field.standard_name}".lower() for w in words
        )
        fits = sample.least <= scale * offer.typical + offset <= sample.greatest
        # A length or a pressure may as well be a level, and many things have no units.
        telling = not (is_number(units) or is_number(field.units))
        telling &= named or hinted or not (metres(units) or is_pressure(units))
        exact = field.name.lower() == offer.name.rpartition("/")[2].lower()
        evidence = 4 * named + exact + 2 * telling + (hinted and bool(units or fits))
        settings: dict[str, Any] = {"columns": {"value": offer.name}, "variable": field.name}
        inputs = [m.spec.of if m.spec else (m.name,) for m in meanings]
        if any(field.name in some for some in inputs):
            evidence += BY_STANDARD_NAME + 2 * (field.standard_name == quantity)
            settings["variable"] = quantity
            if offer.name in ("t090C", "CT") and not offer.units:
                settings["units"] = "degC"
        elif offer.units and field.units and not units:
            continue
        elif units and not offer.units:
            settings["units"] = units
        yield Reading(settings, evidence, bool(fits))


def _kinds(offer: Offer) -> list[ObservedKind]:
    """At the surface and aloft, for its levels are not yet known."""
    both = (False, True) if offer.quantity else ()
    return [ObservedKind(offer.quantity, aloft=aloft, mean_topography="") for aloft in both]


def _units(offer: Offer, sample: Sample) -> str:
    """A column's, if they suit the field: as the file gives them, or as in temp_degC."""
    units = offer.units or "".join(_words(offer.name)[1:][-1:])
    return units if sample.field.units and conversion(units, sample.field.units) else ""


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name)


def _median(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.nan
