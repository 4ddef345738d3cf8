"""`letkf init`: look at a user's files, and print a commented config that runs."""

import argparse
import tomllib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from letkf_driver.config.analysis import Config, add_overrides
from letkf_driver.config.document import apply_override
from letkf_driver.guess.draft import Draft, key, rounded
from letkf_driver.guess.ensemble import Sample, guess_ensemble
from letkf_driver.guess.files import pattern
from letkf_driver.guess.observations import guess_observations, in_x_and_y
from letkf_mpi import notices
from letkf_mpi.analysis.audit import warn_of_angle
from letkf_mpi.analysis.depths import is_depth
from letkf_mpi.cf import standard_names as cf
from letkf_mpi.cf.ranges import PhysicalRange, full_turn
from letkf_mpi.ensemble.layout import Field, Layout
from letkf_mpi.ensemble.limits import Limits
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.errors import InputError
from letkf_mpi.grid.vertical import Vertical, check_radius
from letkf_mpi.observations.physics.model_quantities import model_quantities
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parsing import Key, Parser
from letkf_mpi.settings import Files, Settings
from letkf_mpi.stores.files.members import FileStore

_STEPS, _LEVELS = 12, 5
"""The first guess at the radii, in steps of the grid and in levels."""
_NEAR_BOUND = 10
"""In spreads: a bound is written if it lies within this, plus the range's width, of the range."""
_MANY_LEVELS = 10
_LATTICE_STEPS, _LATTICE_VALUES = 10, 300_000
"""A lattice of solves pays from this radius, in grid steps, and in a member of this many values."""
_TERRAIN = cf.GROUND, "surface_geopotential"
_WIDEST_KM, _DEEPEST_LN_P = 3000, 1.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="members, and any grid files")
    parser.add_argument("--observations", nargs="+", action="extend", default=[], metavar="FILE")
    add_overrides(parser, overwrite=False)


def run(args: argparse.Namespace, comm: Communicator) -> None:
    """Whatever is refused, all that could be worked out is printed first."""
    members, observations = (Files(tuple(each)).paths() for each in (args.files, args.observations))
    given: dict[str, Any] = {"observations": [{} for _ in observations]}
    for override in args.set:
        apply_override(given, override)
    draft, refusals = Draft(), list[InputError]()

    @contextmanager
    def attempt() -> Iterator[None]:
        try:
            yield
        except InputError as error:
            refusals.append(error)
            draft.comment(f"CHECK: {error}")

    with notices.listen(draft.add_notice):
        _fill(draft, members, observations, given, attempt)
    draft.settle(given)
    print(draft)
    if refusals:
        raise refusals[0]
    if args.set:
        _Overrides(tomllib.loads(str(draft))).parse(Config)


class _Overrides(Parser):
    def place(self, key: Key) -> str:
        return "--set"


def _parsed(kind: type[Settings], data: Any, **required: object) -> dict[str, Any]:
    """The keys that `--set` gave for one section, as settings."""
    if not isinstance(data, dict):
        raise InputError("--set: write it as section.key=value")
    settings = _Overrides(required | data).parse(kind)
    return {name: getattr(settings, name) for name in data}


def _fill(
    draft: Draft,
    members: list[Path],
    observations: list[Path],
    given: dict[str, Any],
    attempt: Callable[[], AbstractContextManager[None]],
) -> None:
    draft.comment("Save this as letkf.toml in the folder where it was made: paths start there.")
    draft.comment("Then `letkf check letkf.toml`, and `mpirun -n 4 letkf analyze letkf.toml`.")
    of_ensemble = _parsed(EnsembleFiles, given.get("ensemble", {}), files="*", variables=["*"])
    of_sets = [_parsed(ObservationSet, one, file="*") for one in given["observations"]]
    ensemble, samples = None, list[Sample]()
    with attempt():
        unproject = not any(map(in_x_and_y, observations[:1]))
        ensemble, samples = guess_ensemble(draft, members, unproject, of_ensemble)
    if not draft.has("ensemble", "files"):
        draft.put("ensemble", 0, "files", pattern(members))
    observed: set[str] = set()
    for path, keys in zip(observations, [*of_sets, *[{}] * len(observations)]):
        with attempt():
            observed |= guess_observations(draft, path, ensemble, samples, keys)
    if ensemble and _is_ocean(ensemble.layout):
        remark = "a row between the surface and the top cell's centre takes that cell"
        draft.put("ensemble", 0, "top_cell", True, remark)
    if not observations:
        draft.section("[[observations]]", active=False)
        columns = "variable, lon, lat (or x, y), level, value, error"
        draft.set("file", "observations.csv", columns, active=False)
    draft.section("[localization]")
    if ensemble:
        with ensemble:
            steps = _localization(draft, ensemble, samples)
    else:
        draft.set("horizontal_km", 1000, "where the weight reaches zero; suit it to the grid")
        steps = 0
    draft.section("[inflation]")
    draft.set("multiplicative", 1.0, "on the background covariance; try 1.05 to 1.2 in cycling")
    draft.set("fade", True, "it fades out toward the edge of the observations' reach")
    draft.set("adaptive", "omb2", "in cycling: estimate it from the departures", active=False)
    draft.section("[adaptive]")
    draft.set("forgetting", 0.03, "how estimates are smoothed; it suits an imperfect model")
    draft.set("errors", ["*"], "in cycling: estimate the observation errors too", active=False)
    draft.section("[quality]")
    if cf.REFLECTIVITY in observed:
        remark = "a background_check would reject the storms that the members lack"
        draft.set("inflate_beyond", 3, remark)
    else:
        draft.set("background_check", 5, "reject departures beyond 5 sqrt(error^2 + spread^2)")
    if ensemble and any(
        held.standard_name in _TERRAIN for held in model_quantities(ensemble.layout)
    ):
        draft.set("max_height_gap", 300, "reject stations this many metres from the model's ground")
    _precautions(draft, samples, steps)
    if ensemble:
        _bounds(draft, ensemble.layout, samples)
    draft.section("[output]")
    draft.set("directory", "analysis")


