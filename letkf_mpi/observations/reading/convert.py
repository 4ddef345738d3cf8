"""Bringing values and errors to the units of H."""

import logging
from dataclasses import replace

import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.observations.operators.rows import split
from letkf_mpi.observations.physics import rules
from letkf_mpi.observations.physics.match import Meaning
from letkf_mpi.observations.reading.naming import by_name
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.sheet import RawColumns
from letkf_mpi.observations.table import Labels, ObservationTable
from letkf_mpi.observations.units import conversion, standard

log = logging.getLogger("letkf")

_COLDEST_AIR = 180.0  # K
_MOST_VAPOUR = 0.1  # kg/kg
_DAMPEST_AIR = 2.0  # as a fraction of saturation


def in_model_units(
    table: ObservationTable,
    sheet: RawColumns,
    own: Labels,
    meanings: list[Meaning],
    settings: ObservationSet,
) -> ObservationTable:
    """One variable at a time. The errors come in the units of their values."""
    units, conversions = sheet.labels("units"), []
    for code, rows in split(own.codes):
        name, meaning = own.names[code], meanings[code]
        chosen = by_name(settings.units, name, meaning.name)
        for unit, part in split(units.codes[rows]):
            given = chosen or units.names[unit] or sheet.units_of("value")
            factors = _convert(table, rows[part], f"{sheet.source}: {name}", given, meaning)
            conversions += [(rows[part], *factors)] * (factors != (1, 0))
        computed = table.value[rows[~table.has_hx[rows]]]
        if doubt := _doubt(meaning, computed[~np.isnan(computed)]):
            log.warning("%s: of the observations of %s: %s", sheet.source, name, doubt)
    return replace(table, extra=table.extra | sheet.record_of(conversions))


def _convert(
    table: ObservationTable, rows: np.ndarray, what: str, given: str, meaning: Meaning
) -> tuple[float, float]:
    """In place; returns the scale and the offset."""
    salinity = "salinity" in meaning.quantity or meaning.name.lower().startswith(("sal", "psal"))
    if (factors := conversion(given, meaning.units, salinity)) is None:
        raise InputError(
            f"{what} is in {given!r}, which cannot be converted to {meaning.units!r}; "
            "say what it is really in with `units`"
        )
    fraction = meaning.quantity == rules.RH and standard(meaning.units) == "dimensionless"
    if fraction and not given and np.mean(table.value[rows] > _DAMPEST_AIR) > 0.5:
        raise InputError(
            f'{what} states no units, and is too large for a fraction; set `units = "%"`'
        )
    if meaning.quantity == rules.DEPRESSION:
        factors = factors[0], 0.0
    scale, offset = factors
    if factors != (1, 0):
        table.value[rows] = scale * table.value[rows] + offset
        table.error[rows] *= scale
        if table.hx is not None:
            table.hx[:, rows] = scale * table.hx[:, rows] + offset
    if meaning.quantity.endswith("_direction") and standard(meaning.units) == "degree":
        table.value[rows[np.abs(table.value[rows]) > 360]] = np.nan  # H would follow 999 round
    return factors


def _doubt(meaning: Meaning, values: np.ndarray) -> str:
    """A reason to think that these values are not what H gives; or blank."""
    if len(values) and meaning.offset > _COLDEST_AIR and np.median(values) > _COLDEST_AIR:
        return (
            f"they look like {rules.T}, but the model's {meaning.name} is {rules.THETA} less "
            f'{meaning.offset:g}; if so, set `variables = {{ {meaning.name} = "{rules.T}" }}`'
        )
    humidity = meaning.quantity in (rules.Q, rules.R) and standard(meaning.units) == "kg/kg"
    if humidity and len(values) and np.median(values) > _MOST_VAPOUR:
        return 'no air holds so many kg/kg; if they are in g/kg, set `units = "g/kg"`'
    return meaning.doubt if len(values) else ""
