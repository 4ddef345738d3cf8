"""The two methods of `letkf perturb`: noise about one state, or the states of a series."""

import dataclasses
import logging
from collections.abc import Collection, Mapping

import numpy as np
from msgspec.structs import replace

from letkf_driver.perturbing import draws
from letkf_driver.perturbing.draws import Size
from letkf_driver.perturbing.members import Perturbation
from letkf_driver.perturbing.options import OTHERS, PerturbOptions
from letkf_driver.perturbing.places import weights_of
from letkf_driver.perturbing.plan import FieldPlan
from letkf_mpi import notices
from letkf_mpi.analysis.parameters import read_parameters
from letkf_mpi.analysis.settings import Rules
from letkf_mpi.ensemble.angles import unwrapped
from letkf_mpi.ensemble.constraints import ColumnConstraints, Constraints
from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.model_error.nearness import TAPER
from letkf_mpi.extensions.model_error.noise import Noise, generators, of_noise
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.stores.files.members import FileStore
from letkf_mpi.stores.formats.views import TILE

log = logging.getLogger("letkf")

SIZE, STEPS, DEPTH = Size(0.1, relative=True), 4, 3
"""Unless told: the noise's size, and its correlation length in steps of the grid and in levels."""
_SAME_PLACE = 0.01
"""In steps of the grid."""


def by_noise(
    options: PerturbOptions,
    plan: FieldPlan,
    files: FileStore,
    state: DistributedEnsemble,
    places: np.ndarray | None,
) -> dict[str, Perturbation]:
    """Collective: for the plan's free fields and parameters, but those that are uniform.

    `places` are those of `--near`. Noise is a function of position, so a nest that draws as its
    outer domain does gets the same perturbation.
    """
    layout, found = state.layout, {}
    constraints = Constraints.of(layout, plan.rules).on(state)
    length = options.length or STEPS * (layout.fields.get(plan.free[0]) or layout).grid.spacing
    depth, units = options.depth or DEPTH, " km" * layout.space.spherical
    log.info("Noise about one state, correlated over %.4g%s and %g levels", length, units, depth)
    weight_at = weights_of(options, places, state, options.taper or TAPER * length)
    for name in plan.free:
        outer = layout.outer(name) if layout.outer(name) in plan.free else name
        size = (
            options.sizes.get(name) or options.sizes.get(outer) or options.sizes.get(OTHERS, SIZE)
        )
        rngs = generators(plan.pattern(outer), options.seed, options.members)
        values = values_of(state, outer)
        if name in layout.parameters:  # each value has noise of its own, and a share is of it
            unit = np.nan_to_num(np.abs(values[0])) if size.relative else np.ones(1)
            deviation = size.number * unit
            noise = deviation * np.array([rng.normal(size=values[0].shape) for rng in rngs])
            own = draws.of_series(noise, np.eye(len(noise)))
        else:
            if (defined := constraints.defined(outer)) is not None:
                values = np.where(defined, values, np.nan)
            field = layout.fields[name]
            deviation, quiet = size.on(state.comm, values[0]), _shared(files, name)
            subdomain = state.subdomains[field.grid]
            weight = weight_at(field.grid) * ~quiet[subdomain.columns]
            like = dataclasses.replace(layout.fields[outer], grid=field.grid)
            own = of_noise(Noise(like, length, depth), rngs, subdomain, deviation, weight)
            own = draws.on_levels(own, like.levels, field.levels)
        on_bound = _on_lower_bound(state.comm, values, plan.rules[name])
        if np.any(deviation):
            found[name] = Perturbation(own, _kept_positive(state, name, plan.rules[name], values))
        elif size.number and name == outer and not on_bound:
            notices.warn(
                "uniform_field_not_perturbed",
                "{field} is uniform, so gets no noise; give it --size {field}=X",
                field=name,
            )
    return found


