"""Runs too large to launch: the real partitioner and halos, for ranks that are only counted."""

import time
from copy import copy
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from letkf_driver.bench.cases import CASES, BenchCase
from letkf_driver.bench.harness import Bench, Row
from letkf_mpi.analysis.settings import Localization
from letkf_mpi.analysis.sites import Innovations, searchable
from letkf_mpi.analysis.state.memory import estimate_mb, most_tiles
from letkf_mpi.analysis.state.solves import SolveLevel
from letkf_mpi.analysis.state.workload import BATCHES, cost, entering, vertical_share
from letkf_mpi.ensemble.layout import Field, Layout
from letkf_mpi.ensemble.subdomain import MOST_TILERS, tile_runs
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.settings import FilterSettings
from letkf_mpi.grid.base import Grid, Team
from letkf_mpi.grid.curvilinear import Curvilinear
from letkf_mpi.grid.mask import Mask
from letkf_mpi.grid.rectilinear import Rectilinear
from letkf_mpi.grid.space import Space
from letkf_mpi.kernels import tree
from letkf_mpi.kernels.compiler import kernel
from letkf_mpi.kernels.gram import padded
from letkf_mpi.kernels.localize import (
    SITE,
    LocalObservations,
    Points,
    SearchScratch,
    candidates,
    measure,
    scratch,
    weigh,
)
from letkf_mpi.kernels.simd import LANES, lanes
from letkf_mpi.kernels.tree import LEAF
from letkf_mpi.parallel.tiles import Partition, TileRun, Tiles

RANKS = (16, 256, 4096)
MOST_SITES = 1_000_000
"""Beyond this, each simulated observation stands for several."""
FILE_SYSTEM_MB_S = 100_000
"""Assumed, for all ranks together. The ensemble is read once and written once."""
PRODUCTION = BenchCase(3600, 1500, 51, ("temp", "salt", "u", "v"), 96, 14_000_000, 150, None)


