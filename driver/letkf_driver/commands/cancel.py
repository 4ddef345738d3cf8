"""`letkf cancel`: end all jobs of a submitted config. What is complete stays."""

import argparse
import time

from letkf_driver.config.analysis import add_config_arguments
from letkf_driver.config.document import Document
from letkf_driver.slurm.experiment import read_experiment
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator

_PAUSES = (0.5, 1, 1, 2, 5, 10, 20, 30)  # seconds; SLURM gives a job 30 to end, as a rule


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_arguments(parser, overwrite=False)


def run(args: argparse.Namespace, comm: Communicator) -> None:
    chain = read_experiment(Document(args.config, args.set)).chain
    if not chain.folder.exists():
        raise InputError(f"{chain.output} was never submitted. Give the --set that you gave then")
    with chain.locked():
        if not (jobs := chain.queue.jobs()):
            print(f"{chain.output} has no jobs in the queue")
            return
        try:
            if record := chain.load():
                record.ended = "cancelled"  # so that a relay that is just starting queues nothing
                chain.save(record)
        finally:  # even on a full disk
            chain.queue.cancel()
    print(f"Cancelled {', '.join(job.id for job in jobs)}", flush=True)
    for pause in _PAUSES:
        time.sleep(pause)
        if not chain.queue.jobs():
            print("Submit again to continue")
            return
    print("Some are still ending; see `letkf status`")
