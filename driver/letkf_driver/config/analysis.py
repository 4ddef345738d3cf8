"""The config of `letkf analyze`, and the arguments that every command with a config takes."""

import argparse
from pathlib import Path

from msgspec.structs import force_setattr

from letkf_driver.config.slurm import Slurm
from letkf_mpi.analysis.features import SINGLE_ANALYSIS, Option
from letkf_mpi.analysis.window import WindowSettings
from letkf_mpi.cf.time import Duration
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.settings import FilterSettings
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.settings import Settings


class Output(Settings, frozen=True):
    """What is written."""

    directory: Path
    """The folder for the results. It appears whole or not at all."""
    member_increments: bool = False
    """Also write each member's analysis minus background, under `increments/`."""


class Config(FilterSettings, kw_only=True, frozen=True):
    """One analysis."""

    ensemble: EnsembleFiles
    observations: tuple[ObservationSet, ...] = ()
    window: WindowSettings | None = None
    output: Output
    slurm: Slurm | None = None

    @classmethod
    def options(cls) -> list[Option]:
        return [*super().options(), SINGLE_ANALYSIS]

    def __post_init__(self) -> None:
        super().__post_init__()
        force_setattr(self, "ensemble", self.ensemble.for_radius(self.localization.horizontal_km))


def seconds_of(flag: str, text: str) -> float:
    """A duration on the command line."""
    try:
        return Duration.parse(text).seconds
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None


def add_config_arguments(parser: argparse.ArgumentParser, overwrite: bool = True) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="a TOML file")
    add_overrides(parser, overwrite)


def add_overrides(parser: argparse.ArgumentParser, overwrite: bool = True) -> None:
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="SECTION.KEY=VALUE",
        help="override a setting; the value is TOML",
    )
    if overwrite:
        parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
