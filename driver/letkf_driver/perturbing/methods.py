"""The two methods of `letkf perturb`: noise about one state, or the states of a series."""

import logging
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from letkf_driver.perturbing import draws
from letkf_driver.perturbing.draws import Draw, Size
from letkf_driver.perturbing.members import Perturbed
from letkf_driver.perturbing.noise import Noise
from letkf_driver.perturbing.options import OTHERS, PerturbOptions
from letkf_driver.perturbing.states import SourceState
from letkf_mpi import notices
from letkf_mpi.analysis.settings import Rules
from letkf_mpi.ensemble.layout import Field
from letkf_mpi.errors import InputError
from letkf_mpi.stores.files.members import FileStore
from letkf_mpi.stores.formats.views import TILE

log = logging.getLogger("letkf")

SIZE, STEPS, DEPTH = Size(0.1, relative=True), 4, 3
"""Unless told: the noise's size, and its correlation length in steps of the grid and in levels."""
_SAME_PLACE = 0.01
"""In steps of the grid."""


def by_noise(
    options: PerturbOptions, state: SourceState, rules: dict[str, Rules]
) -> Iterator[Perturbed]:
    layout, members = state.files.layout, options.members
    names = list(layout.analysed)
    with state.files:
        catalog = state.files.catalog(state.member)
        needs = {name: set(catalog.require(name).habits.needs or ()) for name in names}
    givers = _givers_of_levels(state.files)
    left = {n for n in names if ({n} | needs[n]) & givers and n not in options.named}
    if 0 < len(left) < len(names):
        log.info("Left as they are, since the levels depend on them: %s", ", ".join(sorted(left)))
        names = [name for name in names if name not in left]
    length = options.length or STEPS * layout.fields[names[0]].grid.spacing
    depth, units = options.depth or DEPTH, " km" * layout.space.spherical
    log.info("Noise about one state, correlated over %.4g%s and %g levels", length, units, depth)
    for name in names:
        field, centre = layout.fields[name], state.read(name)
        size = options.sizes.get(name) or options.sizes.get(OTHERS, SIZE)
        # As the two time levels of a leapfrog scheme must, fields that need each other move alike.
        pattern = min({name} | needs[name] | {other for other in names if name in needs[other]})
        if (deviation := size.on(centre)).any():
            deviation = deviation * ~_shared(state.files, name)
            noise = Noise(field, length, depth).draw
            draw = draws.of_noise(noise, deviation, pattern, options.seed)
            yield _bounded(field, draw, members, rules, [centre], centre)
        elif size.number:
            notices.warn(
                "uniform_field_not_perturbed",
                "{field} is uniform, so gets no noise; give it --size {field}=X",
                field=name,
            )
    for name in layout.parameters:
        yield from _parameter(options, state, rules, name)


def _parameter(
    options: PerturbOptions, state: SourceState, rules: dict[str, Rules], name: str
) -> Iterator[Perturbed]:
    """Each of its values gets noise of its own, and a share is of that value."""
    field, centre = state.files.layout.parameters[name], state.read(name)
    size = options.sizes.get(name) or options.sizes.get(OTHERS, SIZE)
    deviation = size.number * (np.nan_to_num(np.abs(centre)) if size.relative else np.ones(1))
    if deviation.any():
        draw = draws.of_noise(
            lambda rng: rng.normal(size=centre.shape), deviation, name, options.seed
        )
        yield _bounded(field, draw, options.members, rules, [centre], centre)
    elif size.number:
        notices.warn(
            "zero_parameter_not_perturbed",
            "{name} is 0, so gets no noise; give it --size {name}=X",
            name=name,
        )


def _shared(state: FileStore, name: str) -> np.ndarray:
    """The columns that a field in tiles shares with one on another grid. Where a cube's faces meet
    at a turn, one tile's u is the next one's v, and noise in each would part them."""
    entries = state.survey.entries
    own = entries[name].field.grid
    tiled = {entry.field.grid for entry in entries.values() if TILE in entry.storage.dims}
    shared = np.zeros(own.x.size, bool)
    if own not in tiled or len(tiled) == 1:
        return shared
    from scipy.spatial import KDTree

    these, *others = (np.nan_to_num(g.space.embed(g.x, g.y)) for g in (own, *tiled - {own}))
    near = _SAME_PLACE * own.spacing
    for those in others:
        shared |= np.isfinite(KDTree(those).query(these, distance_upper_bound=near)[0])
    return shared


def _givers_of_levels(state: FileStore) -> set[str]:
    """Fields such as layer thicknesses, in which free noise would make a shock or cross levels."""
    names = set()

    def read(name: str) -> np.ndarray:
        names.add(name)
        return state.read(0, name)

    with state:
        for vertical in {field.vertical for field in state.layout.fields.values()}:
            if vertical:
                vertical.heights(read)
    return names


def by_series(
    options: PerturbOptions, states: Sequence[SourceState], rules: dict[str, Rules]
) -> Iterator[Perturbed]:
    if options.length or options.depth or not all(s.relative for s in options.sizes.values()):
        raise InputError(
            f"{options.files}: these are {len(states)} states, which need no noise. Leave out "
            "--length and --vertical, and give --size in %; or choose one state with --time"
        )
    layout, members = states[-1].files.layout, options.members
    about = "the last" if options.recentre else "their mean"
    log.info("A series of %d states, about %s", len(states), about)
    weights = draws.series_weights(len(states), members, options.seed)
    used = [state for state, weight in zip(states, weights.T) if weight.any()]
    for name in *layout.analysed, *layout.parameters:
        scale = (options.sizes.get(name) or options.sizes.get(OTHERS, Size(1.0, True))).number
        field, draw = layout.field(name), draws.of_series(name, states, weights)
        centre = states[-1].read(name) if options.recentre else None
        known = (state.read(name) for state in used)
        yield _bounded(field, draw, members, rules, known, centre, scale)


def _bounded(
    field: Field,
    draw: Draw,
    members: int,
    rules: dict[str, Rules],
    known: Iterable[np.ndarray],
    centre: np.ndarray | None,
    scale: float = 1.0,
) -> Perturbed:
    """A field with no `min`, that is nowhere negative in the `known` states, is kept so."""
    own = rules.get(field.name, Rules())
    unbounded = own.min is None and own.bounds[0] < 0 < own.bounds[1]
    positive = unbounded and _never_negative(known)
    own = replace(own, min=0.0) if positive else own
    perturbed = Perturbed(field, draw, members, own, centre, scale)
    if positive and perturbed.bounded:
        notices.warn(
            "kept_positive",
            "{field} is nowhere negative, and is kept so. If it may be: "
            "--set variables.{field}.min=-inf",
            field=field.name,
        )
    return perturbed


def _never_negative(states: Iterable[np.ndarray]) -> bool:
    """All zeros say nothing: a fluid at rest may move either way."""
    somewhere_positive = False
    for values in states:
        if (values < 0).any():
            return False
        somewhere_positive |= bool((values > 0).any())
    return somewhere_positive
