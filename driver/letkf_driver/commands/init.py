"""`letkf init`: look at a user's files, and print a commented config that runs."""

import argparse
from functools import partial

import numpy as np

from letkf_driver.guess.draft import Draft, key, rounded
from letkf_driver.guess.ensemble import Sample, guess_ensemble
from letkf_driver.guess.observations import guess_observations
from letkf_mpi.grid.base import Grid
from letkf_mpi.netcdf.members import FileEnsemble
from letkf_mpi.parallel.team import Team
from letkf_mpi.settings import Files

_STEPS, _LEVELS = 12, 5
"""The first guess at the radii, in steps of the grid and in levels."""
_WIDEST_KM, _DEEPEST_LN_P = 3000, 1.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="members, and any grid files")
    parser.add_argument("--observations", nargs="+", action="extend", default=[], metavar="FILE")


def run(args: argparse.Namespace, team: Team) -> None:
    draft = Draft()
    draft.comment("Save this as letkf.toml in the folder where it was made: paths start there.")
    draft.comment("Then `letkf check letkf.toml`, and `mpirun -n 4 letkf analyze letkf.toml`.")
    ensemble, samples = guess_ensemble(draft, Files(tuple(args.files)).paths())
    for path in Files(tuple(args.observations)).paths():
        guess_observations(draft, path, ensemble, samples)
    if not args.observations:
        draft.section("[[observations]]", active=False)
        columns = "variable, lon, lat (or x, y), level, value, error"
        draft.set("file", "observations.csv", columns, active=False)
    draft.section("[localization]")
    if ensemble:
        with ensemble:
            _localization(draft, ensemble, samples)
    else:
        draft.set("horizontal_km", 1000, "where the weight reaches zero; suit it to the grid")
    draft.section("[inflation]")
    draft.set("multiplicative", 1.0, "on the background covariance; try 1.05 to 1.2 in cycling")
    _precautions(draft, samples)
    draft.section("[output]")
    draft.set("directory", "analysis")
    print(draft)


def _localization(draft: Draft, ensemble: FileEnsemble, samples: list[Sample]) -> None:
    draft.comment("First guesses, to be tuned. A radius is where the weight reaches zero.")
    field = max((sample.field for sample in samples), key=lambda field: field.levels)
    step = _step(field.grid)
    if field.grid.space.spherical:
        radius = min(_STEPS * step, max(_WIDEST_KM, 2 * step))
        draft.set("horizontal_km", rounded(radius), f"the grid's step is about {rounded(step)} km")
    else:
        draft.set("horizontal", rounded(_STEPS * step), f"the grid's step is about {rounded(step)}")
    if field.vertical and field.levels > 1:
        z = field.vertical.heights(partial(ensemble.read, 0))
        depth = _LEVELS * np.nanmedian(np.abs(z[-1] - z[0])) / (field.levels - 1)
        if field.vertical.pascals:
            draft.set("vertical", rounded(min(depth, _DEEPEST_LN_P)), "in ln(p)")
        elif depth > 0:
            draft.set("vertical", rounded(depth), f"in {field.vertical.units or 'levels'}")


def _step(grid: Grid) -> float:
    """The typical distance between neighbouring columns."""
    from scipy.spatial import KDTree

    places = grid.space.embed(grid.x, grid.y)
    places = places[np.isfinite(places).all(axis=1)]
    tree = KDTree(places, balanced_tree=False)
    # On a surface the third nearest lies across the rows, even where they are crowded.
    neighbour = 3 if grid.y.any() else 1
    distances = tree.query(places[:: 1 + len(places) // 2000], [neighbour + 1])[0]
    apart = distances[np.isfinite(distances) & (distances > 0)]
    return float(np.median(apart)) if len(apart) else 1.0


def _precautions(draft: Draft, samples: list[Sample]) -> None:
    if ragged := [sample.field.name for sample in samples if sample.ragged]:
        draft.section("[analysis]")
        draft.doubt(f"some members lack values of {', '.join(ragged)} that others have")
        draft.set("partly_missing", "skip", "leave such points as they are")
    if near_zero := [s.field.name for s in samples if 0 <= s.least < 3 * s.spread]:
        draft.section("[variables]", active=False)
        for name in near_zero:
            draft.set(key(name), {"min": 0}, "never negative in the first member", active=False)
