"""From a config to the tuned config and its page."""

import itertools
import logging
import os
from dataclasses import dataclass
from pathlib import Path

from letkf_driver import console
from letkf_driver.config.analysis import Config
from letkf_driver.config.document import Document, as_data
from letkf_driver.cycling.settings import CycleConfig, read_config
from letkf_driver.report.page import page
from letkf_driver.report.writing import for_terminal, say, write_whole
from letkf_driver.results.backgrounds import Background
from letkf_driver.tuning import inputs, showing
from letkf_driver.tuning.rewrite import rewritten
from letkf_driver.tuning.tuned import Tuned
from letkf_driver.tuning.withheld import Withheld
from letkf_mpi import notices
from letkf_mpi.analysis.features import Feature, Option
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator

log = logging.getLogger("letkf")

USUAL_TRIALS = 40
TUNE = Option("`letkf tune`", needs={Feature.FILTER, Feature.ONE_VERTICAL})


@dataclass(frozen=True)
class Request:
    output: Path
    overwrite: bool
    folds: int
    block: float | None
    by_type: bool
    variables: bool
    run: Path | None

    @property
    def page(self) -> Path:
        return self.output.with_name(f"{self.output.stem}.html")


def tune(comm: Communicator, document: Document, request: Request) -> None:
    """Collective."""
    comm.on_root(lambda: _check_targets(request))
    cycled = any(name.lower() in ("cycle", "model") for name in document.data)
    config = read_config(document) if cycled else document.parse(Config)
    backgrounds, source = _backgrounds(comm, config, request)
    withheld = Withheld(comm, backgrounds, config, request.folds, request.block)
    del backgrounds
    facts = {
        "background": source,
        "members": str(withheld.members),
        "observations": f"{len(withheld.table):,}",
        "scored": f"{len(withheld.scored):,}",
        "folds": str(request.folds),
    }
    log.info(
        "%(members)s members of %(background)s; %(observations)s observations, "
        "of which %(scored)s are withheld in turn and scored",
        facts,
    )
    with console.progress(comm, "Tuning") as progress:
        count = itertools.count(1)

        def tried() -> None:
            progress((n := next(count)) / (n + USUAL_TRIALS / 2), f"{n} settings tried")

        tuned = Tuned.find(withheld, cycled, request.by_type, request.variables, tried)
    comm.on_root(lambda: _write(tuned, document, config, request, facts))


def _backgrounds(
    comm: Communicator, config: Config | CycleConfig, request: Request
) -> tuple[list[Background], str]:
    config.check_options(TUNE)
    if isinstance(config, Config):
        if request.run:
            raise InputError("--run applies only to a config with a [cycle]")
        return [inputs.of_analysis(comm, config)], "one analysis"
    kept = comm.on_root(lambda: inputs.of_run(request.run or config.output.directory))
    span = f"{len(kept)} cycles from {min(kept)} to " if len(kept) > 1 else "cycle "
    return list(kept.values()), f"{span}{max(kept)}"


def _check_targets(request: Request) -> None:
    output = request.output
    if output.is_dir() or output.suffix.lower() in (".html", ".nc", ".csv"):
        raise InputError(f"--output {output}: name the config to write, such as tuned.toml")
    if not (output.parent.is_dir() and os.access(output.parent, os.W_OK)):
        raise InputError(f"--output {output}: {output.parent} is no folder that can be written")
    for path in output, request.page:
        if path.exists() and not request.overwrite:
            raise InputError(f"{path} exists. Add --overwrite to replace it")


def _write(
    tuned: Tuned,
    document: Document,
    config: Config | CycleConfig,
    request: Request,
    facts: dict[str, str],
) -> None:
    folder, found = request.output.parent, list(showing.findings(tuned))
    text = rewritten(document, config, tuned.written, folder)
    facts = facts | {"settings tried": str(len(tuned.scores.tried))}
    html = page(
        f"Tuning {document.path.name}", facts, found, showing.sections(tuned), as_data(config), {}
    )
    write_whole(request.page, html)
    write_whole(request.output, text)
    log.info("\n%s\n", for_terminal(showing.in_text(tuned)))
    say(found)
    if tuned.cycled and folder.resolve() != document.folder.resolve():
        notices.warn(
            "model_path_moved",
            "a program or a module named in [model] is now sought beside {file}",
            file=request.output,
        )
    again = " A run with other settings needs another output.directory." * tuned.cycled
    log.info("\nWrote %s, and drew the scores in %s.%s", request.output, request.page, again)
