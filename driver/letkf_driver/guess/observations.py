"""An [[observations]] section: what a file leaves unsaid about its values."""

import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from letkf_driver.guess.draft import Draft, rounded
from letkf_driver.guess.ensemble import Sample
from letkf_driver.guess.usual_errors import keys_for_reports
from letkf_driver.guess.values import (
    BY_STANDARD_NAME,
    ModelFields,
    Offer,
    Reading,
    offers_in_netcdf,
    offers_of,
    ranked,
)
from letkf_mpi import notices
from letkf_mpi.analysis.window import check_window, window_of
from letkf_mpi.cf.standard_names import RH, SLA, UNITS, WIND, canonical
from letkf_mpi.cf.units import conversion
from letkf_mpi.errors import InputError
from letkf_mpi.observations.physics.derive import planner_of
from letkf_mpi.observations.read import ObservationFiles
from letkf_mpi.observations.readers import argo, netcdf
from letkf_mpi.observations.readers.columns import find_roles, listed, to_number
from letkf_mpi.observations.readers.interface import NoValue, OtherEnsemble, RawColumns, ReadRequest
from letkf_mpi.observations.readers.netcdf_columns import opened
from letkf_mpi.observations.readers.registry import candidates, read_columns
from letkf_mpi.observations.schema.infer import infer_schema
from letkf_mpi.observations.schema.quantities import FieldSearch, match_variable
from letkf_mpi.observations.schema.times import TimeContext
from letkf_mpi.observations.settings import USUAL_FILLS, ObservationSet
from letkf_mpi.observations.table import REPEAT_KEYS, Labels, ObservationTable
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.settings import Files
from letkf_mpi.stores.files.members import FileStore

_COMPANIONS = {WIND.speed: "direction", SLA: "mean_topography"}
# For quantities unlike any field that they are made of, which has no spread to go by.
_USUAL_ERRORS = {"K": 1.0, "1": 0.1, "degree": 20.0, "Pa": 100.0, "m": 10.0, "m/s": 2.0}


def guess_observations(
    draft: Draft,
    path: Path,
    ensemble: FileStore | None,
    samples: list[Sample],
    given: Mapping[str, Any] = {},
) -> set[str]:
    """Returns the variables that would be read. `given` are the settings that the user has made,
    in place of guesses."""
    guesses: dict[str, Any] = {}

    def settings() -> ObservationSet:
        columns = guesses.get("columns", {}) | given.get("columns", {})
        return ObservationSet(
            **{"file": Files((str(path),)), **guesses, **given, "columns": columns}
        )

    draft.section("[[observations]]")
    draft.set("file", str(path))
    try:
        raw: RawColumns | None = _read(path, settings())
    except NoValue:
        if "value" in given.get("columns", {}):
            raise
        raw = None
    if raw and (markers := _markers(raw)):
        guesses["missing"] = (*markers, *USUAL_FILLS)
        raw = _read(path, settings())
    if raw is not None:
        draft.comment(f"{len(raw)} rows")
    if ensemble is None:
        return set()
    model, blind = ModelFields(ensemble), dict[str, Any]()
    said = {*(raw.roles if raw is not None else ()), *given}
    if not {"value", "variable"} <= said and (raw is None or len(raw)):
        best, sure = _choice(
            draft, offers_in_netcdf(path) if raw is None else offers_of(raw), said, samples, model
        )
        guesses |= best
        blind = {} if sure else best
    if next(candidates(path), None) is argo:
        draft.comment("Argo's own error is the instrument's alone, far too small for an analysis.")
        guesses["columns"] = {"error": ""}
    try:
        if raw is None or "columns" in guesses:
            raw = _read(path, settings())
        if (role := _COMPANIONS.get(canonical(guesses.get("variable", "")))) in raw.roles:
            guesses.setdefault("columns", {})[role] = raw.roles[role]
        guesses |= _errors(raw, settings(), model, samples)
    except InputError:  # it is said below, when the file is tried
        pass
    guesses = {
        name: value for name, value in guesses.items() if name not in given.keys() - {"columns"}
    }
    for name, value in guesses.items():
        draft.set(name, value, active=not blind or name == "missing")
    if blind:
        notices.warn(
            "observed_column_unknown",
            "{source}: no name, unit or attribute singles out what is observed, so the best guess "
            "is written as a comment, and the config cannot run until you set {keys}",
            source=path,
            keys=" and ".join(
                {"columns": "`columns.value`"}.get(k, f"`{k}`") for k in blind if k != "units"
            ),
        )
        return set()
    if guesses:
        remark = "; the error is only the ensemble's spread, or a usual size" * ("error" in guesses)
        notices.warn(
            "observation_keys_guessed",
            "{source} does not say, so these are guesses: {keys}{remark}",
            source=path,
            keys=", ".join(guesses),
            remark=remark,
        )
    if raw and raw.good_flags and "flag" in raw.roles:
        draft.set("good_flags", raw.good_flags, "those of good data, as a rule", active=False)
    return _try(draft, settings(), ensemble)


def in_x_and_y(path: Path) -> bool:
    """Whether observations lie on a map projection's own plane, if the grid has one."""
    try:
        if next(candidates(path), None) is netcdf:  # whose rows depend on which is the value
            with opened(path) as dataset:
                roles = find_roles(dataset.variables, {})
        else:
            roles = _read(path, ObservationSet(Files((str(path),)))).roles
    except InputError:  # it is said when the file's section is written
        return False
    return "x" in roles and "lon" not in roles


