"""`letkf demo`: a complete experiment, whose config stays behind for the user to edit."""

import argparse
import logging
import shlex
from pathlib import Path

from letkf_driver.config.analysis import add_overrides
from letkf_driver.config.document import Document
from letkf_driver.cycling.settings import read_config
from letkf_driver.resumable import cycle
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator

log = logging.getLogger("letkf")

CONFIGS = Path(__file__).parents[1] / "demos"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    names = sorted(path.stem for path in CONFIGS.glob("*.toml"))
    parser.add_argument("name", nargs="?", default="qg", choices=names, help="default: qg")
    parser.add_argument("--directory", type=Path, help="for config and results; default: demo-NAME")
    parser.add_argument(
        "--observations", type=Path, metavar="DIR", help="for weather: the vobs files"
    )
    add_overrides(parser)


def run(args: argparse.Namespace, comm: Communicator) -> int:
    config = (args.directory or Path(f"demo-{args.name}")) / "letkf.toml"
    text = (CONFIGS / f"{args.name}.toml").read_text()
    if weather := args.name == "weather":
        from letkf_driver import weather_demo

        text = comm.on_root(lambda: weather_demo.dated(text, args.observations))
    elif args.observations:
        raise InputError(f"--observations applies only to weather; {args.name} makes its own")
    comm.on_root(lambda: _place(args.name, config, text))
    settings = read_config(Document(config, args.set))
    if weather:
        weather_demo.prepare(comm, settings, config.parent, args.observations)
    if status := cycle(comm, settings, args.overwrite):
        return status
    if weather:
        weather_demo.forecast_and_verify(comm, config, settings)
    comm.on_root(lambda: _report(config, args.set))
    return 0


def _report(config: Path, overrides: list[str]) -> None:
    from letkf_driver.report.writing import write_report

    page = write_report(read_config(Document(config, overrides)).output.directory)
    log.info("Wrote %s; open it in a browser", page)
    log.info(
        "To try your own settings, edit %s and run: letkf cycle %s --overwrite",
        config,
        shlex.quote(str(config)),
    )


def _place(name: str, config: Path, text: str) -> None:
    """The user's edits are kept; a file that is not this demo's is never run by mistake."""
    if not config.exists():
        try:
            config.parent.mkdir(parents=True, exist_ok=True)
            config.write_text(text)
        except OSError as error:
            raise InputError(f"{config}: {error.strerror}. Choose another --directory") from None
    elif config.read_bytes().splitlines()[:1] != text.encode().splitlines()[:1]:
        raise InputError(
            f"{config} exists and is not the {name} demo's. Choose another --directory"
        )
