"""An [[observations]] section: what a file leaves unsaid about its values."""

import logging
import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from letkf_driver.guess.draft import Draft, rounded
from letkf_driver.guess.ensemble import Sample
from letkf_driver.guess.values import offers_in_netcdf, offers_of, ranked
from letkf_mpi.analysis.window import check_window, window_of
from letkf_mpi.cf.units import conversion
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.errors import InputError
from letkf_mpi.observations.physics.rules import RH, SLA, UNITS, WIND, canonical
from letkf_mpi.observations.read import LayoutWith, read_observations
from letkf_mpi.observations.readers import argo, netcdf
from letkf_mpi.observations.readers.columns import find_roles, to_number
from letkf_mpi.observations.readers.interface import NoValue, OtherEnsemble, RawColumns, ReadRequest
from letkf_mpi.observations.readers.netcdf_columns import opened
from letkf_mpi.observations.readers.registry import format_of, read_sheet
from letkf_mpi.observations.schema.quantities import layout_for, meanings_of, needs_of
from letkf_mpi.observations.settings import USUAL_FILLS, ObservationSet
from letkf_mpi.observations.table import Labels, ObservationTable
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.settings import Files
from letkf_mpi.stores.netcdf.members import NetcdfStore, open_ensemble

_COMPANIONS = {WIND.speed: "direction", SLA: "mean_topography"}
# For quantities unlike any field that they are made of, which has no spread to go by.
_USUAL_ERRORS = {"K": 1.0, "1": 0.1, "degree": 20.0, "Pa": 100.0, "m": 10.0, "m/s": 2.0}


def guess_observations(
    draft: Draft, path: Path, ensemble: NetcdfStore | None, samples: list[Sample]
) -> None:
    log = logging.getLogger("letkf")
    level = log.level
    log.setLevel(logging.WARNING)  # the readers' remarks would be printed into the config
    try:
        _guess(draft, path, ensemble, samples)
    finally:
        log.setLevel(level)


def _guess(draft: Draft, path: Path, ensemble: NetcdfStore | None, samples: list[Sample]) -> None:
    guesses: dict[str, Any] = {}

    def settings() -> ObservationSet:
        return ObservationSet(Files((str(path),)), **guesses)

    try:
        sheet: RawColumns | None = read_sheet(path, ReadRequest(settings()))
    except NoValue:
        sheet = None
    if sheet and (markers := _markers(sheet)):
        guesses["missing"] = (*markers, *USUAL_FILLS)
        sheet = read_sheet(path, ReadRequest(settings()))
    draft.section("[[observations]]")
    draft.set("file", str(path), "" if sheet is None else f"{len(sheet)} rows")
    if ensemble is None:
        return
    layout_with = _opener(ensemble)
    if sheet is None or not {"value", "variable"} <= sheet.roles.keys():
        offers = offers_in_netcdf(path) if sheet is None else offers_of(sheet)
        best, *others = ranked(offers, samples, layout_with) or [{}]
        if sheet is not None:
            best = _unsaid(best, sheet)
        if alternatives := ", ".join(other["columns"]["value"] for other in others[:8]):
            draft.comment(f"Each quantity needs a section of its own. Also here: {alternatives}.")
        guesses |= best
    if format_of(path) is argo:
        draft.comment("Argo's own error is the instrument's alone, far too small for an analysis.")
        guesses["columns"] = {"error": ""}
    try:
        if sheet is None or "columns" in guesses:
            sheet = read_sheet(path, ReadRequest(settings()))
        if (role := _COMPANIONS.get(canonical(guesses.get("variable", "")))) in sheet.roles:
            guesses.setdefault("columns", {})[role] = sheet.roles[role]
        guesses |= _errors(sheet, settings(), layout_with, samples)
    except InputError:  # it is said below, when the file is tried
        pass
    for name, value in guesses.items():
        draft.set(name, value)
    if guesses:
        remark = "; the error is only the ensemble's spread, or a usual size" * ("error" in guesses)
        draft.doubt(f"{path} does not say, so these are guesses: {', '.join(guesses)}{remark}")
    if sheet and sheet.good_flags and "flag" in sheet.roles:
        draft.set("good_flags", sheet.good_flags, "those of good data, as a rule", active=False)
    _try(draft, settings(), ensemble, layout_with)


