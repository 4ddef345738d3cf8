"""The kinds of observation in a file, the model's fields that H needs for them, and their match."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf import standard_names as cf
from letkf_mpi.cf.standard_names import usual_meaning
from letkf_mpi.cf.units import conversion
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.errors import InputError
from letkf_mpi.observations.operator_spec import OperatorSpec
from letkf_mpi.observations.operators.rows import DERIVATION
from letkf_mpi.observations.physics.derive import crossing, planner_of
from letkf_mpi.observations.physics.match import ObservedKind, OperatorMatch, match
from letkf_mpi.observations.physics.planner import Planner
from letkf_mpi.observations.readers.interface import RawColumns
from letkf_mpi.observations.schema.levels import HIGHEST_STATION, LevelColumns, elevation_role
from letkf_mpi.observations.schema.selection import by_name, renamed, variables_of
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.slices import anywhere
from letkf_mpi.observations.table import Labels, as_labels
from letkf_mpi.parallel.communicator import Communicator

_QUANTITIES = ("", *cf.UNITS)


class Need(NamedTuple):
    """The fields that some rows name, or the kind of observation that H must derive from fields."""

    names: tuple[str, ...] = ()
    kind: ObservedKind | None = None
    pressures: bool | None = None
    """If their levels would not suit a model whose own are pressures (True), or heights."""


def needs_of(
    kinds: Iterable[ObservedKind],
    levels: LevelColumns,
    settings: ObservationSet,
    comm: Communicator,
) -> tuple[Need, ...]:
    """Collective over the file's slices, and the same on all."""
    crossed = anywhere(comm, [levels.cross(True), levels.cross(False)])
    needs = [Need(pressures=pressures) for pressures, so in zip((True, False), crossed) if so]
    for kind in kinds:
        if spec := settings.operators.get(kind.name):
            needs.append(Need(spec.of))
        else:
            needs.append(Need((kind.name, kind.mean_topography or ""), kind))
    return tuple(needs)


class FieldSearch:
    """Finds the model's fields that H reads. To open one tells more of it, and may call for more:

    while names := search.missing(store.layout):
        store = the same members, with those fields too
    """

    def __init__(self, needs: Iterable[Need]) -> None:
        self.needs = list(dict.fromkeys(needs))
        self._asked: dict[str, None] = {}

    def missing(self, layout: Layout) -> list[str]:
        """All the names asked for so far, if any is new; the model need not have them all."""

        def ask(names: Iterable[str]) -> bool:
            new = [name for name in names if name and name not in self._asked]
            self._asked |= dict.fromkeys(new)
            return any(name not in layout.fields for name in new)

        if ask(name for need in self.needs for name in need.names):
            return list(self._asked)
        if not self.needs:
            return []
        planner = planner_of(layout, unopened=True)
        inputs = (name for need in self.needs for name in _inputs(need, planner))
        return list(self._asked) if ask(n for n in inputs if n not in layout.fields) else []


def _inputs(need: Need, planner: Planner) -> tuple[str, ...]:
    if need.pressures is not None:
        way = crossing(planner, need.pressures)
        return way.fields if way else ()
    try:
        meaning = match(need.kind, planner) if need.kind else OperatorMatch("")
    except InputError:  # it is raised again when the file is known
        return ()
    return meaning.spec.of if meaning.spec else (meaning.name,) * bool(meaning.name)


def match_variable(
    name: str, kind: ObservedKind, settings: ObservationSet, planner: Planner
) -> OperatorMatch:
    """What H does for the rows of this kind, which the file calls `name`."""
    fields = planner.layout.fields
    if spec := settings.operators.get(kind.name):
        units = fields[spec.of[0]].units if spec.of[0] in fields else ""
        if spec.is_function:
            return _of_function(kind.name, spec, by_name(settings.units, name, kind.name), units)
        return OperatorMatch(kind.name, spec, units)
    if kind.mean_topography and kind.mean_topography not in fields:
        raise InputError(f"`mean_topography` is {kind.mean_topography!r}, which the model lacks")
    meaning = match(kind, planner)
    chosen = settings.mean_topography or settings.columns.get("mean_topography")
    if meaning.spec and meaning.quantity == cf.SLA and not chosen:
        ours = meaning.spec.of
        taken = f"the model's {ours[1]}" if ours[1:] else "the file's own mean topography"
        own = {"observations.columns": {"mean_topography": kind.topography_column}}
        with notices.collect() as raised:
            notices.warn(
                "assumed_mean_topography",
                "{source}: of the observations of {observed}: they are {anomaly} and the model's "
                "{field} is {height}, so {taken} is taken for the difference; set "
                "`columns.mean_topography` or `mean_topography` to choose",
                anomaly=cf.SLA,
                field=ours[0],
                height=cf.SSH,
                taken=taken,
                settings={"observations.mean_topography": ours[1]} if ours[1:] else own,
            )
        return meaning._replace(notices=(*meaning.notices, *raised))
    return meaning


