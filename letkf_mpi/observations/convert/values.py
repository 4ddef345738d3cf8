"""Values in the units of H, and errors as standard deviations in the units of their values."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf import standard_names as cf
from letkf_mpi.cf.names import words_of
from letkf_mpi.cf.quantities import Quantity, between, time_method
from letkf_mpi.cf.units import conversion, is_known, is_parts_per, ratio, root_of, standard
from letkf_mpi.errors import InputError
from letkf_mpi.observations.convert.stated_errors import stated_errors
from letkf_mpi.observations.operators.periods import PERIOD
from letkf_mpi.observations.operators.rows import numbers, split
from letkf_mpi.observations.physics.match import OperatorMatch
from letkf_mpi.observations.readers.interface import ERROR_UNITS, RawColumns
from letkf_mpi.observations.schema.selection import by_name
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.table import Labels, ObservationTable

_NO_DEVIATION = {
    r"\b(inverse(?! barom)|reciprocal|weight)\b": "an inverse or a weight",
    r"\b(rel|relative|fractional) (standard )?(err|error|unc\w*|dev\w*|std|sd)\b": "relative",
    r"\b([2-9]|1 96|two|three) (sigmas?|σ|sd|standard dev\w*)\b|\b9\d (ci|conf\w*)\b": (
        "wider than one standard deviation"
    ),
}


def read_errors(
    raw: RawColumns, own: Labels, meanings: Sequence[OperatorMatch], settings: ObservationSet
) -> np.ndarray:
    """`meanings` has one for each of the file's names of variables."""
    errors = raw.numbers("error")
    units = raw.labels("units")
    theirs = raw.with_role("units", ERROR_UNITS) if ERROR_UNITS in raw.columns else None
    said = theirs.labels("units") if theirs else Labels.full(len(raw), raw.units_of("error"))
    for code, rows in split(own.codes):
        name, meaning = own.names[code], meanings[code]
        chosen = by_name(settings.units, name, meaning.name)
        for pair, part in split(units.codes[rows] * len(said.names) + said.codes[rows]):
            given = units.names[pair // len(said.names)] or raw.units_of("value")
            error_units = said.names[pair % len(said.names)]
            # `units` overrides the errors' too, where the file gives both the same.
            same = chosen if chosen and error_units == given else error_units
            target = chosen or given or meaning.units
            _check_absolute(raw, same, target, meaning)
            errors[rows[part]] = _deviations(errors[rows[part]], raw, same, target, settings)
        if settings.error:
            blank = rows[np.isnan(errors[rows])]
            errors[blank] = stated_errors(raw, blank, (name, meaning.name), settings)
    return errors


def _check_absolute(raw: RawColumns, units: str, target: str, meaning: OperatorMatch) -> None:
    """A percentage is of the value, unless the value is itself a percentage or a fraction."""
    named = {"pct", "percent", "percentage"} & set(words_of(raw.roles.get("error", "")))
    if not (standard(units) == "%" or (named and not units)) or standard(target) == "%":
        return
    if not target:
        notices.warn(
            "error_in_percent",
            "{source}: the error is in %, so its values must be too",
            source=raw.source,
        )
    elif named or standard(target) != "dimensionless" or "salinity" in meaning.quantity:
        raise InputError(
            f"{raw.source}: the error is in '%', and its value in {target!r}; give it in those "
            'units, or another with `columns.error = ""` and `error`'
        )


def _deviations(
    errors: np.ndarray, raw: RawColumns, units: str, target: str, settings: ObservationSet
) -> np.ndarray:
    if "error" not in raw.roles:
        return errors
    name, root = raw.roles["error"], root_of(units)
    words = set(words_of(raw.heading("error")))
    said = " ".join(re.findall(r"\d+|[^\W\d_]+", raw.heading("error").lower()))
    for pattern, what in _NO_DEVIATION.items():
        if re.search(pattern, said) and not settings.error_is:
            raise InputError(
                f"{raw.source}: {name} is described as {what}; give standard deviations, "
                "or say with `error_is` what it holds"
            )
    if re.fullmatch(r"(?i)var(iance)?|std\.? ?(dev\.?)?|sd|(1 ?-?)?(sigma|σ)|rms", units):
        units = ""  # a heading that says what it holds, in the place of units
    squared = bool(root and conversion(root, target) and (target or root.isalpha()))
    # In a description, "var" is as likely to be of 3D-Var.
    short = {"var", "errvar", "errorvar"} & set(words_of(f"{name} {raw.units_of('error')}"))
    spelt = words & {"variance", "variances", "covariance"}
    described = (short or spelt) and not words & {"root", "deviation"}
    if settings.error_is == "variance" or (not settings.error_is and (squared or described)):
        if not settings.error_is:
            notices.warn(
                "errors_taken_as_variances",
                "{source}: {column} is said to hold variances, so their roots are the errors; "
                '`error_is = "variance"` confirms it',
                source=raw.source,
                column=name,
            )
        errors = np.sign(errors) * np.sqrt(np.abs(errors))
        units = root if root and squared else units
    return _scale(raw, units, target) * errors


def _scale(raw: RawColumns, units: str, target: str) -> float:
    """What stands in the place of units may be only a remark, as in "error (approx)"."""
    if factors := conversion(units, target):
        return factors[0]
    remark = standard(units) == "dimensionless" or not is_known(units)
    scales = {(conversion(word, target) or (1,))[0] for word in re.findall(r"[^\s,;]+", units)}
    if not remark or scales != {1} or re.search("(?i)%|percent|pct|rel|frac|log", units):
        raise InputError(
            f"{raw.source}: the error is in {units!r}, which cannot be converted to {target!r}, "
            'the units of its value; `columns.error = ""` and `error` give another'
        )
    notices.warn(
        "error_units_not_understood",
        "{source}: {units!r} is not understood as the units of {column}, so it is taken to be in "
        "those of its value",
        source=raw.source,
        units=units,
        column=raw.roles["error"],
    )
    return 1.0


_COLDEST_AIR = 180.0  # K
_MOST_VAPOUR = 0.1  # kg/kg
_DAMPEST_AIR = 2.0  # as a fraction of saturation


def in_model_units(
    table: ObservationTable,
    raw: RawColumns,
    own: Labels,
    meanings: list[OperatorMatch],
    settings: ObservationSet,
) -> ObservationTable:
    """One variable at a time. The errors come in the units of their values."""
    units, conversions = raw.labels("units"), []
    for code, rows in split(own.codes):
        name, meaning = own.names[code], meanings[code]
        chosen = by_name(settings.units, name, meaning.name)
        for unit, part in split(units.codes[rows]):
            given = chosen or units.names[unit] or raw.units_of("value")
            scale, offset = _convert(table, rows[part], raw, name, given, meaning)
            conversions += [(rows[part], scale, offset)] * bool(np.any(scale != 1) or offset)
        computed = table.value[rows[~table.has_hx[rows]]]
        if len(computed := computed[~np.isnan(computed)]):
            _warn_if_unlike(meaning, computed, source=raw.source, observed=name)
            _check_method(raw, meaning, settings, table, source=raw.source, observed=name)
    return replace(table, extra=table.extra | raw.record_of(conversions))


def _convert(
    table: ObservationTable,
    rows: np.ndarray,
    raw: RawColumns,
    name: str,
    given: str,
    meaning: OperatorMatch,
) -> tuple[Any, float]:
    """In place; returns the scale, which may be by row, and the offset."""
    what, model = (
        f"{raw.source}: {name}",
        replace(meaning.model, units=meaning.model.units or meaning.units),
    )
    gas = model.substance if model.substance in cf.GASES else ""
    observed = Quantity.described(meaning.declared, given, name, raw.heading("value"), gas=gas)
    salinity = "salinity" in meaning.quantity or meaning.name.lower().startswith(("sal", "psal"))
    found, period = between(observed, model, salinity), numbers(table, PERIOD)[rows]
    if found is None or (found.power and not (period > 0).any() and PERIOD not in table.extra):
        advice = "say what it is really in with `units`"
        if {observed.basis, model.basis} == {"mass", "volume"}:
            advice = (
                f"the one is by {observed.basis} and the other by {model.basis}, and the gas is "
                f"not known; name it in `ensemble.standard_names`, or {advice}"
            )
        elif found:
            advice = (
                f"if the one is the sum of the other over a time, give that `period`; or {advice}"
            )
        raise InputError(
            f"{what} is in {given!r}, which cannot be converted to {meaning.units!r}; {advice}"
        )
    _check_units(observed, model, found.across_bases, meaning, source=raw.source, observed=name)
    fraction = meaning.quantity == cf.RH and standard(meaning.units) == "dimensionless"
    if fraction and not given and np.mean(table.value[rows] > _DAMPEST_AIR) > 0.5:
        raise InputError(
            f'{what} states no units, and is too large for a fraction; set `units = "%"`'
        )
    scale: Any = found.scale
    offset = 0.0 if meaning.quantity == cf.DEPRESSION else found.offset
    if found.power:
        scale = scale * np.where(period > 0, period, np.nan) ** found.power
    if np.any(scale != 1) or offset:
        table.value[rows] = scale * table.value[rows] + offset
        table.error[rows] *= scale
        if isinstance(control := table.extra.get("hx_control"), np.ndarray):
            table.extra["hx_control"] = control = control.astype(float)
            control[rows] = scale * control[rows] + offset
        if table.hx is not None:
            table.hx[:, rows] = scale * table.hx[:, rows] + offset
    if meaning.quantity.endswith("_direction") and standard(meaning.units) == "degree":
        table.value[rows[np.abs(table.value[rows]) > 360]] = np.nan  # H would follow 999 round
    return scale, offset


def _check_units(
    values: Quantity, model: Quantity, across_bases: bool, meaning: OperatorMatch, **about: str
) -> None:
    """Say what was assumed of the units: a warning where the choice changes the numbers."""
    gas, guessed = model.substance or values.substance, "basis" in values.assumed | model.assumed
    vapour = gas == "water_vapor" and not meaning.declared
    if not values.units and model.units and not across_bases:
        notices.note(
            "assumed_units",
            "{source}: {observed} states no units, so it is taken to be in {units}, as H is",
            units=model.units,
            **about,
        )
    elif values.units and not model.units and not meaning.spec:
        notices.note(
            "assumed_units",
            "the model's {field} states no units, so it is taken to be in {units}, as its "
            "observations are",
            field=meaning.name,
            units=values.units,
        )
    elif gas in cf.TRACE_GASES and values.basis and not model.basis and ratio(model.units):
        name = (cf.BY_MOLES if values.basis == "volume" else cf.BY_MASS).format(gas)
        notices.warn(
            "assumed_basis",
            "the model's {field} is in {model!r}, which may be by mass or by volume; it is taken "
            "to be by {by}, as its observations are. `ensemble.standard_names` says which it is",
            field=meaning.name,
            model=model.units,
            by=values.basis,
            settings={"ensemble.standard_names": {meaning.name: name}},
        )
    elif is_parts_per(values.units) and not values.basis and model.basis == "mass":
        notices.warn(
            "assumed_basis",
            "{source}: of the observations of {observed}: {units} is taken to be by mass, as the "
            'model is, though for a gas it is usually by volume; `units = "{units}w"` confirms it',
            units=values.units,
            settings={"observations.units": {meaning.name: f"{values.units}w"}},
            **about,
        )
    elif across_bases and (guessed or vapour):
        side, quantity = (
            ("ensemble", model) if "basis" in model.assumed else ("observations", values)
        )
        name = (cf.BY_MOLES if quantity.basis == "volume" else cf.BY_MASS).format(gas)
        notices.warn(
            "assumed_basis",
            "{source}: of the observations of {observed}: they are in {units} and the model is in "
            "{model}, so {basis} is taken to be by {by} of dry air, and converted with the molar "
            "mass of {gas}; `{side}.standard_names` says which it is",
            units=values.units,
            model=model.units,
            basis=quantity.units,
            by=quantity.basis,
            gas=gas,
            side=side,
            settings={f"{side}.standard_names": {meaning.name: name}},
            **about,
        )
    elif guessed or (is_parts_per(values.units) and not values.basis and model.basis):
        notices.note(
            "assumed_basis",
            "{source}: of the observations of {observed}: {units} and the model's {model} are both "
            "taken to be by {by}",
            units=values.units,
            model=model.units,
            by=model.basis or values.basis,
            **about,
        )


def _check_method(
    raw: RawColumns,
    meaning: OperatorMatch,
    settings: ObservationSet,
    table: ObservationTable,
    **about: str,
) -> None:
    """Of values that their file calls a mean, a sum or an extreme over time."""
    method = time_method(raw.cell_methods)
    if method in ("", "point", meaning.model.method) or settings.columns.get("period") == "":
        return
    if method == "mean" and PERIOD not in table.extra:
        notices.note(
            "assumed_instant",
            "{source}: {observed} is a mean over a time that is not given, so it is compared with "
            "an instant; `period` gives the time",
            **about,
        )
    elif method != "mean" and not (method == "sum" and _is_rate(raw, meaning, table)):
        notices.warn(
            "assumed_instant",
            "{source}: the observations of {observed} are a {method} over time, which the model's "
            "{field} is not, and are compared with it as they stand; if it is a sum, say so in "
            '`ensemble.sums`, or say with `columns.period = ""` that this will do',
            method=method,
            field=meaning.name,
            settings={"observations.columns": {"period": ""}},
            **about,
        )


def _is_rate(raw: RawColumns, meaning: OperatorMatch, table: ObservationTable) -> bool:
    """Whether the file's sums were turned into mean rates."""
    return PERIOD in table.extra and conversion(raw.units_of("value"), meaning.units) is None


def _warn_if_unlike(meaning: OperatorMatch, values: np.ndarray, **about: str) -> None:
    """Where there is reason to think that these values are not what H gives."""
    humidity = meaning.quantity in (cf.Q, cf.R) and standard(meaning.units) == "kg/kg"
    if meaning.offset > _COLDEST_AIR and np.median(values) > _COLDEST_AIR:
        notices.warn(
            "temperature_for_potential_temperature",
            "{source}: of the observations of {observed}: they look like air_temperature, but the "
            "model's {field} is air_potential_temperature less {offset:g}; if so, set `variables = "
            '{{ {field} = "air_temperature" }}`',
            field=meaning.name,
            offset=meaning.offset,
            **about,
        )
    elif humidity and np.median(values) > _MOST_VAPOUR:
        notices.warn(
            "humidity_too_large",
            "{source}: of the observations of {observed}: no air holds so many kg/kg; if they are "
            'in g/kg, set `units = "g/kg"`',
            **about,
        )
    for notice in meaning.notices:
        used = {name: value for name, value in about.items() if f"{{{name}}}" in notice.template}
        notices.emit(replace(notice, values={**notice.values, **used}))
