"""`letkf submit`: write the batch scripts for a config, and queue them."""

import argparse
from pathlib import Path

from letkf_driver.config.analysis import add_config_arguments
from letkf_driver.config.document import Document
from letkf_driver.slurm.chain import ChainState
from letkf_driver.slurm.experiment import SlurmExperiment, read_experiment
from letkf_driver.slurm.progress import describe
from letkf_driver.slurm.scripts import Scripts
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_arguments(parser)
    parser.add_argument("--dry-run", action="store_true", help="print the scripts; submit nothing")


def run(args: argparse.Namespace, comm: Communicator) -> None:
    document = Document(args.config, args.set)
    experiment = read_experiment(document)
    chain = experiment.chain
    # Jobs run for weeks, and users edit a config to start the next experiment. The copy lies
    # beside the original because its paths are relative.
    frozen = args.config.absolute().with_name(f".{chain.queue.name}.toml")
    arguments = [frozen.name, *(word for override in args.set for word in ("--set", override))]
    if args.overwrite and experiment.shape == "analyze":
        arguments.append("--overwrite")
    scripts = Scripts(experiment, frozen.parent, arguments).all()
    if args.dry_run:
        print("\n".join(f"# ==> {name} <==\n{text}" for name, text in scripts.items()), end="")
        return
    chain.queue.jobs()  # without SLURM, refuse before anything is written
    with chain.locked():
        if not (jobs := chain.queue.jobs()):
            reached = experiment.prepare(args.overwrite)
            _write({frozen: document.text} | {chain.folder / n: t for n, t in scripts.items()})
            _start(experiment, reached)
        elif args.overwrite:
            raise InputError(f"{chain.output} has jobs in the queue. Run `letkf cancel` first")
        else:
            print(
                f"Nothing submitted: job {jobs[0].id} is in the queue for this already. "
                "To change a setting, run `letkf cancel` first.\n"
            )
    if record := chain.load():
        print(describe(chain, record))


def _write(files: dict[Path, str]) -> None:
    for path, text in files.items():
        try:
            path.write_text(text, errors="surrogateescape")
        except OSError as error:
            raise InputError(
                f"{path}: cannot be written: {error.strerror}. "
                "Keep the config and output.directory in folders that you can write to"
            ) from None


def _start(experiment: SlurmExperiment, reached: int) -> None:
    chain, slurm = experiment.chain, experiment.slurm
    earlier = chain.load()
    record = ChainState(
        shape=experiment.shape,
        count=experiment.count,
        queued_cycles=slurm.queued_cycles,
        attempts=slurm.attempts,
        round=earlier.round if earlier else 0,
        reached=reached,
    )
    if record.reached < record.count:
        chain.queue_round(record)
    else:
        print(f"Nothing submitted: all {record.count} cycles are complete.\n")
        chain.save(record)
