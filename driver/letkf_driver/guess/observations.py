"""An [[observations]] section: what a file leaves unsaid about its values."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from letkf_driver.guess.draft import Draft, rounded
from letkf_driver.guess.ensemble import Sample
from letkf_mpi.analysis.span import check_window, window_of
from letkf_mpi.errors import InputError
from letkf_mpi.netcdf.members import FileEnsemble
from letkf_mpi.observations.formats import argo
from letkf_mpi.observations.formats.detect import format_of, read_sheet
from letkf_mpi.observations.reading.meaning import meaning_of
from letkf_mpi.observations.reading.naming import variables_of
from letkf_mpi.observations.reading.sets import read_observations
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.sheet import OtherEnsemble, Request, Sheet
from letkf_mpi.observations.table import Table
from letkf_mpi.observations.units import conversion
from letkf_mpi.settings import Files


def guess_observations(
    draft: Draft, path: Path, ensemble: FileEnsemble | None, samples: list[Sample]
) -> None:
    files = Files((str(path),))
    sheet = read_sheet(path, Request(ObservationSet(files)))
    draft.section("[[observations]]")
    draft.set("file", str(path), f"{len(sheet)} rows")
    if ensemble is None:
        return
    guesses = _meaning(sheet, samples)
    if format_of(path) is argo:
        draft.comment("Argo's own error is the instrument's alone, far too small for an analysis.")
        guesses["columns"] = {"error": ""}
        sheet = read_sheet(path, Request(ObservationSet(files, **guesses)))
    guesses |= _errors(sheet, ObservationSet(files, **guesses), ensemble, samples)
    for name, value in guesses.items():
        draft.set(name, value)
    if guesses:
        remark = "; the error is only the ensemble's spread" * ("error" in guesses)
        draft.doubt(f"{path} does not say, so these are guesses: {', '.join(guesses)}{remark}")
    if sheet.good_flags and "flag" in sheet.roles:
        draft.set("good_flags", sheet.good_flags, "those of good data, as a rule", active=False)
    _try(draft, ObservationSet(files, **guesses), ensemble)


def _try(draft: Draft, settings: ObservationSet, ensemble: FileEnsemble) -> None:
    """Read the observations as an analysis would, and say what it would refuse."""
    layout = ensemble.layout

    def read(size: int | None) -> Table:
        return read_observations([settings], lambda _: layout, None, (), size, layout.calendar)

    try:
        try:
            table = read(ensemble.size)
        except OtherEnsemble as error:
            draft.doubt(str(error))
            draft.set("precomputed", False)
            table = read(None)
        check_window(window_of(ensemble, ensemble.times, None), table, layout.calendar)
    except InputError as error:
        draft.doubt(str(error))


def _meaning(sheet: Sheet, samples: list[Sample]) -> dict[str, Any]:
    """Which column is the value, and of which variable, as far as the file does not say."""
    if {"value", "variable"} <= sheet.roles.keys():
        return {}
    spare = [name for name in sheet.columns if name not in sheet.roles.values()]
    names = [sheet.roles["value"]] if "value" in sheet.roles else spare
    pairs = [(n, s) for n in names if isinstance(sheet.columns[n], np.ndarray) for s in samples]
    if not pairs:
        return {}
    column, sample = max(pairs, key=lambda pair: _likeness(sheet, *pair))
    if not _likeness(sheet, column, sample) and len(pairs) > 1:
        return {}
    guesses: dict[str, Any] = {} if "value" in sheet.roles else {"columns": {"value": column}}
    if "variable" not in sheet.roles:
        guesses["variable"] = sample.field.name
        if not sheet.units.get(column) and (units := _units(sheet, column, sample)):
            guesses["units"] = units
    return guesses


def _likeness(sheet: Sheet, column: str, sample: Sample) -> int:
    """The evidence that a column holds observations of a field: its name, units and size."""
    words, field = _words(column.lower()), sample.field
    units = _units(sheet, column, sample)
    scale, offset = conversion(units, field.units) or (1, 0)
    values = np.asarray(sheet.columns[column], float)
    known = values[np.isfinite(values)]
    typical = scale * np.median(known) + offset if len(known) else np.nan
    named = field.name.lower() in (column.lower(), *words)
    hinted = any(len(w) > 2 and w in f"{field.name} {field.standard_name}".lower() for w in words)
    return (
        4 * named + 2 * bool(units) + 2 * bool(sample.least <= typical <= sample.greatest) + hinted
    )


def _units(sheet: Sheet, column: str, sample: Sample) -> str:
    """A column's, if they suit the field: as the file gives them, or as in temp_degC."""
    units = sheet.units.get(column) or "".join(_words(column)[1:][-1:])
    return units if sample.field.units and conversion(units, sample.field.units) else ""


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name)


def _errors(
    sheet: Sheet, settings: ObservationSet, ensemble: FileEnsemble, samples: list[Sample]
) -> dict[str, Any]:
    """For the variables that have none."""
    given, variables = sheet.numbers("error"), variables_of(sheet, settings)
    by_name, errors = {sample.field.name: sample for sample in samples}, {}
    for code in np.setdiff1d(variables.codes, variables.codes[np.isfinite(given)]):
        own = variables.names[code]
        quantity = sheet.quantities.get(own, own)
        name, recipe = meaning_of(own, quantity, False, settings, ensemble.layout)[:2]
        if sample := by_name.get(recipe.of[0] if recipe else name):
            units = sheet.labels("units")
            unit = units.names[units.codes[np.argmax(variables.codes == code)]]
            unit = str(settings.units or unit or sheet.units_of("value"))
            scale, _ = conversion(sample.field.units, unit) or (1, 0)
            errors[own] = rounded(scale * sample.spread) or 1.0
    if len(variables.names) == len(errors) == 1:
        return {"error": errors.popitem()[1]}
    return {"error": errors} if errors or "error" not in sheet.roles else {}
