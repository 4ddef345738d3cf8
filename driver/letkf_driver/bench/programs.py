"""The parts of the benchmark that time whole runs of `letkf analyze`."""

import shutil
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from math import ceil

import netCDF4

from letkf_driver.bench import enkf_c
from letkf_driver.bench.cases import CASES, BenchCase, write_fields
from letkf_driver.bench.harness import Bench, Row, timed
from letkf_mpi.analysis.state.memory import PROGRAM_MB

METHODS = {method: f'analysis.method="{method}"' for method in ("letkf", "ensrf")}
SINGLE, INTERPOLATED = "analysis.precision=single", "localization.vertical_weights=interpolated"


def start_up(bench: Bench) -> list[Row]:
    """The smallest case: as usual, and for the first time ever, when it compiles."""
    bench.warm_up()
    run = partial(bench.analyze, CASES["small"])
    warm = bench.fastest({ranks: partial(run, ranks) for ranks in bench.ranks})
    rows = [{"run": "warm", "ranks": ranks, **row} for ranks, row in warm.items()]
    return [*rows, {"run": "first", "ranks": bench.ranks[-1], **run(bench.ranks[-1], cold=True)}]


def cases(bench: Bench) -> list[Row]:
    """Seconds and memory on the standard cases, beside the I/O floor and any peer."""
    programs = {name: {"install": one} for name, one in bench.installs.items()}
    variants = {" ".join(settings): settings for settings in bench.variants}
    for options in programs.values():
        bench.warm_up(**options)
    for settings in variants.values():
        bench.warm_up(*settings)
    rows = []
    for name, case in bench.cases("regional", "orca", "mesh", "atmosphere", "ocean").items():
        jobs: dict[tuple[str, int], Callable[[], Row]] = {}
        for ranks in bench.ranks:
            run = partial(bench.analyze, case, ranks)
            jobs |= {(key, ranks): partial(run, **options) for key, options in programs.items()}
            jobs |= {(key, ranks): partial(run, *settings) for key, settings in variants.items()}
        jobs["I/O floor", 1] = partial(_copy_members, bench, case)
        if bench.enkf_c and not case.vertical:  # it has no vertical localization
            ranks, ours = bench.ranks[-1], [(), *bench.variants]
            strides = {enkf_c.stride_for([*bench.settings, *more], case) for more in ours}
            for stride, scheme in product(sorted(strides), ("ETKF", "DEnKF")):
                run = partial(enkf_c.run, bench, case, ranks, scheme, stride)
                jobs[f"EnKF-C {scheme}, stride {stride}", ranks] = run
        best = bench.fastest(jobs)
        for (program, ranks), row in best.items():
            share = {"share_mb": case.member_mb * case.members / ranks}
            gain = _speed_up(row, best.get(("other", ranks)))
            rows.append({"case": name, "program": program, "ranks": ranks, **gain, **row, **share})
    return rows


def _speed_up(ours: Row, other: Row | None) -> Row:
    if not other or "peak_mb" not in ours:
        return {}
    whole, solve = (other[key] / max(ours[key], 1e-3) for key in ("seconds", "solve"))
    return {"speed_up": whole, "solve_speed_up": solve}


def memory(bench: Bench) -> list[Row]:
    """The fullest rank's memory, above that of a rank with next to nothing to do. One run each."""
    rows = []
    for program, install in bench.installs.items():
        bench.warm_up(install=install)
        run = partial(bench.analyze, install=install)
        idle = {ranks: run(CASES["small"], ranks)["peak_mb"] for ranks in bench.ranks}
        for name, case in bench.cases("wide").items():
            above = {ranks: run(case, ranks)["peak_mb"] - idle[ranks] for ranks in bench.ranks}
            rows += [
                {"case": name, "program": program, "ranks": ranks, "idle_mb": idle[ranks]}
                | {"above_idle_mb": mb, "over_fewest_ranks": mb / (above[bench.ranks[0]] or 1)}
                for ranks, mb in above.items()
            ]
    return rows


def cycle(bench: Bench) -> list[Row]:
    """One cycle of Lorenz-96 with 7 members, on one core: a long run less a short one."""
    counts = 20, 20 + ceil(1000 * bench.scale)

    def run(program: str, count: int) -> Row:
        install, settings = bench.installs[program], ["twin.free_run=false", f"cycle.count={count}"]
        command = install.command("demo", "lorenz96", "--directory=demo", settings=settings)
        seconds = timed(command, bench.scratch, install.environment)
        shutil.rmtree(bench.scratch / "demo")
        return {"seconds": seconds}

    for program in bench.installs:
        run(program, counts[0])
    runs = [(program, count) for program in bench.installs for count in counts]
    best = bench.fastest({key: partial(run, *key) for key in runs})
    rows = []
    for program in bench.installs:
        short, long = (best[program, count]["seconds"] for count in counts)
        each = 1e3 * (long - short) / (counts[1] - counts[0])
        rows.append({"program": program, "short_run": short, "ms_a_cycle": each})
    return rows


def _copy_members(bench: Bench, case: BenchCase) -> Row:
    """What any program must do: read every member, and write it again."""
    folder = bench.folder(case)
    (folder / "copies").mkdir()
    start = time.perf_counter()
    for path in (folder / "background").iterdir():
        if case.like:
            shutil.copyfile(path, folder / "copies" / path.name)
            continue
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


def _changes(case: BenchCase) -> list[tuple[str, float, BenchCase]]:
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
    shared = [SINGLE, INTERPOLATED, f"{SINGLE} {INTERPOLATED}"]
    for one in (*shared, *(f"analysis.weight_stride=2 {more}" for more in ("", shared[-1]))):
        bench.warm_up(*one.split())
    ranks, rows = bench.ranks[-1], []
    for name, case in bench.cases("regional").items():
        limit = ceil(PROGRAM_MB + 150 + case.member_mb * (4 + case.members / ranks / 3))
        settings = [
            "analysis.weight_stride=1",
            *shared,
            "analysis.weight_spacing=0.2",
            f"{SINGLE} {INTERPOLATED} analysis.weight_spacing=0.2",
            *(["analysis.weight_stride=3"] * (case.like != "mesh")),
            "localization.max_observations=25",
            "localization.max_observations=10",
            f"analysis.memory_mb={limit}",
        ]
        run = partial(bench.analyze, case, ranks)
        best = bench.fastest({one: partial(run, *one.split()) for one in settings})
        rows += [{"case": name, "setting": one, "ranks": ranks, **best[one]} for one in settings]
    return rows