def _is_ocean(layout: Layout) -> bool:
    """Whether it has levels, and they are depths or it holds something of the sea."""
    verticals = [one.vertical for one in layout.fields.values() if one.vertical]
    at_sea = any(held.standard_name in cf.OF_THE_SEA for held in model_quantities(layout))
    return any(one.metres_up and (one.down or at_sea) for one in verticals)


def _localization(draft: Draft, ensemble: FileStore, samples: list[Sample]) -> float:
    """Returns the horizontal radius, in steps of the grid."""
    draft.comment("First guesses, to be tuned. A radius is where the weight reaches zero.")
    fields = [sample.field for sample in samples]
    deep = _fields_below_surface(fields)
    fields = [f for f in fields if f not in deep]
    field = max(
        fields, key=lambda f: (not (f.vertical and f.vertical.numbered), f.levels // f.copies)
    )
    field = field if field.vertical else max(fields, key=lambda f: f.levels // f.copies)
    step = field.grid.spacing
    if field.grid.space.spherical:
        radius = min(_STEPS * step, max(_WIDEST_KM, 2 * step))
        draft.set("horizontal_km", rounded(radius), f"the grid's step is about {rounded(step)} km")
    else:
        radius = _STEPS * step
        draft.set("horizontal", rounded(radius), f"the grid's step is about {rounded(step)}")
    if field.vertical and field.levels > field.copies:
        depth = _vertical_radius(ensemble, field.vertical)
        if field.vertical.pascals:
            draft.set("vertical", rounded(min(depth, _DEEPEST_LN_P)), "in ln(p)")
        elif depth > 0:
            draft.set("vertical", rounded(depth), f"in {field.vertical.units or 'levels'}")
        if depth > 0 and deep and (below := max(deep, key=lambda f: f.levels).vertical):
            metres = abs(below.metres_up or 1) * _vertical_radius(ensemble, below)
            draft.set("depth_m", rounded(metres), "the vertical radius beneath the surface")
        if depth > 0 and field.levels // field.copies >= _MANY_LEVELS:
            remark = "up to twice as fast: the taper is linear between levels"
            draft.set("vertical_weights", "interpolated", remark)
        check_radius([f.vertical for f in fields if f.vertical], depth)
    return radius / step


def _fields_below_surface(fields: list[Field]) -> list[Field]:
    """Those at depths, if the others' levels are pressures or heights."""
    levels = {f: f.vertical for f in fields if f.vertical and f.levels > f.copies}
    deep = [f for f, own in levels.items() if is_depth(own, levels.values())]
    air = [own for f, own in levels.items() if f not in deep]
    return deep if air and all(own.pascals or own.metres_up for own in air) else []


def _vertical_radius(ensemble: FileStore, vertical: Vertical) -> float:
    z = vertical.heights(partial(ensemble.read, 0))
    return float(_LEVELS * np.nanmedian(np.abs(z[-1] - z[0])) / (len(z) - 1))


def _precautions(draft: Draft, samples: list[Sample], steps: float) -> None:
    single = all(sample.coarse for sample in samples) and bool(samples)
    ragged = [sample.field.name for sample in samples if sample.ragged]
    values = sum(sample.field.levels * sample.field.grid.x.size for sample in samples)
    lattice = steps >= _LATTICE_STEPS and values >= _LATTICE_VALUES
    draft.section("[analysis]")
    draft.set("strict", True, "refuse whatever would have to be assumed, should the files change")
    if steps >= _LATTICE_STEPS:
        remark = "faster solves, a fifth of the radius apart, for up to 1% more error"
        draft.set("weight_spacing", 0.2, remark, lattice)
    draft.set(
        "precision", "single", "up to twice as fast; usually errs by 1e-6 of the spread", single
    )
    if ragged:
        notices.warn(
            "members_partly_missing",
            "some members lack values of {variables} that others have",
            variables=", ".join(ragged),
        )
        draft.set("partly_missing", "skip", "leave such points as they are")


def _bounds(draft: Draft, layout: Layout, samples: list[Sample]) -> None:
    """Those of the model's profile, and those that follow from each field's standard name."""
    bounded, near_zero = {}, []
    for sample in samples:
        name, units = sample.field.name, sample.field.units
        if name in layout.angles:
            continue
        if full_turn(layout.standard_name(name), units):
            warn_of_angle(name)
        physical = layout.physical_range(name)
        if (bounds := sample.bounds.within(_respected(physical, sample))).stated():
            bounded[name] = bounds
        elif not physical and 0 <= sample.least < 3 * sample.spread:
            near_zero.append(name)
    if bounded or near_zero:
        draft.section("[variables]", active=bool(bounded))
    for name, bounds in bounded.items():
        draft.set(key(name), bounds.stated())
    for name in near_zero:
        draft.set(key(name), {"min": 0}, "never negative in the first members", active=False)


def _respected(physical: PhysicalRange | None, sample: Sample) -> Limits:
    """The physical bounds that the first members keep, and that an analysis could come near."""
    low, high = physical or PhysicalRange()
    reach = sample.greatest - sample.least + _NEAR_BOUND * sample.spread
    return Limits(
        min=low if 0 <= sample.least - low <= reach else None,
        max=high if 0 <= high - sample.greatest <= reach else None,
    )