def in_x_and_y(path: Path) -> bool:
    """Whether observations lie on a map projection's own plane, if the grid has one."""
    if format_of(path) is netcdf:  # whose rows are not known until its value is chosen
        with opened(path) as dataset:
            roles = find_roles(dataset.variables, {})
    else:
        roles = read_sheet(path, ReadRequest(ObservationSet(Files((str(path),))))).roles
    return "x" in roles and "lon" not in roles


def _opener(ensemble: NetcdfStore) -> LayoutWith:
    """Gives the layout with further variables of the model, opening each only once."""
    layout, tried = ensemble.layout, set(ensemble.layout.fields)

    def layout_with(names: Collection[str]) -> Layout:
        nonlocal layout
        if not tried.issuperset(names):
            tried.update(names)
            with open_ensemble(ensemble.survey.settings, also=sorted(tried)) as wider:
                layout = wider.layout
        return layout

    return layout_with


def _try(
    draft: Draft, settings: ObservationSet, ensemble: NetcdfStore, layout_with: LayoutWith
) -> None:
    """Read the observations as an analysis would, and say what it would refuse."""
    layout = ensemble.layout

    def read(size: int | None) -> ObservationTable:
        return read_observations([settings], layout_with, None, (), size, layout.calendar)

    try:
        try:
            table = read(ensemble.size)
        except OtherEnsemble as error:
            draft.doubt(str(error))
            draft.set("precomputed", False)
            table = read(None)
        check_window(
            Communicator(), window_of(ensemble, ensemble.times, None), table, layout.calendar
        )
    except InputError as error:
        draft.doubt(str(error))


def _markers(sheet: RawColumns) -> list[str]:
    """Words that stand alone among the numbers of several columns, or of the value's."""
    found: Counter[str] = Counter()
    for name, column in sheet.columns.items():
        if isinstance(column, Labels) and len(column.names) > 1:
            words = [text.strip() for text in column.names if to_number(text) is None]
            if len(words) == 1 and re.fullmatch(r"[A-Za-z]{1,2}|[*/#]+", words[0]):
                found[words[0]] += 1 + (name == sheet.roles.get("value"))
    return [word for word, count in found.items() if count > 1]


def _unsaid(guesses: dict[str, Any], sheet: RawColumns) -> dict[str, Any]:
    said = ["columns"] * ("value" in sheet.roles) + ["variable", "units"] * (
        "variable" in sheet.roles
    )
    return {key: value for key, value in guesses.items() if key not in said}


def _errors(
    sheet: RawColumns, settings: ObservationSet, layout_with: LayoutWith, samples: list[Sample]
) -> dict[str, Any]:
    """For the variables that have none."""
    layout = layout_for(needs_of(sheet, settings), layout_with)
    variables, meanings = meanings_of(sheet, settings, layout)
    given, units = sheet.numbers("error"), sheet.labels("units")
    by_name = {sample.field.name: sample for sample in samples}
    errors: dict[str, float] = {}
    for code in np.setdiff1d(variables.codes, variables.codes[np.isfinite(given)]):
        meaning, first = meanings[code], np.argmax(variables.codes == code)
        if not meaning.recipe and meaning.name not in layout.fields:
            continue
        inputs = meaning.recipe.of if meaning.recipe else [meaning.name]
        sizes = [(by_name[n].spread, by_name[n].field.units) for n in inputs if n in by_name]
        usual = UNITS.get(meaning.quantity, "")
        if meaning.quantity == RH:  # a ratio, as is the humidity that it is made of
            sizes = []
        sizes.append((_USUAL_ERRORS.get(usual, 1.0), usual))
        unit = str(settings.units or units.names[units.codes[first]] or sheet.units_of("value"))
        salinity = "salinity" in meaning.quantity
        scaled = ((size, conversion(own, unit or meaning.units, salinity)) for size, own in sizes)
        error = next((size * factors[0] for size, factors in scaled if factors), 1.0)
        errors.setdefault(variables.names[code], rounded(error) or 1.0)
    if len(set(variables.names)) == len(errors) == 1:
        return {"error": errors.popitem()[1]}
    return {"error": errors} if errors or "error" not in sheet.roles else {}
