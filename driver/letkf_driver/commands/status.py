"""`letkf status`: how far a submitted config has come."""

import argparse

from letkf_driver.config.analysis import add_config_arguments
from letkf_driver.config.document import Document
from letkf_driver.cycling.storage.directory import cycles_done
from letkf_driver.slurm.experiment import read_experiment
from letkf_driver.slurm.progress import describe
from letkf_mpi.parallel.communicator import Communicator


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_arguments(parser, overwrite=False)


def run(args: argparse.Namespace, comm: Communicator) -> None:
    experiment = read_experiment(Document(args.config, args.set))
    chain = experiment.chain
    if record := chain.load():
        print(describe(chain, record))
    elif experiment.shape == "analyze":
        print(f"{chain.output}: never submitted")
    else:
        done = cycles_done(chain.output)
        print(f"{chain.output}: cycle {done} of {experiment.count}; never submitted")
