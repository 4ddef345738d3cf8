"""From configs to a folder of scores."""

import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from letkf_driver import console
from letkf_driver.config.analysis import Config
from letkf_driver.cycling.settings import CycleConfig
from letkf_driver.learning.series import require_same_grid
from letkf_driver.report import verification as showing
from letkf_driver.report.page import page
from letkf_driver.report.products import Products
from letkf_driver.report.score_tables import MARK
from letkf_driver.report.writing import for_terminal
from letkf_driver.results.folder import check_target, staged
from letkf_driver.verification.at_observations import against_observations, as_analysed
from letkf_driver.verification.groups import LATITUDE_BANDS, Grouping
from letkf_driver.verification.maps import maps_at
from letkf_driver.verification.on_grid import against_fields, truth_from
from letkf_driver.verification.samples import ScoredSample
from letkf_driver.verification.stored import StoredResult, StoredRun, open_results
from letkf_driver.verification.sums import Sums, add, no_sums, sums_of
from letkf_driver.verification.tables import tabulate
from letkf_mpi import notices
from letkf_mpi.cf.standard_names import UNITS
from letkf_mpi.cf.time import to_text
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator

log = logging.getLogger("letkf")


@dataclass(frozen=True)
class VerifyRequest:
    output: Path
    overwrite: bool = False
    truth: Path | bool = False
    """True for a twin's own."""
    cycles: Sequence[int] | None = None
    within: float | None = None
    regions: Mapping[str, Sequence[float]] | None = None
    levels: Sequence[float] = ()
    thresholds: Mapping[str, Sequence[float]] | None = None
    scales: Sequence[int] = ()
    maps: Mapping[str, Sequence[float]] | None = None
    confidence: float = 0.95


def verify(
    comm: Communicator, configs: dict[Path, Config | CycleConfig], request: VerifyRequest
) -> None:
    """Collective. The ranks share out the times, and their sums are added in order of time."""
    comm.on_root(lambda: check_target(request.output, request.overwrite, MARK, configs, "--output"))
    results = open_results(configs)
    times, grouping, total = _times(results, request), _grouping(results, request), no_sums()
    truth = request.truth and truth_from(
        None if request.truth is True else request.truth, results[0]
    )
    within = (results[0].interval / 12 or 1800) if request.within is None else request.within

    def sums_at(time: float) -> Sums:
        sums, thresholds = no_sums(), request.thresholds or {}
        needed = results[: bool(request.maps)] if truth else results
        analyses = [as_analysed(one, time) for one in needed if time in one.folders]
        if request.maps and time in results[0].folders:
            sums["maps"] = maps_at(analyses[0], request.maps)
        samples: Iterable[ScoredSample] = ()
        if truth:
            samples = against_fields(results, time, truth)
        elif len(analyses) == len(results):
            samples = against_observations(analyses, grouping, within, bool(thresholds))
        for sample in samples:
            add(sums, sums_of(sample, grouping, thresholds, request.scales))
        return sums

    with notices.merged_over_ranks(comm.allgather), console.progress(comm, "Verifying") as progress:
        for first in range(0, len(times), comm.size):
            ours = first + comm.rank
            sums = sums_at(times[ours]) if ours < len(times) else no_sums()
            comm.in_turn(sums, lambda more: add(total, more))
            progress(min(first + comm.size, len(times)) / len(times))
    with staged(comm, request.output, request.overwrite) as folder:
        text = comm.on_root(lambda: _write(folder, total, results, request))
    log.info(
        "%s\n\nWrote %s, and drew them in %s",
        text,
        request.output / "scores.csv",
        request.output / "scores.html",
    )


def _times(results: Sequence[StoredResult], request: VerifyRequest) -> list[float]:
    first, times = results[0], sorted(set.intersection(*(set(one.times) for one in results)))
    if request.cycles:
        if not isinstance(first, StoredRun):
            raise InputError("--cycles applies only to the config of `letkf cycle`")
        start, end = map(first.time_of, request.cycles)
        times = [time for time in times if start <= time <= end]
    if not times:
        among = " among those --cycles" * bool(request.cycles)
        raise InputError(
            f"{' and '.join(one.name for one in results)}: no stored time{among} is common to all"
        )
    return times


def _grouping(results: Sequence[StoredResult], request: VerifyRequest) -> Grouping:
    layout, radii = results[0].template.layout, [one.config.localization for one in results]
    for one in results if request.truth else ():
        require_same_grid(one.template, layout)
    regions = request.regions or {}
    if (
        not regions
        and layout.space.spherical
        and np.nanmax(layout.grid.y) - np.nanmin(layout.grid.y) > 90
    ):
        regions = LATITUDE_BANDS
    radius = max(one.horizontal_km or one.horizontal or math.inf for one in radii)
    return Grouping(layout, regions, request.levels, radius)


def _write(
    folder: Path, sums: Sums, results: Sequence[StoredResult], request: VerifyRequest
) -> str:
    """Returns the closing tables."""
    layout, truth = results[0].template.layout, request.truth
    against = "observations" if not truth else "the truth" if truth is True else str(truth)
    if not sums["moments"]:
        shared = " that all the runs used" * (len(results) > 1 and not truth)
        raise InputError(f"nothing could be scored: no stored time has {against}{shared}")
    variables = {group.variable for _, group in sums["moments"]}
    for name in set(request.thresholds or ()) - variables:
        raise InputError(f"--threshold {name}: the variables are {', '.join(sorted(variables))}")
    for name in request.maps or ():
        if not any(label.partition(" at ")[0] == name for label, *_ in sums["maps"]):
            raise InputError(f"--map {name}: no observation in use is of that variable and level")
    times = sorted({time for *_, time in sums["in_time"]})
    verticals = [one.vertical for one in layout.fields.values() if one.vertical]
    about = {
        "runs": [one.name for one in results],
        "against": against,
        "times": [to_text(time, layout.calendar) for time in times],
        "calendar": layout.calendar,
        "confidence": request.confidence,
        "units": {name: _units(name, layout) for name in sorted(variables)},
        "level_units": verticals[0].units if verticals and not truth else "",
        "levels_down": bool(verticals and verticals[0].down and not truth),
    }
    verification = tabulate(sums, about)
    verification.write(folder)
    title = f"Verification of {' and '.join(one.name for one in results)}"
    sections = showing.sections(verification, Products([*results[0].folders.values()][-1]))
    html = page(title, showing.facts(verification), [], sections, {}, {})
    (folder / "scores.html").write_text(html, encoding="utf-8", errors="replace")
    return for_terminal(showing.in_text(verification))


def _units(name: str, layout: Layout) -> str:
    """Of a field, or of a quantity that H derives."""
    return layout.fields[name].units if name in layout.fields else UNITS.get(name, "")
