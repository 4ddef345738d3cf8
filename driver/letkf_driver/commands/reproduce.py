"""`letkf reproduce`."""

import argparse
import logging
from pathlib import Path

from letkf_driver.config.analysis import add_overrides
from letkf_driver.reproduce import page
from letkf_driver.reproduce.study import BUILT_IN, Study, find, settings_of
from letkf_driver.results.folder import check_target, staged
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.text import read_text

log = logging.getLogger("letkf")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help="an experiment, a .toml file of your own, or all"
    )
    parser.add_argument("--list", action="store_true", help="name the experiments")
    parser.add_argument("--print", action="store_true", help="print the config, to edit it")
    parser.add_argument(
        "--directory", type=Path, default=Path("reproduced"), help="default: reproduced"
    )
    add_overrides(parser)


def run(args: argparse.Namespace, comm: Communicator) -> None:
    if args.list or not (args.names or args.print):
        log.info("%s", _listing())
    elif args.print:
        if len(args.names) != 1 or args.names == ["all"] or args.set:
            raise InputError("--print takes one experiment's name, and no --set")
        log.info("%s", read_text(find(args.names[0])).rstrip())
    else:
        _reproduce(comm, [Study(path, args.set) for path in _paths(args.names)], args)


def _listing() -> str:
    width = max(map(len, BUILT_IN))
    return "\n".join(
        f"{name:{width}}  {one.title}{'' if one.in_all else ' (not part of `all`)'}"
        for name, one in zip(BUILT_IN, map(settings_of, BUILT_IN.values()))
    )


def _paths(names: list[str]) -> list[Path]:
    paths: dict[str, Path] = {}
    for name in names:
        every = (path for path in BUILT_IN.values() if settings_of(path).in_all)
        for path in every if name == "all" else [find(name)]:
            if paths.setdefault(path.stem, path) != path:
                raise InputError(f"{path}: another experiment is called {path.stem}. Rename it")
    return list(paths.values())


def _reproduce(comm: Communicator, studies: list[Study], args: argparse.Namespace) -> None:
    summary, numbers, checks = args.directory / "results.md", [], []

    def check() -> None:
        page.check_page(summary)
        for study in studies:
            check_target(args.directory / study.name, args.overwrite, page.MARK, [study.path])

    comm.on_root(check)
    for study in studies:
        with staged(comm, args.directory / study.name, args.overwrite) as folder:
            findings = study.run(comm)
            if comm.rank == 0:
                from letkf_driver.reproduce import plot

                log.info("%s", text := page.section(findings))
                page.write_result(folder, findings, text)
                plot.draw(folder / "plot.png", findings)
                numbers += findings.numbers()
                checks += findings.checks()
        comm.on_root(lambda: page.write_page(summary))
    plots = args.directory / (studies[0].name if len(studies) == 1 else "*") / "plot.png"
    met = f"{page.share(numbers)} published numbers, and {page.share(checks)} checks of our own"
    log.info("Met %s. Wrote %s and %s", met, summary, plots)
