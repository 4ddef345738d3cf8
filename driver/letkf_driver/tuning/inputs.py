"""The backgrounds to tune on: that of one analysis, or those that a run has kept."""

from dataclasses import replace
from pathlib import Path

from letkf_driver.config.analysis import Config
from letkf_driver.results.backgrounds import NAME, Background
from letkf_driver.single_analysis import read_inputs
from letkf_driver.tuning.withheld import MOST_SCORED
from letkf_mpi.analysis import step
from letkf_mpi.analysis.features import PARAMETER, SUPPLIED_H
from letkf_mpi.analysis.precompile import compile_once
from letkf_mpi.analysis.task import Task
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.stores.arrays import ArrayWriter

MOST_VALUES = 10_000_000
"""Of Y, which every rank holds."""
MOST_CYCLES = 50


def of_analysis(comm: Communicator, config: Config) -> Background:
    """Collective."""
    background, table, window = read_inputs(comm, config)
    compile_once(comm, step.analyze, config)
    guess = step.first_guess(Task(comm, background, table, ArrayWriter(background), config, window))
    prior = guess.whitening.observed(guess.transform(guess.prior), guess.table.value)
    kept = Background.of(comm, background.layout, guess.table, guess.sites, prior, MOST_VALUES)
    supplied = any(comm.allgather(bool((table.has_hx & guess.table.in_use).any())))
    return replace(
        kept, inputs=(SUPPLIED_H,) * supplied + (PARAMETER,) * bool(background.layout.parameters)
    )


def of_run(directory: Path) -> dict[int, Background]:
    """By cycle: the latest, and no more than are needed, from the run's second half."""
    paths = directory.glob(f"cycles/*/{NAME}")
    kept = {int(path.parent.name): path for path in paths if path.parent.name.isdigit()}
    if not kept:
        raise InputError(
            f"{directory} has kept no backgrounds. Make a run with `letkf cycle` first: each "
            "cycle's folder that it writes keeps one. For a run elsewhere, add --run DIR"
        )
    found, rows, values = {}, 0, 0
    for cycle in sorted(kept, reverse=True)[:MOST_CYCLES]:
        if cycle <= max(kept) // 2 or values > MOST_VALUES or rows > 10 * MOST_SCORED:
            break
        found[cycle] = one = Background.read(kept[cycle])
        rows, values = rows + len(one.columns["Y"]), values + one.columns["Y"].size
    return dict(reversed(found.items()))