def _on_lower_bound(comm: Communicator, values: np.ndarray, rules: Rules) -> bool:
    """Collective. No size would then give it noise, as with rain where there is none."""
    return rules.min is not None and not any(comm.allgather(bool((values > rules.min).any())))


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


def by_series(
    options: PerturbOptions, plan: FieldPlan, states: DistributedEnsemble, weights: np.ndarray
) -> dict[str, Perturbation]:
    """Collective. `weights` are (member, state)."""
    _like_the_last(states, Constraints.of(states.layout, plan.rules).on(states))
    found = {}
    for name in plan.free:
        outer = states.layout.outer(name) if states.layout.outer(name) in plan.free else name
        size = options.sizes.get(name) or options.sizes.get(outer) or options.sizes.get(OTHERS)
        values, scale = values_of(states, name), size.number if size else 1.0
        if turn := states.layout.angles.get(name):
            values = unwrapped(values, turn)
        rules = _kept_positive(states, name, plan.rules[name], values_of(states, outer))
        found[name] = Perturbation(draws.of_series(values, weights), rules, scale, options.recentre)
    return found


def _like_the_last(states: DistributedEnsemble, kept: ColumnConstraints) -> None:
    """Where no perturbed field decides which values are defined, as with a count of snow layers,
    every member has the last state's. So a value that either lacks is taken from that state."""
    perturbed = set(states.layout.analysed)
    masks = {
        name: kept.defined(name)
        for name, own in kept.constraints.limits.items()
        if own.defined_where and perturbed.isdisjoint(own.reads_after("defined_where"))
    }
    for name, defined in masks.items():
        assert defined is not None
        values = states.field(name)
        np.copyto(values, values[-1].copy(), where=~(defined & defined[-1]))


def refuse_noise(options: PerturbOptions, states: int) -> None:
    if options.region or options.near:
        raise InputError(
            f"{options.files}: these are {states} states, and --region and --near place the noise "
            "about one. Choose it with --time"
        )
    if options.length or options.depth or not all(s.relative for s in options.sizes.values()):
        raise InputError(
            f"{options.files}: these are {states} states, which need no noise. Leave out "
            "--length and --vertical, and give --size in %; or choose one state with --time"
        )


def values_of(states: DistributedEnsemble, name: str) -> np.ndarray:
    """Collective: (state, column, level). A parameter is one column, which every rank has."""
    if name in states.layout.parameters:
        return read_parameters(states.comm, states.source)[name][:, None]
    return states.field(name)


def _kept_positive(
    ensemble: DistributedEnsemble, name: str, rules: Rules, states: np.ndarray
) -> Rules:
    """Collective: a field with no `min`, that is nowhere negative in the states, is kept so.

    All zeros say nothing, and nor does a velocity that happens to have one sign.
    """
    if rules.min is not None or not rules.bounds[0] < 0 < rules.bounds[1]:
        return rules
    layout = ensemble.layout
    moving = name in layout.fields and layout.standard_name(name).endswith(("_velocity", "_wind"))
    if moving or name in layout.angles or layout.field(name).signed:
        return rules
    signs = [[(values < 0).any(), (values > 0).any()] for values in states]
    negative, positive = ensemble.comm.allreduce(np.array(signs, np.int64)).sum(axis=0)
    return replace(rules, min=0.0) if positive and not negative else rules


def warn_if_kept_positive(
    comm: Communicator, plan: FieldPlan, perturbations: Mapping[str, Perturbation]
) -> None:
    """Collective: where that has mattered."""
    ours = [n for n, one in perturbations.items() if one.shrunk and one.rules != plan.rules[n]]
    anywhere: Collection[str] = set().union(*comm.allgather(ours))
    for name in (name for name in perturbations if name in anywhere):
        notices.warn(
            "kept_positive",
            "{field} is nowhere negative, and is kept so. If it may be: "
            "--set variables.{field}.min=-inf",
            field=name,
        )