class Simulation:
    """With `real_ocean`, the grid is curved and has land, and u and v lie on grids of their own."""

    def __init__(self, case: BenchCase, real_ocean: bool = False) -> None:
        if case.like:
            raise InputError(f"`partition` does not simulate the case {case.like}")
        self.case, axes = case, case.axes
        grid = _curved(case) if real_ocean else Rectilinear(axes["lon"], axes["lat"], Space(True))
        grids = {
            name: copy(grid) if real_ocean and name in ("u", "v") else grid
            for name in case.variables
        }
        fields = {name: Field(name, grids[name], None, case.nz, np.dtype("f4")) for name in grids}
        self.grids = len(set(grids.values()))
        self.layout, self.depth = Layout(fields, case.variables), case.nz * len(fields)
        self.z = np.log(axes["level"]) if case.vertical else np.array([np.nan])
        heights = self.z.tolist() if case.vertical else [None]
        self.solves = [SolveLevel(None, 0, z, (), "", i) for i, z in enumerate(heights)]

        depth = _depth(grid.x, grid.y) if real_ocean else np.ones(grid.x.size)
        self._floor = depth if real_ocean else None
        self.position = grid.space.embed(grid.x, grid.y)
        self._run = TileRun.of([self.position], len(self.position))
        self.tiles = Tiles.joined([self._run], grid.space.wrap())
        self.wet = np.maximum.reduceat(depth[self.tiles.order], np.arange(0, len(depth), LEAF))
        """For each tile, the fraction of its levels that have values."""

        count = min(case.observations, MOST_SITES)
        places = case.network(np.random.default_rng(0), count)
        if real_ocean:
            at_sea = _depth(places["lon"], places["lat"]) > 0
            places = {name: values[at_sea] for name, values in places.items()}
        self.sites = np.zeros(len(places["lon"]), SITE)
        self.sites["position"] = grid.space.embed(places["lon"], places["lat"])
        self.sites["z"] = np.log(places["level"]) if case.vertical else np.nan
        self.sites["radius"] = case.horizontal_km
        self.sites["vertical_radius"] = case.vertical or np.inf
        self.each = case.observations / len(self.sites)

    def grid_seconds(self, ranks: int) -> float:
        """Measured: the first rank's share of making the tiles, the search for cells and the masks,
        and what every rank does to join the shares."""
        grids = list(dict.fromkeys(one.grid for one in self.layout.fields.values()))
        start = time.process_time()
        tile_runs(grids, 0, min(ranks, MOST_TILERS))
        for grid in grids:
            _ = Tiles.joined([self._run], grid.space.wrap()).place
            copy(grid).prepare(Team(0, ranks, lambda part: [part], lambda make: make()))
            if self._floor is not None:
                floor = self._floor[: max(1, len(self._floor) * self.case.members // ranks)]
                Mask.of("land", (floor <= level / self.case.nz for level in range(self.case.nz)))
        return time.process_time() - start

    @cached_property
    def estimated_work(self) -> np.ndarray:
        """For each tile, as an analysis would guess it."""
        near = self.tiles.reached(self.sites, vertical_share(self.solves, self.sites)) / Tiles.WHOLE
        solves = self.grids * np.ceil(self.wet * len(self.z))
        return cost(solves, self.wet * self.depth, near * self.each, self.case.members)

    @cached_property
    def counted_work(self) -> np.ndarray:
        """For each batch and solve in turn, from the observations that the kernel finds for it."""
        given = Innovations(self.sites, np.empty((len(self.sites), 0)), np.empty(0))
        sources = searchable(given, self.layout, Localization())
        position, z = self.position[self.tiles.order], self.z[:, None].copy()
        near = np.zeros((len(self.tiles) * BATCHES, len(z)))
        boxes = tree.build(position, np.zeros(len(position)))
        _count(Points(position, boxes, z, np.ones_like(z)), sources, scratch(sources), near)
        wet = np.repeat(self.wet, BATCHES * len(z))
        solves, rows = self.grids * np.ceil(wet), wet * self.depth / len(z)
        return cost(solves, rows, near.ravel() * self.each, self.case.members) / BATCHES

    def worst_rank(self, ranks: int) -> Row:
        """Each figure is the largest over the ranks. Members are uncompressed: all ranks write."""
        case, k = self.case, self.case.members
        parts = BATCHES * (1 + entering(self.solves, self.sites)).tolist()
        most = most_tiles(self.layout, k, len(self.tiles), ranks)
        shares = Partition.equal(self.estimated_work, ranks, parts, most)
        spent = np.concatenate([[0], np.cumsum(self.counted_work)])
        work = np.diff(spent[shares.tile * len(parts) + shares.part])
        part_mb = 4e-6 * k * self.depth * np.diff(self.tiles.columns(shares.held))
        halo = self.each * self.tiles.routes(shares, self.sites)[1]
        halo_mb = 1e-6 * halo * (SITE.itemsize + 8 * (padded(k) + 1))
        pieces_mb = k * case.member_mb / ranks
        share = part_mb.max() / part_mb.sum()
        peak_mb = estimate_mb(self.layout, k, case.observations, ranks, FilterSettings(), share)
        return {
            "ranks": ranks,
            "imbalance": float(work.max() / work.mean()),
            "work": float(work.max()),
            "halo_observations": int(halo.max()),
            "sent_mb": float(pieces_mb + part_mb.max() + halo_mb.mean()),
            "received_mb": float(pieces_mb + (part_mb + halo_mb).max()),
            "memory_mb": float(peak_mb + 2 * halo_mb.max()),
        }


def _curved(case: BenchCase) -> Grid:
    lon, lat = np.meshgrid(case.axes["lon"], case.axes["lat"])
    bend = 6 * np.sin(np.radians(lon)) * np.clip(lat / 80, 0, 1) ** 2
    return Curvilinear(lon, lat + bend, Space(True))


def _depth(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """As a fraction of the deepest level; 0 on continents, which cover about a quarter."""
    return np.clip(0.55 + 1.5 * np.sin(np.radians(3 * lon)) * np.cos(np.radians(2.5 * lat)), 0, 1)


@kernel
def _count(
    points: Points, sources: LocalObservations, nearby: SearchScratch, counts: np.ndarray
) -> None:
    for first in range(0, len(points.position), LANES):
        near = measure(points, first, sources, nearby, candidates(points, first, sources, nearby))
        for level in range(len(points.z)):
            found = weigh(points, first, level, sources, nearby, near, lanes(1.0))
            counts[first // LANES, level] = found


def partition(bench: Bench) -> list[Row]:
    """The worst of many simulated ranks: on a case as it is, and grown with the ranks."""
    rows = []
    for name, case in bench.cases("clustered").items():
        fixed = Simulation(case)
        rows += [{"case": name, "times": 1, **fixed.worst_rank(ranks)} for ranks in RANKS]
        for ranks in RANKS[1:]:
            grown = Simulation(case.scaled(times := ranks // RANKS[0]))
            rows.append({"case": name, "times": times, **grown.worst_rank(ranks)})
    return rows


def projection(bench: Bench) -> list[Row]:
    """Not measured: seconds from counted work and bytes, at the rates of one rank here."""
    bench.warm_up()
    ranks, known = bench.ranks[-1], CASES["atmosphere"].scaled(bench.scale)
    table = replace(known.finer(0.1), members=max(2, ranks), horizontal_km=1.0)
    table = replace(table, observations=10 * known.observations)
    runs = bench.fastest({case: partial(bench.analyze, case, ranks) for case in (known, table)})
    run, rows, share_mb = runs[known], [], known.members * known.member_mb / ranks
    per_work = run["solve"] / Simulation(known).worst_rank(ranks)["work"]
    moved, written = (run["read"] + run["exchange"]) / share_mb, run["write"] / share_mb
    # One rank writes observations.nc, and all else about the table is shared out.
    streamed = runs[table]["write"] / table.observations
    shared = (runs[table]["seconds"] - runs[table]["start_up"]) / table.observations - streamed
    for name, case in {"jma": CASES["jma"], "production": PRODUCTION}.items():
        simulation = Simulation(case := case.scaled(bench.scale), real_ocean=name == "production")
        whole_mb = case.members * case.member_mb
        for worst in map(simulation.worst_rank, RANKS):
            ours = (moved + written) * whole_mb / worst["ranks"]
            seconds = {
                "start_up": run["start_up"] + simulation.grid_seconds(int(worst["ranks"])),
                "observations": (streamed + shared * ranks / worst["ranks"]) * case.observations,
                "members": max(ours, 2 * whole_mb / FILE_SYSTEM_MB_S),
                "solve": per_work * worst["work"],
            }
            total = {"file_system_mb_s": FILE_SYSTEM_MB_S, "projected": sum(seconds.values())}
            rows.append({"case": name, **worst, **total, **seconds})
    return rows
