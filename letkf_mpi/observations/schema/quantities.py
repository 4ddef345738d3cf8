"""What the rows of a file measure, and which of the model's variables H needs for them."""

from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

import numpy as np

from letkf_mpi.cf.units import conversion
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.errors import InputError
from letkf_mpi.notices import Notice
from letkf_mpi.observations.operators.rows import DERIVATION
from letkf_mpi.observations.physics import rules
from letkf_mpi.observations.physics.derive import crossing, planner_of
from letkf_mpi.observations.physics.match import Kind, Meaning, match
from letkf_mpi.observations.physics.model_quantities import usual_meaning
from letkf_mpi.observations.physics.planner import Planner
from letkf_mpi.observations.readers.interface import RawColumns
from letkf_mpi.observations.recipe import OperatorSpec
from letkf_mpi.observations.schema.levels import HIGHEST_STATION, Levels, elevation_role
from letkf_mpi.observations.schema.selection import by_name, renamed, variables_of
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.table import Labels, as_labels

_QUANTITIES = ("", *rules.UNITS)


class Need(NamedTuple):
    """What some rows ask of the model."""

    names: tuple[str, ...] = ()
    kind: Kind | None = None
    pressures: bool | None = None
    """If their levels would not suit a model whose own are pressures (True), or heights."""


def needs_of(sheet: RawColumns, settings: ObservationSet) -> list[Need]:
    """Collective over the sheet's slices, and the same on all."""
    levels = Levels(sheet, settings.level_units)
    crossed = sheet.anywhere([levels.cross(True), levels.cross(False)])
    needs = [Need(pressures=pressures) for pressures, so in zip((True, False), crossed) if so]
    for kind in _kinds(sheet, settings, levels)[1]:
        if recipe := settings.operators.get(kind.name):
            needs.append(Need(recipe.of))
        else:
            needs.append(Need((kind.name, kind.mean_topography or ""), kind))
    return needs


def layout_for(needs: Iterable[Need], layout_with: Callable[[Collection[str]], Layout]) -> Layout:
    """The layout with the variables that are named, and with any that others are derived from."""
    needs = list(dict.fromkeys(needs))
    names = dict.fromkeys(name for need in needs for name in need.names if name)
    layout = layout_with(list(names))
    while needs:  # to open a variable tells more of it, which may call for another
        planner = planner_of(layout, unopened=True)
        wanted = (name for need in needs for name in _inputs(need, planner))
        if not (more := [n for n in wanted if n not in layout.fields and n not in names]):
            break
        layout = layout_with(list(names := names | dict.fromkeys(more)))
    return layout


def _inputs(need: Need, planner: Planner) -> tuple[str, ...]:
    if need.pressures is not None:
        way = crossing(planner, need.pressures)
        return way.fields if way else ()
    try:
        meaning = match(need.kind, planner) if need.kind else Meaning("")
    except InputError:  # it is raised again when the file is known
        return ()
    return meaning.recipe.of if meaning.recipe else (meaning.name,) * bool(meaning.name)


def meanings_of(
    sheet: RawColumns, settings: ObservationSet, layout: Layout
) -> tuple[Labels, list[Meaning]]:
    """The rows' variables as the file names them, and the meaning of each name.

    A name that has several, such as at 2 m and aloft, is listed as often. Collective over the
    sheet's slices.
    """
    own, kinds = _kinds(sheet, settings, Levels(sheet, settings.level_units))
    planner = planner_of(layout)
    try:
        return own, [_meaning(*both, settings, planner) for both in zip(own.names, kinds)]
    except InputError as error:
        raise InputError(f"{sheet.source}: {error}") from None


def meaning_of(
    name: str, quantity: str, aloft: bool, settings: ObservationSet, layout: Layout
) -> Meaning:
    """Of one variable of a file, whose standard name is `quantity`."""
    given = renamed(name, settings)
    kind = Kind(given, _quantity(name, given, quantity * (quantity != name)), aloft, given != name)
    return _meaning(name, kind, settings, planner_of(layout))


def _meaning(name: str, kind: Kind, settings: ObservationSet, planner: Planner) -> Meaning:
    fields = planner.layout.fields
    if recipe := settings.operators.get(kind.name):
        units = fields[recipe.of[0]].units if recipe.of[0] in fields else ""
        if recipe.is_function:
            return _of_function(kind.name, recipe, by_name(settings.units, name, kind.name), units)
        return Meaning(kind.name, recipe, units)
    if kind.mean_topography and kind.mean_topography not in fields:
        raise InputError(f"`mean_topography` is {kind.mean_topography!r}, which the model lacks")
    meaning = match(kind, planner)
    chosen = settings.mean_topography or settings.columns.get("mean_topography")
    if meaning.recipe and meaning.quantity == rules.SLA and not chosen:
        ours = meaning.recipe.of
        taken = f"the model's {ours[1]}" if ours[1:] else "the file's own mean topography"
        notice = Notice(
            "assumed_mean_topography",
            "warning",
            "{source}: of the observations of {observed}: they are {anomaly} and the model's "
            "{field} is {height}, so {taken} is taken for the difference; set "
            "`columns.mean_topography` or `mean_topography` to choose",
            {"anomaly": rules.SLA, "field": ours[0], "height": rules.SSH, "taken": taken},
        )
        return meaning._replace(notice=notice)
    return meaning


