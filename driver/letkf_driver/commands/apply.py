"""`letkf apply`: an analysis's weights, on other variables or on the members at another time."""

import argparse
import json
import logging
from pathlib import Path

from letkf_driver.config.analysis import Config, add_config_arguments
from letkf_driver.config.document import Document, as_data
from letkf_driver.results import files as results
from letkf_driver.results.folder import check_target, staged
from letkf_mpi.extensions.diagnostics.weights import read_weights
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.stores.files.members import open_ensemble

log = logging.getLogger("letkf")

FORMAT_VERSION = 1
MARK = "applied.json"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_arguments(parser)
    parser.add_argument("weights", type=Path, metavar="WEIGHTS", help="an analysis's weights.nc")
    parser.add_argument(
        "--like", metavar="VARIABLE", help="whose weights a variable takes, if it was not analysed"
    )


def run(args: argparse.Namespace, comm: Communicator) -> None:
    config = Document(args.config, args.set).parse(Config)
    target, inputs = config.output.directory, [args.weights, *config.ensemble.files.paths()]
    comm.on_root(lambda: check_target(target, args.overwrite, MARK, inputs))
    ensemble = open_ensemble(config.ensemble, comm=comm)
    update = read_weights(comm, args.weights, ensemble, config, args.like)
    with staged(comm, target, args.overwrite) as folder:
        products = results.product_writers(ensemble, folder)
        update.apply(ensemble, ensemble.writer(folder / "members"), products)
        for product in products.values():
            product.close()
        note = {
            "format_version": FORMAT_VERSION,
            "weights": str(args.weights),
            "ensemble": as_data(config.ensemble),
        }
        comm.on_root(lambda: (folder / MARK).write_text(json.dumps(note, indent=1) + "\n"))
    log.info(
        "Wrote %s: %d members of %s", target, ensemble.size, ", ".join(ensemble.layout.analysed)
    )
