"""`letkf bench`: run the parts asked for, and leave bench.json and a plot of each."""

import argparse
import json
import logging
import math
import os
import platform
import tempfile
from collections.abc import Callable
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba

from letkf_driver import console
from letkf_driver.bench import enkf_c, partition, programs, solves
from letkf_driver.bench.cases import CASES
from letkf_driver.bench.harness import Bench, Install, Row, launch
from letkf_driver.results.folder import check_target
from letkf_driver.results.summary import versions
from letkf_mpi.errors import InputError
from letkf_mpi.kernels.simd import LANES
from letkf_mpi.parallel import launch as launched
from letkf_mpi.parallel.communicator import Communicator

log = logging.getLogger("letkf")

FORMAT_VERSION = 1
PARTS: dict[str, Callable[[Bench], list[Row]]] = {
    "kernel": solves.kernel,
    "cores": solves.cores,
    "start-up": programs.start_up,
    "cases": programs.cases,
    "memory": programs.memory,
    "cycle": programs.cycle,
    "in-memory": solves.in_memory,
    "scaling": programs.scaling,
    "ensrf": programs.ensrf,
    "options": programs.options,
    "partition": partition.partition,
    "projection": partition.projection,
}
USUAL = ["kernel", "cores", "cases"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = "parts:\n" + "\n".join(f"  {n:11}{part.__doc__}" for n, part in PARTS.items())
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"see below, or all; default: {' '.join(USUAL)}")
    add("--output", type=Path, default=Path("bench"), metavar="DIR", help="default: bench")
    add("--overwrite", action="store_true", help="replace an earlier result")
    add("--ranks", type=int, nargs="+", default=[1, 2], metavar="N", help="default: 1 2")
    add("--launcher", default="mpirun -n {ranks}", help="default: %(default)s")
    add("--case", nargs="+", choices=CASES, default=[], help="instead of each part's usual ones")
    add("--scale", type=float, default=1.0, help="a factor on the columns and the observations")
    add("--repeats", type=int, default=3, help="the best of these runs counts; default: 3")
    add("--deflate", type=int, choices=range(10), metavar="LEVEL", help="compress the members")
    key: dict[str, Any] = {"action": "append", "default": [], "metavar": "SECTION.KEY=VALUE"}
    add("--set", **key, help="a setting for every run of `letkf analyze`")
    add("--variant", **key, nargs="+", help="`cases` also runs with these settings; repeatable")
    against = "a checkout, or another environment's Python: for `cases`, `memory` and `cycle`"
    add("--against", type=Path, metavar="INSTALL", help=against)
    add("--petsc", type=Path, metavar="LIBRARY", help="libpetsc.so, for `in-memory`")
    add("--enkf-c", type=Path, metavar="DIR", help="EnKF-C's programs, to run beside ours")
    add("--enkf-c-launcher", metavar="LAUNCHER", help="if it was built with another MPI")


def run(args: argparse.Namespace, comm: Communicator) -> None:
    from letkf_driver.bench.plots import draw

    parts = list(PARTS) if args.parts == ["all"] else args.parts or USUAL
    _check(args, parts)
    against = args.against and Install.at(args.against)
    args.output.mkdir(parents=True, exist_ok=True)
    for name in PARTS:
        (args.output / f"{name}.png").unlink(missing_ok=True)
    recorded = "ranks", "launcher", "scale", "repeats", "deflate", "set", "variant"
    options = {name: getattr(args, name) for name in recorded}
    options["against"] = args.against and str(args.against)
    machine, results = _machine(), dict[str, list[Row]]()
    record = {"format_version": FORMAT_VERSION, "machine": machine, "options": options}

    def save() -> None:
        draft = args.output / ".bench.json"
        draft.write_text(json.dumps(record | {"parts": results}, indent=1) + "\n")
        draft.replace(args.output / "bench.json")

    save()
    caption = ", ".join(f"{name} {value}" for name, value in machine.items() if value)
    setup = partial(
        Bench,
        ranks=sorted(set(args.ranks)),
        launcher=args.launcher,
        names=args.case,
        scale=args.scale,
        repeats=args.repeats,
        enkf_c=args.enkf_c and args.enkf_c.absolute(),
        enkf_c_launcher=args.enkf_c_launcher,
        petsc=args.petsc and args.petsc.absolute(),
        against=against,
        settings=args.set,
        variants=args.variant,
        deflate=args.deflate,
    )
    for name in parts:
        log.info("%s: %s", name, PARTS[name].__doc__)
        with tempfile.TemporaryDirectory(dir=args.output.absolute(), prefix=".cases-") as scratch:
            rows = results[name] = PARTS[name](setup(Path(scratch)))
        save()
        _show(rows)
        draw(name, rows, caption.replace(", letkf", "\nletkf"), args.output / f"{name}.png")
    log.info("Wrote %s", args.output)


def _show(rows: list[Row]) -> None:
    """Errors are shown by level too, in a case where an analysis leaves some level worse."""
    columns = list(dict.fromkeys(key for row in rows for key in row if "by_level" not in key))
    log.info("%s\n", console.table([columns, *([*map(row.get, columns)] for row in rows)]))
    scored = [row for row in rows if "error_by_level" in row and "program" in row]
    for case in dict.fromkeys(row["case"] for row in scored):
        some = [row for row in scored if row["case"] == case]
        before = some[0]["background_error_by_level"]
        after = {row["program"]: row["error_by_level"] for row in some}
        if any(a > b for errors in after.values() for a, b in zip(errors, before)):
            levels = zip(range(1, len(before) + 1), before, *after.values())
            log.info("%s\n", console.table([[f"{case}, level", "background", *after], *levels]))


def _check(args: argparse.Namespace, parts: list[str]) -> None:
    if launched.launched()[1] > 1:
        raise InputError("run `letkf bench` alone: it launches the ranks itself, by --launcher")
    for name in set(parts) - set(PARTS):
        raise InputError(f"there is no part {name!r}. Choose from {', '.join(PARTS)}; or all")
    if not (min(args.ranks) > 0 and args.repeats > 0 and 0 < args.scale < math.inf):
        raise InputError("--ranks, --repeats and --scale must be positive")
    for launcher in args.launcher, args.enkf_c_launcher or args.launcher:
        launch(launcher, max(args.ranks))
    for program in enkf_c.PROGRAMS if args.enkf_c else ():
        if not (args.enkf_c / program).is_file():
            raise InputError(f"--enkf-c: {args.enkf_c} has no {program}. Give EnKF-C's bin folder")
    if args.petsc and not args.petsc.is_file():
        raise InputError(f"--petsc: {args.petsc} is no file. Give PETSc's lib/libpetsc.so")
    check_target(args.output, args.overwrite, "bench.json", option="--output")


def _machine() -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return {
        "date": date.today().isoformat(),
        "processor": next(names, platform.machine()),
        "compiled_for": numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name(),
        "lanes": LANES,
        "cpus": os.cpu_count(),
        "memory_gb": round(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9),
        **versions(),
        "blas_settings": " ".join(f"{k}={v}" for k, v in os.environ.items() if "OPENBLAS" in k),
        "mpi": launched.library(),
    }