def _of_function(name: str, recipe: OperatorSpec, given: str | None, inputs: str) -> Meaning:
    """What a function returns need not be in the units of its `inputs`, so it must say."""
    if recipe.units or not given:
        return Meaning(name, recipe, recipe.units)
    advice = f'say what it returns, as in `operators.{name}.units = "{inputs or given}"`'
    if conversion(given, inputs) not in (None, (1, 0)):
        raise InputError(f"`units` cannot convert {given} for the function of {name}; {advice}")
    notice = Notice(
        "operator_states_no_units",
        "warning",
        "{source}: of the observations of {observed}: `units` does not convert them, for their "
        "operator states no units; {advice}",
        {"advice": advice},
    )
    return Meaning(name, recipe, given, notice=notice)


def _kinds(
    sheet: RawColumns, settings: ObservationSet, levels: Levels
) -> tuple[Labels, list[Kind]]:
    """The rows' variables, with a name listed once for each of its kinds; and those kinds."""
    own = variables_of(sheet, settings)
    variables, count = own.codes, len(own.names)

    def of_any(rows: np.ndarray) -> np.ndarray:
        """For each name, whether any of its rows in the whole file is among these."""
        return sheet.anywhere(np.bincount(variables[rows], minlength=count) > 0)

    given = np.zeros(len(sheet), bool) if sheet.hx is None else sheet.hx.given
    aloft, supplied, computed = map(of_any, (levels.given, given, ~given))
    variants = [(0, up, code) for code, up in enumerate(aloft.tolist())]
    sited = "elevation" in sheet.roles or any(map(levels.is_above_ground, ("level", "height")))
    if DERIVATION in sheet.columns or sited or sheet.layer_edges:
        shape = len(_QUANTITIES), 2, count
        up = (aloft[own.codes] & ~_at_stations(sheet, own, levels)) | levels.layers
        key = np.ravel_multi_index((_derived_before(sheet), up, own.codes), shape)
        used = sheet.anywhere(np.bincount(key, minlength=np.prod(shape)) > 0)
        variants = [(a, b, c) for a, b, c in np.argwhere(used.reshape(shape)).tolist()]
        codes = (np.cumsum(used) - 1)[key].astype(np.int32)
        own = Labels(codes, tuple(own.names[code] for *_, code in variants))
    kinds = []
    for name, (before, up, code) in zip(own.names, variants):
        declared = _QUANTITIES[before] or _declared(sheet, name, settings)
        kind = _kind(sheet, name, declared, bool(up), settings)
        if supplied[code]:
            kind = kind._replace(supplied="some" if computed[code] else "all")
        kinds.append(kind)
    return own, kinds


def _at_stations(sheet: RawColumns, own: Labels, levels: Levels) -> np.ndarray:
    """The rows just above the ground, and those that give an elevation and no level."""
    types = sheet.labels("type")
    group, count = own.codes * len(types.names) + types.codes, len(own.names) * len(types.names)

    def none_of(rows: np.ndarray) -> np.ndarray:
        """For each row, whether the whole file has none of these with its variable and type."""
        return ~sheet.anywhere(np.bincount(group[rows], minlength=count) > 0)[group]

    elevation = levels.elevation
    sited = ~np.isnan(elevation)
    low = levels.near_ground
    # An aircraft may give its own height as the elevation, as in PrepBUFR; and a sonde that gives
    # its station's is not on the ground just because a level is missing.
    return (low & none_of(low & (elevation > HIGHEST_STATION))) | (
        sited & ~levels.given & none_of(sited & levels.given & ~low)
    )


def _derived_before(sheet: RawColumns) -> np.ndarray:
    """A table of ours says what each row was taken for, whatever its variable is called."""
    labels = as_labels(sheet.columns.get(DERIVATION, Labels.full(len(sheet))))
    quantities = labels.rename(name.partition(" from ")[0] for name in labels.names)
    return quantities.lookup({name: code for code, name in enumerate(_QUANTITIES)}, 0)


def _declared(sheet: RawColumns, name: str, settings: ObservationSet) -> str:
    """The standard name that the file gives a variable, or the column of its values."""
    quantity = sheet.quantities.get(name, "")
    if name == settings.variable:
        quantity = (
            quantity or sheet.quantities.get("", "") or rules.named(sheet.roles.get("value", ""))
        )
    return quantity


def _kind(
    sheet: RawColumns, name: str, declared: str, aloft: bool, settings: ObservationSet
) -> Kind:
    given, topography = renamed(name, settings), settings.mean_topography
    if topography is None and "mean_topography" in sheet.roles:
        topography = ""
    quantity = _quantity(name, given, declared)
    if not quantity and (settings.mean_topography or settings.columns.get("mean_topography")):
        quantity = rules.SLA * (usual_meaning(given) == rules.SSH)  # or the key would do nothing
    limit = settings.elevation_limit if elevation_role(sheet, settings) else None
    return Kind(given, quantity, aloft, given != name, limit, topography)


def _quantity(name: str, given: str, declared: str) -> str:
    """A name that is not changed may be the model's own, so it is left to be matched as that."""
    return rules.canonical(declared) or (rules.named(name) if given != name else "")
