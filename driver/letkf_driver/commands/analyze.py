"""`letkf analyze`: member files and observations in, member files out."""

import argparse

from letkf_driver.config.analysis import Config, add_config_arguments
from letkf_driver.config.document import Document
from letkf_driver.single_analysis import analyze_files
from letkf_mpi.parallel.communicator import Communicator


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_arguments(parser)


def run(args: argparse.Namespace, comm: Communicator) -> None:
    config = Document(args.config, args.set).parse(Config)
    analyze_files(comm, config, args.overwrite)
