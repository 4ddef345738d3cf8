"""The parts of the benchmark that time whole runs of `letkf analyze`."""

import shutil
import time
from dataclasses import replace
from functools import partial
from math import ceil

import netCDF4

from letkf_driver.bench import enkf_c
from letkf_driver.bench.cases import CASES, Case, write_fields
from letkf_driver.bench.harness import Bench, Row
from letkf_mpi.analysis.state.memory import PROGRAM_MB

METHODS = {method: f'analysis.method="{method}"' for method in ("letkf", "ensrf")}


def start_up(bench: Bench) -> list[Row]:
    """The smallest case: as usual, and for the first time ever, when it compiles."""
    bench.warm_up()
    run = partial(bench.analyze, CASES["small"])
    warm = bench.fastest({ranks: partial(run, ranks) for ranks in bench.ranks})
    rows = [{"run": "warm", "ranks": ranks, **row} for ranks, row in warm.items()]
    return [*rows, {"run": "first", "ranks": bench.ranks[-1], **run(bench.ranks[-1], cold=True)}]


def cases(bench: Bench) -> list[Row]:
    """Seconds and memory on the standard cases, beside the I/O floor and any peer."""
    bench.warm_up()
    rows = []
    for name, case in bench.cases("atmosphere", "clustered", "ocean").items():
        jobs = {("letkf", ranks): partial(bench.analyze, case, ranks) for ranks in bench.ranks}
        jobs["I/O floor", 1] = partial(_copy_members, bench, case)
        if bench.enkf_c and not case.vertical:  # it has no vertical localization
            ranks = bench.ranks[-1]
            for scheme in "ETKF", "DEnKF":
                jobs[f"EnKF-C {scheme}", ranks] = partial(enkf_c.run, bench, case, ranks, scheme)
        for (program, ranks), row in bench.fastest(jobs).items():
            share = {"share_mb": case.member_mb * case.members / ranks}
            rows.append({"case": name, "program": program, "ranks": ranks, **row, **share})
    return rows


def _copy_members(bench: Bench, case: Case) -> Row:
    """What any program must do: read every member, and write it again."""
    folder = bench.folder(case)
    (folder / "copies").mkdir()
    start = time.perf_counter()
    for path in (folder / "background").iterdir():
        with netCDF4.Dataset(path) as file:
            file.set_auto_mask(False)
            fields = {name: file[name][:] for name in case.variables}
        write_fields(folder / "copies" / path.name, case, fields)
    seconds = time.perf_counter() - start
    shutil.rmtree(folder / "copies")
    return {"seconds": seconds}


def scaling(bench: Bench) -> list[Row]:
    """Strong: one case on more ranks. Weak: the case grows with them."""
    for method in METHODS.values():
        bench.warm_up(method)
    rows = []
    for name, case in bench.cases("atmosphere").items():
        runs = {
            (kind, method, ranks): (case.scaled(ranks / bench.ranks[0] if grows else 1), ranks, key)
            for kind, grows in (("strong", False), ("weak", True))
            for method, key in METHODS.items()
            for ranks in bench.ranks
        }
        best = bench.fastest({run: partial(bench.analyze, *run) for run in runs.values()})
        rows += [
            {"case": name, "scaling": kind, "method": method, "ranks": ranks, **best[run]}
            for (kind, method, ranks), run in runs.items()
        ]
    return rows


def ensrf(bench: Bench) -> list[Row]:
    """The LETKF and the serial filter, in time and in error, as one thing at a time changes."""
    for method in METHODS.values():
        bench.warm_up(method)
    rows = []
    for name, case in bench.cases("atmosphere").items():
        runs = {
            (what, factor, method): (changed, bench.ranks[0], key)
            for what, factor, changed in _changes(case)
            for method, key in METHODS.items()
        }
        best = bench.fastest({run: partial(bench.analyze, *run) for run in runs.values()})
        rows += [
            {"case": name, "changed": what, "factor": factor, "method": method, **best[run]}
            for (what, factor, method), run in runs.items()
        ]
    return rows


def _changes(case: Case) -> list[tuple[str, float, Case]]:
    sizes, radii = (0.5, 1, 2), (0.5, 0.75, 1, 1.25, 1.5)
    return [
        *(("columns", f, case.finer(f)) for f in sizes),
        *(
            ("observations", f, replace(case, observations=ceil(case.observations * f)))
            for f in sizes
        ),
        *(("members", f, replace(case, members=ceil(case.members * f))) for f in sizes),
        *(("radius", f, replace(case, horizontal_km=case.horizontal_km * f)) for f in radii),
    ]


def options(bench: Bench) -> list[Row]:
    """What each short cut saves, and what it costs in error."""
    bench.warm_up("analysis.weight_stride=2")
    ranks, rows = bench.ranks[-1], []
    for name, case in bench.cases("atmosphere").items():
        limit = ceil(PROGRAM_MB + 150 + case.member_mb * (4 + case.members / ranks / 3))
        settings = [
            "analysis.weight_stride=1",
            "analysis.weight_stride=2",
            "analysis.weight_stride=3",
            "localization.max_observations=25",
            "localization.max_observations=10",
            f"analysis.memory_mb={limit}",
        ]
        best = bench.fastest({one: partial(bench.analyze, case, ranks, one) for one in settings})
        rows += [{"case": name, "setting": one, "ranks": ranks, **best[one]} for one in settings]
    return rows