def _read(path: Path, settings: ObservationSet) -> RawColumns:
    with notices.collect():  # they are raised again when the file is tried
        return read_columns(path, ReadRequest(settings))


def _try(draft: Draft, settings: ObservationSet, ensemble: FileStore) -> set[str]:
    """Read the observations as an analysis would, and say what it would refuse."""
    layout = ensemble.layout

    def read(size: int | None) -> ObservationTable:
        files = ObservationFiles([settings], TimeContext(None, layout.calendar), size=size)
        observed = (model := ModelFields(ensemble)).layout_for(files.fields)
        for notice in model.assumed:
            notices.emit(notice)
        return files.to_table(observed)

    try:
        try:
            table = read(ensemble.size)
        except OtherEnsemble as error:
            notices.warn("supplied_h_unused", "{cause}", cause=error)
            draft.set("precomputed", False)
            table = read(None)
        window = window_of(ensemble, ensemble.times, None)
        check_window(Communicator(), window, table, layout.calendar)
        window.check_periods(Communicator(), ensemble, table)
    except InputError as error:
        notices.warn("observations_refused", "{cause}", cause=error)
        return set()
    return set(table.variable.names)


def _markers(raw: RawColumns) -> list[str]:
    """Words that stand alone among the numbers of several columns, or of the value's."""
    found: Counter[str] = Counter()
    for name, column in raw.columns.items():
        if isinstance(column, Labels) and len(column.names) > 1:
            words = [text.strip() for text in column.names if to_number(text) is None]
            if len(words) == 1 and re.fullmatch(r"[A-Za-z]{1,2}|[*/#]+", words[0]):
                found[words[0]] += 1 + (name == raw.roles.get("value"))
    return [word for word, count in found.items() if count > 1]


def _choice(
    draft: Draft, offers: list[Offer], said: set[str], samples: list[Sample], model: ModelFields
) -> tuple[dict[str, Any], bool]:
    """The keys for the likeliest column and variable, and whether anything singles them out."""
    known = ["columns"] * ("value" in said) + ["variable", "units"] * ("variable" in said)

    def choice(reading: Reading) -> list[object]:
        return [reading.settings[name] for name in ("columns", "variable") if name not in known]

    if not (readings := ranked(offers, samples, model)):
        return {}, True  # the trial then lists the columns
    best = readings[0]
    rivals = [one for one in readings if one.stated == best.stated and choice(one) != choice(best)]
    likely = (one for one in readings if one.stated > 2 or one in rivals)
    columns = dict.fromkeys(one.settings["columns"]["value"] for one in (best, *likely))
    if others := list(columns)[1:]:
        draft.comment(f"Each quantity needs a section of its own. Also here: {listed(others, 12)}.")
    no_other = "value" in said and len(samples) == 1
    sure = no_other or best.stated >= BY_STANDARD_NAME or (best.stated > 0 and not rivals)
    return {name: value for name, value in best.settings.items() if name not in known}, sure


def _errors(
    raw: RawColumns, settings: ObservationSet, model: ModelFields, samples: list[Sample]
) -> dict[str, Any]:
    """For the variables that have none."""
    with notices.collect():  # they are raised again when the file is tried
        raw, schema = infer_schema(raw, settings, TimeContext(), Communicator())
    layout = model.layout_for(FieldSearch(schema.needs))
    meanings = [match_variable(*one, settings, planner_of(layout)) for one in schema.variables]
    variables = schema.labels(raw)
    if REPEAT_KEYS[0] in raw.columns or {"gates", "beam_elevation"} <= raw.columns.keys():
        # Weather reports, or a radar's volume.
        made = zip(variables.names, meanings)
        return keys_for_reports(
            raw, {n for n, one in made if one.spec or one.name in layout.fields}
        )
    given, units = raw.numbers("error"), raw.labels("units")
    by_name = {sample.field.name: sample for sample in samples}
    errors: dict[str, float] = {}
    for code in np.setdiff1d(variables.codes, variables.codes[np.isfinite(given)]):
        meaning, first = meanings[code], np.argmax(variables.codes == code)
        if not meaning.spec and meaning.name not in layout.fields:
            continue
        inputs = meaning.spec.of if meaning.spec else [meaning.name]
        sizes = [(by_name[n].spread, by_name[n].field.units) for n in inputs if n in by_name]
        usual = UNITS.get(meaning.quantity, "")
        if meaning.quantity == RH:  # a ratio, as is the humidity that it is made of
            sizes = []
        sizes.append((_USUAL_ERRORS.get(usual, 1.0), usual))
        unit = str(settings.units or units.names[units.codes[first]] or raw.units_of("value"))
        salinity = "salinity" in meaning.quantity
        scaled = ((size, conversion(own, unit or meaning.units, salinity)) for size, own in sizes)
        error = next((size * factors[0] for size, factors in scaled if factors), 1.0)
        errors.setdefault(variables.names[code], rounded(error) or 1.0)
    if len(set(variables.names)) == len(errors) == 1:
        return {"error": errors.popitem()[1]}
    return (
        {"error": errors} if errors or ("error" not in raw.roles and "value" in raw.roles) else {}
    )