def _of_function(name: str, spec: OperatorSpec, given: str | None, inputs: str) -> OperatorMatch:
    """What a function returns need not be in the units of its `inputs`, so it must say."""
    if spec.units or not given:
        return OperatorMatch(name, spec, spec.units)
    advice = f'say what it returns, as in `operators.{name}.units = "{inputs or given}"`'
    if conversion(given, inputs) not in (None, (1, 0)):
        raise InputError(f"`units` cannot convert {given} for the function of {name}; {advice}")
    with notices.collect() as raised:
        notices.warn(
            "operator_states_no_units",
            "{source}: of the observations of {observed}: `units` does not convert them, for their "
            "operator states no units; {advice}",
            advice=advice,
        )
    return OperatorMatch(name, spec, given, notices=tuple(raised))


def infer_kinds(
    raw: RawColumns, settings: ObservationSet, levels: LevelColumns, comm: Communicator
) -> tuple[Labels, list[ObservedKind]]:
    """Collective: the rows' variables as the file names them, and the kind of each name.

    A name that has several kinds, such as at 2 m and aloft, is listed once for each.
    """
    own = variables_of(raw, settings)
    variables, count = own.codes, len(own.names)

    given = np.zeros(len(raw), bool) if raw.hx is None else raw.hx.given
    facts = levels.given, given, ~given
    aloft, supplied, computed = anywhere(
        comm, [np.bincount(variables[rows], minlength=count) > 0 for rows in facts]
    )
    variants = [(0, up, code) for code, up in enumerate(aloft.tolist())]
    sited = "elevation" in raw.roles or any(map(levels.is_above_ground, ("level", "height")))
    if DERIVATION in raw.columns or sited or raw.layer_edges:
        shape = len(_QUANTITIES), 2, count
        up = (aloft[own.codes] & ~_at_stations(raw, own, levels, comm)) | levels.layers
        key = np.ravel_multi_index((_derived_before(raw), up, own.codes), shape)
        used = anywhere(comm, np.bincount(key, minlength=np.prod(shape)) > 0)
        variants = [(a, b, c) for a, b, c in np.argwhere(used.reshape(shape)).tolist()]
        codes = (np.cumsum(used) - 1)[key].astype(np.int32)
        own = Labels(codes, tuple(own.names[code] for *_, code in variants))
    kinds = []
    for name, (before, up, code) in zip(own.names, variants):
        declared = _QUANTITIES[before] or _declared(raw, name, settings)
        kind = _kind(raw, name, declared, bool(up), settings)
        if supplied[code]:
            kind = kind._replace(supplied="some" if computed[code] else "all")
        kinds.append(kind)
    return own, kinds


def _at_stations(
    raw: RawColumns, own: Labels, levels: LevelColumns, comm: Communicator
) -> np.ndarray:
    """The rows just above the ground, and those that give an elevation and no level."""
    types = raw.labels("type")
    group, count = own.codes * len(types.names) + types.codes, len(own.names) * len(types.names)

    def none_of(rows: np.ndarray) -> np.ndarray:
        """For each row, whether the whole file has none of these with its variable and type."""
        return ~anywhere(comm, np.bincount(group[rows], minlength=count) > 0)[group]

    elevation = levels.elevation
    sited = ~np.isnan(elevation)
    low = levels.near_ground
    # An aircraft may give its own height as the elevation, as in PrepBUFR; and a sonde that gives
    # its station's is not on the ground just because a level is missing.
    return (low & none_of(low & (elevation > HIGHEST_STATION))) | (
        sited & ~levels.given & none_of(sited & levels.given & ~low)
    )


def _derived_before(raw: RawColumns) -> np.ndarray:
    """A table of ours says what each row was taken for, whatever its variable is called."""
    labels = as_labels(raw.columns.get(DERIVATION, Labels.full(len(raw))))
    quantities = labels.rename(name.partition(" from ")[0] for name in labels.names)
    return quantities.lookup({name: code for code, name in enumerate(_QUANTITIES)}, 0)


def _declared(raw: RawColumns, name: str, settings: ObservationSet) -> str:
    """The standard name that the file gives a variable, or the column of its values."""
    if stated := by_name(settings.standard_names, name, renamed(name, settings)):
        return stated
    quantity = raw.quantities.get(name, "")
    if name == settings.variable:
        quantity = quantity or raw.quantities.get("", "") or cf.named(raw.roles.get("value", ""))
    return quantity


def _kind(
    raw: RawColumns, name: str, declared: str, aloft: bool, settings: ObservationSet
) -> ObservedKind:
    given, topography = renamed(name, settings), settings.mean_topography
    if topography is None and "mean_topography" in raw.roles:
        topography = ""
    quantity = _quantity(name, given, declared)
    if not quantity and (settings.mean_topography or settings.columns.get("mean_topography")):
        quantity = cf.SLA * (usual_meaning(given) == cf.SSH)  # or the key would do nothing
    limit = settings.elevation_limit if elevation_role(raw, settings) else None
    kind = ObservedKind(given, quantity, aloft, given != name, limit, topography)
    return kind._replace(topography_column=raw.roles.get("mean_topography", ""))


def _quantity(name: str, given: str, declared: str) -> str:
    """A name that is not changed may be the model's own, so it is left to be matched as that."""
    return cf.canonical(declared) or (cf.named(name) if given != name else "")
